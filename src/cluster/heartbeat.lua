-- Renews one member, reaps the overdue ones, and lists the rest. All times are Redis's.
-- ARGV: id, record, lifetime in ms (0 resigns), token digest, 1 if the caller was out of touch.
local records, deadlines, digest = KEYS[1], KEYS[2], KEYS[3]
local id, lifetime = ARGV[1], tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local known = redis.call('GET', digest)
if known and known ~= ARGV[4] then
  return {0, 0, {}, {}}
end
if lifetime > 0 then
  redis.call('SET', digest, ARGV[4], 'PX', lifetime)
end

local was_listed = redis.call('HSET', records, id, ARGV[2]) == 0
redis.call('ZADD', deadlines, now + lifetime, id)

local reaped = {}
if lifetime > 0 then
  for _, overdue in ipairs(redis.call('ZRANGEBYSCORE', deadlines, '-inf', now)) do
    if ARGV[5] == '1' then
      -- The silence may have been Redis's own, so the others get time to come back too.
      redis.call('ZADD', deadlines, now + lifetime, overdue)
    else
      redis.call('ZREM', deadlines, overdue)
      redis.call('HDEL', records, overdue)
      reaped[#reaped + 1] = overdue
    end
  end
end
return {1, was_listed and 1 or 0, reaped, redis.call('HVALS', records)}
