-- Streams. A verdict is a word and a number.

function operations.create_stream()
  local most, it = number(), streams.read_new()
  local old = streams.find(it.key)
  if old then return { false, streams.head(old) } end
  local is_new = call('HEXISTS', streams.NAMED, it.key) == 0
  if is_new and call('HLEN', streams.NAMED) >= math.ceil(most / part_count) then return end
  if not has_room() then return end
  streams.remove(it.key)
  streams.extend(it, rest(text))
  return { true, streams.head(it) }
end

-- Lua's own comparison follows the locale.
local function sorts_after(one, other)
  for i = 1, min(#one, #other) do
    if one:byte(i) ~= other:byte(i) then return one:byte(i) > other:byte(i) end
  end
  return #one > #other
end

local function append(it)
  local media_type, closes, order = text(), flag(), some_text()
  local name, epoch, seq, most_producers = some_text(), number(), number(), number()
  local chunks, producers, ages = rest(text), streams.producers(it.key)
  local last, last_epoch, last_seq = name and call('HGET', producers, name), epoch, -1
  if last then last_epoch, last_seq = cmsgpack.unpack(last) end
  if it.closed then
    if name and name == it.closer and epoch == last_epoch and seq == last_seq then return 'duplicate', seq end
    return (name or #chunks > 0) and 'closed' or 'done'
  end
  if #chunks > 0 and media_type ~= it.media_type then return 'wrong_type' end
  if name then
    if epoch < last_epoch then return 'stale_epoch', last_epoch end
    if epoch > last_epoch then
      if seq ~= 0 then return 'late_start' end
    elseif seq <= last_seq then
      return 'duplicate', last_seq
    elseif seq > last_seq + 1 then
      return 'gap', last_seq + 1
    end
  end
  if order and it.seq and not sorts_after(order, it.seq) then return 'stale_seq' end
  if #chunks > 0 and not has_room() then return end
  it.closed, it.closer, it.seq = closes, closes and name, order or it.seq
  streams.extend(it, chunks)
  -- Last, so that half a write can repeat an append but not lose one.
  if name then
    if not last and call('ZCARD', ages) >= most_producers then write('HDEL', producers, write('ZPOPMIN', ages)[1]) end
    streams.add_producer(it.key, name, epoch, seq, it.tail)
  end
  return 'done'
end

function operations.append()
  local it = streams.find(text())
  if not it then return end
  local verdict, detail = append(it)
  return verdict and { verdict, detail or 0, streams.head(it) }
end

function reads.read_stream()
  local it, from, size, renews = streams.find(text()), number(), number(), flag()
  if not it then return end
  if renews and it.ttl and it.expires < after(it.ttl) and not read_only then
    streams.renew(it)
    streams.save(it)
  end
  from = max(from, it.first)
  local chunks, goal, found = streams.chunks(it.key), min(from + size, it.tail), {}
  if from < goal then
    -- Those that end before the goal, and the one that reaches it.
    local count = min(call('ZCOUNT', chunks, from + 1, goal - 1) + 1, CHUNK)
    found = call('ZRANGEBYSCORE', chunks, from + 1, it.tail, 'LIMIT', 0, count)
  end
  local start = found[1] and tonumber(found[1]:sub(1, 12), 16) or it.tail
  for i, member in ipairs(found) do
    found[i], budget = member:sub(13), budget - #member - 64
  end
  return { streams.head(it), start, table.concat(found) }
end

function operations.delete_stream()
  local it = streams.find(text())
  if it then streams.remove(it.key) end
  return it and true
end

local function emit()
  local queue, id, nonce, key = open_queue(text()), text(), text(), text()
  local seq, most, events = number(), number(), rest(text)
  local row = queue and find_row(queue, id)
  if not row or row.nonce ~= nonce or row.rank <= now then return 'not_held' end
  if row.state ~= LEASED then return row.state == FINISHED and 'cancelled' or 'not_held' end
  local owner = call_of(row)
  if not owner then return 'done' end
  local it = streams.stored(key)
    or { key = key, id = tonumber(id), content_type = '', first = 0, tail = 0, expires = after(reply_ttl), call = owner.key }
  local stored = it.nonce == nonce and it.emitted or 0
  seq = seq or stored
  if seq > stored then return 'gap', stored end
  if seq + #events <= stored then return 'done' end
  local retry = it.nonce and it.nonce ~= nonce and format('{"type":"retry","attempts":%d},', row.attempts) or ''
  local chunk = retry .. table.concat(events, '', stored - seq + 1)
  if it.tail + #chunk > most then return 'too_much' end
  if not has_room() then return end
  it.nonce, it.emitted = nonce, seq + #events
  streams.extend(it, { chunk })
  return 'done'
end

function operations.emit()
  local verdict, detail = emit()
  return verdict and { verdict, detail or 0 }
end

function reads.count_streams()
  return call('HLEN', streams.NAMED)
end
