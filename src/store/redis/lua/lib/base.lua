-- Arguments, time and packed records. The files of a script are joined, so locals carry over.
--
-- An optional text is '' or '=TEXT', as an argument, in a record and in a reply. An optional
-- number is '' as an argument and false in a record.

local call, format = redis.call, string.format
local CHUNK = 1000
local LATEST = 253402300799999

-- The last argument that was read, and the last of the present operation.
local cursor, last_argument = 0, 0

-- A call stops between operations once it has read about this many bytes, so that Redis is never
-- busy for long. A record counts for much more than its size.
local budget, RECORD_COST = 2 ^ 20, 1024

local function text()
  cursor = cursor + 1
  return ARGV[cursor]
end

local function number()
  return tonumber(text()) or false
end

local function flag()
  return text() == '1'
end

-- The rest of the operation's arguments, as a list of what `read` makes of them.
local function rest(read)
  local list = {}
  while cursor < last_argument do list[#list + 1] = read() end
  return list
end

-- KEYS[2] never exists. That makes a Cluster refuse the script for as long as the slot is being
-- moved, so that it never finds only some of the part's keys.
local LEDGER, ABSENT = KEYS[1], KEYS[2]
local PREFIX = LEDGER:sub(1, -#'ledger' - 1)

local adds_data, channel, session = flag(), text(), text()
local part_index, part_count = number(), number()
local queue_room, reply_room, reply_ttl = number(), number(), number()

local time = call('TIME')
local real_now = time[1] * 1000 + math.floor(time[2] / 1000)
local now = number() or real_now

local function after(span)
  return math.min(now + span, LATEST)
end

local function earlier(one, other)
  return one and other and math.min(one, other) or one or other or false
end

-- Unlike tostring, exact beyond 14 digits.
local function digits(n)
  return format('%d', n)
end

-- Sorts as the number does.
local function hex(n)
  return format('%012x', n)
end

-- Up to `limit` members of an index that begin with `prefix`, from `from` on.
local function scan(index, prefix, limit, from)
  return call('ZRANGEBYLEX', index, '[' .. prefix .. (from or ''), '(' .. prefix .. '\255', 'LIMIT', 0, limit)
end

-- The same for members that go on with a time, up to now.
local function scan_due(index, prefix)
  return call('ZRANGEBYLEX', index, '[' .. prefix, '(' .. prefix .. hex(now + 1), 'LIMIT', 0, CHUNK)
end

local function first_time(index, prefix)
  local member = scan(index, prefix, 1)[1]
  return member and tonumber(member:sub(#prefix + 1, #prefix + 12), 16) or false
end

-- A record is stored as the list of its fields' values, so fields may only be added at the end.
local function values(fields, record)
  local list = {}
  for i = 1, #fields do list[i] = record[fields[i]] or false end
  return list
end

local function encode(fields, record)
  return cmsgpack.pack(values(fields, record))
end

local function decode(fields, packed)
  local list, record = cmsgpack.unpack(packed), {}
  budget = budget - RECORD_COST
  for i = 1, #fields do record[fields[i]] = list[i] or false end
  return record
end

local function read_bulk(key, field)
  local value = call('HGET', key, field)
  budget = budget - RECORD_COST - (value and #value or 0)
  return value
end

local operations = {}

-- Redis does not roll a script back, so an operation refuses before it changes anything.
local refusal = {}

local function refuse(reason, name, limit)
  refusal = { reason, name or '', digits(limit or 0) }
  return false
end
