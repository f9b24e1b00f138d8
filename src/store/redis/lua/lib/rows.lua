-- A job's row, and its members in its queue's index.
--
-- `queue.jobs` maps ID to the row, ID+ to the content, and uKEY to the holder of a unique key.
-- `queue.index` holds:
--   STATE RANK POSITION ID      every job; the rank is the priority, or when the state ends
--   l LABEL RANK POSITION ID    ready jobs with a label and no group
--   m CREATED ID                ready jobs whose position says nothing of their age
--   x EXPIRES ID                jobs that can expire now
--   h SESSION NONCE ID          leases, by the take that made them

-- A finished job is only a remembered id, or the remembered lease of one that was cancelled.
local READY, DELAYED, LEASED, DEAD, FINISHED = 0, 1, 2, 3, 4
local STATES = { [0] = 'ready', 'delayed', 'leased', 'dead', 'finished' }
local NO_DEADLINE = 2 ^ 48 - 1
local REMEMBER_FINISHED = 7 * 24 * 3600 * 1000
-- Positions come from a rising counter. Two bands lie ahead of them all: first the jobs sent
-- straight to the front, latest first, then those that fell due there, earliest first.
local FRONT = -2 ^ 50
-- The ranks of ready jobs that have a group start here, behind all priorities.
local GROUP_LINES = 2 ^ 32

-- Most of a job's cost is in making and reading its row, so the usual fields are spelled out,
-- which lets Lua size each table once. The rare ones follow, up to the last that is set: a plain
-- job has none, and new fields go there. `cutoff` is when the present attempt times out. A job
-- with a group has `started` once delivered, and is `fleeting` while leased only to be removed.
local USUAL = 21
local RARE = { 'failed', 'call_id', 'max_attempts', 'timeout', 'cutoff', 'shared', 'group', 'started', 'fleeting' }

local function row_values(row)
  local list = {
    row.state, row.rank, row.position, row.priority, row.attempts, row.deferrals, row.seq,
    row.created, row.expires, row.size, row.label, row.unique, row.worker, row.reason,
    row.remember, row.call, row.moved, row.to_front, row.no_limit, row.session, row.nonce,
  }
  for last = #RARE, 1, -1 do
    if row[RARE[last]] then
      for i = 1, last do list[USUAL + i] = row[RARE[i]] or false end
      break
    end
  end
  return list
end

local function row_from(id, list)
  local row = {
    id = id, members = false,
    state = list[1], rank = list[2], position = list[3], priority = list[4], attempts = list[5],
    deferrals = list[6], seq = list[7], created = list[8], expires = list[9], size = list[10],
    label = list[11], unique = list[12], worker = list[13], reason = list[14], remember = list[15],
    call = list[16], moved = list[17], to_front = list[18], no_limit = list[19],
    session = list[20], nonce = list[21],
  }
  for i = 1, #list - USUAL do row[RARE[i]] = list[USUAL + i] end
  return row
end

local BLANK = { 0, 0, 0, 0, 0, 0, 0, 0, false, 0, '', '', '', '', false, '', false, false, false, '', '' }

local function new_row(id, state, rank, position)
  local row = row_from(id, BLANK)
  row.state, row.rank, row.position = state, rank, position
  return row
end

local function read_rare_fields(row)
  row.failed, row.call_id, row.max_attempts, row.timeout = number(), some_text(), number(), number()
  row.group = some_text()
end

local function place(rank, position)
  return format('%012x%014x', rank, position + 2 ^ 51)
end

-- The start of the members of one `kind` that belong to a label or a group.
local function named(kind, name)
  return kind .. #name .. name
end

local function holder_prefix(holder)
  return 'h' .. holder .. ':'
end

local function index_members(row)
  local members = { format('%d%012x%014x%s', row.state, row.rank, row.position + 2 ^ 51, row.id) }
  if row.state == LEASED then
    members[2] = 'h' .. row.session .. ':' .. row.nonce .. row.id
  elseif row.expires then
    members[2] = 'x' .. hex(row.expires) .. row.id
  end
  if row.state == READY then
    if row.label ~= '' and not row.group then members[#members + 1] = named('l', row.label) .. members[1]:sub(2) end
    if row.moved then members[#members + 1] = 'm' .. hex(row.created) .. row.id end
  elseif row.started and not row.fleeting then
    members[#members + 1] = named('b', row.group) .. row.state .. row.id
  end
  return members
end

local function find_row(queue, id)
  local stored = call('HGET', queue.jobs, id)
  budget = budget - RECORD_COST
  if not stored then return false end
  local row = row_from(id, cmsgpack.unpack(stored))
  row.members = index_members(row)
  return row
end

-- A member that is not its row's is damage, and is dropped so that it blocks nothing.
local function drop_stray(queue, member)
  if read_only then return end
  write('ZREM', queue.index, member)
  if not part.repair then begin_repair() end
end

-- The row of the id that follows the first `length` bytes of `member`, unless that is a stray.
local function row_at(queue, member, length)
  local row = find_row(queue, member:sub(length + 1))
  for i = 1, row and #row.members or 0 do
    if row.members[i] == member then return row end
  end
  drop_stray(queue, member)
  return false
end

-- The same for a member that goes on from `prefix` with a place.
local function row_placed(queue, member, prefix)
  return row_at(queue, member, #prefix + 26)
end

local function next_position(queue)
  queue.last_position = queue.last_position + 1
  return queue.last_position
end

local function has_expired(row)
  return row.expires and row.expires <= now
end

local function index(queue, members)
  for i = 2, #members, 2 do write('ZADD', queue.index, '0', members[i - 1], '0', members[i]) end
  if #members % 2 == 1 then write('ZADD', queue.index, '0', members[#members]) end
end

local function announce_ready(queue, label)
  if queue.paused then return end
  local last = notice.ready and notice.ready[#notice.ready]
  if last and last[1] == queue.name and last[2] == label then
    last[3] = last[3] + 1
  else
    announce('ready', { queue.name, label, 1 })
  end
end

-- False if it is missing, which is damage.
local function content_of(queue, row)
  local content
  if row.shared then content = bodies.content(row.shared) else content = read_bulk(queue.jobs, row.id .. '+') end
  return content ~= '' and content
end

-- What a node makes a job of.
local function present(queue, row, content, secret)
  return { queue.name, row.id, queue.generation, queue.max_attempts, queue.timeout, content, secret, row_values(row) }
end
