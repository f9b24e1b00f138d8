#!lua flags=allow-oom
-- Renews one member, reaps the overdue ones, and lists the rest. All times are Redis's.
-- ARGV: id, record, lifetime in ms (0 resigns), token digest, 1 if the caller was out of touch,
-- and its standing: member, newcomer or refused.
--
-- The members' token lapses with them, and so also when Redis is away. A node that it has refused
-- cannot then set its own, and for a while the members can take it back from a newcomer.
local records, deadlines, digest, contestable = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local id, lifetime = ARGV[1], tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local known, standing = redis.call('GET', digest), ARGV[6]
if not known then
  if standing == 'refused' then
    return {'vacant', 0, {}, {}}
  elseif standing == 'newcomer' and lifetime > 0 then
    redis.call('SET', contestable, 1, 'PX', 2 * lifetime)
  end
elseif known ~= ARGV[4] then
  if standing ~= 'member' or lifetime == 0 or redis.call('DEL', contestable) == 0 then
    return {'foreign', 0, {}, {}}
  end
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
return {'admitted', was_listed and 1 or 0, reaped, redis.call('HVALS', records)}
