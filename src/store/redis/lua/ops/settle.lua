-- Settling jobs. An action returns nothing when it is done.

local DONE, NOT_HELD, NO_ROOM = 0, 1, 2
local actions = {}

function actions.ack(queue, row, settle)
  row.remember = row.remember or settle.nonce == ''
  if not ack(queue, row, settle.number, settle.text) then return NO_ROOM end
end

function actions.nack(queue, row, settle)
  if row.state == DEAD then return end
  if settle.deferral then row.deferrals = math.min(row.deferrals + 1, 2 ^ 32 - 1) end
  local reason = settle.text ~= '' and settle.text or '=the worker gave no reason'
  if row.state == LEASED and not survives_failure(queue, row, reason, true) then return end
  -- A deferral of no length still queues up behind the deferrals that fell due before it.
  if settle.number > 0 or settle.deferral then
    row.to_front, row.position = settle.to_front, next_position(queue)
    return shift(queue, row, DELAYED, after(settle.number))
  end
  make_ready(queue, row, settle.to_front and FRONT - next_position(queue) or next_position(queue))
end

function actions.extend(queue, row, settle)
  if row.rank == NO_DEADLINE then return end
  credit(row.worker, 0, 0, true)
  shift(queue, row, LEASED, after(settle.number or queue.lease))
end

-- The second step of a take that removes. Its taker has as long to answer as a reply is kept.
function actions.remove(queue, row)
  local unanswered = call_of(row)
  if unanswered then update_call(unanswered, unanswered.failure, after(reply_ttl)) end
  tally(queue, 'acked')
  credit(row.worker, 1, 0, true)
  finish(queue, row)
end

actions.abandon, actions.undo = abandon, undo

local function settle_one(settle)
  local queue = open_queue(settle.queue)
  local row = queue and find_row(queue, settle.id)
  if not row or (settle.nonce ~= '' and (row.nonce ~= settle.nonce or row.rank <= now)) then return NOT_HELD end
  if row.state == FINISHED then return DONE end
  if row.state ~= LEASED and settle.action ~= 'ack' and settle.action ~= 'nack' then return NOT_HELD end
  return actions[settle.action](queue, row, settle) or DONE
end

function operations.settle()
  return rest(function()
    local settle = {}
    settle.queue, settle.id, settle.nonce, settle.action = text(), text(), text(), text()
    settle.number, settle.text, settle.to_front, settle.deferral = number(), text(), flag(), flag()
    return settle_one(settle)
  end)
end
