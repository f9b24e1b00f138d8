-- Filling a part from another store. The first argument is that store's fingerprint.

local function standing(fingerprint)
  if part.imported == fingerprint then return 'copied' end
  if part.importing then return part.importing == fingerprint and 'free' or 'other' end
  if call('EXISTS', streams.NAMED) == 1 then return 'in_use' end
  return part.last_job == 0 and part.last_reply == 0 and part.records == 0 and 'free' or 'in_use'
end

function reads.check_import()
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
  read_settings(queue)
  fill(queue, number, 'created', 'updated', 'last_position', unpack(TOTALS))
end

function add.job()
  local queue, row = find_queue(text()), new_row(text(), number(), number(), number())
  fill(row, number, 'priority', 'attempts', 'deferrals', 'seq', 'created', 'expires', 'size')
  fill(row, text, 'label', 'unique', 'worker', 'reason', 'call', 'nonce')
  fill(row, flag, 'remember', 'moved', 'to_front', 'no_limit')
  read_rare_fields(row)
  row.cutoff, row.started = number(), flag()
  local content = text()
  -- A connection's lease is over, since the connection is.
  if row.state == LEASED and row.rank == 0 then row.rank = now end
  -- An expired job that has not been swept yet must not take its key from a live one.
  if row.state ~= LEASED and has_expired(row) then row.unique = '' end
  if not find_row(queue, row.id) then insert(queue, row, content) end
end

function add.schedule()
  schedules.put(text(), text(), number(), text())
end

function add.reply()
  local seq, reply = hex(number()), { box = replies.box_of(text(), text()) }
  reply.missed, reply.expires, reply.size = flag(), number(), number()
  local content = text()
  if not replies.find(seq) then replies.insert(seq, reply, content) end
end

function add.call()
  local name, it = text(), {}
  local queue = name ~= '' and find_queue(name)
  fill(it, text, 'key', 'token', 'secret', 'secret_digest', 'job')
  it.reply, it.failure, it.expires = number(), text(), number()
  it.generation = queue and queue.generation or 0
  if not it.expires and not (queue and find_row(queue, it.job)) then
    it.failure, it.expires = calls.PURGED, after(reply_ttl)
  end
  if not calls.stored(it.key) then calls.insert(it) end
end

function add.stream()
  local it = streams.read_new()
  fill(it, number, 'first', 'tail', 'expires')
  fill(it, some_text, 'seq', 'closer', 'call', 'nonce')
  it.emitted = number()
  streams.save(it)
end

function add.chunk()
  streams.add_chunk(text(), number(), text())
end

function add.producer()
  streams.add_producer(text(), text(), number(), number(), number())
end

function add.worker()
  local worker, queue = workers.find_or_new(text()), text()
  local started, last_seen, registered, processed, failed = number(), number(), flag(), number(), number()
  if not worker then return end
  workers.add_queues(worker, { queue })
  worker.started, worker.last_seen, worker.registered = started, last_seen, registered
  worker.processed, worker.failed = max(worker.processed, processed), max(worker.failed, failed)
  workers.save(worker)
end

function add.record()
  local kind, name = text(), text()
  write('HSET', PREFIX .. 'records:' .. kind, name, text())
  part.records = part.records + write('ZADD', PREFIX .. 'record-names:' .. kind, 0, name)
end

function operations.import()
  if part.importing ~= text() then return refuse('import_lost') end
  if not has_room() then return end
  while cursor < last_argument do add[text()]() end
end

function operations.finish_import()
  local fingerprint = text()
  if part.imported == fingerprint then return end
  if part.importing ~= fingerprint then return refuse('import_lost') end
  part.importing, part.imported, notice.timer, notice.scheduled = false, fingerprint, 0, true
end
