-- Storing, reading and dropping replies.

function operations.put_replies()
  return rest(function() return put_reply(text(), text(), flag(), number(), text()) end)
end

function operations.read_replies()
  local box = box_of(text(), text())
  local prefix, from = (flag() and 'm' or 'k') .. box, hex(number() + 1)
  local max_count, max_bytes, replies, bytes = number(), number(), {}, 0
  expire_replies()
  while true do
    local members = scan(REPLY_INDEX, prefix, math.min(max_count + 1, CHUNK), from)
    for _, member in ipairs(members) do
      if #replies >= max_count or bytes >= max_bytes then return replies end
      local seq = member:sub(#prefix + 1)
      local reply = find_reply(seq)
      if reply.expires > now then
        local content = read_bulk(REPLIES, seq .. '+')
        replies[#replies + 1] = { tonumber(seq, 16), reply.missed, content }
        bytes = bytes + #content - content:find('\n', 1, true)
      end
      from = seq .. ':'
    end
    if #members == 0 or #replies >= max_count then return replies end
  end
end

function operations.mark_delivered()
  local box = box_of(text(), text())
  for _, seq in ipairs(rest(function() return hex(number()) end)) do
    if call('ZREM', REPLY_INDEX, 'm' .. box .. seq) == 1 then
      local reply = find_reply(seq)
      reply.missed = false
      call('HSET', REPLIES, seq, encode(REPLY, reply))
    end
  end
end

function operations.delete_replies()
  local key, token = text(), text()
  local answered = stored_call(key)
  if answered and answered.token == token and answered.reply then
    unindex_call(answered)
    call('HDEL', CALLS, key)
  end
  local prefix = 'k' .. box_of(key, token)
  local members = scan(REPLY_INDEX, prefix, CHUNK)
  for _, member in ipairs(members) do delete_reply(member:sub(#prefix + 1)) end
  return #members == CHUNK
end
