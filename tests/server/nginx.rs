//! deploy/nginx.conf in a real nginx, changed only in its addresses and paths.

use std::path::Path;
use std::process::Stdio;

use futures_util::StreamExt;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio::process::{Child, Command};
use tokio_rustls::client::TlsStream;

use crate::support::{Answer, Certificate, Client, Http2, Raw, Server, eventually, noise, soon};

/// Its limits are far below nginx's own, so that a test need not wait a minute to show that the
/// example lifts them.
const MAIN: &str = "
    daemon off; master_process off; pid nginx.pid; events {}
    http {
        proxy_read_timeout 100ms; client_max_body_size 1k; access_log off;
        client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
        uwsgi_temp_path temp; scgi_temp_path temp;
        include esubd.conf;
    }";

struct Proxy {
    _nginx: Child,
    front: Client,
    certificate: Certificate,
    server: Server,
}

impl Proxy {
    async fn start(settings: &[(&str, &str)]) -> Self {
        let (server, certificate) = (Server::with(settings).await, Certificate::new());
        // nginx cannot pick a port, but it can share one that is bound and not listened on.
        let reserved = TcpSocket::new_v4().unwrap();
        reserved.set_reuseaddr(true).unwrap();
        reserved.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let (address, folder) = (reserved.local_addr().unwrap(), server.folder.path());
        let mut example = include_str!("../../deploy/nginx.conf").to_owned();
        for (theirs, ours) in [
            ("listen 443", format!("listen {address}")),
            ("127.0.0.1:8090", server.address.to_string()),
            ("/etc/esubd/cert.pem", certificate.cert_path.clone()),
            ("/etc/esubd/key.pem", certificate.key_path.clone()),
            ("/var/log/nginx/", String::new()),
        ] {
            assert!(example.contains(theirs), "the example no longer has {theirs}");
            example = example.replace(theirs, &ours);
        }
        std::fs::write(folder.join("esubd.conf"), example).unwrap();
        std::fs::write(folder.join("nginx.conf"), MAIN).unwrap();
        let program =
            Some("/usr/sbin/nginx").filter(|it| Path::new(it).exists()).unwrap_or("nginx");
        let mut command = Command::new(program);
        command.args(["-c", "nginx.conf", "-e", "error.log", "-p"]).arg(folder);
        let mut nginx = command.stdin(Stdio::null()).kill_on_drop(true).spawn().expect("no nginx");
        eventually("nginx listens", async || {
            assert!(nginx.try_wait().unwrap().is_none(), "nginx has exited");
            TcpStream::connect(address).await.is_ok()
        })
        .await;
        Self { _nginx: nginx, front: Client::new(address), certificate, server }
    }

    async fn connect(&self, alpn: &str) -> TlsStream<TcpStream> {
        self.certificate.connect(&self.front, alpn).await
    }

    async fn begin(&self, line: &str, headers: &str, body: &[u8]) -> Raw<TlsStream<TcpStream>> {
        let mut raw = Raw::new(self.connect("http/1.1").await);
        let (host, length) = (self.front.address, body.len());
        let head =
            format!("{line} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n{headers}\r\n");
        raw.write([head.as_bytes(), body].concat()).await;
        raw
    }

    async fn send(&self, line: &str, headers: &str, body: &[u8]) -> Answer {
        self.begin(line, headers, body).await.answer().await
    }
}

#[tokio::test]
async fn a_long_poll_outlasts_the_read_timeout_and_ends_with_its_client() {
    let proxy = Proxy::start(&[]).await;
    let mut sub = proxy.begin("GET /sub/a%2F..%2F/b?token=s3cret", "", b"").await;
    proxy.server.until_held("/sub/a%2F..%2F/b?token=s3cret").await;
    assert_eq!(proxy.send("GET /sub/other?wait=500ms", "", b"").await.status, 204);
    assert_eq!(proxy.send("POST /rep/a%2F..%2F/b?token=s3cret", "", b"late").await.status, 200);
    assert_eq!(sub.answer().await.said(), (200, "late"));

    let mut leaver = proxy.begin("GET /sub/k", "", b"").await;
    proxy.server.until_held("/sub/k").await;
    leaver.stream.shutdown().await.unwrap();
    proxy.server.until_free("/sub/k").await;
    let log = std::fs::read_to_string(proxy.server.folder.path().join("esubd.log")).unwrap();
    assert!(log.contains("/rep/a%2F") && !log.contains("s3cret"), "{log}");
}

#[tokio::test]
async fn an_idle_websocket_stays_open() {
    let proxy = Proxy::start(&[]).await;
    let url = format!("wss://{}/psub/k", proxy.front.address);
    let opening = tokio_tungstenite::client_async(url, proxy.connect("http/1.1").await);
    let (mut psub, _) = soon(opening).await.unwrap();
    assert_eq!(proxy.send("GET /sub/other?wait=500ms", "", b"").await.status, 204);
    assert_eq!(proxy.send("POST /rep/k", "", b"late").await.status, 200);
    assert_eq!(soon(psub.next()).await.unwrap().unwrap().to_text().unwrap(), "late");
}

#[tokio::test]
async fn large_bodies_and_attributes_pass_and_the_limit_is_esubds() {
    let (proxy, body) = (Proxy::start(&[("ESUB_MAX_BODY", "8MiB")]).await, noise(8 << 20));
    let http2 = Http2::over(proxy.connect("h2").await, proxy.front.address).await;
    let sub = http2.spawn("GET /sub/k", "");
    proxy.server.until_held("/sub/k").await;
    assert_eq!(proxy.send("POST /rep/k", "", &body).await.status, 200);
    assert!(sub.await.unwrap().body == body);

    let mut raw = Raw::new(proxy.connect("http/1.1").await);
    raw.write("POST /rep/k HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000\r\n\r\nstart").await;
    let refusal = raw.answer().await;
    assert!(refusal.status == 413 && refusal.text().contains("ESUB_MAX_BODY"), "{refusal:?}");

    let value = "v".repeat(16_000);
    proxy.send("POST /queues/q/jobs", &format!("Esub-Attr-A: {value}\r\n"), b"").await;
    let taken = proxy.send("POST /queues/q/take", "", b"").await;
    assert_eq!(taken.header("esub-attr-a"), Some(&*value));
}

#[tokio::test]
async fn esubd_knows_the_address_that_clients_use() {
    let proxy = Proxy::start(&[]).await;
    let public = format!("https://{}", proxy.front.address);
    for (origin, status) in
        [(&*public, 204), ("https://127.0.0.1", 403), ("https://a.example", 403)]
    {
        let answer = proxy.send("POST /queues/q/take", &format!("Origin: {origin}\r\n"), b"").await;
        assert_eq!(answer.status, status, "{origin}: {answer:?}");
    }
    let mut call = proxy.begin("POST /call/q", "", b"question").await;
    let taken = proxy.send("POST /queues/q/take?wait=60", "", b"").await;
    let path = taken.header("esub-reply-to").unwrap().strip_prefix(&public).unwrap();
    assert_eq!(proxy.send(&format!("POST {path}"), "", b"answer").await.status, 200);
    assert_eq!(call.answer().await.said(), (200, "answer"));
}

#[tokio::test]
async fn attributes_of_any_name_pass() {
    let proxy = Proxy::start(&[]).await;
    proxy.send("POST /queues/q/jobs", "Esub-Attr-event_type: a\r\nEsub-Attr-b.c: d\r\n", b"").await;
    let taken = proxy.send("POST /queues/q/take", "", b"").await;
    let attributes = ["esub-attr-event_type", "esub-attr-b.c"].map(|name| taken.header(name));
    assert_eq!(attributes, [Some("a"), Some("d")]);
}
