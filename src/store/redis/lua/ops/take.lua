-- Jobs going out, and looking at them.

local function present(queue, row, content, unanswered)
  local fields = values(ROW, row)
  return {
    { queue.name, row.id, queue.generation, unanswered and { unanswered.key, unanswered.secret } },
    { unpack(fields, 1, 10) },
    { unpack(fields, 11, 15) },
    content,
  }
end

local function head(queue, label)
  local prefix = label == '' and tostring(READY) or label_prefix(label)
  local member = queue.ready > 0 and scan(queue.index, prefix, 1)[1]
  return member and find_row(queue, id_in(member, prefix))
end

function operations.take()
  local nonce, session_span, lease = text(), number(), number()
  local max_jobs, max_bytes, label, worker = number(), number(), text(), text()
  local to_front, no_limit, create, ignore_pause = flag(), flag(), flag(), flag()
  local names = rest(text)
  if create and not create_queues(names) then return end
  see_worker(worker, names)
  local jobs, bytes, unfinished = {}, 0, false
  for _, name in ipairs(names) do
    local queue, before = open_queue(name), #jobs
    while queue and (ignore_pause or not queue.paused) and #jobs < max_jobs and bytes < max_bytes do
      local row = head(queue, label)
      if not row or has_expired(row) then
        unfinished = is_behind(queue)
        break
      end
      row.attempts, row.worker = math.min(row.attempts + 1, 2 ^ 32 - 1), worker
      row.nonce, row.session = nonce, session_span and session or ''
      row.to_front, row.no_limit = to_front, no_limit
      tally(queue, 'taken')
      shift(queue, row, LEASED, session_span and NO_DEADLINE or after(lease or queue.lease))
      jobs[#jobs + 1] = present(queue, row, read_bulk(queue.jobs, row.id .. '+'), call_of(row))
      bytes = bytes + row.size
    end
    if session_span and #jobs > before then call('SADD', session_queues(session), name) end
    if unfinished then break end
  end
  if session_span and #jobs > 0 then renew_session(session_span) end
  return { jobs, unfinished }
end

-- Takes back a take whose answer was lost. Returns whether more of it may remain.
function operations.undo_take()
  local nonce, bound = text(), flag()
  local prefix, room = holder_prefix(bound and session or '') .. nonce, CHUNK
  for _, name in ipairs(rest(text)) do
    local queue = find_queue(name)
    for _, member in ipairs(queue and scan(queue.index, prefix, room) or {}) do
      undo(queue, find_row(queue, member:sub(#prefix + 1)))
      room = room - 1
    end
  end
  return room == 0
end

function operations.peek()
  local queue, state, last = open_or_refuse(text()), text(), text()
  local max_jobs, max_bytes, body_limit = number(), number(), number()
  if not queue then return end
  local jobs, bytes = {}, 0
  -- The colon sorts after every id.
  for _, member in ipairs(scan(queue.index, state, max_jobs + 1, last ~= '' and last .. ':')) do
    if #jobs >= max_jobs or bytes >= max_bytes then return { jobs, last } end
    local row = find_row(queue, id_in(member, state))
    local content = read_bulk(queue.jobs, row.id .. '+')
    if row.size > body_limit then content = content:sub(1, #content - row.size + body_limit) end
    jobs[#jobs + 1] = present(queue, row, content, false)
    bytes, last = bytes + row.size, place(row.rank, row.position)
  end
  return { jobs, false }
end
