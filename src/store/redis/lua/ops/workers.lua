-- Listing and registering workers.

-- A page, and the last name looked at if more may belong on it.
function reads.workers()
  local from, limit, page = text(), min(number(), CHUNK), {}
  local names = call('ZRANGEBYLEX', workers.NAMES, from, '+', 'LIMIT', 0, limit)
  for _, name in ipairs(names) do
    local worker = workers.find(name)
    if worker then page[#page + 1] = workers.present(worker) elseif not read_only then workers.delete(name) end
  end
  return { page, #names == limit and names[limit] }
end

function reads.worker()
  local worker = workers.find(text())
  return worker and workers.present(worker)
end

function operations.register_worker()
  local worker = workers.find_or_new(text())
  if not worker then return refuse('too_many_workers', '', workers.MOST) end
  workers.add_queues(worker, { text() })
  worker.started, worker.last_seen, worker.processed, worker.failed = now, now, 0, 0
  worker.registered = true
  workers.save(worker)
end

-- What registering does in the parts other than the queue's.
function operations.reset_worker()
  local worker = workers.find(text())
  if not worker then return end
  worker.started, worker.processed, worker.failed = now, 0, 0
  workers.save(worker)
end

function operations.unregister_worker()
  local worker, leaving, staying = workers.find(text()), text(), {}
  if not worker then return end
  for _, name in ipairs(worker.queues) do
    if name ~= leaving then staying[#staying + 1] = name end
  end
  worker.queues, worker.last_seen = staying, now
  if #staying == 0 then workers.delete(worker.name) else workers.save(worker) end
end

function operations.count_failure()
  local name, worker = text(), text()
  if not create_queues({ name }) then return end
  workers.see(worker, { name })
  tally(find_queue(name), 'failed')
  workers.credit(worker, 0, 1, true)
end

-- Counts work that never was in the store.
function operations.tally()
  local name = text()
  local queue = find_queue(name)
  if not queue then return end
  for _, total in ipairs(TOTALS) do tally(queue, total, number()) end
  while cursor < last_argument do
    local worker, processed, failed = text(), number(), number()
    workers.see(worker, { name })
    workers.credit(worker, processed, failed, true)
  end
end
