//! The receiver of a push consumer.

use std::time::Duration;

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Actor;
use super::queues::{HOOKS, put};
use crate::history::{Event, Outcome, Received, Settled};

/// Sets the consumer up, and returns what serves it.
pub async fn receiver(mut actor: Actor) -> impl Future<Output = ()> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let consumer = json!({ "url": url, "concurrency": 8, "backoff": "10ms", "max_backoff": "0.2" });
    put(&actor.run.nodes[0], &format!("/queues/{HOOKS}/push"), consumer).await;
    async move {
        let mut connections = JoinSet::new();
        while actor.is_receiving() {
            if let Ok(accepted) = timeout(Duration::from_millis(100), listener.accept()).await {
                let actor = Mutex::new(actor.fork());
                let service = service_fn(move |request| answer(actor.lock().fork(), request));
                let stream = TokioIo::new(accepted.unwrap().0);
                connections.spawn(Builder::new().serve_connection(stream, service));
            }
            while let Some(ended) = connections.try_join_next() {
                drop(ended.expect("the receiver failed"));
            }
        }
    }
}

/// An error closes the connection with no answer.
async fn answer(mut actor: Actor, request: Request<Incoming>) -> Result<Response<String>, String> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.map_err(|error| error.to_string())?.to_bytes();
    let header = |name| head.headers[name].to_str().unwrap();
    let (attempt, lease) = (header("esub-attempts").parse().unwrap(), actor.run.next_id());
    let details = Received { number: Some(attempt), lease, posted: true, ..Received::default() };
    let id = actor.received(header("esub-queue"), &body, details);
    // The receiver never learns what became of its answer.
    let (is_ack, time, outcome) = (!actor.slips(20), actor.now(), Outcome::Unknown);
    actor.record(Event::Settled(Settled { id, attempt, lease, is_ack, from: time, time, outcome }));
    if !is_ack && actor.rng.bool() {
        return Err("hanging up".to_owned());
    }
    Ok(Response::builder().status(if is_ack { 204 } else { 500 }).body(String::new()).unwrap())
}
