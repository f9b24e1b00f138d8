-- Filling a part from another store. The first argument is that store's fingerprint.

local function standing(fingerprint)
  if part.imported == fingerprint then return 'copied' end
  if part.importing then return part.importing == fingerprint and 'free' or 'other' end
  return part.last_job == 0 and part.last_reply == 0 and part.records == 0 and 'free' or 'in_use'
end

function operations.check_import()
  return standing(text())
end

function operations.begin_import()
  local fingerprint = text()
  local answer = standing(fingerprint)
  if answer == 'free' then part.importing, part.last_job, part.last_reply = fingerprint, number(), number() end
  return answer
end

local function fill(record, read, ...)
  for _, field in ipairs({ ... }) do record[field] = read() end
end

local add = {}

function add.queue()
  local name = text()
  local queue = find_queue(name) or create_queue(name)
  queue.paused = flag()
  fill(queue, number, 'lease', 'delay', 'retention', 'max_attempts', 'max_jobs', 'created', 'updated')
  fill(queue, number, 'last_position', 'pushed', 'taken', 'acked', 'failed', 'died', 'expired')
end

function add.job()
  local queue, row = find_queue(text()), new_row(text(), number(), number(), number())
  fill(row, number, 'priority', 'attempts', 'deferrals', 'seq', 'created', 'expires', 'size')
  fill(row, text, 'label', 'unique', 'worker', 'reason', 'call', 'nonce')
  fill(row, flag, 'remember', 'moved', 'to_front', 'no_limit')
  local content = text()
  -- An expired job that has not been swept yet must not take its key from a live one.
  if row.state ~= LEASED and has_expired(row) then row.unique = '' end
  if not find_row(queue, row.id) then insert(queue, row, content) end
end

function add.reply()
  local seq, reply = hex(number()), { box = box_of(text(), text()) }
  reply.missed, reply.expires, reply.size = flag(), number(), number()
  local content = text()
  if not find_reply(seq) then insert_reply(seq, reply, content) end
end

function add.call()
  local name, it = text(), {}
  local queue = name ~= '' and find_queue(name)
  fill(it, text, 'key', 'token', 'secret', 'secret_digest', 'job')
  it.reply, it.failure, it.expires = number(), text(), number()
  it.generation = queue and queue.generation or 0
  if not it.expires and not (queue and find_row(queue, it.job)) then
    it.failure, it.expires = PURGED, after(reply_ttl)
  end
  if not stored_call(it.key) then insert_call(it) end
end

function add.worker()
  local worker, queue = worker_or_new(text()), text()
  local started, last_seen, registered, processed, failed = number(), number(), flag(), number(), number()
  if not worker then return end
  add_worker_queues(worker, { queue })
  worker.started, worker.last_seen, worker.registered = started, last_seen, registered
  worker.processed, worker.failed = math.max(worker.processed, processed), math.max(worker.failed, failed)
  if registered then call('ZREM', WORKERS_SEEN, worker.name) end
  save_worker(worker)
end

function add.record()
  local kind, name = text(), text()
  call('HSET', PREFIX .. 'records:' .. kind, name, text())
  part.records = part.records + call('ZADD', PREFIX .. 'record-names:' .. kind, 0, name)
end

function operations.import()
  if part.importing ~= text() then return refuse('import_lost') end
  while cursor < last_argument do add[text()]() end
end

function operations.finish_import()
  local fingerprint = text()
  if part.imported == fingerprint then return end
  if part.importing ~= fingerprint then return refuse('import_lost') end
  part.importing, part.imported, notice.timer = false, fingerprint, 0
end
