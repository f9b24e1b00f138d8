-- The moves between states, which keep a queue's index, counts, timer and groups true.

local function enter(queue, row, turn)
  local state = row.state
  row.members = index_members(row)
  index(queue, row.members)
  count(queue, STATES[state], 1)
  if state ~= READY and state ~= DEAD and row.rank ~= NO_DEADLINE then
    queue.timer = earlier(queue.timer, row.rank)
  end
  if row.expires and state ~= LEASED then queue.timer = earlier(queue.timer, row.expires) end
  if row.group then
    groups.refresh(queue, row.group, turn)
  elseif state == READY then
    announce_ready(queue, row.label)
  end
end

local function leave(queue, row)
  write('ZREM', queue.index, unpack(row.members))
  count(queue, STATES[row.state], -1)
end

local function insert(queue, row, content)
  if row.group and row.state == READY then groups.line_up(queue, row) end
  write('HSET', queue.jobs, row.id .. '+', content, row.id, cmsgpack.pack(row_values(row)))
  if row.unique ~= '' then write('HSET', queue.jobs, 'u' .. row.unique, row.id) end
  budget = budget - RECORD_COST
  enter(queue, row)
end

-- Puts the job into `state`, and writes the other changes made to `row`. Its group may get a `turn`.
local function shift(queue, row, state, rank, turn)
  leave(queue, row)
  row.state, row.rank = state, rank
  if state ~= LEASED then row.worker, row.session, row.nonce, row.cutoff, row.fleeting = '', '', '', nil, nil end
  if row.group and state == READY then groups.line_up(queue, row) end
  write('HSET', queue.jobs, row.id, cmsgpack.pack(row_values(row)))
  enter(queue, row, turn)
end

local function make_ready(queue, row, position)
  row.position, row.moved = position, true
  shift(queue, row, READY, row.priority)
end

local function key_holder(queue, unique)
  local id = unique ~= '' and call('HGET', queue.jobs, 'u' .. unique)
  local row = id and find_row(queue, id)
  return row and row.unique == unique and (row.state == LEASED or not has_expired(row)) and id
end

local function release_key(queue, row)
  if row.unique ~= '' and call('HGET', queue.jobs, 'u' .. row.unique) == row.id then
    write('HDEL', queue.jobs, 'u' .. row.unique)
  end
  row.unique = ''
end

local function remove(queue, row)
  leave(queue, row)
  release_key(queue, row)
  write('HDEL', queue.jobs, row.id, row.id .. '+')
  if row.group then groups.refresh(queue, row.group) end
  if row.shared then bodies.unshare(queue.generation, row.shared .. ':' .. row.id) end
end

-- Removes a job that was acked or has expired, leaving its id if that is to be remembered.
local function finish(queue, row)
  remove(queue, row)
  if row.remember then insert(queue, new_row(row.id, FINISHED, after(REMEMBER_FINISHED), 0), '') end
end
