use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{NOT_TEXT, Served, assert_recent};
use crate::support::eventually;

const OK: &str = "{\n  \"status\": \"ok\",\n  \"code\": 0\n}";

async fn start() -> Served {
    Served::start("dispenserd", &[]).await
}

fn outcome(status: &str, code: u8, message: &str) -> String {
    format!(
        "{{\n  \"status\": \"{status}\",\n  \"code\": {code},\n  \"message\": \"{message}\"\n}}"
    )
}

impl Served {
    async fn schedule(&self, job: impl ToString) {
        assert_eq!(self.ask("POST /schedule", job).await.said(), (200, OK));
    }

    async fn receive(&self, body: &str) -> Value {
        self.ask("POST /receive_noblock", body).await.json()["message"].take()
    }

    async fn until_idle(&self, lane: &str, count: u64) {
        let holds = async || self.get("/").await.json()["payload"]["idle_workers"][lane] == count;
        eventually("the workers are idle", holds).await;
    }
}

#[tokio::test]
pub async fn jobs_come_lowest_number_first_and_in_order_within_it() {
    let server = start().await;
    assert_eq!(server.get("/jobs").await.said(), (200, "{\n  \"main\": []\n}"));
    server.schedule(r#"{"message":"huge","priority":99999999999999999999999}"#).await;
    for (message, priority) in [
        ("top", json!(u32::MAX)),
        ("usual", Value::Null),
        ("513", json!(513)),
        ("512", json!(512)),
        ("0", json!(0)),
    ] {
        server.schedule(json!({"message": message, "priority": priority})).await;
    }
    server.schedule(json!({"message": "aside", "lane": "other", "job_num": 99, "hash": "mine", "timestamp": "then"})).await;
    let order = ["0", "usual", "512", "513", "huge", "top"];
    let listing = server.get("/jobs").await;
    let lanes = listing.json();
    assert_eq!(
        lanes["main"].as_array().unwrap().iter().map(|job| &job["message"]).collect::<Vec<_>>(),
        order
    );
    let (hash, time) = (&lanes["other"][0]["hash"], &lanes["other"][0]["timestamp"]);
    let entry = format!(
        "  \"other\": [\n    {{\n      \"job_num\": 7,\n      \"hash\": {hash},\n      \"timestamp\": {time},\n      \
         \"lane\": \"other\",\n      \"priority\": 512,\n      \"message\": \"aside\"\n    }}\n  ]\n}}"
    );
    assert!(listing.text().ends_with(&entry), "{}", listing.text());
    assert_recent(time);
    assert_eq!(time.as_str().unwrap().len(), "2026-01-01T00:00:00Z".len());
    assert_eq!(hash.as_str().unwrap().matches(|c| matches!(c, '0'..='9' | 'a'..='f')).count(), 40);
    assert_ne!(hash, &lanes["main"][0]["hash"]);

    for message in order {
        assert_eq!(server.get("/receive_noblock").await.said(), (200, &*outcome("ok", 0, message)));
    }
    let empty = server.post("/receive_noblock?lane=other", "").await;
    assert_eq!(empty.said(), (200, &*outcome("ok", 2, "empty queue")));
    assert_eq!(empty.header("content-type"), Some("application/json"));
    assert_eq!(server.receive(r#"{"lane":"other"}"#).await, "aside");
    assert_eq!(server.receive(r#"{"lane":"new"}"#).await, "empty queue");
    assert_eq!(server.post("/jobs", "").await.json(), json!({"main": [], "new": [], "other": []}));
}

#[tokio::test]
async fn bodies_are_read_as_leniently_as_go_reads_them() {
    let server = start().await;
    let form = [("content-type", "application/x-www-form-urlencoded")];
    server.send("PUT /schedule", &form, r#"{"MESSAGE":"1","Lane":"","extra":[]} trailing"#).await;
    server.schedule(r#"{"message":"","lane":null}"#).await;
    server.schedule("\u{feff}{\"message\":\"é\"}\r\n").await;
    let utf16: Vec<_> =
        "\u{feff}{\"message\":\"😀\"}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    server.post("/schedule", utf16).await;
    for (body, message) in
        [("not JSON", "1"), (r#"{"lane":""}"#, ""), (r#"{"LANE":null}"#, "é"), ("", "😀")]
    {
        assert_eq!(server.receive(body).await, message);
    }
}

#[tokio::test]
async fn a_missing_message_or_a_wrong_type_is_a_400() {
    let server = start().await;
    for body in ["", "nonsense", "[]", "{}", r#"{"message":null}"#] {
        assert_eq!(
            server.ask("POST /schedule", body).await.said(),
            (400, &*outcome("error", 1, "missing message"))
        );
    }
    for (field, value) in [
        ("message", json!(1)),
        ("lane", json!(1)),
        ("priority", json!(-1)),
        ("priority", json!(1.5)),
        ("priority", json!("1")),
    ] {
        let mut job = json!({"message": "m"});
        job[field] = value;
        let answer = server.ask("POST /schedule", job).await;
        assert_eq!((answer.status, &answer.json()["code"]), (400, &json!(1)));
        assert!(answer.json()["message"].as_str().unwrap().starts_with(field), "{answer:?}");
    }
    assert_eq!(server.get("/jobs").await.json(), json!({"main": []}));
}

#[tokio::test]
pub async fn one_job_wakes_one_blocked_call_and_a_hang_up_takes_none() {
    let server = start().await;
    let mut calls = Vec::new();
    for count in 1..=3 {
        calls.push(server.spawn("POST /receive_block", r#"{"lane":"l"}"#));
        server.until_idle("l", count).await;
    }
    calls.remove(0).abort();
    server.until_idle("l", 2).await;
    for (call, message) in calls.into_iter().zip(["a", "b"]) {
        server.schedule(json!({"message": message, "lane": "l"})).await;
        assert_eq!(call.await.unwrap().said(), (200, &*outcome("ok", 0, message)));
    }
    server.until_idle("l", 0).await;
}

#[tokio::test]
async fn every_other_path_is_the_status() {
    let server = start().await;
    server.schedule(json!({"message": "m", "lane": "l"})).await;
    for line in ["GET /", "POST /test", "GET /jobs/"] {
        let mut status = server.ask(line, "").await.json();
        assert_recent(&status["timestamp"].take());
        assert!(status["payload"]["system"]["cpu_count"].take().is_u64());
        let payload = json!({
            "system": {"pid": server.native.pid(), "cpu_count": null},
            "queued_jobs": {"l": 1, "main": 0},
            "idle_workers": {"l": 0, "main": 0},
        });
        assert_eq!(
            status,
            json!({"name": "dispenserd", "version": "0.0.3", "status": "ok", "timestamp": null, "payload": payload})
        );
    }
}

#[tokio::test]
async fn throttles_pace_all_callers_together() {
    let throttles =
        [("ESUB_DISPENSERD_THROTTLE_SCHEDULE", "on"), ("ESUB_DISPENSERD_THROTTLE_RECEIVE", "true")];
    let server = Served::start("dispenserd", &throttles).await;
    for line in ["POST /schedule", "POST /receive_block"] {
        let started = Instant::now();
        let answers = join_all((0..12).map(|_| server.ask(line, r#"{"message":"m"}"#))).await;
        assert!(answers.iter().all(|answer| answer.json()["code"] == 0));
        assert!(started.elapsed() >= Duration::from_millis(12 * 25), "{line}");
    }
}

#[tokio::test]
pub async fn a_job_that_is_not_text_is_listed_in_base64_and_moved_aside() {
    let server = start().await;
    server.native.post("/queues/main/jobs", NOT_TEXT).await;
    server.schedule(json!({"message": "text"})).await;
    let listed = server.get("/jobs").await.json()["main"][0].take();
    assert_eq!((listed.get("message"), &listed["message_base64"]), (None, &json!("//4A")));
    assert_eq!(server.get("/receive_block").await.json()["message"], "text");
    assert_eq!(server.native.post("/queues/main.binary/take", "").await.body, NOT_TEXT);
}

#[tokio::test]
async fn a_lane_in_another_code_page_is_not_the_main_lane() {
    let server = start().await;
    server.schedule(json!({"message": "m"})).await;
    let answer = server.post("/receive_noblock", b"{\"lane\":\"caf\xe9\"}").await;
    assert_eq!(answer.said(), (400, &*outcome("error", 1, "the body is not UTF-8")));
    assert_eq!(server.post("/receive_noblock", NOT_TEXT).await.json()["message"], "m");
}
