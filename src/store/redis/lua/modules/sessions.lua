-- A lease that is bound to a connection lasts as long as its node keeps its session alive.

-- By deadline, always on Redis's own clock.
sessions.DEADLINES = PREFIX .. 'sessions'

-- The queues in which the session may hold leases.
function sessions.queues_of(holder)
  return PREFIX .. 'session:' .. holder
end

local is_renewed = false

function sessions.renew(span)
  if not is_renewed and write('ZADD', sessions.DEADLINES, digits(real_now + span), session) == 1 then
    notice.timer = earlier(notice.timer, span)
  end
  is_renewed = true
end
