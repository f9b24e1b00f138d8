-- Named records. The first argument is their kind.

local function record_keys()
  local kind = text()
  return PREFIX .. 'records:' .. kind, PREFIX .. 'record-names:' .. kind
end

function operations.put_record()
  local records, names = record_keys()
  local name, value, expect, expected = text(), text(), text(), text()
  local current = call('HGET', records, name)
  if (expect == 'absent' and current) or (expect == 'value' and current ~= expected) then return false end
  call('HSET', records, name, value)
  part.records = part.records + call('ZADD', names, 0, name)
  return true
end

function operations.record()
  local records = record_keys()
  return read_bulk(records, text())
end

function operations.records()
  local records, names = record_keys()
  local page = {}
  for i, name in ipairs(call('ZRANGEBYLEX', names, text(), '+', 'LIMIT', 0, text())) do
    page[i] = { name, read_bulk(records, name) }
  end
  return page
end

function operations.delete_record()
  local records, names = record_keys()
  local name = text()
  part.records = part.records - call('ZREM', names, name)
  return call('HDEL', records, name)
end
