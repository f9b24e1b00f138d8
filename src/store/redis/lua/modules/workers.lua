-- Workers that named themselves. Each part counts what a worker did in that part's queues.

local WORKERS, WORKER_NAMES = PREFIX .. 'workers', PREFIX .. 'workers:names'
-- The workers that are not registered, by when they were last seen.
local WORKERS_SEEN = PREFIX .. 'workers:seen'
local WORKER = { 'name', 'queues', 'started', 'last_seen', 'processed', 'failed', 'registered' }
local MAX_WORKERS, MAX_WORKER_QUEUES = 10000, 100
workers.NAMES, workers.MOST = WORKER_NAMES, MAX_WORKERS
local FORGET_AFTER, SEEN_PRECISION = 24 * 3600 * 1000, 5000

function workers.find(name)
  local stored = name ~= '' and call('HGET', WORKERS, name)
  local worker = stored and decode(WORKER, stored)
  return worker and (worker.registered or worker.last_seen > now - FORGET_AFTER) and worker
end

function workers.save(worker)
  write('HSET', WORKERS, worker.name, encode(WORKER, worker))
  if worker.registered then
    write('ZREM', WORKERS_SEEN, worker.name)
  else
    write('ZADD', WORKERS_SEEN, worker.last_seen, worker.name)
  end
end

function workers.present(worker)
  return values(WORKER, worker)
end

function workers.delete(name)
  write('HDEL', WORKERS, name)
  write('ZREM', WORKER_NAMES, name)
  write('ZREM', WORKERS_SEEN, name)
end

-- False if the worker is new and registered ones fill the table.
function workers.find_or_new(name)
  local worker = workers.find(name)
  if worker then return worker end
  if call('HLEN', WORKERS) >= MAX_WORKERS then
    local silent_longest = call('ZRANGE', WORKERS_SEEN, 0, 0)[1]
    if not silent_longest then return false end
    workers.delete(silent_longest)
  end
  write('ZADD', WORKER_NAMES, 0, name)
  return { name = name, queues = {}, started = now, last_seen = now, processed = 0, failed = 0 }
end

-- Returns whether any of them was new.
function workers.add_queues(worker, names)
  local known, any = {}, false
  for _, name in ipairs(worker.queues) do known[name] = true end
  for _, name in ipairs(names) do
    if not known[name] then
      worker.queues[#worker.queues + 1], known[name], any = name, true, true
      if #worker.queues > MAX_WORKER_QUEUES then table.remove(worker.queues, 1) end
    end
  end
  return any
end

function workers.see(name, queue_names)
  local worker = name ~= '' and workers.find_or_new(name)
  if worker and (workers.add_queues(worker, queue_names) or now - worker.last_seen >= SEEN_PRECISION) then
    worker.last_seen = now
    workers.save(worker)
  end
end

function workers.credit(name, processed, failed, is_alive)
  local worker = workers.find(name)
  if not worker then return end
  worker.processed, worker.failed = max(0, worker.processed + processed), worker.failed + failed
  if is_alive then worker.last_seen = max(worker.last_seen, now) end
  workers.save(worker)
end
