use serde_json::{Value, json};

use super::{NOT_TEXT, Served, now};
use crate::support::{Answer, eventually};

const JSON: (&str, &str) = ("content-type", "application/json");

async fn start() -> Served {
    Served::start("presque", &[]).await
}

fn assert_error(answer: Answer, status: u16, text: &str) {
    assert_eq!((answer.status, answer.json()), (status, json!({"error": text})));
    assert_eq!(answer.header("content-type"), Some(JSON.1));
}

impl Served {
    async fn insert(&self, line: &str, job: impl ToString) {
        assert_eq!(self.send(line, &[JSON], job.to_string()).await.said(), (201, ""), "{line}");
    }

    async fn json_at(&self, path: &str) -> Value {
        let answer = self.get(path).await;
        assert_eq!(
            (answer.status, answer.header("content-type")),
            (200, Some(JSON.1)),
            "{answer:?}"
        );
        answer.json()
    }
}

#[tokio::test]
pub async fn a_job_comes_back_unparsed_and_a_failed_one_joins_the_back() {
    let server = start().await;
    let counters = |count, processed, failed| json!({"queue_name": "a/b c", "job_count": count, "job_processed": processed, "job_failed": failed});
    assert_eq!(server.json_at("/j/a/b%20c").await, counters("0", "0", "0"));
    assert_error(server.get("/q/a/b%20c").await, 404, "no job");
    assert_eq!(server.json_at("/status/").await, json!({"queues": [], "size": 0}));
    server.insert("POST /q/a/b%20c", "{ \"z\": 1.0,\n\"a\": 2 }").await;
    let charset = [("content-type", "application/json; charset=utf-8")];
    assert_eq!(server.send("POST /q/a/b%20c", &charset, "{}").await.status, 201);
    assert_eq!(server.json_at("/status/").await, json!({"queues": ["a/b c"], "size": 1}));
    assert_eq!(server.json_at("/status/a/b%20c").await, json!({"queue": "a/b c", "size": 2}));
    assert_eq!(server.get("/q/a/b%20c").await.said(), (200, "{ \"z\": 1.0,\n\"a\": 2 }"));
    server.insert("PUT /q/a/b%20c", "[1]").await;
    let described = json!({"queue": "a/b c", "size": 2, "jobs": ["{}", "[1]"]});
    assert_eq!(server.json_at("/status/a/b%20c?with_desc=1").await, described);
    assert_eq!(server.json_at("/j/a/b%20c").await, counters("2", "1", "1"));

    for _ in 0..2 {
        assert_eq!(server.delete_at("/q/a/b%20c").await.said(), (204, ""));
    }
    assert_eq!(server.json_at("/j/a/b%20c").await, counters("0", "0", "0"));
    assert_eq!(server.json_at("/status/").await["size"], 0);
}

#[tokio::test]
pub async fn due_jobs_go_ahead_earliest_first() {
    let server = start().await;
    server.insert("POST /q/q?delayed=0", "1").await;
    server.insert("POST /q/q?delayed=", "2").await;
    for (job, time) in [("3", now() + 3600), ("4", now() - 9), ("5", now())] {
        server.insert(&format!("POST /q/q?delayed={time}"), job).await;
    }
    assert_eq!(server.json_at("/status/q").await["size"], 4);
    assert_eq!(server.json_at("/qb/q").await, json!(["4", "5", "1", "2"]));
    assert_error(server.get("/q/q").await, 404, "no job");

    server.insert("POST /q/q", "9").await;
    let due = now() + 4;
    server.insert(&format!("POST /qb/q?delayed={due}"), json!({"jobs": [7, 8]})).await;
    server.insert(&format!("POST /q/q?delayed={}", due - 1), "6").await;
    eventually("the second has come", async || now() >= due).await;
    assert_eq!(server.json_at("/qb/q").await, json!(["6", "7", "8", "9"]));
}

#[tokio::test]
pub async fn a_uniq_key_is_held_until_its_job_is_fetched_or_its_queue_deleted() {
    let server = start().await;
    let repeat =
        async |key: &str| server.send(&format!("POST /q/q?uniq={key}"), &[JSON], "{}").await;
    server.insert("POST /q/q?uniq=a", "1").await;
    server.insert(&format!("POST /q/q?uniq=b&delayed={}", now() + 3600), "2").await;
    for key in ["a", "b"] {
        assert_error(repeat(key).await, 400, "job already exists");
    }
    server.insert("POST /qb/q?uniq=a", json!({"jobs": [3, 3]})).await;
    server.get("/q/q").await;
    for key in ["a", "0", "0", "", ""] {
        assert_eq!(repeat(key).await.status, 201);
    }
    server.delete_at("/q/q").await;
    assert_eq!(repeat("b").await.status, 201);
}

#[tokio::test]
async fn deleting_a_queue_takes_its_subscriptions_and_its_push_consumer() {
    let server = Served::start("presque", &[("ESUB_PUSH_ALLOW", "127.0.0.1")]).await;
    let native = &server.native;
    native.put_json("/topics/t/subscriptions/s", json!({"queue": "q"})).await;
    native.put_json("/queues/q/push", json!({"url": format!("http://{}", native.address)})).await;
    let statuses = async || {
        (
            native.get("/topics/t/subscriptions/s").await.status,
            native.get("/queues/q/push").await.status,
        )
    };
    assert_eq!(statuses().await, (200, 200));
    assert_eq!(server.delete_at("/q/q").await.status, 204);
    assert_eq!(statuses().await, (404, 404));
}

#[tokio::test]
pub async fn batches_are_arrays_of_strings() {
    let server = start().await;
    let jobs: Vec<_> = (0..23).map(|n| json!({"n": n})).collect();
    server.insert("POST /qb/q", json!({"jobs": jobs})).await;
    let texts: Vec<_> = jobs.iter().map(Value::to_string).collect();
    for (query, range) in
        [("", 0..10), ("?batch_size=2", 10..12), ("?batch_size=0", 12..22), ("", 22..23)]
    {
        assert_eq!(server.json_at(&format!("/qb/q{query}")).await, json!(texts[range]));
    }
    assert_eq!(server.json_at("/j/q").await["job_processed"], "23");

    server.native.post("/queues/q/jobs", NOT_TEXT).await;
    assert_eq!(server.json_at("/status/q?with_desc=1").await["jobs"], json!([null]));
    assert_error(server.get("/qb/q").await, 404, "no job");
    assert_eq!(server.get("/q/q.binary").await.body, NOT_TEXT);
}

#[tokio::test]
pub async fn a_stopped_queue_takes_jobs_and_gives_none() {
    let server = start().await;
    let shows = async |status: Value| {
        assert_eq!(server.json_at("/control/q").await, json!({"status": status, "queue": "q"}))
    };
    shows(Value::Null).await;
    let stopped = server.ask("POST /control/q", json!({"status": "stop"})).await;
    assert_eq!(
        (stopped.status, stopped.json()),
        (200, json!({"response": "updated", "queue": "q"}))
    );
    assert_error(server.get("/q/q").await, 404, "queue is closed");
    server.insert("POST /q/q", "{}").await;
    shows(json!("0")).await;
    assert_error(server.get("/qb/q").await, 404, "queue is closed");
    server.ask("POST /control/q", json!({"status": "start"})).await;
    shows(json!("1")).await;
    assert_eq!(server.json_at("/q/q").await, json!({}));
    server.ask("POST /control/q", json!({"status": "stop"})).await;
    server.delete_at("/q/q").await;
    shows(Value::Null).await;
}

#[tokio::test]
pub async fn workers_are_registered_and_credited() {
    let server = start().await;
    let of_queue = |workers, processed: Value, failed: Value| json!({"queue_name": "q", "workers_list": workers, "processed": processed, "failed": failed});
    let header = [JSON, ("x-presque-workerid", "a")];
    assert_eq!(server.send("POST /w/q", &header, "").await.said(), (201, ""));
    let misspelt = [("content-type", "appplication/json")];
    assert_eq!(server.send("POST /w/q", &misspelt, r#"{"worker_id":"b"}"#).await.status, 201);
    assert_eq!(server.ask("POST /w/other?worker_id=c", "").await.status, 201);
    assert_eq!(server.ask("POST /w/other", json!({"worker_id": 42})).await.status, 201);
    assert_eq!(
        server.json_at("/w/?queue_name=q&worker_id=a").await,
        of_queue(json!(["a", "b"]), Value::Null, Value::Null)
    );

    server.insert("POST /qb/q", json!({"jobs": [1, 2, 3, 4]})).await;
    server.send("GET /q/q", &header, "").await;
    server.get("/qb/q?batch_size=2&worker_id=a").await;
    server.get("/q/q?worker_id=unregistered").await;
    server.insert("PUT /q/q?worker_id=a", "1").await;
    let mut worker = server.json_at("/w/ignored?worker_id=a").await;
    assert!((0..600).contains(&(now() - worker["started_at"].take().as_i64().unwrap())));
    assert_eq!(
        worker,
        json!({"worker_id": "a", "started_at": null, "processed": "3", "failed": "1"})
    );
    assert_eq!(server.json_at("/w/").await, json!(["42", "a", "b", "c"]));
    assert_eq!(server.send("GET /w/", &header, "").await.json(), json!(["42", "a", "b", "c"]));
    server.send("POST /w/q", &header, "").await;
    assert_eq!(server.json_at("/w/?worker_id=a").await["processed"], "0");

    assert_eq!(server.send("DELETE /w/q", &header, "").await.said(), (204, ""));
    assert_eq!(server.delete_at("/w/q?worker_id=b").await.status, 204);
    assert_eq!(server.json_at("/w/").await, json!(["42", "c"]));
    assert_eq!(
        server.json_at("/w/?queue_name=q").await,
        of_queue(json!([]), json!("4"), json!("1"))
    );
}

#[tokio::test]
async fn errors() {
    let server = start().await;
    for line in
        ["GET /q/", "POST /q/", "PUT /qb/", "GET /j/", "GET /control/", "POST /w/", "DELETE /w/"]
    {
        assert_error(server.ask(line, "").await, 404, "queue name is missing");
    }
    for line in ["POST /q/q", "PUT /q/q", "POST /qb/q"] {
        for headers in [&[][..], &[("content-type", "text/plain")]] {
            assert_error(
                server.send(line, headers, "{}").await,
                400,
                "content-type must be set to application/json",
            );
        }
        assert_error(server.send(line, &[JSON], "").await, 400, "job is missing");
    }
    let too_many = json!({"jobs": vec![0; 10_001]}).to_string();
    for (line, body, text) in [
        ("POST /qb/q", "{}", "jobs should be an array of job"),
        ("POST /qb/q", r#"{"jobs":{}}"#, "jobs should be an array of job"),
        ("POST /qb/q", &too_many, "a batch holds at most 10000 jobs"),
        ("PUT /qb/q", "{}", "PUT is not supported in batch mode"),
        ("DELETE /qb/q", "", "DELETE is not supported in batch mode"),
        ("POST /control/q", "", "content is missing"),
        ("POST /control/q", r#"{"status":"halt"}"#, "invalid status halt"),
        ("POST /w/q", "", "worker_id is missing"),
        ("POST /w/q", "{}", "worker_id is missing"),
        ("DELETE /w/q", "", "worker_id is missing"),
        ("POST /q/q?delayed=1700000000000", "{}", "delayed must be Unix time in seconds"),
    ] {
        assert_error(server.send(line, &[JSON], body).await, 400, text);
    }
    for line in ["POST /control/q", "POST /qb/q", "POST /w/q"] {
        assert_eq!(server.send(line, &[JSON], "{").await.status, 400);
    }
    for line in
        ["PATCH /q/q", "POST /status/", "DELETE /j/q", "PUT /control/q", "PUT /w/q", "POST /"]
    {
        assert_eq!(server.ask(line, "").await.status, 405, "{line}");
    }
    assert_eq!(server.get("/").await.header("content-type"), Some("text/html; charset=utf-8"));
    assert_eq!(server.json_at("/status/").await["size"], 0);
}

#[tokio::test]
async fn a_delay_may_end_at_an_rfc_3339_time() {
    let server = start().await;
    server.insert("POST /q/q?delayed=2090-01-01T01:00:00%2B01:00", "{}").await;
    let page = server.native.get("/queues/q/jobs?state=delayed").await.json();
    assert_eq!(page["jobs"][0]["due"], 3_786_912_000.0);
}
