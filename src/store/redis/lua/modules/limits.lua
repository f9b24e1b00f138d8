-- A queue's `concurrency` and its rate.
--
-- `owed` is what had been handed out under the rate, and not been earned back, at `owed_at`. In its
-- units a job costs `rate_per`, and each millisecond earns `rate_jobs`, so nothing is rounded.

local function owed(queue)
  -- A clock that was set back earns nothing, and forfeits nothing.
  queue.owed_at = min(queue.owed_at, now)
  return max(0, queue.owed - (now - queue.owed_at) * queue.rate_jobs)
end

-- Whether the rate has no room now. If so, the queue's timer is set for when it has.
function limits.await_rate(queue)
  local excess = owed(queue) - queue.rate_per * (queue.rate_jobs - 1)
  if queue.rate_jobs == 0 or excess <= 0 then return false end
  queue.timer = earlier(queue.timer, after(math.ceil(excess / queue.rate_jobs)))
  return true
end

-- The limit that leaves no room for another delivery. `fleeting` of the leases take up none.
function limits.reached(queue, fleeting)
  if queue.concurrency > 0 and queue.leased - fleeting >= queue.concurrency then return 'concurrency' end
  return limits.await_rate(queue) and 'rate'
end

function limits.draw(queue)
  if queue.rate_jobs == 0 then return end
  queue.owed, queue.owed_at = owed(queue) + queue.rate_per, now
  limits.await_rate(queue)
end
