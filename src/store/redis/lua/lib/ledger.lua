-- The state of the part and of each queue. Operations change it freely; it is written once, last.

local FORMAT = 2
local NAMES, TIMERS = PREFIX .. 'names', PREFIX .. 'timers'
local HISTORY_SECONDS = 300

-- `timer` and `reply_timer` are lower bounds: what was due then may have gone. `repair` is where
-- the latest of the `repairs` has got to, until it is done.
local PART = {
  'format', 'queues', 'ready', 'delayed', 'leased', 'dead', 'finished', 'reply_bytes', 'records',
  'last_job', 'last_generation', 'last_reply', 'timer', 'reply_timer', 'importing', 'imported',
  'ended', 'repairs', 'repair',
}
-- Jobs are filed under the `generation`, which a purge replaces. The queue's counts are in the
-- part's once it has been through all the `repairs`.
local QUEUE = {
  'lease', 'delay', 'retention', 'max_attempts', 'max_jobs', 'paused', 'created', 'updated',
  'ready', 'delayed', 'leased', 'dead', 'finished',
  'pushed', 'taken', 'acked', 'failed', 'died', 'expired',
  'generation', 'last_position', 'timer',
  'first_second', 'second', 'second_pushed', 'second_taken', 'second_acked',
  'timeout', 'backoff', 'max_backoff', 'cancelled', 'repairs',
  'group_concurrency', 'concurrency', 'rate_jobs', 'rate_per', 'owed', 'owed_at',
  'has_groups', 'plain_turn', 'regrouping',
}
local SETTINGS = {
  'lease', 'delay', 'retention', 'timeout', 'backoff', 'max_backoff', 'max_attempts', 'max_jobs', 'paused',
  'group_concurrency', 'concurrency', 'rate_jobs', 'rate_per',
}
local TOTALS = { 'pushed', 'taken', 'acked', 'failed', 'died', 'expired', 'cancelled' }
local TRAFFIC = { 'second', 'second_pushed', 'second_taken', 'second_acked' }
local THIS_SECOND = { pushed = 'second_pushed', taken = 'second_taken', acked = 'second_acked' }

local stored_part = call('HGET', LEDGER, '')
  or cmsgpack.pack({ FORMAT, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, false, false, false, false, 0, 0, false })
local part = decode(PART, stored_part)
if part.format > FORMAT then
  local message = 'FORMAT the data have layout %d, from a newer esubd; this one reads up to %d'
  return redis.error_reply(format(message, part.format, FORMAT))
end
-- Layout 1 lacks only fields, so its records are completed as they are read. Its nodes would drop
-- those fields, and the new number shuts them out.
part.format, part.ended, part.repairs = FORMAT, part.ended or 0, part.repairs or 0

local function complete(queue)
  queue.timeout, queue.backoff, queue.max_backoff, queue.cancelled, queue.repairs = 0, 1000, 300000, 0, 0
  queue.group_concurrency, queue.concurrency, queue.rate_jobs, queue.rate_per = 1, 0, 0, 0
  queue.owed, queue.owed_at, queue.has_groups, queue.plain_turn, queue.regrouping = 0, 0, false, 0, false
end

local queues = {}
-- What this script adds to the totals, and what it tells every node.
local added = { pushed = 0, taken = 0, acked = 0, failed = 0, died = 0, expired = 0, cancelled = 0 }
local notice = {}

local function announce(kind, item)
  local list = notice[kind] or {}
  list[#list + 1], notice[kind] = item, list
end

local function wake_at(at)
  if at and not (part.timer and part.timer <= at) then
    part.timer, notice.timer = at, earlier(notice.timer, max(0, min(at - now, 600000)))
  end
end

-- See modules/repair.lua.
local function begin_repair()
  part.repairs, part.repair, notice.timer = part.repairs + 1, { '', 1, '' }, 0
  part.ready, part.delayed, part.leased, part.dead, part.finished = 0, 0, 0, 0, 0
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
  local queue = queues[name]
  if queue == nil then
    local stored = call('HGET', LEDGER, name)
    queue = stored and decode(QUEUE, stored)
    if queue then
      if not queue.timeout then complete(queue) end
      queue.name, queue.stored, queue.stored_timer = name, stored, queue.timer
      file_under(queue, queue.generation)
    end
    queues[name] = queue
  end
  return queue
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
  complete(queue)
  queue.name, queue.lease, queue.max_attempts, queue.created, queue.updated = name, 30000, 10, now, now
  queue.paused, queue.timer, queue.stored_timer, queue.first_second = false, false, false, false
  queue.repairs, budget = part.repairs, budget - RECORD_COST
  new_generation(queue)
  queues[name], part.queues = queue, part.queues + 1
  write('ZADD', NAMES, '0', name)
  return queue
end

-- Creates all that are missing, or refuses.
local function create_queues(names)
  if #names == 1 and find_queue(names[1]) then return true end
  local missing = missing_queues(names)
  if #missing > 0 and part.queues + #missing > queue_room then return refuse('too_many_queues') end
  for _, name in ipairs(missing) do create_queue(name) end
  return true
end

-- Takes the settings that are given, and returns whether any was different.
local function read_settings(queue)
  local changed = false
  for _, setting in ipairs(SETTINGS) do
    local value = number()
    if value then
      if setting == 'paused' then value = value == 1 end
      queue[setting], changed = value, changed or value ~= queue[setting]
    end
  end
  return changed
end

local function count(queue, state, change)
  if queue[state] + change < 0 then change = -queue[state] end
  queue[state] = queue[state] + change
  if queue.repairs == part.repairs then part[state] = part[state] + change end
end

local function has_limits(queue)
  return queue.concurrency > 0 or queue.rate_jobs > 0
end

local function traffic_key(queue)
  return PREFIX .. 'traffic:' .. queue.name
end

local this_second = floor(now / 1000)

-- The queue holds the current second; the ones before it go round a ring.
local function tally(queue, total, amount)
  amount = amount or 1
  queue[total], added[total] = queue[total] + amount, added[total] + amount
  if this_second ~= queue.second then
    if queue.first_second then
      local ring = traffic_key(queue)
      write('HSET', ring, queue.second % (HISTORY_SECONDS + 1), encode(TRAFFIC, queue))
      write('EXPIRE', ring, 2 * HISTORY_SECONDS)
    end
    queue.first_second = earlier(queue.first_second, this_second)
    queue.second, queue.second_pushed, queue.second_taken, queue.second_acked = this_second, 0, 0, 0
  end
  local field = THIS_SECOND[total]
  if field then queue[field] = queue[field] + amount end
end

local function untally(queue, total)
  queue[total] = max(0, queue[total] - 1)
end

local function save_timer(queue)
  if queue.timer == queue.stored_timer then return end
  if queue.timer then write('ZADD', TIMERS, queue.timer, queue.name) else write('ZREM', TIMERS, queue.name) end
  queue.stored_timer = queue.timer
  wake_at(queue.timer)
end

local function save_ledger()
  local changes = {}
  for name, queue in pairs(queues) do
    local packed = queue and encode(QUEUE, queue)
    if packed and packed ~= queue.stored then
      if has_limits(queue) and queue.ready > 0 then
        if not limits.reached(queue, 0) then announce('room', name) end
        packed = encode(QUEUE, queue)
      end
      save_timer(queue)
      -- Lua can unpack only some thousands of values.
      if #changes >= CHUNK then
        write('HSET', LEDGER, unpack(changes))
        changes = {}
      end
      changes[#changes + 1], changes[#changes + 2] = name, packed
    end
  end
  -- WAIT covers only what its own connection has written. An answer may rest on what another
  -- wrote, as that to a repeated push does, so a script that awaits replicas always writes.
  if not (begun or awaits_replicas or #changes > 0 or encode(PART, part) ~= stored_part) then return end
  begun = begun or call('INCR', BEGUN)
  if begun ~= part.ended + 1 then begin_repair() end
  part.ended = begun
  call('HSET', LEDGER, '', encode(PART, part), unpack(changes))
end
