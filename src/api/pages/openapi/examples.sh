#!/usr/bin/env bash
# The examples of /docs. A line `## ID...` starts one and names the operations that show it. Each
# needs no other, and can be run again. After `# → ` stands what is printed, with `…` for any text.

## sub rep
# A reply is refused until someone waits for it, so this one is repeated in the background.
curl -fs --retry 5 --retry-all-errors -o /dev/null -d hello localhost:8090/rep/greeting &
curl 'localhost:8090/sub/greeting?wait=60'
# → hello

## rsub delete_replies
# A stored reply needs nobody to be waiting.
curl -d 'all done' 'localhost:8090/rep/report?store=1'
# → Stored
curl 'localhost:8090/rsub/report?wait=60'
# → all done
curl -X DELETE localhost:8090/rsub/report

## psub
# curl has no websockets, but esubd is a client too.
curl -fs --retry 5 --retry-all-errors -o /dev/null -d hello localhost:8090/rep/news &
esubd psub news --count 1 --server localhost:8090
# → hello

## push take ack
curl -d 'resize photo 7' localhost:8090/queues/images/jobs
# → {"id":"…"}
# Show the job, and keep its lease.
lease=$(curl -s -o /dev/stderr -w '%header{esub-lease}' -X POST 'localhost:8090/queues/images/take?wait=60')
# → resize photo 7
curl -X POST "localhost:8090/queues/images/leases/$lease/ack"

## extend nack
curl -d 'send invoice 7' localhost:8090/queues/mail/jobs
# → {"id":"…"}
lease=$(curl -s -o /dev/null -w '%header{esub-lease}' -X POST localhost:8090/queues/mail/take)
curl -X POST "localhost:8090/queues/mail/leases/$lease/extend?lease=5m"
# Fail the job, to be tried again in an hour.
curl -d 'the mailbox is full' "localhost:8090/queues/mail/leases/$lease/nack?delay=1h"
curl 'localhost:8090/queues/mail/jobs?state=delayed&limit=1'
# → {"jobs":[{…"reason":"the mailbox is full"…}],…}

## batch_push batch_take
curl -d '{"jobs": [{"body": "later"}, {"body": "urgent", "priority": 1}]}' localhost:8090/queues/pages/batch/push
# → {"jobs":[{"id":"…","created":true},{"id":"…","created":true}]}
curl -X POST 'localhost:8090/queues/pages/batch/take?max=2&ack=auto'
# → {"jobs":[{…"body":"urgent"…},{…"body":"later"…}]}

## consume
# curl has no websockets, but esubd is a client too. This worker stops after one job.
esubd work shout --count 1 --server localhost:8090 -- tr a-z A-Z &
curl -d hello localhost:8090/call/shout
# → HELLO

## call
# A worker, in the background. The body of its ack is the reply.
{
  lease=$(curl -s -o /dev/null -w '%header{esub-lease}' -X POST 'localhost:8090/queues/maths/take?wait=60')
  curl -s -d 42 "localhost:8090/queues/maths/leases/$lease/ack"
} &
curl -d 'what is 6 x 7?' localhost:8090/call/maths
# → 42

## call_status cancel_call
# Start a call, and do not wait for its reply.
id=film-$RANDOM$RANDOM
curl -s -o /dev/null -d 'render it' "localhost:8090/call/films?id=$id&wait=0"
curl "localhost:8090/call/films/$id"
# → {"id":"…","state":"ready","ahead":0,"attempts":0}
curl -X DELETE "localhost:8090/call/films/$id"
curl "localhost:8090/call/films/$id"
# → {…"code":"call_cancelled"…}

## emit call_events
id=story-$RANDOM$RANDOM
curl -s -o /dev/null -d 'tell a story' "localhost:8090/call/stories?id=$id&wait=0"
# The worker sends some output, then its reply.
lease=$(curl -s -o /dev/null -w '%header{esub-lease}' -X POST localhost:8090/queues/stories/take)
curl -d 'Once upon a time' "localhost:8090/queues/stories/leases/$lease/emit"
curl -d 'The end' "localhost:8090/queues/stories/leases/$lease/ack"
# With live=sse and curl -N, the events are shown as they come.
curl "localhost:8090/call/stories/$id/events?offset=-1"
# → [{"type":"output","body":"Once upon a time"…},{"type":"reply","body":"The end"…}]

## job retry_job cancel_job
id=$(curl -s -d 'back up' 'localhost:8090/queues/chores/jobs?delay=1h' | cut -d '"' -f 4)
curl "localhost:8090/queues/chores/jobs/$id"
# → {…"body":"back up"…"state":"delayed"}
curl -X POST "localhost:8090/queues/chores/jobs/$id/retry"
curl "localhost:8090/queues/chores/jobs/$id"
# → {…"state":"ready","ahead":0}
curl -X DELETE "localhost:8090/queues/chores/jobs/$id"

## configure_queue queue
curl -X PUT -d '{"max_attempts": 3, "rate": {"jobs": 10, "per": 1}}' localhost:8090/queues/billing
# → {"name":"billing",…"max_attempts":3,…}
curl localhost:8090/queues/billing
# → {"name":"billing",…"ready":0,…}

## set_schedule schedules delete_schedule
curl -X PUT localhost:8090/queues/reports/schedules/nightly \
  -d '{"cron": "0 3 * * *", "zone": "Europe/Berlin", "job": {"body": "sales"}}'
# → {"name":"nightly",…"next":[…]…}
curl localhost:8090/queues/reports/schedules
# → {"schedules":[{"name":"nightly",…}],"next":null}
curl -X DELETE localhost:8090/queues/reports/schedules/nightly

## subscribe publish
curl -X PUT -d '{"queue": "invoices", "filter": {"region": ["de", "fr"]}}' localhost:8090/topics/orders/subscriptions/eu
# → {…"queue":"invoices"…}
curl -H 'Esub-Attr-Region: fr' -d 'order 17' localhost:8090/topics/orders/jobs
# → {"jobs":[{"queue":"invoices","id":"…"}]}
curl -X POST 'localhost:8090/queues/invoices/take?ack=auto'
# → order 17

## create_stream append read_stream delete_stream
curl -X PUT -H 'Content-Type: text/plain' localhost:8090/v1/stream/diary
curl -H 'Content-Type: text/plain' -d 'hello, ' localhost:8090/v1/stream/diary
curl -H 'Content-Type: text/plain' -d world localhost:8090/v1/stream/diary
# With live=sse and curl -N, it goes on with what is appended later.
curl 'localhost:8090/v1/stream/diary?offset=-1'
# → hello, world
curl -X DELETE localhost:8090/v1/stream/diary
