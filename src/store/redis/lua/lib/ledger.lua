-- The state of the part and of each queue. Operations change it freely; `run` writes it once.

local FORMAT = 1
local NAMES, TIMERS = PREFIX .. 'names', PREFIX .. 'timers'
local HISTORY_SECONDS = 300

-- `timer` and `reply_timer` are lower bounds: what was due then may have gone.
local PART = {
  'format', 'queues', 'ready', 'delayed', 'leased', 'dead', 'finished', 'reply_bytes', 'records',
  'last_job', 'last_generation', 'last_reply', 'timer', 'reply_timer', 'importing', 'imported',
}
-- Jobs are filed under the `generation`, which a purge replaces.
local QUEUE = {
  'lease', 'delay', 'retention', 'max_attempts', 'max_jobs', 'paused', 'created', 'updated',
  'ready', 'delayed', 'leased', 'dead', 'finished',
  'pushed', 'taken', 'acked', 'failed', 'died', 'expired',
  'generation', 'last_position', 'timer',
  'first_second', 'second', 'second_pushed', 'second_taken', 'second_acked',
}
local TRAFFIC = { 'second', 'second_pushed', 'second_taken', 'second_acked' }

local stored_part = call('HGET', LEDGER, '')
  or cmsgpack.pack({ FORMAT, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, false, false, false, false })
local part = decode(PART, stored_part)
local queues = {}
-- What this script adds to the totals, and what it tells every node.
local added = { pushed = 0, taken = 0, acked = 0, failed = 0, died = 0, expired = 0 }
local notice = {}

local function announce(kind, item)
  local list = notice[kind] or {}
  list[#list + 1], notice[kind] = item, list
end

local function wake_at(at)
  if at and not (part.timer and part.timer <= at) then
    part.timer, notice.timer = at, earlier(notice.timer, math.max(0, math.min(at - now, 600000)))
  end
end

local function file_under(queue, generation)
  local start = PREFIX .. digits(generation)
  queue.generation, queue.jobs, queue.index = generation, start .. ':jobs', start .. ':index'
end

local function new_generation(queue)
  part.last_generation = part.last_generation + 1
  file_under(queue, part.last_generation)
end

-- The queue as stored, without applying what has fallen due; false if there is none.
local function find_queue(name)
  if queues[name] == nil then
    local stored = call('HGET', LEDGER, name)
    local queue = stored and decode(QUEUE, stored)
    if queue then
      queue.name, queue.stored, queue.stored_timer = name, stored, queue.timer
      file_under(queue, queue.generation)
    end
    queues[name] = queue
  end
  return queues[name]
end

local function missing_queues(names)
  local missing, seen = {}, {}
  for _, name in ipairs(names) do
    if not seen[name] and not find_queue(name) then missing[#missing + 1] = name end
    seen[name] = true
  end
  return missing
end

local function create_queue(name)
  local queue = {}
  for _, field in ipairs(QUEUE) do queue[field] = 0 end
  queue.name, queue.lease, queue.max_attempts, queue.created, queue.updated = name, 30000, 10, now, now
  queue.paused, queue.timer, queue.stored_timer, queue.first_second = false, false, false, false
  new_generation(queue)
  queues[name], part.queues = queue, part.queues + 1
  call('ZADD', NAMES, 0, name)
  return queue
end

-- Creates all that are missing, or refuses.
local function create_queues(names)
  local missing = missing_queues(names)
  if #missing > 0 and part.queues + #missing > queue_room then return refuse('too_many_queues') end
  for _, name in ipairs(missing) do create_queue(name) end
  return true
end

local function count(queue, state, change)
  queue[state], part[state] = queue[state] + change, part[state] + change
end

local function traffic_key(queue)
  return PREFIX .. 'traffic:' .. queue.name
end

-- The queue holds the current second; the ones before it go round a ring.
local function tally(queue, total)
  queue[total], added[total] = queue[total] + 1, added[total] + 1
  local second = math.floor(now / 1000)
  if second > queue.second then
    if queue.first_second then
      local ring = traffic_key(queue)
      call('HSET', ring, queue.second % (HISTORY_SECONDS + 1), encode(TRAFFIC, queue))
      call('EXPIRE', ring, 2 * HISTORY_SECONDS)
    end
    queue.first_second = queue.first_second or second
    queue.second, queue.second_pushed, queue.second_taken, queue.second_acked = second, 0, 0, 0
  end
  local field = 'second_' .. total
  if queue[field] then queue[field] = queue[field] + 1 end
end

local function untally(queue, total)
  queue[total] = math.max(0, queue[total] - 1)
end

local function save_timer(queue)
  if queue.timer == queue.stored_timer then return end
  if queue.timer then call('ZADD', TIMERS, queue.timer, queue.name) else call('ZREM', TIMERS, queue.name) end
  queue.stored_timer = queue.timer
  wake_at(queue.timer)
end

local function save_ledger()
  local changes = {}
  for name, queue in pairs(queues) do
    local packed = queue and encode(QUEUE, queue)
    if packed and packed ~= queue.stored then
      save_timer(queue)
      changes[#changes + 1], changes[#changes + 2] = name, packed
      -- Lua can unpack only some thousands of values.
      if #changes >= CHUNK then
        call('HSET', LEDGER, unpack(changes))
        changes = {}
      end
    end
  end
  local packed = encode(PART, part)
  if packed ~= stored_part then changes[#changes + 1], changes[#changes + 2] = '', packed end
  if #changes > 0 then call('HSET', LEDGER, unpack(changes)) end
end

-- Each operation comes as the number of its arguments, its name, and the others.
local function run()
  local results, queues_before, bytes_before = {}, part.queues, part.reply_bytes
  if part.format > FORMAT then return redis.error_reply('FORMAT the data are from a newer esubd') end
  local shut_out = part.importing and not operations.begin_import
  -- Redis holds only a script's first write to maxmemory. Neither of these changes anything, but a
  -- full Redis refuses the first and allows the second: it can always be drained.
  if adds_data then call('SET', ABSENT, '', 'XX') else call('DEL', ABSENT) end
  repeat
    local length = number()
    last_argument, refusal = cursor + length, {}
    local result
    if shut_out then refuse('importing') else result = operations[text()]() end
    results[#results + 1], cursor = { refusal, result or false }, last_argument
  until cursor >= #ARGV or budget <= 0
  save_ledger()
  local usage = { part.queues, part.reply_bytes }
  if part_count > 1 and (part.queues ~= queues_before or part.reply_bytes ~= bytes_before) then
    notice.usage = usage
  end
  if next(notice) then
    notice.part = part_index
    -- The changes are made, so a refusal here must not read as a failure. Readiness shows it.
    redis.pcall('PUBLISH', channel, cjson.encode(notice))
  end
  local totals = { added.pushed, added.taken, added.acked, added.failed, added.died, added.expired }
  return { usage, totals, results }
end
