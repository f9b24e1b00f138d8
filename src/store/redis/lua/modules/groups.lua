-- Groups. Each has a line of its own and offers the first job in it, if it has room. A take looks
-- only at what is offered, so neither blocked jobs nor blocked groups are in its way.
--
-- A group with ready jobs has a record, gNAME in `queue.jobs`, and they have its `line` as their
-- rank. `queue.index` also holds:
--   b NAME STATE ID             jobs that take up room: leased, or delayed after a delivery
--   o PRIORITY TURN ID          what the groups offer
--   q LABEL PRIORITY TURN ID    the same, by label

local GROUP = { 'line', 'turn', 'offer', 'labelled_offer' }

local function find(queue, name)
  local stored = call('HGET', queue.jobs, 'g' .. name)
  return stored and decode(GROUP, stored)
end

local function save(queue, name, group)
  write('HSET', queue.jobs, 'g' .. name, encode(GROUP, group))
end

local function offer_prefix(label)
  return label == '' and 'o' or named('q', label)
end

local function has_room(queue, name)
  local limit = queue.group_concurrency
  local busy = named('b', name) .. (limit == 1 and '' or LEASED)
  return limit == 0 or call('ZLEXCOUNT', queue.index, '[' .. busy, '(' .. busy .. '\255') < limit
end

local function first_in(queue, line)
  while true do
    local member = scan(queue.index, READY .. hex(line), '1')[1]
    local row = member and row_at(queue, member, 27)
    if row or not member then return row end
  end
end

-- Gives a job that is to be ready its place: in push order, but those that have run come first.
function groups.line_up(queue, row)
  local group = find(queue, row.group)
  if not group then
    local turn = next_position(queue)
    group = { line = GROUP_LINES + turn, turn = turn }
    save(queue, row.group, group)
  end
  row.rank, row.position = group.line, tonumber(row.id) + (row.started and FRONT or 0)
  row.moved, queue.has_groups = true, true
end

-- Works out what the group offers, after one of its jobs has moved. It may get a new `turn`.
function groups.refresh(queue, name, turn)
  local group = find(queue, name)
  if not group then return end
  local first, offer, labelled = first_in(queue, group.line), false, false
  group.turn = turn or group.turn
  if first and has_room(queue, name) then
    local at = place(first.priority, group.turn) .. first.id
    offer, labelled = 'o' .. at, first.label ~= '' and offer_prefix(first.label) .. at
  end
  if first and not turn and offer == group.offer then return end
  if group.offer then write('ZREM', queue.index, group.offer, group.labelled_offer or group.offer) end
  if not first then return write('HDEL', queue.jobs, 'g' .. name) end
  if offer then
    index(queue, { offer, labelled or nil })
    announce_ready(queue, first.label)
  end
  group.offer, group.labelled_offer = offer, labelled
  save(queue, name, group)
end

-- The job that `member` offers, and its group's turn. An offer that is not a group's is damage.
function groups.offered_by(queue, member, length)
  local row = find_row(queue, member:sub(length + 1))
  local group = row and row.state == READY and row.group and find(queue, row.group)
  if group and (group.offer == member or group.labelled_offer == member) then return row, group.turn end
  drop_stray(queue, member)
end

function groups.any_offer(queue)
  return scan(queue.index, 'o', '1')[1] ~= nil
end

-- The job whose turn it is: `plain`, the first with no group, or one that a group offers.
function groups.choose(queue, label, plain)
  local prefix = offer_prefix(label)
  while true do
    local member = scan(queue.index, prefix, '1')[1]
    if not member then return plain end
    local row, turn = groups.offered_by(queue, member, #prefix + 26)
    if row and plain and plain.priority ~= row.priority then return plain.priority < row.priority and plain or row end
    if row then return plain and queue.plain_turn < turn and plain or row end
  end
end

-- Applies a new `group_concurrency` to the lines from `queue.regrouping` on. Until it has reached
-- all, the queue counts as behind and hands out nothing.
function groups.regroup(queue)
  while queue.regrouping and allowance > 0 do
    local member = scan(queue.index, READY, '1', hex(queue.regrouping))[1]
    local row = member and row_at(queue, member, 27)
    if row then groups.refresh(queue, row.group) end
    queue.regrouping = member and (row and row.rank + 1 or queue.regrouping) or false
    allowance = max(0, allowance - 2)
  end
  if queue.regrouping then queue.timer = 0 end
end

-- Makes the group's record and its offer agree with its ready job `row`.
function groups.mend(queue, row)
  local group = find(queue, row.group) or { line = row.rank, turn = next_position(queue) }
  save(queue, row.group, group)
  groups.refresh(queue, row.group, group.turn)
  queue.has_groups = true
  return group.line == row.rank
end
