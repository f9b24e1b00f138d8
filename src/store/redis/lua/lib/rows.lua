-- A job's row, and the moves between states that keep its queue's index, counts and timer true.
--
-- `queue.jobs` maps ID to the row, ID+ to the content, and uKEY to the holder of a unique key.
-- `queue.index` holds:
--   STATE RANK POSITION ID      every job; the rank is the priority, or when the state ends
--   l LABEL RANK POSITION ID    ready jobs with a label
--   m CREATED ID                ready jobs whose position says nothing of their age
--   x EXPIRES ID                jobs that can expire now
--   h SESSION NONCE ID          leases, by the take that made them

-- A finished job is only a remembered id.
local READY, DELAYED, LEASED, DEAD, FINISHED = 0, 1, 2, 3, 4
local STATES = { [0] = 'ready', 'delayed', 'leased', 'dead', 'finished' }
local NO_DEADLINE = 2 ^ 48 - 1
local REMEMBER_FINISHED = 7 * 24 * 3600 * 1000
-- Positions come from a rising counter. Two bands lie ahead of them all: first the jobs sent
-- straight to the front, latest first, then those that fell due there, earliest first.
local FRONT = -2 ^ 50

local ROW = {
  'state', 'rank', 'position', 'priority', 'attempts', 'deferrals', 'seq', 'created', 'expires',
  'size', 'label', 'unique', 'worker', 'reason', 'remember',
  'call', 'moved', 'to_front', 'no_limit', 'session', 'nonce',
}

local function place(rank, position)
  return format('%012x%014x', rank, position + 2 ^ 51)
end

local function id_in(member, prefix)
  return member:sub(#prefix + 27)
end

local function label_prefix(label)
  return 'l' .. #label .. label
end

local function holder_prefix(holder)
  return 'h' .. holder .. ':'
end

local function index_members(row)
  local at = place(row.rank, row.position) .. row.id
  local members = { row.state .. at }
  if row.state == LEASED then
    members[2] = holder_prefix(row.session) .. row.nonce .. row.id
  elseif row.expires then
    members[2] = 'x' .. hex(row.expires) .. row.id
  end
  if row.state == READY then
    if row.label ~= '' then members[#members + 1] = label_prefix(row.label) .. at end
    if row.moved then members[#members + 1] = 'm' .. hex(row.created) .. row.id end
  end
  return members
end

local function find_row(queue, id)
  local stored = call('HGET', queue.jobs, id)
  local row = stored and decode(ROW, stored)
  if row then
    row.id = id
    row.members = index_members(row)
  end
  return row
end

local function new_row(id, state, rank, position)
  return {
    id = id, state = state, rank = rank, position = position,
    priority = 0, attempts = 0, deferrals = 0, seq = 0, created = 0, size = 0,
    label = '', unique = '', worker = '', reason = '', call = '', session = '', nonce = '',
  }
end

local function next_position(queue)
  queue.last_position = queue.last_position + 1
  return queue.last_position
end

local function has_expired(row)
  return row.expires and row.expires <= now
end

local function enter(queue, row)
  row.members = index_members(row)
  local scored = {}
  for i, member in ipairs(row.members) do scored[2 * i - 1], scored[2 * i] = '0', member end
  call('ZADD', queue.index, unpack(scored))
  count(queue, STATES[row.state], 1)
  if row.state ~= READY and row.state ~= DEAD and row.rank ~= NO_DEADLINE then
    queue.timer = earlier(queue.timer, row.rank)
  end
  if row.state ~= LEASED then queue.timer = earlier(queue.timer, row.expires) end
  if row.state == READY and not queue.paused then
    local last = notice.ready and notice.ready[#notice.ready]
    if last and last[1] == queue.name and last[2] == row.label then
      last[3] = last[3] + 1
    else
      announce('ready', { queue.name, row.label, 1 })
    end
  end
end

local function leave(queue, row)
  call('ZREM', queue.index, unpack(row.members))
  count(queue, STATES[row.state], -1)
end

local function insert(queue, row, content)
  call('HSET', queue.jobs, row.id, encode(ROW, row), row.id .. '+', content)
  if row.unique ~= '' then call('HSET', queue.jobs, 'u' .. row.unique, row.id) end
  enter(queue, row)
end

-- Puts the job into `state`, and writes the other changes made to `row`.
local function shift(queue, row, state, rank)
  leave(queue, row)
  row.state, row.rank = state, rank
  if state ~= LEASED then row.worker, row.session, row.nonce = '', '', '' end
  call('HSET', queue.jobs, row.id, encode(ROW, row))
  enter(queue, row)
end

local function make_ready(queue, row, position)
  row.position, row.moved = position, true
  shift(queue, row, READY, row.priority)
end

local function key_holder(queue, unique)
  local id = unique ~= '' and call('HGET', queue.jobs, 'u' .. unique)
  local row = id and find_row(queue, id)
  return row and (row.state == LEASED or not has_expired(row)) and id
end

local function release_key(queue, row)
  if row.unique ~= '' and call('HGET', queue.jobs, 'u' .. row.unique) == row.id then
    call('HDEL', queue.jobs, 'u' .. row.unique)
  end
  row.unique = ''
end

local function remove(queue, row)
  leave(queue, row)
  release_key(queue, row)
  call('HDEL', queue.jobs, row.id, row.id .. '+')
end

-- Removes a job that was acked or has expired, leaving its id if that is to be remembered.
local function finish(queue, row)
  remove(queue, row)
  if row.remember then insert(queue, new_row(row.id, FINISHED, after(REMEMBER_FINISHED), 0), '') end
end
