//! A connection that pushes, takes and acknowledges jobs on one queue.

use anyhow::{Result, bail, ensure};

use crate::kind::{Endpoint, Kind};
use crate::payload;
use crate::wire::beanstalk::{self, Answer};
use crate::wire::socket::Socket;
use crate::wire::{http1, put, resp};

pub struct JobClient {
    kind: Kind,
    socket: Socket,
}

/// A job that has been taken.
pub struct Job {
    pub body: Vec<u8>,
    /// esubd's lease or beanstalkd's id. Redis goes by the body.
    handle: String,
}

impl JobClient {
    pub async fn connect(server: Endpoint) -> Result<Self> {
        Ok(Self { kind: server.kind, socket: Socket::connect(server.port).await? })
    }

    pub async fn push(&mut self, body: &[u8]) -> Result<()> {
        let socket = &mut self.socket;
        match self.kind {
            Kind::Esubd => {
                http1::write_post(&mut socket.outbox, format_args!("/queues/work/jobs"), body);
                http1::response(socket).await?.require(201)?;
            }
            Kind::Redis => {
                resp::write_command(&mut socket.outbox, &[b"RPUSH", b"work", body]);
                resp::value(socket).await?;
            }
            Kind::Beanstalkd => {
                beanstalk::write_put(&mut socket.outbox, body);
                ensure!(beanstalk::answer(socket).await?.0 == Answer::Inserted, "not inserted");
            }
            other => bail!("{other} has no durable jobs"),
        }
        Ok(())
    }

    /// Waits for a job.
    pub async fn take(&mut self) -> Result<Job> {
        let socket = &mut self.socket;
        match self.kind {
            Kind::Redis => {
                let command: [&[u8]; 6] = [b"BLMOVE", b"work", b"taken", b"LEFT", b"RIGHT", b"0"];
                resp::write_command(&mut socket.outbox, &command);
                Ok(Job { body: resp::value(socket).await?.to_vec(), handle: String::new() })
            }
            Kind::Beanstalkd => {
                socket.outbox.extend_from_slice(b"reserve\r\n");
                let (Answer::Reserved { id, body }, bytes) = beanstalk::answer(socket).await?
                else {
                    bail!("not reserved");
                };
                Ok(Job { body: bytes[body].to_vec(), handle: id.to_string() })
            }
            _ => self.take_where("wait=60").await,
        }
    }

    pub async fn ack(&mut self, job: &Job) -> Result<()> {
        let socket = &mut self.socket;
        match self.kind {
            Kind::Redis => {
                resp::write_command(&mut socket.outbox, &[b"LREM", b"taken", b"1", &job.body]);
                ensure!(resp::value(socket).await? == b"1", "not removed");
            }
            Kind::Beanstalkd => {
                put(&mut socket.outbox, format_args!("delete {}\r\n", job.handle));
                ensure!(beanstalk::answer(socket).await?.0 == Answer::Deleted, "not deleted");
            }
            _ => self.answer(job, b"").await?,
        }
        Ok(())
    }
}

/// What only esubd has.
impl JobClient {
    pub async fn take_where(&mut self, query: &str) -> Result<Job> {
        http1::write_post(&mut self.socket.outbox, format_args!("/queues/work/take?{query}"), b"");
        let response = http1::response(&mut self.socket).await?.require(200)?;
        Ok(Job { body: response.body.to_vec(), handle: response.header("esub-lease")?.to_owned() })
    }

    /// Acknowledges a job, with the reply for its caller.
    pub async fn answer(&mut self, job: &Job, reply: &[u8]) -> Result<()> {
        let target = format_args!("/queues/work/leases/{}/ack", job.handle);
        http1::write_post(&mut self.socket.outbox, target, reply);
        http1::response(&mut self.socket).await?.require(204).map(drop)
    }

    pub async fn configure(&mut self, json: &str) -> Result<()> {
        http1::write(&mut self.socket.outbox, "PUT", format_args!("/queues/work"), json.as_bytes());
        http1::response(&mut self.socket).await?.require(200).map(drop)
    }

    pub async fn push_for_id(&mut self) -> Result<String> {
        let (target, body) = (format_args!("/queues/work/jobs"), payload::numbered(0));
        http1::write_post(&mut self.socket.outbox, target, &body);
        let json = http1::response(&mut self.socket).await?.require(201)?.body;
        Ok(json.iter().filter(|byte| byte.is_ascii_digit()).map(|&byte| char::from(byte)).collect())
    }

    pub async fn look_up_and_cancel(&mut self, id: &str) -> Result<()> {
        for (method, status) in [("GET", 200), ("DELETE", 204)] {
            let target = format_args!("/queues/work/jobs/{id}");
            http1::write(&mut self.socket.outbox, method, target, b"");
            http1::response(&mut self.socket).await?.require(status)?;
        }
        Ok(())
    }

    /// Pushes the numbered payloads. `fields` is JSON that ends with a comma, or nothing. They go
    /// round `groups` groups, unless that is zero.
    pub async fn push_batch(
        &mut self,
        numbers: impl Iterator<Item = u64>,
        fields: &str,
        groups: usize,
    ) -> Result<()> {
        let mut json = b"{\"jobs\":[".to_vec();
        for (index, number) in numbers.enumerate() {
            let separator = if index == 0 { "" } else { "," };
            put(&mut json, format_args!("{separator}{{{fields}"));
            if let Some(group) = number.checked_rem(groups as u64) {
                put(&mut json, format_args!("\"group\":\"{group}\","));
            }
            json.extend_from_slice(b"\"body\":\"");
            json.extend_from_slice(&payload::numbered(number));
            json.extend_from_slice(b"\"}");
        }
        json.extend_from_slice(b"]}");
        http1::write_post(&mut self.socket.outbox, format_args!("/queues/work/batch/push"), &json);
        http1::response(&mut self.socket).await?.require(201).map(drop)
    }
}
