-- Operations on a queue as a whole.

-- The oldest age looks at this many of a queue's priorities, the most urgent ones.
local PRIORITIES_SEARCHED = 64
local CHUNK_BYTES = 8 * 2 ^ 20

-- Jobs that never moved stand in order of age within their priority; the rest have an index.
local function oldest_ready(queue)
  if queue.ready == 0 then return false end
  local oldest, priority, state = first_time(queue.index, 'm'), 0, tostring(READY)
  for _ = 1, PRIORITIES_SEARCHED do
    local member = scan(queue.index, state, 1, place(priority, 0))[1]
    if not member then break end
    local row = row_placed(queue, member, state)
    if not row or row.group then break end
    oldest, priority = earlier(oldest, row.created), row.position > 0 and row.rank + 1 or row.rank
  end
  return oldest
end

-- The traffic of up to `span` complete seconds, oldest first.
local function history(queue, span)
  local seconds, slots, current = {}, {}, this_second
  local first = max(current - span, queue.first_second or current)
  for second = first, current - 1 do slots[#slots + 1] = second % (HISTORY_SECONDS + 1) end
  for i, stored in ipairs(#slots > 0 and call('HMGET', traffic_key(queue), unpack(slots)) or {}) do
    local second = first + i - 1
    local it = queue.second == second and queue or (stored and decode(TRAFFIC, stored))
    seconds[i] = it and it.second == second and { it.second_pushed, it.second_taken, it.second_acked } or { 0, 0, 0 }
  end
  return seconds
end

local function held_back(queue)
  if queue.ready == 0 then return false end
  local reason = queue.paused and 'paused' or has_limits(queue) and limits.reached(queue, 0)
  if reason or not queue.has_groups or groups.any_offer(queue) then return reason end
  return call('ZLEXCOUNT', queue.index, '[' .. READY, '(' .. READY .. hex(GROUP_LINES)) == 0 and 'groups'
end

local function describe(queue)
  local settings, oldest = values(SETTINGS, queue), oldest_ready(queue)
  return {
    queue.name,
    { { unpack(settings, 1, 8) }, queue.paused, { unpack(settings, 10) } },
    { queue.created, queue.updated },
    { queue.ready, queue.delayed, queue.leased, queue.dead },
    values(TOTALS, queue),
    history(queue, 1)[1] or { 0, 0, 0 },
    oldest and max(0, now - oldest),
    held_back(queue),
  }
end

function operations.configure()
  local name, must_exist = text(), text()
  if must_exist == '1' and not find_queue(name) then return refuse('no_such_queue', name) end
  if must_exist == '0' and find_queue(name) then return refuse('queue_exists', name) end
  if not create_queues({ name }) then return end
  local queue = open_queue(name)
  local rate_jobs, rate_per, group_concurrency = queue.rate_jobs, queue.rate_per, queue.group_concurrency
  local changed = read_settings(queue)
  if rate_jobs ~= queue.rate_jobs or rate_per ~= queue.rate_per then queue.owed = 0 end
  if group_concurrency ~= queue.group_concurrency and queue.has_groups then
    queue.regrouping = GROUP_LINES
    groups.regroup(queue)
  end
  if changed then announce('changed', name) end
  queue.updated = now
  return { describe(queue), changed }
end

function reads.queue()
  local queue = open_queue(text())
  return queue and describe(queue)
end

function reads.queue_names()
  return call('ZRANGEBYLEX', NAMES, text(), text(), 'LIMIT', 0, text())
end

-- A page, and the last name looked at if the page stops short for its cost.
function reads.queues()
  local page = {}
  share_allowance()
  for _, name in ipairs(reads.queue_names()) do
    local queue = open_queue(name)
    if queue then page[#page + 1] = describe(queue) end
    if budget <= 0 then return { page, name } end
  end
  return { page, false }
end

function reads.history()
  local queue = find_queue(text())
  return queue and history(queue, HISTORY_SECONDS) or {}
end

local function purge(queue)
  write('UNLINK', queue.jobs, queue.index)
  for _, state in pairs(STATES) do count(queue, state, -queue[state]) end
  discards.add(queue.generation)
  if discards.clear() then wake_at(now) end
  queue.timer, queue.has_groups, queue.regrouping = false, false, false
  new_generation(queue)
end

function operations.purge()
  local queue = open_or_refuse(text())
  if queue then purge(queue) end
end

function operations.delete_queue()
  local queue = open_or_refuse(text())
  if not queue then return end
  purge(queue)
  save_timer(queue)
  for _, name in ipairs(schedules.names(queue.name, '-', -1)) do schedules.delete(queue.name, name) end
  write('HDEL', LEDGER, queue.name)
  write('ZREM', NAMES, queue.name)
  write('DEL', traffic_key(queue))
  queues[queue.name], part.queues = false, max(0, part.queues - 1)
  notice.deleted = true
end

function operations.sweep()
  local queue, state, redrives = open_or_refuse(text()), text(), flag()
  if not queue then return end
  local reached, bytes = 0, 0
  for _, member in ipairs(scan(queue.index, state, CHUNK)) do
    local row = row_placed(queue, member, state)
    reached = reached + 1
    if row and redrives then
      redrive(queue, row)
    elseif row then
      calls.fail(call_of(row), calls.PURGED)
      remove(queue, row)
      bytes = bytes + row.size
      if bytes >= CHUNK_BYTES then break end
    end
  end
  return { reached, queue[STATES[tonumber(state)]] }
end
