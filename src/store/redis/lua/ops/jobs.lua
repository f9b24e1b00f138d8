-- Looking at jobs, and steering a single one.

local MOST_AHEAD, REMEMBER_CANCELLED = 1000, 24 * 3600 * 1000

local function live_row(queue, id)
  local row = queue and find_row(queue, id)
  return row and row.state ~= FINISHED and (row.state == LEASED or not has_expired(row)) and row
end

local function ahead(queue, row)
  if row.state ~= READY then return false end
  local line = READY .. (row.group and hex(row.rank) or '')
  return min(call('ZLEXCOUNT', queue.index, '[' .. line, '(' .. row.members[1]), MOST_AHEAD)
end

local function cancel(queue, row)
  local unanswered = call_of(row)
  if unanswered then calls.cancel(unanswered) end
  tally(queue, 'cancelled')
  remove(queue, row)
  if row.state ~= LEASED then return end
  announce('revoked', row.id)
  local mark = new_row(row.id, FINISHED, after(REMEMBER_CANCELLED), 0)
  mark.nonce = row.nonce
  insert(queue, mark, '')
end

function reads.job()
  local queue = open_queue(text())
  local row = live_row(queue, text())
  local content = row and content_of(queue, row)
  return content and { present(queue, row, content, false), ahead(queue, row) }
end

function operations.cancel()
  local queue = open_queue(text())
  local row = live_row(queue, text())
  if row then cancel(queue, row) end
  return row and true
end

function operations.retry()
  local queue = open_queue(text())
  local row = live_row(queue, text())
  if not row then return 'unknown' end
  if row.state == DEAD then
    redrive(queue, row)
  elseif row.state == DELAYED then
    fall_due(queue, row)
  else
    return 'not_waiting'
  end
  return 'done'
end

-- The queue, the call and its state; nothing if it is forgotten or another's.
local function own_call()
  local queue, key, token = open_queue(text()), text(), text()
  local it = calls.find_in(queue, key)
  if it and it.token ~= token then return refuse('wrong_token') end
  return queue, it, it and calls.state(it)
end

function reads.call_status()
  local queue, it, state = own_call()
  local row = state and calls.job_of(queue, it)
  return state and { state, row and { row.state, ahead(queue, row), row.attempts } }
end

function reads.job_of_call()
  local it = calls.find_in(open_queue(text()), text())
  return it and it.job
end

function operations.cancel_call()
  local queue, it, state = own_call()
  if not state then return 'unknown' end
  if it.reply or it.failure ~= '' then return 'has_outcome' end
  local row = calls.job_of(queue, it)
  if row then cancel(queue, row) else calls.cancel(it) end
  return 'done'
end

function reads.peek()
  local queue, state, last = open_or_refuse(text()), text(), text()
  local max_jobs, max_bytes, body_limit = number(), number(), number()
  if not queue then return end
  local jobs, bytes = {}, 0
  -- The colon sorts after every id.
  for i, member in ipairs(scan(queue.index, state, max_jobs + 1, last ~= '' and last .. ':')) do
    if i > max_jobs or bytes >= max_bytes then return { jobs, last } end
    local row = row_placed(queue, member, state)
    local content = row and content_of(queue, row)
    if content then
      if row.size > body_limit then content = content:sub(1, #content - row.size + body_limit) end
      jobs[#jobs + 1], bytes = present(queue, row, content, false), bytes + row.size
    end
    last = member:sub(2, 27)
  end
  return { jobs, false }
end

function operations.restore()
  local queue, generation, pending_nonce = open_queue(text()), number(), text()
  local row = new_row(text(), READY, number(), number())
  row.priority, row.moved, row.remember = row.rank, true, flag()
  row.attempts, row.deferrals, row.seq, row.created, row.expires = number(), number(), number(), number(), number()
  row.label, row.unique, row.reason, row.call, row.size = text(), text(), text(), text(), number()
  read_rare_fields(row)
  row.started = row.group and true
  local worker, content, unanswered = text(), text(), call_of(row)
  if not queue or queue.generation ~= generation then return calls.fail(unanswered, calls.PURGED) end
  local found = find_row(queue, row.id)
  if found and found.state == LEASED and found.nonce == pending_nonce then return undo(queue, found) end
  if found and (found.state ~= FINISHED or found.nonce ~= '') then return end
  if found then remove(queue, found) end
  if key_holder(queue, row.unique) then row.unique = '' end
  -- Redis may have lost the push, and would then hand out the id again.
  part.last_job = max(part.last_job, tonumber(row.id))
  untally(queue, 'taken')
  untally(queue, 'acked')
  workers.credit(worker, -1, 0, false)
  if unanswered and unanswered.failure == calls.CANCELLED then return tally(queue, 'cancelled') end
  calls.reopen(unanswered)
  insert(queue, row, content)
end
