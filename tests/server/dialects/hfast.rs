use rustix::process::Signal;
use tokio::io::AsyncReadExt;

use super::Served;
use crate::support::{Answer, Certificate, Http2, Raw, noise, soon};

/// For the secret `prjkey` and the name `test`.
pub const MD5: &str = "947f43ddd056807d47f8ab28eb7f927b";
const HMAC: &str = "35d2cbb748950d63b448b35d4b454fe67f653590cbc8449c58bb5d24ff234d6e";

pub const SETTINGS: [(&str, &str); 2] = [
    ("ESUB_HFAST_SECRETS", "test.com=prjkey,other.test=prjkey,127.0.0.1=prjkey,third.test=else"),
    ("ESUB_HFAST_WORKER_ADDRESS", "127.0.0.1:0"),
];

async fn start(settings: &[(&str, &str)]) -> Served {
    Served::start("hfast", &[&SETTINGS, settings].concat()).await
}

impl Served {
    async fn hook(&self, host: &str, path: &str, body: impl AsRef<[u8]>) -> Answer {
        self.send(&format!("POST {path}"), &[("host", host)], body).await
    }

    async fn store(&self, body: &str) {
        assert_eq!(
            self.hook("test.com", &format!("/queue/test/{MD5}"), body).await.said(),
            (200, "")
        );
    }

    async fn greeted(&self) -> Raw {
        let mut worker = self.native.dialect("hfast-workers").raw().await;
        assert_eq!(worker.exactly(16).await, b"HELLO hfast.v1\r\n");
        worker
    }

    async fn worker(&self, channels: &str) -> Raw {
        let mut worker = self.greeted().await;
        worker.write(format!(" CHAN {channels} \n")).await;
        assert_eq!(worker.exactly(7).await, b"READY\r\n");
        worker
    }
}

impl Raw {
    async fn exactly(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        soon(self.stream.read_exact(&mut bytes)).await.unwrap();
        bytes
    }

    /// Expects this job next, and returns its payload.
    async fn job(&mut self, id: u64) -> String {
        let line = self.line().await;
        let length = line.strip_prefix(&format!("JOB {id} ")).unwrap_or_else(|| panic!("{line}"));
        String::from_utf8(self.exactly(length.parse().unwrap()).await).unwrap()
    }
}

#[tokio::test]
async fn intake_checks_the_path_the_suffix_and_the_hash_in_that_order() {
    let server = start(&[]).await;
    let bad_path = "Invalid path, example=/queue/<channel>/MD5(<secretkey>+<channel>)(.ok)\n";
    for (path, status, text) in [
        ("/queue/test".to_owned(), 400, bad_path),
        ("/queue/test/wrong.json".to_owned(), 400, "Invalid return type, only .ok\n"),
        (format!("/queue/test/{MD5}.ok.ok"), 400, "Invalid return type, only .ok\n"),
        (format!("/queue/test/{MD5}/"), 403, "Invalid hash.\n"),
        (format!("/queue/test/{}", MD5.to_uppercase()), 403, "Invalid hash.\n"),
        (format!("/queue/other/{HMAC}"), 403, "Invalid hash.\n"),
        ("/queue/test/".to_owned(), 403, "Invalid hash.\n"),
        (format!("/queue/test/{MD5}"), 200, ""),
        (format!("/queue/test/{HMAC}.ok"), 200, "OK"),
        (format!("/queue/test/{MD5}.OK?a=b"), 200, "OK"),
        ("/".to_owned(), 404, "404 page not found\n"),
    ] {
        assert_eq!(server.hook("Test.com:443", &path, "").await.said(), (status, text), "{path}");
    }
    let path = format!("/queue/test/{MD5}");
    for (host, status) in [("unknown.test", 404), ("third.test", 403)] {
        let claims = [("host", host), ("x-domain", "test.com"), ("x-secretkey", "prjkey")];
        assert_eq!(server.send(&format!("POST {path}"), &claims, "").await.status, status);
    }
    assert_eq!(server.native.get("/queues/test").await.json()["ready"], 3);
    assert_eq!(server.hook("test.com", &path, noise(10 << 20)).await.status, 200);
    let mut large = server.raw().await;
    large
        .write(format!(
            "POST {path} HTTP/1.1\r\nHost: test.com\r\nContent-Length: {}\r\n\r\n",
            (10 << 20) + 1
        ))
        .await;
    assert_eq!(
        large.answer().await.said(),
        (413, "Body larger than 10485760 bytes (ESUB_HFAST_MAX_BODY)\n")
    );
    server.fill("test").await;
    assert_eq!(server.hook("test.com", &path, "").await.said(), (500, "Failed storing msg.\n"));

    let strict = start(&[("ESUB_HFAST_MD5", "off")]).await;
    for (hash, status) in [(MD5, 403), (HMAC, 200)] {
        assert_eq!(
            strict.hook("test.com", &format!("/queue/test/{hash}"), "").await.status,
            status
        );
    }
}

#[tokio::test]
pub async fn the_payload_is_the_whole_request_without_the_secret() {
    let server = start(&[]).await;
    let (mut sender, line) =
        (server.raw().await, format!("PATCH /queue/test/{MD5}?a=%20 HTTP/1.1\r\n"));
    let headers = "zz-top: 2\r\nx-secretkey: s\r\nX-DOMAIN: d\r\nhost: test.com:81\r\nZZ-TOP: 1\r\ncontent-length: 2";
    sender.write(format!("{line}{headers}\r\n\r\nhi")).await;
    sender.answer().await;
    sender.write(format!("{line}Host: test.com\r\nTransfer-Encoding: chunked\r\n\r\n8\r\n01234567\r\n8\r\n89abcdef\r\n0\r\n\r\n")).await;
    sender.answer().await;

    let mut worker = server.worker("test").await;
    let headers =
        "Host: test.com:81\r\nContent-Length: 2\r\nX-Domain: test.com\r\nZz-Top: 2\r\nZz-Top: 1";
    assert_eq!(worker.job(1).await, format!("{line}{headers}\r\n\r\nhi"));
    worker.write("DONE 1\r\n").await;
    let headers = "Host: test.com\r\nTransfer-Encoding: chunked\r\nX-Domain: test.com";
    assert_eq!(
        worker.job(2).await,
        format!("{line}{headers}\r\n\r\n10\r\n0123456789abcdef\r\n0\r\n\r\n")
    );
}

#[tokio::test]
async fn the_inbox_speaks_http2_over_tls() {
    let certificate = Certificate::new();
    let server = start(&certificate.settings()).await;
    let client = Http2::over(certificate.connect(&server, "h2").await, server.address).await;
    assert_eq!(
        client.spawn(&format!("POST /queue/test/{HMAC}.ok"), "hi").await.unwrap().said(),
        (200, "OK")
    );
    let expected = format!(
        "POST /queue/test/{HMAC}.ok HTTP/2.0\r\nHost: {}\r\nContent-Length: 2\r\nX-Domain: 127.0.0.1\r\n\r\nhi",
        server.address
    );
    assert_eq!(server.worker("127.0.0.1_test").await.job(1).await, expected);
}

#[tokio::test]
pub async fn a_later_worker_asks_for_each_job() {
    let server = start(&[]).await;
    let mut worker = server.worker("test.com_test").await;
    worker.write("READY\n").await;
    server.native.until_queue("test", "/waiting", 1).await;
    for body in ["a", "b", "c"] {
        server.store(body).await;
    }
    assert!(worker.job(1).await.ends_with("\r\n\r\na"));
    worker.write("READY\nPONG\nOK\nPONG\n").await;
    server.native.until_queue("test", "/totals/acked", 1).await;
    let mut other = server.worker("test").await;
    other.job(2).await;
    worker.write("READY\r\n").await;
    assert!(worker.job(3).await.ends_with('c'));
    worker.write("OK\nOK\n").await;
    assert_eq!(worker.rest().await, b"INVALID\r\n");
}

#[tokio::test]
pub async fn a_documented_worker_is_pushed_jobs_from_several_queues() {
    let server = start(&[]).await;
    server.store("default site").await;
    server.hook("other.test", &format!("/queue/test/{MD5}"), "other site").await;
    let mut worker = server.worker("other.test_test  test").await;
    for body in ["other site", "default site"] {
        assert!(worker.job(1).await.ends_with(body));
        worker.write("DONE 1\r\n").await;
    }
    server.store("later").await;
    assert!(worker.job(2).await.ends_with("later"));
}

#[tokio::test]
pub async fn a_job_goes_back_to_the_front_when_its_worker_fails() {
    let server = start(&[]).await;
    server.native.put_json("/queues/test", serde_json::json!({"max_attempts": 1})).await;
    server.store("a").await;
    server.store("b").await;
    for line in ["", "DONE 2\n", "done 1\n", "CHAN x\n", &"x".repeat(9000)] {
        let mut worker = server.worker("test").await;
        worker.job(1).await;
        if !line.is_empty() {
            worker.write(line).await;
            assert_eq!(worker.rest().await, b"INVALID\r\n");
        }
        drop(worker);
        server.native.until_queue("test", "/ready", 2).await;
    }
    for line in ["CHAN\n", "READY\n", "CHAN a,b\n"] {
        let mut worker = server.greeted().await;
        worker.write(line).await;
        assert_eq!(worker.rest().await, b"INVALID\r\n");
    }
}

#[tokio::test]
async fn a_lease_runs_out_unless_pongs_renew_it() {
    let server = start(&[("ESUB_HFAST_LEASE", "1s"), ("ESUB_HFAST_PING", "100ms")]).await;
    server.store("a").await;
    let mut silent = server.worker("test\nREADY").await;
    silent.job(1).await;
    assert_eq!(silent.rest().await, b"", "a later worker gets no PING");

    server.native.until_queue("test", "/ready", 1).await;
    let mut finished = server.worker("test\nREADY").await;
    finished.job(1).await;
    finished.write("OK\n").await;
    server.store("b").await;
    let mut busy = server.worker("test").await;
    busy.job(2).await;
    for _ in 0..13 {
        assert_eq!(busy.line().await, "PING");
        busy.write("PONG\r\n").await;
    }
    busy.write("DONE 2\r\n").await;
    server.native.until_queue("test", "/totals/acked", 2).await;
    drop(busy);
    server.native.until_queue("test", "/waiting", 0).await;
    // It has been idle for longer than a lease.
    server.store("c").await;
    finished.write("READY\n").await;
    finished.job(3).await;
}

#[tokio::test]
async fn a_busy_worker_is_pinged_in_time_however_short_the_lease() {
    let server = start(&[("ESUB_HFAST_LEASE", "1s"), ("ESUB_HFAST_PING", "1h")]).await;
    server.store("a").await;
    let mut busy = server.worker("test").await;
    busy.job(1).await;
    for _ in 0..3 {
        assert_eq!(busy.line().await, "PING");
        busy.write("PONG\r\n").await;
    }
    busy.write("DONE 1\r\n").await;
    server.native.until_queue("test", "/totals/acked", 1).await;
}

#[tokio::test]
async fn workers_are_capped_and_their_jobs_outlive_the_process() {
    let server = start(&[("ESUB_HFAST_WORKER_MAX", "1")]).await;
    server.store("a").await;
    let mut worker = server.worker("test").await;
    worker.job(1).await;
    let mut refused = server.native.dialect("hfast-workers").raw().await;
    assert_eq!(refused.rest().await, b"BUSY too many workers (ESUB_HFAST_WORKER_MAX)\r\n");
    let mut server = server.crash_and_restart().await;
    let mut worker = server.worker("test").await;
    worker.job(1).await;
    server.native.signal(Signal::TERM);
    assert_eq!(worker.rest().await, b"");
    drop(worker);
    assert!(server.native.exit().await.success());
}

#[tokio::test]
async fn a_job_that_a_worker_drops_half_way_has_had_an_attempt() {
    let server = start(&[]).await;
    server.native.post("/queues/test/jobs", vec![0; 32 << 20]).await;
    let mut worker = server.worker("test").await;
    assert!(worker.line().await.starts_with("JOB 1 "));
    drop(worker);
    server.native.until_queue("test", "/totals/failed", 1).await;
}
