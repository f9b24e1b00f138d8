-- Operations on a queue as a whole.

-- The oldest age looks at this many of a queue's priorities, the most urgent ones.
local PRIORITIES_SEARCHED = 64

-- Jobs that never moved stand in order of age within their priority; the rest have an index.
local function oldest_ready(queue)
  if queue.ready == 0 then return false end
  local oldest, priority, state = first_time(queue.index, 'm'), 0, tostring(READY)
  for _ = 1, PRIORITIES_SEARCHED do
    local member = scan(queue.index, state, 1, place(priority, 0))[1]
    if not member then break end
    local row = find_row(queue, id_in(member, state))
    oldest, priority = earlier(oldest, row.created), row.position > 0 and row.rank + 1 or row.rank
  end
  return oldest
end

-- The traffic of up to `span` complete seconds, oldest first.
local function history(queue, span)
  local seconds, slots, current = {}, {}, math.floor(now / 1000)
  local first = math.max(current - span, queue.first_second or current)
  for second = first, current - 1 do slots[#slots + 1] = second % (HISTORY_SECONDS + 1) end
  for i, stored in ipairs(#slots > 0 and call('HMGET', traffic_key(queue), unpack(slots)) or {}) do
    local second = first + i - 1
    local it = queue.second == second and queue or (stored and decode(TRAFFIC, stored))
    seconds[i] = it and it.second == second and { it.second_pushed, it.second_taken, it.second_acked } or { 0, 0, 0 }
  end
  return seconds
end

local function describe(queue)
  local fields, oldest = values(QUEUE, queue), oldest_ready(queue)
  return {
    queue.name,
    { unpack(fields, 1, 8) },
    { unpack(fields, 9, 12) },
    { unpack(fields, 14, 19) },
    history(queue, 1)[1] or { 0, 0, 0 },
    oldest and math.max(0, now - oldest),
  }
end

function operations.configure()
  local name, must_exist = text(), text()
  if must_exist == '1' and not find_queue(name) then return refuse('no_such_queue', name) end
  if must_exist == '0' and find_queue(name) then return refuse('queue_exists', name) end
  if not create_queues({ name }) then return end
  local queue = open_queue(name)
  for i = 1, 5 do queue[QUEUE[i]] = number() or queue[QUEUE[i]] end
  local paused = text()
  if paused == '0' and queue.paused then announce('changed', name) end
  if paused ~= '' then queue.paused = paused == '1' end
  queue.updated = now
  return describe(queue)
end

function operations.queue()
  local queue = open_queue(text())
  return queue and describe(queue)
end

function operations.queue_names()
  return call('ZRANGEBYLEX', NAMES, text(), text(), 'LIMIT', 0, text())
end

function operations.queues()
  local page = {}
  for i, name in ipairs(operations.queue_names()) do page[i] = describe(open_queue(name)) end
  return page
end

function operations.history()
  local queue = find_queue(text())
  return queue and history(queue, HISTORY_SECONDS) or {}
end

local function purge(queue)
  call('UNLINK', queue.jobs, queue.index)
  for _, state in pairs(STATES) do count(queue, state, -queue[state]) end
  call('RPUSH', DISCARDED, digits(queue.generation))
  if fail_discarded_calls() then wake_at(now) end
  queue.timer = false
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
  call('HDEL', LEDGER, queue.name)
  call('ZREM', NAMES, queue.name)
  call('DEL', traffic_key(queue))
  queues[queue.name], part.queues = false, part.queues - 1
end

function operations.sweep()
  local queue, state, redrive = open_or_refuse(text()), text(), flag()
  if not queue then return end
  for _, member in ipairs(scan(queue.index, state, CHUNK)) do
    local row = find_row(queue, id_in(member, state))
    if redrive then
      row.attempts = 0
      reopen_call(call_of(row))
      make_ready(queue, row, next_position(queue))
    else
      fail_call(call_of(row), PURGED)
      remove(queue, row)
    end
  end
  return queue[STATES[tonumber(state)]]
end
