-- Schedules. Each queue has a hash of them and a set of their names. DUE orders all by time.

local DUE = PREFIX .. 'schedules'
local SCHEDULE = { 'next', 'spec' }

local function keys(queue_name)
  return PREFIX .. 'schedules:' .. queue_name, PREFIX .. 'schedule-names:' .. queue_name
end

-- No queue has a comma in its name.
local function due_member(queue_name, name)
  return queue_name .. ',' .. name
end

-- The name, the next time and the spec; false if there is none.
function schedules.find(queue_name, name)
  local stored = read_bulk(keys(queue_name), name)
  local found = stored and decode(SCHEDULE, stored)
  return found and { name, found.next, found.spec }
end

function schedules.count(queue_name)
  return call('HLEN', (keys(queue_name)))
end

function schedules.names(queue_name, from, limit)
  return call('ZRANGEBYLEX', select(2, keys(queue_name)), from, '+', 'LIMIT', 0, limit)
end

function schedules.put(queue_name, name, next_time, spec)
  local records, names = keys(queue_name)
  write('ZADD', DUE, digits(next_time), due_member(queue_name, name))
  write('ZADD', names, '0', name)
  write('HSET', records, name, encode(SCHEDULE, { next = next_time, spec = spec }))
end

function schedules.delete(queue_name, name)
  local records, names = keys(queue_name)
  local deleted = write('HDEL', records, name)
  write('ZREM', names, name)
  write('ZREM', DUE, due_member(queue_name, name))
  return deleted
end

-- Each as its queue's name and the schedule, and whether the part has any, due or not.
function schedules.due(limit, start)
  local due, count = {}, call('ZCOUNT', DUE, '-inf', now)
  for i = 1, min(limit, count) do
    if budget <= 0 then break end
    local rank = digits((start + i) % count)
    local queue_name, name = call('ZRANGE', DUE, rank, rank)[1]:match('^([^,]*),(.*)$')
    local found = schedules.find(queue_name, name)
    if found and found[2] <= now then due[#due + 1] = { queue_name, found } end
  end
  return due, call('EXISTS', DUE)
end
