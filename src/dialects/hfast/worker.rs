//! A worker's connection. Documented workers are pushed jobs and say `DONE`; later ones ask with
//! `READY` and say `OK`. Both are served at once.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use bytes::{Buf, Bytes, BytesMut};
use futures_util::future::BoxFuture;
use http::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use super::line::{self, Line};
use super::queue_of;
use crate::api::timer::Timer;
use crate::app::App;
use crate::config::dialects::DialectSettings;
use crate::jobs::Delivery;
use crate::store::{self, Action, Content, Hold, QueueName, Take};
use crate::web::server::{Server, Transport};

/// A write must make progress within the write timeout, so a large one goes in pieces.
const PIECE: usize = 64 * 1024;

pub fn serve_workers(app: &Arc<App>, server: &Arc<Server>, listener: TcpListener) {
    const FULL: &str = "BUSY too many connections (ESUB_MAX_CONNECTIONS)\r\n";
    const CROWDED: &[u8] = b"BUSY too many workers (ESUB_HFAST_WORKER_MAX)\r\n";
    let most = app.config.dialects.hfast_worker_max.get().min(Semaphore::MAX_PERMITS);
    let (app, places) = (Arc::clone(app), Arc::new(Semaphore::new(most)));
    server.accept(listener, FULL.to_owned(), move |stream, seat| {
        let (app, place) = (Arc::clone(&app), Arc::clone(&places).try_acquire_owned());
        async move {
            let mut socket = Transport::plain(stream);
            let timer = Timer::start(&app, "hfast_worker", &Method::CONNECT);
            if let Ok(_place) = place {
                timer.stop(Response::default());
                app.stop.run_until_cancelled(Worker::new(&app, &mut socket).run()).await;
            } else {
                drop((timer, socket.write_all(CROWDED).await));
            }
            socket.close().await;
            drop(seat);
        }
    });
}

/// The connection is to be closed. A job that it holds goes back to the front.
struct Closed;

type Waiting<'a> = BoxFuture<'a, store::Result<Vec<(Delivery, Bytes)>>>;

struct Worker<'a> {
    app: &'a App,
    socket: &'a mut Transport,
    unread: BytesMut,
    /// Empty until `CHAN`.
    queues: Vec<QueueName>,
    /// Kept across lines and pings, so that the worker keeps its place among the takers.
    waiting: Option<Waiting<'a>>,
    held: Option<Delivery>,
    /// For choosing queues, and later for finishing the job that is held.
    deadline: Option<Instant>,
    /// `None` for a later worker, which would not understand.
    next_ping: Option<Instant>,
}

async fn when<T>(future: Option<impl Future<Output = T>>) -> T {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

impl<'a> Worker<'a> {
    fn new(app: &'a App, socket: &'a mut Transport) -> Self {
        let deadline = Some(Instant::now() + app.config.limits.header_timeout);
        let (unread, queues) = (BytesMut::new(), Vec::new());
        Self { app, socket, unread, queues, waiting: None, held: None, deadline, next_ping: None }
    }

    async fn run(mut self) -> Result<(), Closed> {
        self.write(b"HELLO hfast.v1\r\n").await?;
        loop {
            while let Some((line, length)) = line::parse(&self.unread) {
                self.unread.advance(length);
                self.obey(line).await?;
            }
            tokio::select! {
                biased;
                () = when(self.deadline.map(sleep_until)) => return Err(Closed),
                read = self.socket.read_buf(&mut self.unread) => {
                    read.ok().filter(|count| *count > 0).ok_or(Closed)?;
                }
                jobs = when(self.waiting.as_mut()) => {
                    self.waiting = None;
                    self.send(jobs.ok().and_then(|mut jobs| jobs.pop()).ok_or(Closed)?).await?;
                }
                () = when(self.next_ping.map(sleep_until)) => {
                    self.next_ping = Some(Instant::now() + self.ping_period());
                    self.write(b"PING\r\n").await?;
                }
            }
        }
    }

    /// A busy worker is asked again before the time that its last `PONG` won has run out.
    fn ping_period(&self) -> Duration {
        let DialectSettings { hfast_ping, hfast_lease, .. } = self.app.config.dialects;
        if self.held.is_some() { hfast_ping.min(hfast_lease) } else { hfast_ping }
    }

    async fn obey(&mut self, line: Line) -> Result<(), Closed> {
        let settings = &self.app.config.dialects;
        match (line, &self.held) {
            (Line::Chan(names), _) if self.queues.is_empty() => {
                let queues = names.iter().map(|name| queue_of(self.app, name)).collect();
                let Ok(queues) = queues else { return self.invalid().await };
                (self.queues, self.deadline) = (queues, None);
                self.next_ping = Some(Instant::now() + settings.hfast_ping);
                self.write(b"READY\r\n").await?;
                self.want_job();
            }
            (Line::Ready, _) if !self.queues.is_empty() => {
                self.next_ping = None;
                self.want_job();
            }
            (Line::Ok, Some(_)) => {
                self.next_ping = None;
                self.finish().await?;
            }
            (Line::Done(id), Some(job)) if id == job.seq => {
                self.finish().await?;
                self.want_job();
            }
            (Line::Pong, Some(_)) => {
                self.deadline = Some(Instant::now() + 2 * settings.hfast_lease)
            }
            (Line::Pong, None) => {}
            _ => return self.invalid().await,
        }
        Ok(())
    }

    async fn invalid(&mut self) -> Result<(), Closed> {
        self.write(b"INVALID\r\n").await.and(Err(Closed))
    }

    fn want_job(&mut self) {
        if self.held.is_none() && self.waiting.is_none() {
            let take =
                Take { limit_attempts: false, ..Take::new(self.queues.clone(), Hold::Connection) };
            let App { queues, budget, .. } = self.app;
            let waiting = queues.wait_and_pack(take, budget, |job| job.content.body.clone());
            self.waiting = Some(Box::pin(waiting));
        }
    }

    async fn send(&mut self, (mut job, payload): (Delivery, Bytes)) -> Result<(), Closed> {
        job.forget_body();
        self.write(format!("JOB {} {}\r\n", job.seq, payload.len()).as_bytes()).await?;
        // From here it is an attempt, since the payload may be what ends the worker.
        job.sent();
        self.write(&payload).await?;
        let (now, lease) = (Instant::now(), self.app.config.dialects.hfast_lease);
        (self.held, self.deadline) = (Some(job), Some(now + lease));
        // A documented worker sends PONG only when asked, so it must be asked in good time.
        self.next_ping = self.next_ping.map(|next| next.min(now + lease / 2));
        Ok(())
    }

    async fn finish(&mut self) -> Result<(), Closed> {
        self.deadline = None;
        let mut job = self.held.take().ok_or(Closed)?;
        job.settle(Action::Ack(Content::default())).await.map(drop).map_err(|_| Closed)
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), Closed> {
        for piece in bytes.chunks(PIECE) {
            let written =
                timeout(self.app.config.limits.write_timeout, self.socket.write_all(piece));
            written.await.map_err(|_| Closed)?.map_err(|_| Closed)?;
        }
        Ok(())
    }
}
