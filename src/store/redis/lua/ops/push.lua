-- Jobs coming in.

-- The shared body that was read last.
local last_body

local function new_job()
  local job = { queue = text(), priority = number(), size = number(), content = text(), label = '', unique = '' }
  if not flag() then return job end
  job.delay, job.at, job.ttl, job.to_front, job.remember = number(), number(), number(), flag(), flag()
  job.label, job.unique, job.max_attempts, job.timeout, job.attempts = text(), text(), number(), number(), number()
  job.group = some_text()
  -- Of the jobs that share a body, only the first comes with it.
  if flag() then
    if job.content ~= '' then last_body = { content = job.content } end
    job.body, job.content = last_body, ''
  end
  return job
end

local function queue_names(jobs)
  local names = {}
  for i = 1, #jobs do names[i] = jobs[i].queue end
  return names
end

-- Refuses unless Redis, and every queue, has room for those of `jobs` that are new.
local function all_fit(jobs)
  local more, keys
  for _, job in ipairs(jobs) do
    local queue = open_queue(job.queue)
    if is_full and not (queue and key_holder(queue, job.unique)) then return has_room() end
    if queue and queue.max_jobs > 0 then
      more, keys = more or {}, keys or {}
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

local function add(queue, job)
  -- Each part hands out the ids that leave its own remainder.
  part.last_job = (floor(part.last_job / part_count) + 1) * part_count + part_index
  tally(queue, 'pushed')
  local row = new_row(digits(part.last_job), READY, job.priority, next_position(queue))
  local ttl = earlier(job.ttl, queue.retention > 0 and queue.retention)
  row.priority, row.seq, row.created, row.expires = job.priority, queue.pushed, now, ttl and after(ttl)
  row.label, row.unique, row.size = job.label, job.unique, job.size
  if job.attempts then
    row.to_front, row.remember = job.to_front, job.remember
    row.attempts, row.max_attempts, row.timeout, row.group = job.attempts, job.max_attempts, job.timeout, job.group
    row.shared = job.body and bodies.share(queue.generation, row.id, job.body)
  end
  if job.call then row.call, row.call_id = job.call, job.call_id end
  local due = job.at or after(job.delay or queue.delay)
  -- Even when it is due already, a job bound for the front gets there in order of due time.
  if due > now or (job.to_front and (job.at or job.delay)) then row.state, row.rank = DELAYED, due end
  insert(queue, row, job.content)
  return row.id
end

-- For each job, its id and whether it is new.
local function add_all(jobs)
  local pushed = {}
  for i = 1, #jobs do
    local queue = find_queue(jobs[i].queue)
    local holder = key_holder(queue, jobs[i].unique)
    pushed[2 * i - 1], pushed[2 * i] = holder or add(queue, jobs[i]), holder and 0 or 1
  end
  return pushed
end

function operations.push()
  local jobs = rest(new_job)
  return all_fit(jobs) and create_queues(queue_names(jobs)) and add_all(jobs)
end

-- A push that spans parts asks each part first. Returns how many queues it would create.
function operations.check_push()
  local jobs = rest(new_job)
  return all_fit(jobs) and #missing_queues(queue_names(jobs))
end

-- Other parts may have their share already, so it is too late to refuse.
function operations.push_checked()
  local jobs = rest(new_job)
  for _, job in ipairs(jobs) do
    if not open_queue(job.queue) then create_queue(job.queue) end
  end
  return add_all(jobs)
end
