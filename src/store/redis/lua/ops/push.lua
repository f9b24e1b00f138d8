-- Jobs coming in.

local function new_job()
  local job = {}
  job.queue, job.priority, job.delay, job.at, job.ttl = text(), number(), number(), number(), number()
  job.to_front, job.remember, job.label, job.unique = flag(), flag(), text(), text()
  job.size, job.content = number(), text()
  return job
end

local function queue_names(jobs)
  local names = {}
  for i, job in ipairs(jobs) do names[i] = job.queue end
  return names
end

-- Refuses unless every queue has room for its share of `jobs`.
local function within_max_jobs(jobs)
  local more, keys = {}, {}
  for _, job in ipairs(jobs) do
    local queue = open_queue(job.queue)
    if queue and queue.max_jobs > 0 then
      local key = job.unique ~= '' and job.queue .. ',' .. job.unique
      if not (key and (keys[key] or key_holder(queue, job.unique))) then
        more[queue] = (more[queue] or 0) + 1
        if queue.ready + queue.delayed + queue.leased + more[queue] > queue.max_jobs then
          return refuse('queue_full', queue.name, queue.max_jobs)
        end
      end
      if key then keys[key] = true end
    end
  end
  return true
end

local function add(job, call_key)
  local queue = find_queue(job.queue)
  -- Each part hands out the ids that leave its own remainder.
  part.last_job = (math.floor(part.last_job / part_count) + 1) * part_count + part_index
  tally(queue, 'pushed')
  local row = new_row(digits(part.last_job), READY, job.priority, next_position(queue))
  local ttl = earlier(job.ttl, queue.retention > 0 and queue.retention)
  row.priority, row.seq, row.created, row.expires = job.priority, queue.pushed, now, ttl and after(ttl)
  row.label, row.unique, row.size, row.call = job.label, job.unique, job.size, call_key
  row.to_front, row.remember = job.to_front, job.remember
  local due = job.at or after(job.delay or queue.delay)
  -- Even when it is due already, a job bound for the front gets there in order of due time.
  if due > now or (job.to_front and (job.at or job.delay)) then row.state, row.rank = DELAYED, due end
  insert(queue, row, job.content)
  return row.id
end

local function add_all(jobs)
  local pushed = {}
  for i, job in ipairs(jobs) do
    local holder = key_holder(find_queue(job.queue), job.unique)
    pushed[i] = { holder or add(job, ''), holder and 0 or 1 }
  end
  return pushed
end

function operations.push()
  local jobs = rest(new_job)
  return within_max_jobs(jobs) and create_queues(queue_names(jobs)) and add_all(jobs)
end

-- A push that spans parts asks each part first. Returns how many queues it would create.
function operations.check_push()
  local jobs = rest(new_job)
  return within_max_jobs(jobs) and #missing_queues(queue_names(jobs))
end

-- Other parts may have their share already, so it is too late to refuse.
function operations.push_checked()
  local jobs = rest(new_job)
  for _, job in ipairs(jobs) do
    if not open_queue(job.queue) then create_queue(job.queue) end
  end
  return add_all(jobs)
end

-- Goes with calls.lua.
local function begin_call(it, job)
  if not (within_max_jobs({ job }) and create_queues({ job.queue })) then return false end
  local forgotten = stored_call(it.key)
  if forgotten then unindex_call(forgotten) end
  it.job, it.generation, it.failure = add(job, it.key), find_queue(job.queue).generation, ''
  insert_call(it)
  return { it.job, '', false }
end

function operations.restore()
  local queue, generation, pending_nonce = open_queue(text()), number(), text()
  local row = new_row(text(), READY, number(), number())
  row.priority, row.moved, row.remember = row.rank, true, flag()
  row.attempts, row.deferrals, row.seq, row.created, row.expires = number(), number(), number(), number(), number()
  row.label, row.unique, row.reason, row.call, row.size = text(), text(), text(), text(), number()
  local worker, content = text(), text()
  if not queue or queue.generation ~= generation then return fail_call(call_of(row), PURGED) end
  local present = find_row(queue, row.id)
  if present and present.state == LEASED and present.nonce == pending_nonce then return undo(queue, present) end
  if present and present.state ~= FINISHED then return end
  if present then remove(queue, present) end
  if key_holder(queue, row.unique) then row.unique = '' end
  -- Redis may have lost the push, and would then hand out the id again.
  part.last_job = math.max(part.last_job, tonumber(row.id))
  untally(queue, 'taken')
  untally(queue, 'acked')
  credit(worker, -1, 0, false)
  reopen_call(call_of(row))
  insert(queue, row, content)
end
