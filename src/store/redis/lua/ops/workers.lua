-- Listing and registering workers.

function operations.workers()
  local from, limit, page = text(), number(), {}
  for _, name in ipairs(call('ZRANGEBYSCORE', WORKERS_SEEN, '-inf', now - FORGET_AFTER)) do
    delete_worker(name)
  end
  for i, name in ipairs(call('ZRANGEBYLEX', WORKER_NAMES, from, '+', 'LIMIT', 0, limit)) do
    page[i] = values(WORKER, find_worker(name))
  end
  return page
end

function operations.worker()
  local worker = find_worker(text())
  return { worker and values(WORKER, worker) or nil }
end

function operations.register_worker()
  local worker = worker_or_new(text())
  if not worker then return refuse('too_many_workers', '', MAX_WORKERS) end
  add_worker_queues(worker, { text() })
  worker.started, worker.last_seen, worker.processed, worker.failed = now, now, 0, 0
  worker.registered = true
  call('ZREM', WORKERS_SEEN, worker.name)
  save_worker(worker)
end

-- What registering does in the parts other than the queue's.
function operations.reset_worker()
  local worker = find_worker(text())
  if not worker then return end
  worker.started, worker.processed, worker.failed = now, 0, 0
  save_worker(worker)
end

function operations.unregister_worker()
  local worker, leaving, staying = find_worker(text()), text(), {}
  if not worker then return end
  for _, name in ipairs(worker.queues) do
    if name ~= leaving then staying[#staying + 1] = name end
  end
  worker.queues, worker.last_seen = staying, now
  if #staying == 0 then delete_worker(worker.name) else save_worker(worker) end
end

function operations.count_failure()
  local name, worker = text(), text()
  if not create_queues({ name }) then return end
  see_worker(worker, { name })
  tally(open_queue(name), 'failed')
  credit(worker, 0, 1, true)
end
