-- Streams, by key. The chunks of one are a sorted set: each is its start in hex and its bytes, and
-- its score is the position after it.

local DUE = PREFIX .. 'stream-timers'
streams.NAMED = PREFIX .. 'streams'
-- Up to `closed` it is what callers are told. For a call's output, `expires` is when to look
-- whether the call is still remembered, and `nonce` and `emitted` are those of the last lease.
local STREAM = {
  'id', 'content_type', 'ttl', 'expires_at', 'keep', 'first', 'tail', 'closed',
  'media_type', 'expires', 'seq', 'closer', 'call', 'nonce', 'emitted',
}

local function hash_of(key)
  return key:sub(1, 7) == 'stream:' and streams.NAMED or PREFIX .. 'outputs'
end

function streams.chunks(key)
  return PREFIX .. 'chunks:' .. key
end

-- The producers' epochs and numbers, and their names by the tail after their last append.
function streams.producers(key)
  return PREFIX .. 'producers:' .. key, PREFIX .. 'producer-ages:' .. key
end

-- Also one that has expired.
function streams.stored(key)
  local stored = call('HGET', hash_of(key), key)
  local found = stored and decode(STREAM, stored)
  if found then found.key, found.indexed = key, found.expires end
  return found
end

function streams.find(key)
  local found = streams.stored(key)
  return found and (found.call or not found.expires or found.expires > now) and found
end

function streams.head(it)
  return { unpack(values(STREAM, it), 1, 8) }
end

-- Takes a key, and the arguments that say what kind of stream it names.
function streams.read_new()
  local it = { key = text(), first = 0, tail = 0 }
  it.id, it.content_type, it.media_type = number(), text(), text()
  it.ttl, it.expires_at, it.keep, it.closed = number(), number(), number(), flag()
  it.expires = it.expires_at
  return it
end

function streams.renew(it)
  if it.ttl then it.expires = after(it.ttl + math.ceil(it.ttl / 16)) end
end

function streams.save(it)
  if it.expires and it.expires ~= it.indexed then
    write('ZADD', DUE, it.expires, it.key)
    wake_at(it.expires)
  end
  write('HSET', hash_of(it.key), it.key, encode(STREAM, it))
end

function streams.remove(key)
  write('HDEL', hash_of(key), key)
  write('UNLINK', streams.chunks(key), streams.producers(key))
  write('ZREM', DUE, key)
  announce('keys', key)
end

function streams.add_chunk(key, start, chunk)
  write('ZADD', streams.chunks(key), start + #chunk, hex(start) .. chunk)
  budget = budget - #chunk
end

function streams.add_producer(key, name, epoch, seq, stop)
  local producers, ages = streams.producers(key)
  write('ZADD', ages, stop, name)
  write('HSET', producers, name, cmsgpack.pack(epoch, seq))
end

-- Adds the chunks, drops what need not be kept, saves the stream and tells its readers.
function streams.extend(it, new)
  local chunks = streams.chunks(it.key)
  -- Only half a write leaves anything past the tail.
  write('ZREMRANGEBYSCORE', chunks, it.tail + 1, '+inf')
  for _, chunk in ipairs(new) do
    streams.add_chunk(it.key, it.tail, chunk)
    it.tail = it.tail + #chunk
  end
  local old = it.keep and min(call('ZCOUNT', chunks, 0, it.tail - it.keep), CHUNK + #new) or 0
  if old > 0 then it.first = tonumber(call('ZRANGE', chunks, old - 1, old - 1, 'WITHSCORES')[2]) end
  streams.renew(it)
  streams.save(it)
  if old > 0 then write('ZREMRANGEBYRANK', chunks, 0, old - 1) end
  announce('keys', it.key)
end

-- Returns when the next is due.
function streams.expire()
  for _, key in ipairs(call('ZRANGEBYSCORE', DUE, '-inf', now, 'LIMIT', 0, max(0, allowance))) do
    local it = streams.stored(key)
    local owner = it and it.call and calls.find(it.call)
    if owner and tonumber(owner.job) == it.id then
      it.expires, it.indexed = owner.expires or after(reply_ttl), false
      streams.save(it)
    else
      streams.remove(key)
    end
    spend_allowance(0)
  end
  return tonumber(call('ZRANGE', DUE, 0, 0, 'WITHSCORES')[2]) or false
end
