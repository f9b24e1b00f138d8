-- Mending a part of which Redis has kept half a script, as it can after it cut its log short.
--
-- The rows are believed, and all else is made to agree with them, a chunk at a time while the
-- part serves. A step takes where it had got to, and returns where to go on, if anywhere.

local function next_chunk(command, key, from)
  local found = call(command, key, from == '' and '0' or from, 'COUNT', 20)
  allowance = allowance - #found[2] / 2
  return found[2], found[1] ~= '0' and found[1]
end

local function list_queues(from)
  local fields, onward = next_chunk('HSCAN', LEDGER, from)
  for i = 1, #fields, 2 do
    if fields[i] ~= '' then write('ZADD', NAMES, '0', fields[i]) end
  end
  part.queues = max(0, call('HLEN', LEDGER) - 1)
  return onward
end

-- The bytes before the id, in each kind of member.
local function before_id(member)
  local kind = member:sub(1, 1)
  local length = member:match('^[blq](%d+)')
  if length then return 1 + #length + length + (kind == 'b' and 1 or 26) end
  return kind == 'h' and member:find(':', 1, true) + 12 or kind:find('[mx]') and 13 or 27
end

local function drop_stray_members(queue, from)
  local members = scan(queue.index, '', 100, from .. '\0')
  for _, member in ipairs(members) do
    local check = member:find('^[oq]') and groups.offered_by or row_at
    check(queue, member, before_id(member))
    spend_allowance(0)
  end
  return members[100]
end

local function mend_row(queue, row)
  -- Only half of its removal was kept.
  if row.state ~= FINISHED and not content_of(queue, row) then return remove(queue, row) end
  spend_allowance(row.size)
  index(queue, row.members)
  if row.group and row.state == READY and not groups.mend(queue, row) then make_ready(queue, row, 0) end
  if row.group then groups.refresh(queue, row.group) end
  part.last_job = max(part.last_job, tonumber(row.id))
  if row.unique ~= '' and not key_holder(queue, row.unique) then write('HSET', queue.jobs, 'u' .. row.unique, row.id) end
  if row.session ~= '' then
    write('SADD', sessions.queues_of(row.session), queue.name)
    write('ZADD', sessions.DEADLINES, 'NX', digits(real_now), row.session)
  end
end

local function mend_rows(queue, from)
  local fields, onward = next_chunk('HSCAN', queue.jobs, from)
  for i = 1, #fields, 2 do
    local id, is_content = fields[i]:match('^(%d+)(%+?)$')
    local row = id and find_row(queue, id)
    if id and not row then write('HDEL', queue.jobs, fields[i]) end
    if row and is_content == '' then mend_row(queue, row) end
  end
  return onward
end

local function recount(queue)
  for _, name in pairs(STATES) do
    if queue.repairs ~= part.repairs then part[name] = part[name] + queue[name] end
  end
  queue.repairs = part.repairs
  for state, name in pairs(STATES) do
    count(queue, name, call('ZLEXCOUNT', queue.index, '[' .. state, '(' .. state + 1) - queue[name])
  end
  -- Catching up finds the true time.
  queue.timer, queue.stored_timer = now, false
  announce('changed', queue.name)
end

local STEPS = { drop_stray_members, mend_rows, recount }

function repair.go_on()
  while part.repair and allowance > 0 do
    local name, step, from = unpack(part.repair)
    local queue = name ~= '' and find_queue(name)
    spend_allowance(0)
    if name == '' and step == 1 then
      from = list_queues(from)
      part.repair = { name, from and step or step + 1, from or '' }
    elseif queue and STEPS[step] then
      from = STEPS[step](queue, from)
      part.repair = { name, from and step or step + 1, from or '' }
    else
      if not queue then write('ZREM', NAMES, name) end
      local next_name = call('ZRANGEBYLEX', NAMES, '(' .. name, '+', 'LIMIT', 0, 1)[1]
      part.repair = next_name and { next_name, 1, '' } or false
      if not next_name then part.reply_timer, notice.repaired = now, true end
    end
  end
end
