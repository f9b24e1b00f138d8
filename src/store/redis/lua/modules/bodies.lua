-- A large body that a push gives to several queues is stored once.
--
-- BODIES maps the id of its first job to the content, and ID# to the number of its jobs.

local BODIES = PREFIX .. 'bodies'

-- BODY:JOB for each such job of a generation, so that a purge can let go of their bodies.
function bodies.sharers(generation)
  return PREFIX .. digits(generation) .. ':shared'
end

function bodies.content(name)
  return read_bulk(BODIES, name)
end

-- Returns the name under which `body.content` is stored.
function bodies.share(generation, job, body)
  if not body.name then
    body.name = job
    write('HSET', BODIES, job, body.content)
  end
  write('HINCRBY', BODIES, body.name .. '#', '1')
  write('SADD', bodies.sharers(generation), body.name .. ':' .. job)
  return body.name
end

function bodies.unshare(generation, sharer)
  local name = sharer:match('^%d+')
  if write('SREM', bodies.sharers(generation), sharer) == 1 and write('HINCRBY', BODIES, name .. '#', '-1') <= 0 then
    write('HDEL', BODIES, name, name .. '#')
  end
end
