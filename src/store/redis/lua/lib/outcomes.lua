-- The ways in which a delivery ends, and what time does to a queue.

-- False if the job is a call and there is no room for its reply.
local function ack(queue, row, size, content)
  local unanswered = call_of(row)
  if unanswered and not store_answer(unanswered, size, content) then return false end
  tally(queue, 'acked')
  credit(row.worker, 1, 0, true)
  finish(queue, row)
  return true
end

-- Counts a failed attempt. If it was the last, makes the job dead and returns false.
local function survives_failure(queue, row, reason, worker_is_alive)
  tally(queue, 'failed')
  credit(row.worker, 0, 1, worker_is_alive)
  row.reason = reason
  if row.no_limit or queue.max_attempts == 0 or row.attempts < queue.max_attempts then return true end
  tally(queue, 'died')
  release_key(queue, row)
  row.position = next_position(queue)
  shift(queue, row, DEAD, 0)
  fail_call(call_of(row), reason)
  return false
end

local function lose_lease(queue, row, reason)
  if survives_failure(queue, row, reason, false) then
    make_ready(queue, row, row.to_front and row.position or next_position(queue))
  end
end

local function abandon(queue, row)
  row.to_front = true
  lose_lease(queue, row, "=the worker's connection closed")
end

local function undo(queue, row)
  row.attempts = math.max(0, row.attempts - 1)
  untally(queue, 'taken')
  make_ready(queue, row, row.position)
end

local function is_behind(queue)
  return queue.timer and queue.timer <= now
end

local function catch_up(queue)
  local timed, due = { tostring(DELAYED), tostring(LEASED), tostring(FINISHED) }, {}
  for _, state in ipairs(timed) do
    for _, member in ipairs(scan_due(queue.index, state)) do
      due[#due + 1] = find_row(queue, id_in(member, state))
    end
  end
  -- Jobs join the line in the order in which they would have, had we been on time.
  table.sort(due, function(a, b) return a.rank < b.rank or (a.rank == b.rank and a.position < b.position) end)
  for i = 1, math.min(#due, CHUNK) do
    local row = due[i]
    if row.state == DELAYED then
      make_ready(queue, row, next_position(queue) + (row.to_front and FRONT or 0))
    elseif row.state == LEASED then
      lose_lease(queue, row, '=the lease ran out')
    else
      remove(queue, row)
    end
  end
  for _, member in ipairs(scan_due(queue.index, 'x')) do
    local row = find_row(queue, member:sub(14))
    tally(queue, 'expired')
    fail_call(call_of(row), '=the job expired')
    finish(queue, row)
  end
  queue.timer = first_time(queue.index, 'x')
  for _, state in ipairs(timed) do
    local first = first_time(queue.index, state)
    queue.timer = earlier(queue.timer, first ~= NO_DEADLINE and first)
  end
end

-- The queue, after a bounded part of what has fallen due in it; false if there is none.
local function open_queue(name)
  local queue = find_queue(name)
  if queue and not queue.opened then
    queue.opened = true
    if is_behind(queue) then catch_up(queue) end
  end
  return queue
end

local function open_or_refuse(name)
  return open_queue(name) or refuse('no_such_queue', name)
end
