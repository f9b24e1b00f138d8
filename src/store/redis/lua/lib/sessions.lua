-- A lease that is bound to a connection lasts as long as its node keeps its session alive.

-- By deadline, always on Redis's own clock.
local SESSIONS = PREFIX .. 'sessions'

-- The queues in which the session may hold leases.
local function session_queues(holder)
  return PREFIX .. 'session:' .. holder
end

local function renew_session(span)
  if call('ZADD', SESSIONS, real_now + span, session) == 1 then
    notice.timer = earlier(notice.timer, span)
  end
end
