-- Arguments, time, bounds and packed records. The files of a script are joined, so locals carry over.
--
-- An optional text is '' or '=TEXT', as an argument, in a record and in a reply. An optional
-- number is '' as an argument and false in a record.

local ARGV, call, format, tonumber = ARGV, redis.call, string.format, tonumber
local floor, max, min = math.floor, math.max, math.min
local CHUNK = 1000
local LATEST = 253402300799999

-- The last argument that was read, and the last of the present operation.
local cursor, last_argument = 0, 0

local function text()
  cursor = cursor + 1
  return ARGV[cursor]
end

local function number()
  cursor = cursor + 1
  local digits = ARGV[cursor]
  return digits ~= '' and tonumber(digits)
end

-- An optional text that is false in a record.
local function some_text()
  local marked = text()
  return marked ~= '' and marked
end

local function flag()
  cursor = cursor + 1
  return ARGV[cursor] == '1'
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
local BEGUN = PREFIX .. 'begun'

local awaits_replicas, channel, session = flag(), text(), text()
local part_index, part_count = number(), number()
local queue_room, reply_room, reply_ttl = number(), number(), number()

local time = call('TIME')
local real_now = time[1] * 1000 + floor(time[2] / 1000)
local now = number() or real_now

-- Whether Redis is at its maxmemory, and its reason if it takes no writes at all.
local is_full, read_only = false, false

-- A script's first write counts it as begun, and its last as ended. If the two counts differ,
-- Redis has kept half of one.
local begun = false

local function write(...)
  begun = begun or call('INCR', BEGUN)
  return call(...)
end

-- Redis does nothing else during a script, so two things bound it. It takes up no more operations
-- once they have spent `budget`, in bytes, with a record counting for much more than its size.
-- And all that they do unasked, such as applying what has fallen due, shares `allowance`, in rows.
local budget, RECORD_COST = 2 ^ 20, 1024
local allowance, BYTES_AS_A_ROW = CHUNK, 2 ^ 14

local function spend_allowance(bytes)
  allowance = allowance - 1 - floor(bytes / BYTES_AS_A_ROW)
end

-- For operations that a node runs in every part at once.
local function share_allowance()
  allowance = min(allowance, max(64, floor(CHUNK / part_count)))
end

local function after(span)
  return min(now + span, LATEST)
end

local function earlier(one, other)
  return one and other and min(one, other) or one or other or false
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
  return call('ZRANGEBYLEX', index, '[' .. prefix .. (from or ''), '(' .. prefix .. '\255', 'LIMIT', '0', limit)
end

-- The same for members that go on with a time, up to now, and as many as the allowance covers.
local function scan_due(index, prefix)
  if allowance <= 0 then return {} end
  return call('ZRANGEBYLEX', index, '[' .. prefix, '(' .. prefix .. hex(now + 1), 'LIMIT', '0', allowance)
end

local function first_time(index, prefix)
  local member = scan(index, prefix, '1')[1]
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
  budget = budget - (value and #value or 0)
  return value
end

-- A script has room for only 200 locals, and pays for each at every call. So what a plain job does
-- not need is in modules: a file fills the table of its own name, when that is first used.
local function module(fill)
  return setmetatable({}, { __index = function(exports, name)
    fill(setmetatable(exports, nil))
    return exports[name]
  end })
end

-- The `reads` go on while Redis refuses writes. The allowance is zero then, so they make none.
local operations, reads = {}, {}

-- Redis does not roll a script back, so an operation refuses before it changes anything.
local refusal = false

local function refuse(reason, name, limit)
  refusal = { reason, name or '', limit or 0 }
  return false
end

-- An operation that adds to the data asks this first. Any other goes on in a full Redis, which
-- can therefore be drained.
local function has_room()
  return not is_full or refuse('full')
end
