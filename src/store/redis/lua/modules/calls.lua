-- Calls, by key. One that has an outcome is forgotten when its reply would be.

local CALLS = PREFIX .. 'calls'
-- `expires` is false while the job is ready, delayed or leased. `failure` is optional, or CANCELLED.
local CALL = { 'token', 'secret', 'secret_digest', 'job', 'generation', 'reply', 'failure', 'expires' }
calls.PURGED, calls.CANCELLED = '=the job was purged', 'cancelled'

-- Also one that has expired.
function calls.stored(key)
  local stored = call('HGET', CALLS, key)
  local found = stored and decode(CALL, stored)
  if found then found.key = key end
  return found
end

-- The calls that a purge of this generation must fail.
function calls.open_in(generation)
  return PREFIX .. digits(generation) .. ':calls'
end

function calls.find(key)
  local found = calls.stored(key)
  return found and not (found.expires and found.expires <= now) and found
end

function calls.unindex(it)
  if it.expires then
    write('ZREM', replies.INDEX, 'c' .. hex(it.expires) .. it.key)
  else
    write('SREM', calls.open_in(it.generation), it.key)
  end
end

function calls.insert(it)
  write('HSET', CALLS, it.key, encode(CALL, it))
  if it.expires then
    write('ZADD', replies.INDEX, 0, 'c' .. hex(it.expires) .. it.key)
    replies.wake_at(it.expires)
  else
    write('SADD', calls.open_in(it.generation), it.key)
  end
end

function calls.update(it, failure, expires)
  calls.unindex(it)
  it.failure, it.expires = failure, expires
  calls.insert(it)
end

-- `size` leaves out the key. False if there is no room.
function calls.answer(it, size, content)
  local seq = replies.put(it.key, it.token, true, size + #it.key, content)
  if not seq then return false end
  it.reply = seq
  calls.update(it, '', after(reply_ttl))
  return true
end

function calls.fail(it, reason)
  if it and it.failure == '' then
    calls.update(it, reason, after(reply_ttl))
    announce('keys', it.key)
  end
end

function calls.cancel(it)
  calls.update(it, calls.CANCELLED, after(reply_ttl))
  announce('keys', it.key)
end

function calls.reopen(it)
  if it then calls.update(it, '', false) end
end

function calls.delete(it)
  calls.unindex(it)
  write('HDEL', CALLS, it.key)
end

function calls.expire()
  for _, member in ipairs(scan_due(replies.INDEX, 'c')) do
    local key = member:sub(14)
    local it = calls.stored(key)
    spend_allowance(0)
    if it and it.expires and it.expires <= now then write('HDEL', CALLS, key) end
    write('ZREM', replies.INDEX, member)
  end
end

function calls.job_of(queue, it)
  local row = queue and find_row(queue, it.job)
  return row and row.call == it.key and row
end

-- The call, unless damage has left it open without its job.
function calls.find_in(queue, key)
  local it = calls.find(key)
  local is_suspect = it and part.repairs > 0 and not it.expires and queue and it.generation == queue.generation
  return not (is_suspect and not calls.job_of(queue, it)) and it
end

-- False if its reply has been dropped.
function calls.state(it)
  local content = it.reply and replies.content(hex(it.reply))
  return (content or not it.reply) and { it.job, it.failure, content }
end
