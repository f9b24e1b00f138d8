use std::convert::Infallible;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{NOT_TEXT, Served};
use crate::support::{Certificate, Http2, Raw, soon};

type Commands = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

struct MiniQueue {
    server: Served,
    certificate: Certificate,
    plain: Http2,
    streams: SendRequest<Commands>,
}

/// Dropping it resets its stream.
struct Consumer {
    commands: Option<mpsc::UnboundedSender<String>>,
    response: JoinHandle<Incoming>,
    body: Option<Incoming>,
    unread: String,
}

impl MiniQueue {
    async fn start(settings: &[(&str, &str)]) -> Self {
        let certificate = Certificate::new();
        let own = [
            ("ESUB_MINIQUEUE_CERT", &*certificate.cert_path),
            ("ESUB_MINIQUEUE_KEY", &*certificate.key_path),
        ];
        Self::connect(Served::start("miniqueue", &[&own, settings].concat()).await, certificate)
            .await
    }

    async fn connect(server: Served, certificate: Certificate) -> Self {
        let plain = Http2::over(certificate.connect(&server, "h2").await, server.address).await;
        let io = TokioIo::new(certificate.connect(&server, "h2").await);
        let (streams, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);
        Self { server, certificate, plain, streams }
    }

    async fn publish(&self, messages: &[&str]) {
        for message in messages {
            assert_eq!(
                self.plain.spawn("POST /publish/t", message).await.unwrap().said(),
                (201, "")
            );
        }
    }

    fn subscribe(&self) -> Consumer {
        let (commands, mut typed) = mpsc::unbounded_channel::<String>();
        let frames = stream::poll_fn(move |cx| {
            typed.poll_recv(cx).map(|text| Some(Ok(Frame::data(text?.into()))))
        });
        let request = http::Request::post(format!("https://{}/subscribe/t", self.server.address));
        let response = self
            .streams
            .clone()
            .send_request(request.body(StreamBody::new(Box::pin(frames) as _)).unwrap());
        let response = tokio::spawn(async {
            let response = response.await.unwrap();
            assert_eq!(response.status(), 200);
            response.into_body()
        });
        Consumer { commands: Some(commands), response, body: None, unread: String::new() }
    }

    /// A consumer that holds `message`.
    async fn holding(&self, message: &str) -> Consumer {
        let mut consumer = self.subscribe();
        assert_eq!(consumer.ask("INIT").await, msg(message));
        consumer
    }

    async fn until(&self, figure: &str, value: u64) {
        self.server.native.until_queue("t", figure, value).await;
    }

    fn curl(&self, path: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["--disable", "--silent", "--noproxy", "*", "--max-time", "60", "--cacert"]);
        curl.arg(&self.certificate.cert_path).arg(format!("https://{}{path}", self.server.address));
        curl.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
        curl
    }
}

impl Consumer {
    fn write(&self, text: &str) {
        self.commands.as_ref().unwrap().send(text.to_owned()).unwrap();
    }

    async fn ask(&mut self, command: &str) -> String {
        self.write(&format!("\"{command}\"\n"));
        self.line().await.unwrap()
    }

    /// `None` at the end of the stream.
    async fn line(&mut self) -> Option<String> {
        if self.body.is_none() {
            self.body = Some(soon(&mut self.response).await.unwrap());
        }
        while !self.unread.contains('\n') {
            let frame = soon(self.body.as_mut().unwrap().frame()).await?.unwrap();
            self.unread += str::from_utf8(frame.data_ref().unwrap()).unwrap();
        }
        let rest = self.unread.split_off(self.unread.find('\n').unwrap() + 1);
        Some(std::mem::replace(&mut self.unread, rest))
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.response.abort();
    }
}

fn msg(text: &str) -> String {
    format!("{{\"msg\":\"{text}\"}}\n")
}

fn error(text: &str) -> String {
    format!("{{\"error\":\"{text}\"}}\n")
}

#[tokio::test]
pub async fn curl_publishes_and_consumes_in_both_directions_at_once() {
    let queue = MiniQueue::start(&[]).await;
    for (version, message, said) in [("--http2", "a=1", "201 2"), ("--http1.1", "{", "201 1.1")] {
        let mut curl = queue.curl("/publish/t");
        let output =
            curl.args([version, "-d", message, "-w", "%{http_code} %{http_version}"]).output();
        assert_eq!(String::from_utf8(soon(output).await.unwrap().stdout).unwrap(), said);
    }
    // With `-T .` curl sends its input as it comes, and prints the response meanwhile.
    let mut curl = queue
        .curl("/subscribe/t")
        .args(["--http2", "-N", "-X", "POST", "-T", "."])
        .spawn()
        .unwrap();
    let (mut input, mut output) =
        (curl.stdin.take().unwrap(), BufReader::new(curl.stdout.take().unwrap()).lines());
    for (command, message) in [("\"INIT\"\n", "a=1"), ("\"ACK\"\n", "{")] {
        input.write_all(command.as_bytes()).await.unwrap();
        // Older releases look at the response only when there is input, and white space is harmless.
        let line = soon(async {
            loop {
                match timeout(Duration::from_millis(20), output.next_line()).await {
                    Ok(line) => break line.unwrap().unwrap(),
                    Err(_) => input.write_all(b"\n").await.unwrap(),
                }
            }
        });
        assert_eq!(line.await + "\n", msg(message));
    }
    curl.kill().await.unwrap();
    queue.holding("{").await;
}

#[tokio::test]
async fn routes() {
    let queue = MiniQueue::start(&[("ESUB_MAX_BODY", "100")]).await;
    queue.server.fill("full").await;
    let no_page = "404 page not found\n".to_owned();
    for (line, body, status, text) in [
        ("GET /publish/t", "", 405, String::new()),
        ("PUT /subscribe/t", "", 405, String::new()),
        ("GET /t", "", 405, String::new()),
        ("POST /publish/t/", "", 404, no_page.clone()),
        ("POST /publish/", "", 404, no_page.clone()),
        ("POST /other/t", "", 404, no_page),
        ("DELETE /unknown", "", 200, String::new()),
        ("POST /subscribe/t", "", 200, String::new()),
        ("POST /publish/a,b", "", 400, error("invalid topic value")),
        ("POST /publish/full", "", 500, error("error publishing to broker")),
        ("POST /publish/t", &"x".repeat(101), 413, error("error reading the request body")),
    ] {
        assert_eq!(queue.plain.spawn(line, body).await.unwrap().said(), (status, &*text), "{line}");
    }
    let mut raw = Raw::new(queue.certificate.connect(&queue.server, "http/1.1").await);
    raw.write("POST /publish/t HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n").await;
    assert_eq!(raw.answer().await.said(), (500, &*error("error reading the request body")));
}

#[tokio::test]
pub async fn ack_nack_back_and_dack() {
    let queue = MiniQueue::start(&[]).await;
    queue.publish(&["a", "b", "", "d"]).await;
    let mut consumer = queue.holding("a").await;
    // More often than the queue's max_attempts.
    for _ in 0..12 {
        assert_eq!(consumer.ask("NACK").await, msg("a"));
    }
    assert_eq!(consumer.ask("BACK").await, msg("b"));
    assert_eq!(consumer.ask("DACK 0").await, "{\"msg\":\"b\",\"dackCount\":1}\n");
    assert_eq!(consumer.ask("DACK -3").await, "{\"msg\":\"b\",\"dackCount\":2}\n");
    assert_eq!(consumer.ask("NACK").await, "{\"msg\":\"b\",\"dackCount\":2}\n");
    assert_eq!(consumer.ask("DACK 2").await, "{}\n");
    queue.until("/delayed", 0).await;
    assert_eq!(consumer.ask("ACK").await, "{\"msg\":\"b\",\"dackCount\":3}\n");
    consumer.write("\t\"A");
    consumer.write("CK\"\"DACK 3600\"");
    assert_eq!(
        [consumer.line().await.unwrap(), consumer.line().await.unwrap()],
        [msg("d"), msg("a")]
    );
    consumer.write("\"ACK\"");
    queue.until("/waiting", 1).await;
    queue.publish(&["late"]).await;
    assert_eq!(consumer.line().await, Some(msg("late")));
}

#[tokio::test]
async fn errors_that_leave_the_stream_open_and_those_that_end_it() {
    let queue = MiniQueue::start(&[]).await;
    queue.publish(&["a"]).await;
    let mut consumer = queue.holding("a").await;
    assert_eq!(consumer.ask("ack").await, error("unrecognised command received"));
    assert_eq!(consumer.ask("INIT").await, error("error getting next value for consumer"));
    for (command, text) in [
        ("NACK", "error NACKing message"),
        ("BACK", "error BACKing message"),
        ("DACK 1", "error BACKing message"),
    ] {
        let mut empty_handed = queue.subscribe();
        assert_eq!(empty_handed.ask(command).await, error(text));
        assert_eq!(empty_handed.line().await, None);
    }
    let stranger = queue.subscribe();
    stranger.write("\"ACK\"");
    queue.until("/waiting", 1).await;
    drop(stranger);
    queue.until("/waiting", 0).await;
    assert_eq!(consumer.ask("NACK").await, msg("a"));
    drop(consumer);

    for (input, text) in [
        ("ACK", "error decoding command"),
        ("{}", "error decoding command"),
        ("5", "error decoding command"),
        ("\"DACK\"", "too few arguments provided to DACK"),
        ("\"DACK soon\"", "invalid DACK duration argument at position [1]"),
    ] {
        let mut consumer = queue.holding("a").await;
        consumer.write(input);
        assert_eq!([consumer.line().await, consumer.line().await], [Some(error(text)), None]);
    }
    queue.holding("a").await;
}

#[tokio::test]
async fn an_ack_that_cannot_be_stored_ends_the_stream() {
    let queue = MiniQueue::start(&[("ESUB_REPLAY_MAX_BYTES", "1")]).await;
    let _call = queue.server.native.spawn("POST /call/t", "a");
    let mut consumer = queue.holding("a").await;
    assert_eq!([consumer.ask("ACK").await], [error("error ACKing message")]);
    assert_eq!(consumer.line().await, None);
    queue.holding("a").await;
}

#[tokio::test]
pub async fn a_message_is_held_until_its_stream_ends_and_then_goes_to_the_front() {
    let queue = MiniQueue::start(&[("ESUB_BODY_TIMEOUT", "100ms")]).await;
    queue.server.native.put_json("/queues/t", serde_json::json!({"lease": "1ms"})).await;
    queue.publish(&["a", "b"]).await;
    let (first, mut second) = (queue.holding("a").await, queue.holding("b").await);
    let mut third = queue.subscribe();
    third.write("\"INIT\"");
    queue.until("/waiting", 1).await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert!(!third.response.is_finished(), "headers come with the first message");
    drop(first);
    assert_eq!(third.line().await, Some(msg("a")));

    queue.publish(&["c"]).await;
    second.commands = None;
    assert_eq!(second.line().await, None);
    queue.until("/ready", 2).await;
    assert_eq!(third.ask("ACK").await, msg("b"));
}

#[tokio::test]
pub async fn an_ack_sent_ahead_counts_even_if_the_stream_is_cancelled() {
    let queue = MiniQueue::start(&[]).await;
    queue.publish(&["a", "b", "c"]).await;
    for (message, left) in [("a", 2), ("b", 1), ("c", 0)] {
        let mut echo = queue.subscribe();
        echo.write("\"INIT\"\n\"ACK\"\n");
        echo.commands = None;
        assert_eq!(echo.line().await, Some(msg(message)));
        drop(echo);
        queue.until("/totals/acked", 3 - left).await;
        queue.until("/ready", left).await;
    }
    queue.until("/waiting", 0).await;
}

#[tokio::test]
async fn a_consumer_on_http1_is_withdrawn_when_it_hangs_up() {
    let queue = MiniQueue::start(&[]).await;
    let mut raw = Raw::new(queue.certificate.connect(&queue.server, "http/1.1").await);
    raw.write("POST /subscribe/t HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n6\r\n\"INIT\"\r\n")
        .await;
    queue.until("/waiting", 1).await;
    drop(raw);
    queue.until("/waiting", 0).await;
}

#[tokio::test]
pub async fn delete_drops_ready_delayed_and_held_messages_of_that_topic_only() {
    let queue = MiniQueue::start(&[]).await;
    queue.publish(&["delayed", "a", "b", "ready"]).await;
    queue.plain.spawn("POST /publish/t2", "kept").await.unwrap();
    let mut acking = queue.holding("delayed").await;
    assert_eq!(acking.ask("DACK 3600").await, msg("a"));
    let mut nacking = queue.holding("b").await;
    assert_eq!(queue.plain.spawn("DELETE /t", "").await.unwrap().said(), (200, ""));
    assert_eq!(nacking.ask("NACK").await, error("error NACKing message"));
    queue.publish(&["new"]).await;
    assert_eq!(acking.ask("ACK").await, msg("new"));
    assert_eq!(queue.server.native.get("/queues/t").await.json()["delayed"], 0);
    assert_eq!(queue.server.native.post("/queues/t2/take", "").await.text(), "kept");
}

#[tokio::test]
async fn bytes_are_carried_in_base64_or_else_moved_aside() {
    let base64 = MiniQueue::start(&[("ESUB_MINIQUEUE_BASE64", "on")]).await;
    let text = MiniQueue::start(&[]).await;
    for queue in [&base64, &text] {
        queue.plain.spawn("POST /publish/t", NOT_TEXT).await.unwrap();
        queue.publish(&["a"]).await;
    }
    assert_eq!(base64.holding("//4A").await.ask("ACK").await, msg("YQ=="));
    text.holding("a").await;
    assert_eq!(text.server.native.post("/queues/t.binary/take", "").await.body, NOT_TEXT);
}

#[tokio::test]
async fn held_messages_outlive_the_process() {
    let queue = MiniQueue::start(&[]).await;
    queue.publish(&["a", "b"]).await;
    let mut consumer = queue.holding("a").await;
    consumer.ask("DACK 0").await;
    let mut queue =
        MiniQueue::connect(queue.server.crash_and_restart().await, queue.certificate).await;
    let mut consumer = queue.subscribe();
    assert_eq!(consumer.ask("INIT").await, "{\"msg\":\"a\",\"dackCount\":1}\n");
    queue.server.native.signal(Signal::TERM);
    assert_eq!(consumer.line().await, None);
    assert!(queue.server.native.exit().await.success());
}
