-- Storing, reading and dropping replies.

function operations.put_replies()
  return has_room() and rest(function() return replies.put(text(), text(), flag(), number(), text()) end)
end

-- The replies, and where to go on if only expired ones have been found so far.
function reads.read_replies()
  local box = replies.box_of(text(), text())
  local prefix, from = (flag() and 'm' or 'k') .. box, hex(number() + 1)
  local max_count, max_bytes, found, bytes, passed = number(), number(), {}, 0, 0
  while #found < max_count do
    local members = scan(replies.INDEX, prefix, min(max_count + passed, CHUNK), from)
    if #members == 0 then break end
    for _, member in ipairs(members) do
      if #found >= max_count or bytes >= max_bytes then return { found, false } end
      local seq = member:sub(#prefix + 1)
      local reply = replies.find(seq)
      local content = reply and reply.box == box and reply.expires > now and replies.content(seq)
      if content then
        found[#found + 1] = { tonumber(seq, 16), reply.missed, content }
        bytes = bytes + #content - content:find('\n', 1, true)
      else
        passed = passed + 1
        if passed >= CHUNK then return { found, #found == 0 and tonumber(seq, 16) } end
      end
      from = seq .. ':'
    end
  end
  return { found, false }
end

function operations.mark_delivered()
  local box = replies.box_of(text(), text())
  for _, seq in ipairs(rest(function() return hex(number()) end)) do
    local reply = write('ZREM', replies.INDEX, 'm' .. box .. seq) == 1 and replies.find(seq)
    if reply and reply.box == box then
      reply.missed = false
      replies.save(seq, reply)
    end
  end
end

function operations.delete_replies()
  local key, token = text(), text()
  local answered = calls.stored(key)
  if answered and answered.token == token and answered.reply then
    calls.delete(answered)
  end
  local prefix = 'k' .. replies.box_of(key, token)
  local members = scan(replies.INDEX, prefix, CHUNK)
  for i, member in ipairs(members) do
    if i > 1 and allowance <= 0 then return true end
    replies.delete(member)
  end
  return #members == CHUNK
end
