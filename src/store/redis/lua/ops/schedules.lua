-- Keeping schedules, and firing them. The first argument is the queue's name.

function operations.put_schedule()
  local queue_name, name, next_time, spec, most = text(), text(), number(), text(), number()
  if not schedules.find(queue_name, name) then
    if not has_room() then return end
    if schedules.count(queue_name) >= most then return refuse('too_many_schedules', '', most) end
  end
  if not create_queues({ queue_name }) then return end
  schedules.put(queue_name, name, next_time, spec)
  notice.scheduled = true
end

function reads.schedule()
  return schedules.find(text(), text())
end

-- A page, and the last name looked at if the page stops short for its size.
function reads.schedules()
  local queue_name, page = text(), {}
  for _, name in ipairs(schedules.names(queue_name, text(), text())) do
    page[#page + 1] = schedules.find(queue_name, name) or nil
    if budget <= 0 then return { page, name } end
  end
  return { page, false }
end

function operations.delete_schedule()
  return schedules.delete(text(), text())
end

function reads.due_schedules()
  return { now, schedules.due(number(), number()) }
end

function operations.fire_schedule()
  local queue_name, name, seen_time, spec, next_time = text(), text(), number(), text(), number()
  local found, jobs = schedules.find(queue_name, name), { new_job() }
  if not (found and found[2] == seen_time and found[3] == spec) then return false end
  if not (all_fit(jobs) and create_queues(queue_names(jobs))) then return end
  add_all(jobs)
  schedules.put(queue_name, name, next_time, spec)
  return true
end
