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
  if not (current and #value <= #current or has_room()) then return end
  write('HSET', records, name, value)
  part.records = part.records + write('ZADD', names, 0, name)
  return true
end

function reads.record()
  local records = record_keys()
  return read_bulk(records, text())
end

-- A page, and the last name looked at if the page stops short for its size.
function reads.records()
  local records, names = record_keys()
  local page = {}
  for _, name in ipairs(call('ZRANGEBYLEX', names, text(), '+', 'LIMIT', 0, text())) do
    local value = read_bulk(records, name)
    if value then page[#page + 1] = { name, value } end
    budget = budget - RECORD_COST
    if budget <= 0 then return { page, name } end
  end
  return { page, false }
end

function operations.delete_record()
  local records, names = record_keys()
  local name = text()
  part.records = max(0, part.records - write('ZREM', names, name))
  return write('HDEL', records, name)
end
