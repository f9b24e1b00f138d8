//! `GET /call`: a websocket with many calls in flight, answered in any order.

use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::response::Response;
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::{AbortHandle, Abortable, BoxFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::StatusCode;
use tokio::task::unconstrained;
use tokio::time::{Sleep, sleep_until};

use super::making::{Order, late, location, may_yet_come};
use crate::api::granted::Granted;
use crate::api::input::Input;
use crate::api::jobs::frames::{self, Frames, typed};
use crate::api::jobs::messages::{self, FromCaller};
use crate::api::jobs::views::{BodyView, write_body};
use crate::app::App;
use crate::base::budget::{Charge, Exhausted, SMALL};
use crate::base::liveness::Patience;
use crate::metrics::{Event, Labels, Tally};
use crate::store::{CallTicket, Content};
use crate::web::json::{self, Fields, Object};
use crate::web::websocket::{Conversation, End, Handshake, Link, Said};
use crate::web::{Problem, body};

const MAX_IN_FLIGHT: usize = 10_000;
/// With this many bytes of replies unread, the caller is not read from.
const MAX_UNREAD: usize = 1 << 20;
/// The message for a reply of this size is small, whatever it has to escape.
const TINY: usize = SMALL / 8;
/// The least time between two searches for live calls that are past their deadlines.
const SEARCH_PAUSE: Duration = Duration::from_millis(10);

/// Make many calls over one websocket
#[utoipa::path(get, path = "/call", operation_id = "call_socket", tag = "queues",
    params(("batch" = Option<bool>, Query, description = "The server's frames may hold arrays of messages")),
    responses((status = 101, description = "JSON messages: `call` and `leave` from the caller, and a `reply` for each call from the server")),
)]
pub async fn open(app: &Arc<App>, input: Input) -> Result<Response, Problem> {
    let caller = Caller {
        app: Arc::clone(app),
        granted: Granted::of(&input.head.extensions),
        frames: Frames::new(input.query().switch("batch")? == Some(true)),
        open: HashMap::default(),
        calls: FuturesUnordered::new(),
        alarm: None,
        searched: Instant::now(),
        unread: app.budget.charge(),
    };
    let patience = Patience { stall: Some(app.config.replies.slow_timeout), ..Patience::default() };
    let handshake = Handshake::of(input.head.version, &input.head.headers)?;
    Ok(handshake.accept(frames::limits(app), patience, Some(app.stop.clone()), caller))
}

/// As the caller wrote it, in JSON.
type Ref = Arc<str>;
type Ended = (Ref, Result<Content, Problem>);

struct Caller {
    app: Arc<App>,
    granted: Granted,
    frames: Frames,
    open: HashMap<Ref, Open>,
    calls: FuturesUnordered<Abortable<BoxFuture<'static, Ended>>>,
    /// Rings by the first deadline of a live call. A timer for each was a thirtieth of its cost.
    alarm: Option<Pin<Box<Sleep>>>,
    searched: Instant,
    /// Covers the small replies that wait for a caller who has fallen behind.
    unread: Charge,
}

struct Open {
    abort: AbortHandle,
    began: Instant,
    /// For a live call.
    deadline: Option<Instant>,
    durable: Option<Box<Durable>>,
}

struct Durable {
    ticket: CallTicket,
    /// As it was given, for the `location`.
    token: String,
}

/// What every reply begins with. `reference` is JSON.
fn write_head(reference: &str, status: StatusCode, call_id: Option<&str>, to: &mut Object<'_>) {
    to.raw("ref", reference);
    to.raw("status", status.as_str());
    to.text("call_id", call_id);
}

fn write_problem(
    reference: &str,
    problem: &Problem,
    durable: Option<&Durable>,
    to: &mut Object<'_>,
) {
    let location = |Durable { ticket, token }: &Durable| {
        location(ticket, Some(token.as_bytes()).filter(|token| !token.is_empty()))
    };
    let is_open = problem.status.is_server_error() && may_yet_come(problem);
    write_head(reference, problem.status, durable.map(|it| it.ticket.id.as_str()), to);
    to.text("code", problem.code);
    to.text("detail", &*problem.detail);
    to.text("location", durable.filter(|_| is_open).map(location).as_deref());
}

impl Caller {
    fn begin(
        &mut self,
        reference: &str,
        fields: &Fields<'_>,
        link: &mut Link,
    ) -> Result<(), Problem> {
        if self.open.contains_key(reference) {
            const IN_USE: &str = "A call with this ref is in flight";
            return Err(Problem::new(StatusCode::CONFLICT, "ref_in_use", IN_USE));
        } else if self.calls.len() >= 2 * MAX_IN_FLIGHT || self.open.len() >= MAX_IN_FLIGHT {
            let detail = format!("This socket has {MAX_IN_FLIGHT} calls in flight");
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many_calls", detail));
        }
        let (app, limits) = (&self.app, &self.app.config.limits);
        let (mut job, asked, token) = messages::call(limits.max_key, fields)?;
        if job.content.body.len() > limits.max_body {
            return Err(body::too_large(limits.max_body));
        } else if job.content.body.len() > SMALL {
            job.content.body = app.budget.hold(job.content.body)?;
        }
        let order = Order::new(app, &self.granted, job, asked, token.as_bytes(), link.now.into())?;
        let durable = order.ticket.clone().map(|ticket| Box::new(Durable { ticket, token }));
        let (reference, (abort, registration)) = (Ref::from(reference), AbortHandle::new_pair());
        let deadline = durable.is_none().then(|| order.deadline.into_std());
        let open = Open { abort, began: link.now, deadline, durable };
        self.open.insert(Arc::clone(&reference), open);
        if let Some(deadline) = deadline {
            let calling = order.begin_live(app).map(|result| (reference, result));
            self.calls.push(Abortable::new(unconstrained(calling).boxed(), registration));
            self.ring_by(deadline);
            return Ok(());
        }
        let app = Arc::clone(app);
        // At shutdown it is the socket that ends its calls.
        let calling = async move { (reference, order.carry_out(&app, pending(), &mut None).await) };
        let mut calling = unconstrained(calling).boxed();
        // A durable call goes on even if its caller leaves with the next message.
        match calling.as_mut().now_or_never() {
            Some((reference, result)) => self.conclude(&reference, result, link),
            None => self.calls.push(Abortable::new(calling, registration)),
        }
        Ok(())
    }

    fn ring_by(&mut self, time: Instant) {
        let time = time.max(self.searched + SEARCH_PAUSE);
        if self.alarm.as_ref().is_none_or(|alarm| time < alarm.deadline().into_std()) {
            self.alarm = Some(Box::pin(sleep_until(time.into())));
        }
    }

    fn end_late_calls(&mut self, link: &mut Link) {
        let (now, mut overdue) = (Instant::now(), Vec::new());
        for (reference, open) in &self.open {
            if open.deadline.is_some_and(|deadline| deadline <= now) {
                open.abort.abort();
                overdue.push(Arc::clone(reference));
            }
        }
        overdue.iter().for_each(|reference| self.conclude(reference, Err(late()), link));
        (self.alarm, self.searched) = (None, now);
        if let Some(next) = self.open.values().filter_map(|open| open.deadline).min() {
            self.ring_by(next);
        }
    }

    fn conclude(&mut self, reference: &str, result: Result<Content, Problem>, link: &mut Link) {
        let Some(Open { began, durable, .. }) = self.open.remove(reference) else { return };
        let sent = result.and_then(|content| {
            let call_id = durable.as_ref().map(|durable| durable.ticket.id.as_str());
            let reply = |to: &mut Object<'_>| {
                write_head(reference, StatusCode::OK, call_id, to);
                to.text("content_type", content.content_type.as_deref());
                write_body(&BodyView::whole(&content.body), to);
            };
            if content.body.len() <= TINY && link.is_keeping_up() {
                self.frames.write("reply", link, reply);
                return Ok(());
            }
            let message = Object::encode(typed("reply", reply));
            drop(content);
            self.send(message, link)
        });
        self.record(sent.is_ok(), link.now.saturating_duration_since(began));
        let Err(mut problem) = sent else { return };
        let durable = durable.as_deref();
        // A worker's reason is paid for as its reply would be.
        if !may_yet_come(&problem) {
            let failure = typed("reply", |to| write_problem(reference, &problem, durable, to));
            let Err(busy) = self.send(Object::encode(failure), link) else { return };
            problem = busy;
        }
        self.frames.write("reply", link, |to| write_problem(reference, &problem, durable, to));
    }

    /// A caller that does not read gets no more than a quarter of the budget.
    fn send(&mut self, mut message: Bytes, link: &mut Link) -> Result<(), Problem> {
        if link.socket.backlog() > MAX_UNREAD.max(self.app.config.limits.max_buffered / 4) {
            return Err(Exhausted.into());
        } else if message.len() > SMALL {
            message = self.app.budget.hold(message)?;
        } else if !link.is_keeping_up() {
            self.unread.grow(message.len())?;
        }
        self.frames.send(message, link);
        Ok(())
    }

    fn record(&self, success: bool, took: Duration) {
        let (event, route, method) = (Event::Request, "call", "message");
        let labels = Labels { event, route, method, success, auth: false, confirmed: false };
        self.app.metrics.record(labels, None, Tally::of(took));
    }
}

impl Conversation for Caller {
    fn can_hear(&self, link: &Link) -> bool {
        link.socket.backlog() < MAX_UNREAD
    }

    fn hear(&mut self, frame: Bytes, link: &mut Link) -> Result<(), End> {
        let heard = json::each_message(&frame, |fields| {
            match messages::from_caller(fields)? {
                FromCaller::Call(reference) => {
                    if let Err(problem) = self.begin(reference, fields, link) {
                        self.record(false, Duration::ZERO);
                        self.frames.write("reply", link, |to| {
                            write_problem(reference, &problem, None, to)
                        });
                    }
                }
                FromCaller::Leave(reference) => {
                    if let Some(open) = self.open.remove(reference) {
                        open.abort.abort();
                        self.record(false, link.now.saturating_duration_since(open.began));
                    }
                }
            }
            Ok(())
        });
        heard.map_err(frames::malformed)
    }

    /// Calls end whether or not the caller reads, so that what they hold is given up.
    fn speak(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Result<Said, End> {
        loop {
            while let Poll::Ready(Some(ended)) = self.calls.poll_next_unpin(cx) {
                if let Ok((reference, result)) = ended {
                    self.conclude(&reference, result, link);
                }
            }
            if self.alarm.as_mut().is_none_or(|alarm| alarm.poll_unpin(cx).is_pending()) {
                break;
            }
            self.end_late_calls(link);
        }
        self.frames.finish(link);
        Ok(Said::All)
    }

    fn wrote(&mut self, link: &Link) {
        self.unread.shrink_to(link.socket.backlog());
    }

    async fn wind_down(&mut self, _: &End, link: &mut Link) {
        self.calls.clear();
        if self.app.stop.is_cancelled() {
            for reference in self.open.keys().cloned().collect::<Vec<_>>() {
                self.conclude(&reference, Err(Problem::shutting_down()), link);
            }
        }
        self.frames.finish(link);
    }
}
