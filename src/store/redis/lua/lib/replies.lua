-- Stored replies, and the calls that end in one.
--
-- REPLIES maps SEQ to a record and SEQ+ to its content. REPLY_INDEX holds:
--   k BOX SEQ    every reply        x TIME SEQ   when it expires
--   m BOX SEQ    the missed ones    c TIME KEY   when a call is forgotten

local REPLIES, REPLY_INDEX, CALLS = PREFIX .. 'replies', PREFIX .. 'replies:index', PREFIX .. 'calls'
local REPLY = { 'box', 'missed', 'expires', 'size' }
-- `expires` is false while the job is ready, delayed or leased.
local CALL = { 'token', 'secret', 'secret_digest', 'job', 'generation', 'reply', 'failure', 'expires' }
local PURGED = '=the job was purged'

local function box_of(key, token)
  return redis.sha1hex(token .. key)
end

local function find_reply(seq)
  local stored = call('HGET', REPLIES, seq)
  return stored and decode(REPLY, stored)
end

local function wake_for_replies(at)
  part.reply_timer = earlier(part.reply_timer, at)
  wake_at(at)
end

local function insert_reply(seq, reply, content)
  call('HSET', REPLIES, seq, encode(REPLY, reply), seq .. '+', content)
  call('ZADD', REPLY_INDEX, 0, 'k' .. reply.box .. seq, 0, 'x' .. hex(reply.expires) .. seq)
  if reply.missed then call('ZADD', REPLY_INDEX, 0, 'm' .. reply.box .. seq) end
  part.reply_bytes = part.reply_bytes + reply.size
  wake_for_replies(reply.expires)
end

local function delete_reply(seq)
  local reply = find_reply(seq)
  call('HDEL', REPLIES, seq, seq .. '+')
  call('ZREM', REPLY_INDEX, 'k' .. reply.box .. seq, 'm' .. reply.box .. seq, 'x' .. hex(reply.expires) .. seq)
  part.reply_bytes = part.reply_bytes - reply.size
end

local function expire_replies()
  if not (part.reply_timer and part.reply_timer <= now) then return end
  for _, member in ipairs(scan_due(REPLY_INDEX, 'x')) do delete_reply(member:sub(14)) end
  for _, member in ipairs(scan_due(REPLY_INDEX, 'c')) do
    call('HDEL', CALLS, member:sub(14))
    call('ZREM', REPLY_INDEX, member)
  end
  part.reply_timer = earlier(first_time(REPLY_INDEX, 'x'), first_time(REPLY_INDEX, 'c'))
end

-- Returns the sequence number, or false if there is no room.
local function put_reply(key, token, missed, size, content)
  if part.reply_bytes + size > reply_room then expire_replies() end
  if part.reply_bytes + size > reply_room then return false end
  part.last_reply = part.last_reply + 1
  local reply = { box = box_of(key, token), missed = missed, expires = after(reply_ttl), size = size }
  insert_reply(hex(part.last_reply), reply, content)
  announce('keys', key)
  return part.last_reply
end

-- The calls that a purge of this generation must fail.
local function open_calls(generation)
  return PREFIX .. digits(generation) .. ':calls'
end

-- Also one that has expired.
local function stored_call(key)
  local stored = key ~= '' and call('HGET', CALLS, key)
  local found = stored and decode(CALL, stored)
  if found then found.key = key end
  return found
end

local function find_call(key)
  local found = stored_call(key)
  return found and not (found.expires and found.expires <= now) and found
end

local function unindex_call(it)
  if it.expires then
    call('ZREM', REPLY_INDEX, 'c' .. hex(it.expires) .. it.key)
  else
    call('SREM', open_calls(it.generation), it.key)
  end
end

local function insert_call(it)
  call('HSET', CALLS, it.key, encode(CALL, it))
  if it.expires then
    call('ZADD', REPLY_INDEX, 0, 'c' .. hex(it.expires) .. it.key)
    wake_for_replies(it.expires)
  else
    call('SADD', open_calls(it.generation), it.key)
  end
end

local function update_call(it, failure, expires)
  unindex_call(it)
  it.failure, it.expires = failure, expires
  insert_call(it)
end

-- The unanswered call of this job. Its key may since have passed to another job.
local function call_of(row)
  local found = find_call(row.call)
  return found and found.job == row.id and not found.reply and found
end

-- `size` leaves out the key. False if there is no room.
local function store_answer(it, size, content)
  local seq = put_reply(it.key, it.token, true, size + #it.key, content)
  if not seq then return false end
  it.reply = seq
  update_call(it, '', after(reply_ttl))
  return true
end

local function fail_call(it, reason)
  if it and it.failure == '' then
    update_call(it, reason, after(reply_ttl))
    announce('keys', it.key)
  end
end

local function reopen_call(it)
  if it then update_call(it, '', false) end
end

local DISCARDED = PREFIX .. 'discarded'

-- Fails a chunk of the calls that purges have left behind, and returns whether more remain.
local function fail_discarded_calls()
  local generation = call('LINDEX', DISCARDED, 0)
  if not generation then return false end
  local keys = call('SPOP', open_calls(generation), CHUNK)
  for _, key in ipairs(keys) do fail_call(find_call(key), PURGED) end
  if #keys < CHUNK then call('LPOP', DISCARDED) end
  return call('EXISTS', DISCARDED) == 1
end
