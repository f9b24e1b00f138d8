//! `GET /peer`: the websocket on which another node asks about our keys.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::response::Response;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::HeaderValue;

use crate::app::App;
use crate::cluster::{self, Answer, Answering, NODE_HEADER, VERSION_HEADER};
use crate::replies::Reply;
use crate::web::Problem;
use crate::web::websocket::{CloseCode, Handshake, Received, Socket, SocketLimits};

const READ_BUFFER: usize = 64 * 1024;
/// We stop reading with this many bytes of answers unwritten.
const MAX_BACKLOG: usize = 64 * 1024;
/// How long the answers that are still owed at shutdown may take.
const LAST_ANSWERS: Duration = Duration::from_secs(3);

/// The connection that nodes forward replies on (cluster token)
#[utoipa::path(get, path = "/peer", tag = "cluster", responses(
    (status = 101, description = "For esubd's own use"),
    (status = "default", description = "The cause", body = Problem, content_type = "application/problem+json"),
))]
pub async fn peer(State(app): State<Arc<App>>, request: Request) -> Result<Response, Problem> {
    app.config.cluster.cluster_token.as_ref().ok_or_else(super::not_in_a_cluster)?;
    let (limits, id) = (&app.config.limits, app.node.id);
    let limits = SocketLimits {
        read_buffer: READ_BUFFER,
        max_message: limits.max_body + 2 * limits.max_key + READ_BUFFER,
        budget: Arc::clone(&app.budget),
    };
    let mut response = Handshake::of(&request)?
        .accept(limits, move |socket| Peer { app, socket, pending: FuturesUnordered::new() }.run());
    let headers = response.headers_mut();
    headers.insert(VERSION_HEADER, HeaderValue::from_static(env!("CARGO_PKG_VERSION")));
    if let Ok(id) = id.to_string().try_into() {
        headers.insert(NODE_HEADER, id);
    }
    Ok(response)
}

struct Peer {
    app: Arc<App>,
    socket: Box<Socket>,
    /// Bounded by the budget, since a pool holds the reply of each.
    pending: FuturesUnordered<BoxFuture<'static, (u32, Answer)>>,
}

impl Peer {
    async fn run(mut self) {
        let stop = self.app.stop.child_token();
        if stop.run_until_cancelled(poll_fn(|cx| self.poll(cx))).await.is_none() {
            let settled = pin!(poll_fn(|cx| match self.poll(cx) {
                Poll::Pending if !self.pending.is_empty() => Poll::Pending,
                _ => Poll::Ready(()),
            }));
            drop(tokio::time::timeout(LAST_ANSWERS, settled).await);
            self.socket.close(CloseCode::Away, "Shutting down", drop).await;
        }
        self.socket.finish().await;
    }

    /// Ready when the connection has ended.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let (mut answers, now) = (Vec::new(), Instant::now());
            let mut drained = false;
            while !drained && self.socket.backlog() + answers.len() < MAX_BACKLOG {
                match self.socket.poll_receive(cx) {
                    Poll::Ready(Received::Message(frame)) => {
                        if self.handle(&frame, now, &mut answers).is_none() {
                            return Poll::Ready(());
                        }
                    }
                    Poll::Ready(Received::Closed | Received::Lost) => return Poll::Ready(()),
                    Poll::Ready(Received::Ping | Received::Pong(_)) => {}
                    Poll::Pending => drained = true,
                }
            }
            while let Poll::Ready(Some((id, answer))) = self.pending.poll_next_unpin(cx) {
                answer.encode(id, &mut answers);
            }
            if !answers.is_empty() {
                self.socket.queue_binary(&[answers.into()]);
            }
            match self.socket.poll_flush(cx) {
                Poll::Ready(Err(_)) => return Poll::Ready(()),
                Poll::Ready(Ok(())) if !drained => {}
                _ => return Poll::Pending,
            }
        }
    }

    /// `None` for a frame that is not a request.
    fn handle(&mut self, frame: &Bytes, now: Instant, answers: &mut Vec<u8>) -> Option<()> {
        let (cluster::Request { id, ask, key, token, content_type }, body) =
            cluster::Request::decode(frame)?;
        let Ok(body) = self.app.budget.hold_part(frame, body) else {
            Answer::Busy.encode(id, answers);
            return Some(());
        };
        let reply = || {
            let content_type =
                (!content_type.is_empty()).then(|| Bytes::copy_from_slice(content_type));
            Reply::new(body.into(), content_type, now)
        };
        match cluster::answer(&self.app.replies, ask, key, token, reply) {
            Answering::Now(answer) => answer.encode(id, answers),
            Answering::Later(delivery) => {
                self.pending.push(delivery.map(move |outcome| (id, outcome.into())).boxed());
            }
        }
        Some(())
    }
}
