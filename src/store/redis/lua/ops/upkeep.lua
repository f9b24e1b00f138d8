-- What nodes do unasked: keeping time and sessions.

local QUEUES_PER_TICK = 100
-- A deadline that ends in this is a session's last.
local LAST_CHANCE = 0.5

local function first_score(key)
  return tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) or false
end

local function end_leases(dead)
  local names, prefix = sessions.queues_of(dead), holder_prefix(dead)
  for _, name in ipairs(call('SRANDMEMBER', names, CHUNK)) do
    local queue = find_queue(name)
    for _, member in ipairs(queue and scan(queue.index, prefix, allowance) or {}) do
      local row = row_at(queue, member, #prefix + 12)
      if row then abandon(queue, row) end
      spend_allowance(0)
    end
    if allowance <= 0 then return end
    write('SREM', names, name)
  end
  if call('EXISTS', names) == 0 then write('ZREM', sessions.DEADLINES, dead) end
end

-- A session can be overdue through no fault of its node: Redis may have refused writes, or its
-- clock may have stepped. So it first gets `last_chance`, from a moment when a write has worked.
local function end_overdue_session(last_chance)
  local overdue, deadline = unpack(call('ZRANGEBYSCORE', sessions.DEADLINES, '-inf', real_now, 'WITHSCORES', 'LIMIT', 0, 1))
  if not overdue then return end
  if deadline % 1 == LAST_CHANCE then return end_leases(overdue) end
  write('ZADD', sessions.DEADLINES, real_now + last_chance + LAST_CHANCE, overdue)
end

-- Returns the time until the next tick. Sessions are spared for `grace`.
function operations.tick()
  local grace, last_chance = number(), number()
  share_allowance()
  -- Saving the ledger will then notice the difference.
  if tonumber(call('GET', BEGUN) or 0) ~= part.ended then write('DEL', ABSENT) end
  if grace == 0 then end_overdue_session(last_chance) end
  local discarding = discards.clear()
  for _, name in ipairs(call('ZRANGEBYSCORE', TIMERS, '-inf', now, 'LIMIT', 0, QUEUES_PER_TICK)) do
    if allowance <= 0 then break end
    local queue = open_queue(name)
    -- Only after damage do the two disagree.
    if not queue then write('ZREM', TIMERS, name) else queue.stored_timer = 0 end
  end
  calls.expire()
  replies.expire()
  local next_stream = streams.expire()
  repair.go_on()
  for _, queue in pairs(queues) do
    if queue then save_timer(queue) end
  end
  local timer = earlier(earlier(first_score(TIMERS), part.reply_timer), (discarding or part.repair) and now)
  timer = earlier(timer, next_stream)
  -- Every node was going to tick now, and so learns of a later time by itself.
  wake_at(timer)
  part.timer = timer
  local deadline = first_score(sessions.DEADLINES)
  return earlier(timer and max(0, timer - now), deadline and max(grace, math.ceil(deadline - real_now)))
end

function operations.renew_session()
  sessions.renew(number())
  -- Drops a queue now and then, so that the set does not grow for as long as the node lives.
  local name = call('SRANDMEMBER', sessions.queues_of(session))
  local queue = name and find_queue(name)
  if name and not (queue and scan(queue.index, holder_prefix(session), 1)[1]) then
    write('SREM', sessions.queues_of(session), name)
  end
end

function reads.session_queues()
  return call('SMEMBERS', sessions.queues_of(session))
end

-- A page of this session's leases in a queue, each as its nonce followed by the id.
function reads.session_leases()
  local queue, last, prefix, page = find_queue(text()), text(), holder_prefix(session), {}
  for i, member in ipairs(queue and scan(queue.index, prefix, CHUNK, last .. '\0') or {}) do
    page[i] = member:sub(#prefix + 1)
  end
  return page
end

function reads.summary()
  return { { part.ready, part.delayed, part.leased, part.dead }, read_only }
end
