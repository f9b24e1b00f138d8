#!lua flags=allow-oom
-- One node's changes to one part of the directory, then its look-ups. It goes on in a full Redis,
-- since it holds no more than the nodes have connections.
--   subs:     key -> "NODE:VERSION"
--   pools:    key -> "NODE=MEMBERS NODE=MEMBERS", oldest first
--   turns:    key -> replies sent to a pool that spans nodes
--   versions: node -> its calls that wrote. A node that finds it off knows that writes were lost.
--   settling: present while some node is announcing its keys again
-- ARGV: node, ms to stay settling, 1 if the call writes, the sizes of five lists, then the lists.
local subs, pools, turns, versions, settling = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local node = ARGV[1]
local claims, releases, lookups = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local overrides, counts = tonumber(ARGV[7]), tonumber(ARGV[8])
local first_release = 9 + claims
local first_lookup = first_release + releases
local at = first_lookup + lookups

local version = ARGV[3] == '1' and redis.call('HINCRBY', versions, node, 1)
  or tonumber(redis.call('HGET', versions, node) or 0)
local mine = node .. ':' .. version
if ARGV[2] ~= '0' then
  redis.call('SET', settling, 1, 'PX', ARGV[2])
end

local function is_mine(holder)
  return string.sub(holder, 1, #node) == node
end

local conflicts, set, unset = {}, {}, {}
local function claim(key, holder, allowed)
  if allowed or not holder or is_mine(holder) then
    set[#set + 1] = key
    set[#set + 1] = mine
  else
    conflicts[#conflicts + 1] = {key, holder}
  end
end

if claims + releases > 0 then
  local holders = redis.call('HMGET', subs, unpack(ARGV, 9, first_lookup - 1))
  for i = 1, claims do
    claim(ARGV[8 + i], holders[i], false)
  end
  for i = claims + 1, claims + releases do
    if holders[i] and is_mine(holders[i]) then
      unset[#unset + 1] = ARGV[8 + i]
    end
  end
end
-- Each is a key and the holder that has given way, or * for any.
for _ = 1, overrides do
  local key, expected = ARGV[at], ARGV[at + 1]
  local holder = redis.call('HGET', subs, key)
  claim(key, holder, expected == '*' or expected == holder)
  at = at + 2
end
if #unset > 0 then
  redis.call('HDEL', subs, unpack(unset))
end
if #set > 0 then
  redis.call('HSET', subs, unpack(set))
end

-- Each is a key, the node's members, and 1 if the node is to move to the end.
local shares = {}
for i = 1, counts do
  local key, own = ARGV[at], ARGV[at + 1] ~= '0' and node .. '=' .. ARGV[at + 1]
  local kept = {}
  for share in string.gmatch(redis.call('HGET', pools, key) or '', '%S+') do
    if not is_mine(share) then
      kept[#kept + 1] = share
    elseif own and ARGV[at + 2] == '0' then
      kept[#kept + 1], own = own, false
    end
  end
  kept[#kept + 1] = own or nil
  shares[i] = table.concat(kept, ' ')
  if #kept > 0 then
    redis.call('HSET', pools, key, shares[i])
  else
    redis.call('HDEL', pools, key)
    redis.call('HDEL', turns, key)
  end
  at = at + 3
end

-- The last argument has a letter for each look-up: r for a reply, p for one that passes over a
-- sub, and anything else for a look that takes no turn.
local found, is_settling = {}, 0
if lookups > 0 then
  local last = first_lookup + lookups - 1
  local holders = redis.call('HMGET', subs, unpack(ARGV, first_lookup, last))
  local sharers = redis.call('HMGET', pools, unpack(ARGV, first_lookup, last))
  for i = 1, lookups do
    local turn = 0
    if sharers[i] and string.find(sharers[i], ' ', 1, true) then
      local purpose = string.sub(ARGV[at], i, i)
      if purpose == 'p' or (purpose == 'r' and not holders[i]) then
        turn = redis.call('HINCRBY', turns, ARGV[first_lookup + i - 1], 1) - 1
      end
    end
    found[i] = (holders[i] or '') .. '/' .. (sharers[i] or '') .. '/' .. turn
  end
  is_settling = redis.call('EXISTS', settling)
end
return {version, is_settling, conflicts, shares, table.concat(found, ',')}
