-- The ways in which a delivery ends, and what time does to a queue.

local CLOSED, RAN_OUT, TIMED_OUT = "=the worker's connection closed", '=the lease ran out', '=the attempt timed out'

-- The unanswered call of this job. Its key may since have passed to another job.
local function call_of(row)
  local found = row.call ~= '' and calls.find(row.call)
  return found and found.job == row.id and not found.reply and found
end

local function credit_holder(row, processed, failed, is_alive)
  if row.worker ~= '' then workers.credit(row.worker, processed, failed, is_alive) end
end

-- False if the job is a call and there is no room for its reply.
local function ack(queue, row, size, content)
  local unanswered = call_of(row)
  if unanswered and not calls.answer(unanswered, size, content) then return false end
  tally(queue, 'acked')
  credit_holder(row, 1, 0, true)
  finish(queue, row)
  return true
end

local function bury(queue, row)
  tally(queue, 'died')
  release_key(queue, row)
  row.position, row.started = next_position(queue), nil
  shift(queue, row, DEAD, 0)
  calls.fail(call_of(row), row.reason)
end

-- Counts a failed attempt. If it was the last, makes the job dead and returns false.
local function survives_failure(queue, row, reason, worker_is_alive)
  tally(queue, 'failed')
  credit_holder(row, 0, 1, worker_is_alive)
  row.reason, row.failed = reason, min(now, row.rank)
  local limit = row.max_attempts or queue.max_attempts
  if row.no_limit or limit == 0 or row.attempts < limit then return true end
  bury(queue, row)
  return false
end

local function lose_lease(queue, row, reason)
  if survives_failure(queue, row, reason, false) then
    make_ready(queue, row, row.to_front and row.position or next_position(queue))
  end
end

local function abandon(queue, row)
  row.to_front = true
  lose_lease(queue, row, CLOSED)
end

local function undo(queue, row)
  row.attempts = max(0, row.attempts - 1)
  untally(queue, 'taken')
  make_ready(queue, row, row.position)
end

local function redrive(queue, row)
  row.attempts = 0
  calls.reopen(call_of(row))
  make_ready(queue, row, next_position(queue))
end

local function is_behind(queue)
  return queue.timer and queue.timer <= now
end

local function fall_due(queue, row)
  if row.state == DELAYED then
    make_ready(queue, row, next_position(queue) + (row.to_front and FRONT or 0))
  elseif row.state == FINISHED then
    remove(queue, row)
  elseif row.rank == row.cutoff then
    announce('revoked', row.id)
    lose_lease(queue, row, TIMED_OUT)
  else
    lose_lease(queue, row, RAN_OUT)
  end
end

local function expire(queue, row)
  tally(queue, 'expired')
  calls.fail(call_of(row), '=the job expired')
  finish(queue, row)
end

local function catch_up(queue)
  if queue.regrouping then groups.regroup(queue) end
  local delayed, leased = scan_due(queue.index, DELAYED), scan_due(queue.index, LEASED)
  local d, l = 1, 1
  -- Jobs join the line in the order in which they would have, had we been on time.
  while allowance > 0 and (delayed[d] or leased[l]) do
    local member
    if delayed[d] and not (leased[l] and leased[l]:sub(2, 27) < delayed[d]:sub(2, 27)) then
      member, d = delayed[d], d + 1
    else
      member, l = leased[l], l + 1
    end
    local row = row_at(queue, member, 27)
    if row then fall_due(queue, row) end
    spend_allowance(0)
  end
  for _, step in ipairs({ { 'x', 13, expire }, { FINISHED, 27, fall_due } }) do
    local prefix, length, apply = unpack(step)
    for _, member in ipairs(scan_due(queue.index, prefix)) do
      if allowance <= 0 then break end
      local row = row_at(queue, member, length)
      if row then apply(queue, row) end
      spend_allowance(row and row.size or 0)
    end
  end
  queue.timer = queue.regrouping and 0
  if queue.rate_jobs > 0 then limits.await_rate(queue) end
  for _, prefix in ipairs({ 'x', tostring(DELAYED), tostring(LEASED), tostring(FINISHED) }) do
    local first = first_time(queue.index, prefix)
    queue.timer = earlier(queue.timer, first ~= NO_DEADLINE and first)
  end
  -- Even a queue with nothing to do has cost these look-ups.
  allowance = max(0, allowance - 2)
end

-- The queue, after as much of what has fallen due as the allowance covers; false if there is none.
local function open_queue(name)
  local queue = find_queue(name)
  if queue and not queue.opened then
    queue.opened = true
    if allowance > 0 and is_behind(queue) then
      local unspent = budget
      catch_up(queue)
      budget = unspent
    end
  end
  return queue
end

local function open_or_refuse(name)
  return open_queue(name) or refuse('no_such_queue', name)
end
