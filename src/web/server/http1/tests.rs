//! What parking assumes of hyper. If an upgrade of hyper fails here, read `watch.rs` again.

use axum::response::{IntoResponse, Response};
use clap::{Args, Command, FromArgMatches};
use http::Request;
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::config::Config;
use crate::web::server::{RequestBody, ResponseFuture, Site};

struct Paths;

impl Site for Paths {
    fn respond(&self, request: Request<RequestBody>) -> ResponseFuture {
        match request.uri().path() {
            "/wait" => Box::pin(std::future::pending::<Response>()),
            _ => Box::pin(async { "done".into_response() }),
        }
    }
}

/// Why the connection leaves hyper after this input, and what hyper has not used of it.
async fn pause_after(input: &str) -> (&'static str, String) {
    let matches = Config::augment_args(Command::new("esubd")).get_matches_from(["esubd"]);
    let server = Server::new(&Config::from_arg_matches(&matches).unwrap(), Default::default());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    client.write_all(input.as_bytes()).await.unwrap();
    let (stream, _) = listener.accept().await.unwrap();
    stream.readable().await.unwrap();
    let endpoint = Arc::new(Endpoint::new(Arc::new(Paths), None));
    let serving = in_hyper(Transport::plain(stream), None, &server, &endpoint);
    let (transport, pause) = timeout(Duration::from_secs(60), serving).await.unwrap();
    let pause = match pause {
        Pause::Idle { served: true } => "served",
        Pause::Idle { served: false } => "idle",
        Pause::Waiting(_) => "waiting",
        Pause::Malformed(_) => "malformed",
        _ => "other",
    };
    (pause, String::from_utf8_lossy(transport.unread()).into_owned())
}

#[tokio::test]
async fn hyper_goes_through_the_phases_that_we_infer() {
    for (input, pause, unread) in [
        ("GET / HTTP/1.1\r\n\r\n", "served", ""),
        ("GET / HT", "idle", "GET / HT"),
        ("GET /wait HTTP/1.1\r\n\r\n", "waiting", ""),
        ("GET / HTTP/1.1\r\n\r\nGET /wait HTTP/1.1\r\n\r\nGET /next", "waiting", "GET /next"),
    ] {
        assert_eq!(pause_after(input).await, (pause, unread.to_owned()), "{input:?}");
    }
    assert_eq!(pause_after("GET / HTTP/1.1\r\n\r\n\0\r\n\r\n").await.0, "malformed");
}
