-- A purge takes the jobs at once. Their calls and shared bodies follow in chunks.

-- The generations that still have some.
local DISCARDED = PREFIX .. 'discarded'

function discards.add(generation)
  write('RPUSH', DISCARDED, digits(generation))
end

-- Returns whether more remains.
function discards.clear()
  local generation = call('LINDEX', DISCARDED, 0)
  if not generation or allowance <= 0 then return generation ~= false end
  -- A generation with jobs is in use: only half of its purge was kept.
  if call('EXISTS', PREFIX .. generation .. ':jobs') == 0 then
    for _, key in ipairs(write('SPOP', calls.open_in(generation), allowance)) do
      calls.fail(calls.find(key), calls.PURGED)
      spend_allowance(0)
    end
    for _, sharer in ipairs(call('SRANDMEMBER', bodies.sharers(generation), max(0, allowance))) do
      bodies.unshare(generation, sharer)
      spend_allowance(0)
    end
    if call('EXISTS', calls.open_in(generation), bodies.sharers(generation)) > 0 then return true end
  end
  write('LPOP', DISCARDED)
  return call('EXISTS', DISCARDED) == 1
end
