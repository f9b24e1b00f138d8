//! Where jobs come from: a websocket, or long polls while none is to be had, as behind a proxy that
//! refuses the upgrade or with an older server. Both give timed leases, which outlast either.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_tungstenite::tungstenite::Message;

use super::Work;
use super::hand::{Hand, Held};
use super::job::{Job, Sent};
use crate::cli::client::{Error, Problem, Request, Socket, segment};
use crate::cli::session::{Outage, STEADY, Session, time_until};

/// How long we poll before we try for a socket again. It grows from one to the other.
const FIRST_POLL: Duration = Duration::from_secs(1);
const LONGEST_POLL: Duration = Duration::from_secs(25);
/// A silent socket is given up after half a lease, within these bounds.
const LEAST_PATIENCE: Duration = Duration::from_secs(10);
const MOST_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum FromServer {
    Job(Box<Sent>),
    Settled {
        lease: String,
        ok: bool,
        #[serde(flatten)]
        problem: Option<Problem>,
    },
    Cancel {
        lease: String,
    },
    Held,
    #[serde(other)]
    Unknown,
}

pub struct Supply<'a> {
    options: &'a Work,
    session: &'a Session,
    hand: &'a Hand,
    arrivals: mpsc::UnboundedSender<Held<'a>>,
    name: String,
    patience: Cell<Duration>,
    server_cancels: Cell<bool>,
}

impl<'a> Supply<'a> {
    pub fn new(
        options: &'a Work,
        session: &'a Session,
        hand: &'a Hand,
        arrivals: mpsc::UnboundedSender<Held<'a>>,
    ) -> Self {
        let name = options.name.clone().unwrap_or_else(|| {
            format!("{}-{}", gethostname::gethostname().to_string_lossy(), std::process::id())
        });
        let patience = Cell::new((options.lease / 2).clamp(LEAST_PATIENCE, MOST_PATIENCE));
        Self { options, session, hand, arrivals, name, patience, server_cancels: Cell::new(true) }
    }

    /// False for a server that is too old to cancel a job.
    pub fn server_cancels(&self) -> bool {
        self.server_cancels.get()
    }

    /// Ends only with a refusal that a repeat would not change.
    pub async fn run(&self) -> Error {
        let (mut outage, mut poll) = (Outage::new(self.session), FIRST_POLL);
        loop {
            let opened = self.session.client.open_socket(self.consume()).await;
            let is_old = opened.as_ref().is_err_and(|it| it.code() == Some("unknown_parameter"));
            self.server_cancels.set(!is_old);
            let broken = match opened {
                Ok(socket) => {
                    let mut listening = pin!(self.listen(socket));
                    let broken = match timeout(STEADY, &mut listening).await {
                        Ok(_) => None,
                        Err(_) => {
                            (outage, poll) = (Outage::new(self.session), FIRST_POLL);
                            Some(format!("lost the connection: {}", listening.await))
                        }
                    };
                    self.hand.disconnected();
                    broken
                }
                Err(error @ Error::Unreachable(_)) => Some(error.to_string()),
                Err(_) => None,
            };
            // Whatever else keeps a socket from us, a take either works or says why.
            let cause = match broken {
                Some(cause) => cause,
                None => match self.poll(Instant::now() + poll, &mut outage).await {
                    Ok(()) => {
                        poll = (poll * 2).min(LONGEST_POLL);
                        continue;
                    }
                    Err(error) if error.is_transient() => error.to_string(),
                    Err(error) => return error,
                },
            };
            sleep(outage.pause_after(&cause)).await;
        }
    }

    fn terms(&self, request: Request) -> Request {
        request
            .duration("lease", Some(self.options.lease))
            .param("label", self.options.label.as_ref())
            .param("worker", Some(&self.name))
    }

    fn consume(&self) -> Request {
        let Work { queue, concurrency, count, .. } = self.options;
        let request = self.terms(Request::get(format!("/queues/{}/consume", segment(queue))));
        let prefetch = count.map_or(*concurrency, |count| count.min(*concurrency));
        request
            .param("prefetch", Some(prefetch))
            .flag("batch", true)
            .flag("cancel", true)
            .flag("hold", true)
    }

    fn accept(&self, job: Job) {
        // The receiver outlives us.
        drop(self.arrivals.send(self.hand.accept(job)));
    }

    async fn poll(&self, until: Instant, outage: &mut Outage<'a>) -> Result<(), Error> {
        let path = format!("/queues/{}/take", segment(&self.options.queue));
        let take = self.terms(Request::post(path, "")).repeatable(true);
        while Instant::now() < until && timeout_at(until, self.hand.has_room()).await.is_ok() {
            let take = take.clone().wait(Some(time_until(until)));
            let taken = tokio::select! {
                biased;
                taken = self.session.client.send(&take) => taken?,
                () = self.hand.wants_no_more() => continue,
            };
            *outage = Outage::new(self.session);
            if let Some(job) = Job::taken(taken)? {
                self.accept(job);
            }
        }
        Ok(())
    }

    /// Returns why the socket ended.
    async fn listen(&self, socket: Socket) -> String {
        let ((mut sink, mut stream), mut outbox) = (socket.split(), self.hand.connected());
        let patience = self.patience.get();
        let writing = async {
            loop {
                let message = match timeout(patience / 3, outbox.recv()).await {
                    Ok(Some(message)) => Message::text(message.to_string()),
                    _ => Message::Ping(Bytes::new()),
                };
                sink.send(message).await.map_err(|error| error.to_string())?;
            }
        };
        let reading = async {
            loop {
                let received = timeout(patience, stream.next()).await.map_err(|_| {
                    // It may have been a large job on a slow link.
                    self.patience.set(patience.saturating_mul(2));
                    "the server is silent"
                })?;
                match received.transpose().map_err(|error| error.to_string())? {
                    Some(Message::Text(frame)) => self.read(&frame).map_err(|it| it.to_string())?,
                    Some(Message::Close(Some(frame))) => return Err(frame.reason.to_string()),
                    Some(Message::Close(None)) | None => return Err("the server hung up".into()),
                    Some(_) => {}
                }
            }
        };
        let Err(cause): Result<Infallible, String> = tokio::select! {
            ended = reading => ended,
            ended = writing => ended,
        };
        cause
    }

    fn read(&self, frame: &str) -> Result<(), Error> {
        let messages = match frame.starts_with('[') {
            true => serde_json::from_str(frame),
            false => serde_json::from_str(frame).map(|message| vec![message]),
        };
        for message in messages.map_err(|error| Error::Unexpected(error.to_string()))? {
            match message {
                FromServer::Job(sent) => self.accept(Job::sent(*sent)?),
                FromServer::Settled { lease, ok, problem } => {
                    let refusal = || Error::on_socket(problem.unwrap_or_default());
                    self.hand.answered(&lease, ok.then_some(()).ok_or_else(refusal));
                }
                FromServer::Cancel { lease } => self.hand.revoke(&lease),
                FromServer::Held => self.hand.hold_answered(),
                FromServer::Unknown => {}
            }
        }
        Ok(())
    }
}
