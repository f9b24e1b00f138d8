-- Calls: making one, looking at one and answering one.

-- The job, the failure and the reply; false if the call is forgotten.
local function call_state(queue_name, key, token)
  open_queue(queue_name)
  local it = find_call(key)
  if not it then return false end
  if it.token ~= token then return refuse('wrong_token') end
  local content = it.reply and read_bulk(REPLIES, hex(it.reply) .. '+')
  if it.reply and not content then return false end
  return { it.job, it.failure, content }
end

function operations.call_state()
  return call_state(text(), text(), text())
end

function operations.call()
  local it = {}
  it.key, it.token, it.secret, it.secret_digest = text(), text(), text(), text()
  local job = new_job()
  job.unique = ''
  return call_state(job.queue, it.key, it.token) or (#refusal == 0 and begin_call(it, job))
end

function operations.answer()
  local queue, it = open_queue(text()), find_call(text())
  local secret_digest, size, content = text(), number(), text()
  if not it or it.reply then return 'unknown_key' end
  if it.secret_digest ~= secret_digest then return 'invalid_token' end
  local row = queue and find_row(queue, it.job)
  if row and row.state ~= FINISHED then return ack(queue, row, size, content) and 'done' or 'no_room' end
  return store_answer(it, size, content) and 'done' or 'no_room'
end
