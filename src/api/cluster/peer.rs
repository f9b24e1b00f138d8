//! `GET /peer`: the websocket on which another node asks about our keys.

use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::response::Response;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::HeaderValue;

use crate::api::errors::not_in_a_cluster;
use crate::api::input::Input;
use crate::app::App;
use crate::base::liveness::Patience;
use crate::cluster::{self, Answer, Answering, Ask, NODE_HEADER, VERSION_HEADER};
use crate::jobs::live;
use crate::replies::{Address, Outcome, Reply};
use crate::web::Problem;
use crate::web::websocket::{Conversation, End, Handshake, Link, Said, SocketLimits};

const READ_BUFFER: usize = 64 * 1024;

/// The connection that nodes forward replies on
#[utoipa::path(get, path = "/peer", tag = "cluster", responses(
    (status = 101, description = "For esubd's own use"),
))]
pub async fn peer(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    app.config.cluster.cluster_token.as_ref().ok_or_else(not_in_a_cluster)?;
    let (limits, id) = (&app.config.limits, app.node.id);
    let limits = SocketLimits {
        read_buffer: READ_BUFFER,
        max_message: limits.max_body + 2 * limits.max_key + READ_BUFFER,
        budget: Arc::clone(&app.budget),
    };
    let peer = Peer { app: Arc::clone(app), answers: Vec::new(), pending: FuturesUnordered::new() };
    let handshake = Handshake::of(input.head.version, &input.head.headers)?;
    let mut response = handshake.accept(limits, Patience::default(), Some(app.stop.clone()), peer);
    let headers = response.headers_mut();
    headers.insert(VERSION_HEADER, HeaderValue::from_static(env!("CARGO_PKG_VERSION")));
    if let Ok(id) = id.to_string().try_into() {
        headers.insert(NODE_HEADER, id);
    }
    Ok(response)
}

struct Peer {
    app: Arc<App>,
    /// Gathered for one message.
    answers: Vec<u8>,
    /// Bounded by the budget, since a pool holds the reply of each.
    pending: FuturesUnordered<BoxFuture<'static, (u32, Answer)>>,
}

impl Conversation for Peer {
    fn can_hear(&self, link: &Link) -> bool {
        link.is_keeping_up()
    }

    fn hear(&mut self, frame: Bytes, link: &mut Link) -> Result<(), End> {
        let (cluster::Request { id, ask, key, token, content_type }, body) =
            cluster::Request::decode(&frame).ok_or(End::Lost)?;
        let Ok(body) = self.app.budget.hold_part(&frame, body) else {
            Answer::Busy.encode(id, &mut self.answers);
            return Ok(());
        };
        let content_type = (!content_type.is_empty()).then(|| Bytes::copy_from_slice(content_type));
        let reply = || Reply::new(body.into(), content_type, link.now);
        if matches!(ask, Ask::Deliver { .. }) && live::node_of(key) == Some(self.app.node.id) {
            let sending =
                self.app.dispatcher.send(Address { key, token, psub_only: false }, reply());
            Answer::from(sending.settled().unwrap_or(Outcome::UnknownKey))
                .encode(id, &mut self.answers);
            return Ok(());
        }
        match cluster::answer(&self.app.replies, ask, key, token, reply) {
            Answering::Now(answer) => answer.encode(id, &mut self.answers),
            Answering::Later(delivery) => {
                self.pending.push(delivery.map(move |outcome| (id, outcome.into())).boxed());
            }
        }
        Ok(())
    }

    fn speak(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Result<Said, End> {
        while let Poll::Ready(Some((id, answer))) = self.pending.poll_next_unpin(cx) {
            answer.encode(id, &mut self.answers);
        }
        if !self.answers.is_empty() {
            link.socket.queue_binary(&[take(&mut self.answers).into()]);
        }
        Ok(Said::All)
    }

    async fn wind_down(&mut self, end: &End, link: &mut Link) {
        let owed = |cx: &mut Context<'_>, link: &mut Link| {
            drop(self.speak(cx, link));
            if self.pending.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        };
        link.last_words(end, owed).await;
    }
}
