-- What nodes do unasked: keeping time and sessions.

local QUEUES_PER_TICK = 16

local function first_score(key)
  return tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) or false
end

-- Ends a chunk of the leases of one session that has run out.
local function end_dead_session()
  local dead = call('ZRANGEBYSCORE', SESSIONS, '-inf', real_now, 'LIMIT', 0, 1)[1]
  if not dead then return end
  local names, prefix, room = session_queues(dead), holder_prefix(dead), CHUNK
  for _, name in ipairs(call('SRANDMEMBER', names, CHUNK)) do
    local queue = find_queue(name)
    for _, member in ipairs(queue and scan(queue.index, prefix, room) or {}) do
      abandon(queue, find_row(queue, member:sub(#prefix + 13)))
      room = room - 1
    end
    if room == 0 then return end
    call('SREM', names, name)
  end
  if call('EXISTS', names) == 0 then call('ZREM', SESSIONS, dead) end
end

-- Returns the time until the next tick. Sessions are spared for `grace`.
function operations.tick()
  local grace = number()
  if grace == 0 then end_dead_session() end
  for _, name in ipairs(call('ZRANGEBYSCORE', TIMERS, '-inf', now, 'LIMIT', 0, QUEUES_PER_TICK)) do
    open_queue(name)
  end
  expire_replies()
  local discarding = fail_discarded_calls()
  for _, queue in pairs(queues) do
    if queue then save_timer(queue) end
  end
  local timer = earlier(earlier(first_score(TIMERS), part.reply_timer), discarding and now)
  -- Every node was going to tick now, and so learns of a later time by itself.
  wake_at(timer)
  part.timer = timer
  local deadline = first_score(SESSIONS)
  return earlier(timer and math.max(0, timer - now), deadline and math.max(grace, deadline - real_now))
end

function operations.renew_session()
  renew_session(number())
  -- Drops a queue now and then, so that the set does not grow for as long as the node lives.
  local name = call('SRANDMEMBER', session_queues(session))
  local queue = name and find_queue(name)
  if name and not (queue and scan(queue.index, holder_prefix(session), 1)[1]) then
    call('SREM', session_queues(session), name)
  end
end

function operations.session_queues()
  return call('SMEMBERS', session_queues(session))
end

-- A page of this session's leases in a queue, each as its nonce followed by the id.
function operations.session_leases()
  local queue, last, prefix, page = find_queue(text()), text(), holder_prefix(session), {}
  for i, member in ipairs(queue and scan(queue.index, prefix, CHUNK, last .. '\0') or {}) do
    page[i] = member:sub(#prefix + 1)
  end
  return page
end

function operations.summary()
  return { part.ready, part.delayed, part.leased, part.dead }
end
