//! Getting requests to the right primary. Only what Redis refused to run is sent again.

use std::sync::Arc;
use std::time::Duration;

use ::redis::{FromRedisValue, ServerError};
use futures_util::future::join_all;
use tokio::time::Instant;

use super::connection::{Connection, DEMOTED};
use super::dial::Purpose;
use super::url::Address;
use super::{Error, Link, Request, Result, Value, parse};

/// Before a request is sent again to a slot that is being moved.
const PAUSE: Duration = Duration::from_millis(20);

impl Link {
    pub async fn run<T: FromRedisValue>(&self, request: Request) -> Result<T> {
        let connection = self.connection_for(request.slot)?;
        let reply = connection.send(&request, false).await?;
        parse(self.conclude(&request, connection, reply).await?)
    }

    /// Sends `requests` in one write to each primary concerned, and returns their results in
    /// order. Those for one slot run in order, unless the slot is being moved meanwhile.
    pub async fn run_all(&self, requests: &[Request]) -> Vec<Result<Value>> {
        let mut results = Vec::with_capacity(requests.len());
        let mut batches: Vec<(Arc<Connection>, Vec<usize>, Vec<&Request>)> = Vec::new();
        for (index, request) in requests.iter().enumerate() {
            match self.connection_for(request.slot) {
                Err(error) => results.push((index, Err(error))),
                Ok(to) => match batches.iter_mut().find(|batch| Arc::ptr_eq(&batch.0, &to)) {
                    Some((_, indexes, batch)) => {
                        indexes.push(index);
                        batch.push(request);
                    }
                    None => batches.push((to, vec![index], vec![request])),
                },
            }
        }
        let sent = join_all(batches.iter().map(|(to, _, batch)| self.run_batch(to, batch))).await;
        for ((_, indexes, _), replies) in batches.into_iter().zip(sent) {
            results.extend(indexes.into_iter().zip(replies));
        }
        results.sort_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }

    async fn run_batch(&self, to: &Arc<Connection>, batch: &[&Request]) -> Vec<Result<Value>> {
        let replies = match to.send_all(batch, false).await {
            Ok(replies) => replies,
            Err(error) => return vec![Err(error); batch.len()],
        };
        let deadline = Instant::now() + self.timeout();
        let replicated = self.replicate(to, batch.iter().any(|request| request.durable)).await;
        let mut results = Vec::with_capacity(batch.len());
        for (request, reply) in batch.iter().zip(replies) {
            results.push(match reply {
                Value::ServerError(refusal) => {
                    self.resend(request, to.clone(), refusal, deadline).await
                }
                reply if request.durable => replicated.clone().map(|()| reply),
                reply => Ok(reply),
            });
        }
        results
    }

    async fn conclude(
        &self,
        request: &Request,
        from: Arc<Connection>,
        reply: Value,
    ) -> Result<Value> {
        match reply {
            Value::ServerError(refusal) => {
                // Boxed, so that the rare path does not swell every caller's future.
                Box::pin(self.resend(request, from, refusal, Instant::now() + self.timeout())).await
            }
            reply => self.replicate(&from, request.durable).await.map(|()| reply),
        }
    }

    async fn replicate(&self, connection: &Connection, durable: bool) -> Result<()> {
        match self.shared.dialer.replicas {
            replicas if durable && replicas > 0 => {
                let note = |error: &Error| self.shared.note_setback(error.to_string());
                connection.replicate(replicas).await.inspect_err(note)
            }
            _ => Ok(()),
        }
    }

    async fn resend(
        &self,
        request: &Request,
        mut connection: Arc<Connection>,
        mut refusal: ServerError,
        deadline: Instant,
    ) -> Result<Value> {
        let mut asking = false;
        loop {
            let down = Error::Down(format!("{}: {}", connection.address, describe(&refusal)));
            match refusal.code() {
                "NOSCRIPT" | "MOVED" | "ASK" | "TRYAGAIN" if Instant::now() > deadline => {
                    return Err(down);
                }
                "NOSCRIPT" => connection.forget_scripts(),
                "ASK" => (connection, asking) = (self.named_in(&refusal, &connection).await?, true),
                "MOVED" | "TRYAGAIN" => {
                    if refusal.code() == "MOVED" {
                        self.shared.events.raise_doubt();
                    } else {
                        self.shared.note_setback(format!("slot {} is being moved", request.slot));
                    }
                    // In a batch, an earlier request may have waited for the new routes already.
                    if asking || Arc::ptr_eq(&connection, &self.connection_for(request.slot)?) {
                        tokio::time::sleep(PAUSE).await;
                    }
                    (connection, asking) = (self.connection_for(request.slot)?, false);
                }
                "READONLY" => {
                    connection.close(DEMOTED);
                    return Err(down);
                }
                "CLUSTERDOWN" | "MASTERDOWN" | "LOADING" | "BUSY" | "NOREPLICAS" | "MISCONF" => {
                    self.shared.note_setback(down.reason());
                    return Err(down);
                }
                "OOM" => return Err(Error::OutOfMemory),
                _ => return Err(Error::Failed(describe(&refusal))),
            }
            match connection.send(request, asking).await? {
                Value::ServerError(next) => refusal = next,
                reply => return self.replicate(&connection, request.durable).await.map(|()| reply),
            }
        }
    }

    pub(super) fn connection_for(&self, slot: u16) -> Result<Arc<Connection>> {
        let found =
            self.shared.routes.read().serving(slot).map(|it| it.peer(self.lane).connection());
        found.unwrap_or_else(|| {
            let outage = self.shared.outage.lock().clone();
            Err(Error::Down(outage.unwrap_or_else(|| format!("no primary serves slot {slot}"))))
        })
    }

    /// The connection to the node that an `ASK SLOT HOST:PORT` names.
    async fn named_in(&self, ask: &ServerError, from: &Connection) -> Result<Arc<Connection>> {
        let address = || {
            let (host, port) = ask.details()?.split_once(' ')?.1.rsplit_once(':')?;
            let host = if host.is_empty() { &from.address.host } else { host };
            Some(Address { host: host.to_owned(), port: port.parse().ok()? })
        };
        let address = address().ok_or_else(|| Error::Failed(describe(ask)))?;
        if let Some(primary) = self.shared.routes().at(&address) {
            return primary.peer(self.lane).connection();
        }
        // A new node is not in the routes until it has received its first slot.
        self.shared
            .dialer
            .dial(&address, &Purpose::Primary)
            .await
            .map(Arc::new)
            .map_err(Error::Down)
    }
}

pub fn describe(error: &ServerError) -> String {
    format!("{} {}", error.code(), error.details().unwrap_or_default())
}
