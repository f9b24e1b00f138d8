-- Calls: making one, looking at one and answering one.

-- The job, the failure and the reply; false if the call is forgotten.
local function call_state(queue_name, key, token)
  local it = calls.find_in(open_queue(queue_name), key)
  if not it then return false end
  if it.token ~= token then return refuse('wrong_token') end
  return calls.state(it)
end

function reads.call_state()
  return call_state(text(), text(), text())
end

function operations.call()
  local it = { key = text(), token = text(), secret = text(), secret_digest = text(), failure = '' }
  local id, job = some_text(), new_job()
  job.unique, job.call, job.call_id = '', it.key, id
  local state = call_state(job.queue, it.key, it.token)
  if state or refusal or not (all_fit({ job }) and create_queues({ job.queue })) then return state end
  local queue, forgotten = find_queue(job.queue), calls.stored(it.key)
  if forgotten then calls.unindex(forgotten) end
  it.job, it.generation = add(queue, job), queue.generation
  calls.insert(it)
  return { it.job, '', false }
end

function operations.answer()
  local queue, it = open_queue(text()), calls.find(text())
  local secret_digest, size, content = text(), number(), text()
  if not it or it.reply or it.failure == calls.CANCELLED then return 'unknown_key' end
  if it.secret_digest ~= secret_digest then return 'invalid_token' end
  local row = calls.job_of(queue, it)
  if row then return ack(queue, row, size, content) and 'done' or 'no_room' end
  return calls.answer(it, size, content) and 'done' or 'no_room'
end
