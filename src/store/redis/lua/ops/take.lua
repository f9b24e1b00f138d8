-- Jobs going out.

-- The first of the ready jobs that have no group.
local function plain_head(queue, label)
  local prefix = label == '' and '0' or named('l', label)
  while queue.ready > 0 do
    local member = scan(queue.index, prefix, '1')[1]
    if not member then return end
    local row = row_placed(queue, member, prefix)
    if row then return not row.group and row end
  end
end

-- The job whose turn it is, and its content; nothing if there is none, or it has expired.
local function head(queue, label)
  while not queue.regrouping do
    local row = plain_head(queue, label)
    if queue.has_groups then row = groups.choose(queue, label, row) end
    if not row or has_expired(row) then return end
    local content = content_of(queue, row)
    if content then return row, content end
    remove(queue, row)
  end
end

-- Sends the job's group behind all others. Returns its turn, unless it is that of the jobs with none.
local function end_turn(queue, row, removes)
  local turn = next_position(queue)
  if row.group then
    row.position, row.started, row.fleeting = turn, true, removes
    return turn
  end
  queue.plain_turn = turn
end

function operations.take()
  local nonce, session_span, lease = text(), number(), number()
  local max_jobs, max_bytes, label, worker = number(), number(), text(), text()
  local to_front, no_limit, removes, create, ignore_pause = flag(), flag(), flag(), flag(), flag()
  local names = rest(text)
  if create and not create_queues(names) then return end
  if worker ~= '' then workers.see(worker, names) end
  local jobs, bytes, unfinished = {}, 0, false
  for _, name in ipairs(names) do
    local queue, before = open_queue(name), #jobs
    while queue and (ignore_pause or not queue.paused) and #jobs < max_jobs and bytes < max_bytes do
      local is_limited = not ignore_pause and has_limits(queue)
      local row, content
      if not (is_limited and limits.reached(queue, removes and #jobs - before or 0)) then
        row, content = head(queue, label)
      end
      if not row then
        unfinished = is_behind(queue)
        break
      end
      row.attempts, row.worker = min(row.attempts + 1, 2 ^ 32 - 1), worker
      row.nonce, row.session = nonce, session_span and session or ''
      row.to_front, row.no_limit = to_front, no_limit
      local ends, timeout = session_span and NO_DEADLINE or after(lease or queue.lease), row.timeout or queue.timeout
      if timeout > 0 and not removes then
        row.cutoff = after(timeout)
        ends = min(ends, row.cutoff)
      end
      tally(queue, 'taken')
      if is_limited then limits.draw(queue) end
      shift(queue, row, LEASED, ends, queue.has_groups and end_turn(queue, row, removes))
      local unanswered = call_of(row)
      jobs[#jobs + 1] = present(queue, row, content, unanswered and unanswered.secret)
      bytes = bytes + row.size
    end
    if session_span and #jobs > before and not queue.in_session then
      write('SADD', sessions.queues_of(session), name)
      queue.in_session = true
    end
    if unfinished then break end
  end
  if session_span and #jobs > 0 then sessions.renew(session_span) end
  return { jobs, unfinished }
end

-- Takes back a take whose answer was lost. Returns whether more of it may remain.
function operations.undo_take()
  local nonce, bound = text(), flag()
  local prefix, room = holder_prefix(bound and session or '') .. nonce, CHUNK
  for _, name in ipairs(rest(text)) do
    local queue = find_queue(name)
    for _, member in ipairs(queue and scan(queue.index, prefix, room) or {}) do
      local row = row_at(queue, member, #prefix)
      if row then undo(queue, row) end
      room = room - 1
    end
  end
  return room == 0
end
