-- The end of every script: runs the operations, saves, and tells the nodes.

-- Redis holds only a script's first write to maxmemory. Neither of these changes anything, but a
-- full Redis refuses the first and allows the second, and after that any other.
local probe = redis.pcall('SET', ABSENT, '', 'XX')
if probe then
  local code = probe.err:match('^%u+')
  if code == 'OOM' then
    is_full, probe = true, redis.pcall('DEL', ABSENT)
  end
  if type(probe) == 'table' then
    if awaits_replicas or not (code == 'NOREPLICAS' or code == 'MISCONF') then return probe end
    read_only, allowance = probe.err, 0
  end
end

local results, refusals, queues_before, bytes_before = {}, {}, part.queues, part.reply_bytes
local shut_out = part.importing and not operations.begin_import

-- Each operation comes as the number of its arguments, its name, and the others.
repeat
  local length = number()
  last_argument, refusal = cursor + length, false
  local name, result = text(), false
  if shut_out then
    refuse('importing')
  elseif read_only and not reads[name] then
    refuse('read_only', read_only)
  else
    result = (operations[name] or reads[name])()
  end
  results[#results + 1], cursor = result or false, last_argument
  if refusal then refusals[#refusals + 1] = { #results, unpack(refusal) } end
until cursor >= #ARGV or budget <= 0

if not read_only then save_ledger() end
if part_count > 1 and (part.queues ~= queues_before or part.reply_bytes ~= bytes_before) then
  notice.usage = { part.queues, part.reply_bytes }
end
if next(notice) then
  notice.part = part_index
  -- The changes are made, so a refusal here must not read as a failure. Readiness shows it.
  redis.pcall('PUBLISH', channel, cjson.encode(notice))
end
return { { part.queues, part.reply_bytes }, values(TOTALS, added), refusals, results }
