-- Settling jobs. An action takes its arguments, and returns nothing when it is done.

local DONE, NOT_HELD, NO_ROOM, WAS_CANCELLED = 0, 1, 2, 3
local actions, ARGUMENTS = {}, { ack = 2, nack = 7, extend = 1, abandon = 1, remove = 0, undo = 0 }

function actions.ack(queue, row, by_id)
  row.remember = row.remember or by_id
  if not ack(queue, row, number(), text()) then return NO_ROOM end
end

function actions.nack(queue, row)
  local delay, reason, to_front, deferral = number(), some_text(), flag(), flag()
  local is_final, counts, jitter = flag(), flag(), number()
  if row.state == DEAD then return end
  if deferral then row.deferrals = min(row.deferrals + 1, 2 ^ 32 - 1) end
  if jitter then
    local doubled = queue.backoff * 2 ^ min(max(0, row.attempts - 1), 32)
    delay = min(math.ceil(doubled * (1 + jitter / 4)), queue.max_backoff)
  end
  if row.state == LEASED and counts then
    if not survives_failure(queue, row, reason or '=the worker gave no reason', true) then return end
    if is_final then return bury(queue, row) end
  elseif row.state == LEASED then
    row.attempts, row.reason = max(0, row.attempts - 1), reason or row.reason
    credit_holder(row, 0, 0, true)
  end
  -- A deferral of no length still queues up behind the deferrals that fell due before it.
  if delay > 0 or deferral then
    row.to_front, row.position = to_front, next_position(queue)
    return shift(queue, row, DELAYED, after(delay))
  end
  make_ready(queue, row, to_front and FRONT - next_position(queue) or next_position(queue))
end

function actions.extend(queue, row)
  if row.session ~= '' then return end
  credit_holder(row, 0, 0, true)
  shift(queue, row, LEASED, earlier(after(number() or queue.lease), row.cutoff))
end

function actions.abandon(queue, row)
  if flag() then return abandon(queue, row) end
  row.attempts, row.reason, row.failed = max(0, row.attempts - 1), CLOSED, now
  make_ready(queue, row, row.position)
end

-- The second step of a take that removes. Its taker has as long to answer as a reply is kept.
function actions.remove(queue, row)
  local unanswered = call_of(row)
  if unanswered then calls.update(unanswered, unanswered.failure, after(reply_ttl)) end
  tally(queue, 'acked')
  credit_holder(row, 1, 0, true)
  finish(queue, row)
end

actions.undo = undo

local function settle_one(queue, id, nonce, action)
  local row, by_id = queue and find_row(queue, id), nonce == ''
  if not row or (not by_id and (row.nonce ~= nonce or row.rank <= now)) then return NOT_HELD end
  if row.state == FINISHED then
    if row.nonce == '' then return DONE end
    return by_id and NOT_HELD or WAS_CANCELLED
  end
  if row.state ~= LEASED and action ~= 'ack' and action ~= 'nack' then return NOT_HELD end
  return actions[action](queue, row, by_id) or DONE
end

function operations.settle()
  local verdicts = {}
  while cursor < last_argument do
    local name, id, nonce, action = text(), text(), text(), text()
    local last = cursor + ARGUMENTS[action]
    verdicts[#verdicts + 1] = settle_one(open_queue(name), id, nonce, action)
    cursor = last
  end
  return verdicts
end
