-- Stored replies.
--
-- REPLIES maps SEQ to a record and SEQ+ to its content. REPLY_INDEX holds:
--   k BOX SEQ    every reply        x TIME SEQ   when it expires
--   m BOX SEQ    the missed ones    c TIME KEY   when a call is forgotten

local REPLIES, REPLY_INDEX = PREFIX .. 'replies', PREFIX .. 'replies:index'
replies.INDEX = REPLY_INDEX
local REPLY = { 'box', 'missed', 'expires', 'size' }

function replies.box_of(key, token)
  return redis.sha1hex(token .. key)
end

function replies.find(seq)
  local stored = call('HGET', REPLIES, seq)
  return stored and decode(REPLY, stored)
end

function replies.save(seq, reply)
  write('HSET', REPLIES, seq, encode(REPLY, reply))
end

function replies.content(seq)
  return read_bulk(REPLIES, seq .. '+')
end

function replies.wake_at(at)
  part.reply_timer = earlier(part.reply_timer, at)
  wake_at(at)
end

function replies.insert(seq, reply, content)
  write('HSET', REPLIES, seq, encode(REPLY, reply), seq .. '+', content)
  write('ZADD', REPLY_INDEX, 0, 'k' .. reply.box .. seq, 0, 'x' .. hex(reply.expires) .. seq)
  if reply.missed then write('ZADD', REPLY_INDEX, 0, 'm' .. reply.box .. seq) end
  part.reply_bytes = part.reply_bytes + reply.size
  replies.wake_at(reply.expires)
end

-- `member` is the one that led here. It goes even if, after damage, it is not the reply's.
function replies.delete(member)
  local seq = member:sub(-12)
  local reply = replies.find(seq)
  spend_allowance(reply and reply.size or 0)
  if not (reply and (member == 'k' .. reply.box .. seq or member == 'x' .. hex(reply.expires) .. seq)) then
    return write('ZREM', REPLY_INDEX, member)
  end
  write('HDEL', REPLIES, seq, seq .. '+')
  write('ZREM', REPLY_INDEX, 'k' .. reply.box .. seq, 'm' .. reply.box .. seq, 'x' .. hex(reply.expires) .. seq)
  part.reply_bytes = max(0, part.reply_bytes - reply.size)
end

function replies.expire()
  if allowance <= 0 or not (part.reply_timer and part.reply_timer <= now) then return end
  for _, member in ipairs(scan_due(REPLY_INDEX, 'x')) do
    if allowance > 0 then replies.delete(member) end
  end
  part.reply_timer = earlier(first_time(REPLY_INDEX, 'x'), first_time(REPLY_INDEX, 'c'))
end

-- Returns the sequence number, or false if there is no room.
function replies.put(key, token, missed, size, content)
  if part.reply_bytes + size > reply_room then replies.expire() end
  if part.reply_bytes + size > reply_room then return false end
  part.last_reply = part.last_reply + 1
  local reply = { box = replies.box_of(key, token), missed = missed, expires = after(reply_ttl), size = size }
  replies.insert(hex(part.last_reply), reply, content)
  announce('keys', key)
  return part.last_reply
end
