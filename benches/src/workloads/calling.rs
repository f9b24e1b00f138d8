//! Callers and workers at their work, in any shape. The workloads on calls are made of this.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::time::sleep;

use crate::bench::Bench;
use crate::clients::callers::Caller;
use crate::clients::workers::Worker;
use crate::load::{Load, Tally};
use crate::payload::{self, Ledger};
use crate::report::{Metric, Sample};
use crate::servers::Server;

#[derive(Clone, Copy)]
pub struct Shape {
    pub live: bool,
    pub callers: usize,
    /// For each caller.
    pub in_flight: usize,
    pub workers: usize,
    pub prefetch: usize,
    /// What a worker takes over each call, one after another.
    pub work: Duration,
    /// What the first worker takes instead.
    pub slow_work: Option<Duration>,
}

/// What the callers and the workers know together.
#[derive(Default)]
struct Traffic {
    ledger: RefCell<Ledger>,
    allowed: u64,
    made: Cell<u64>,
    served_by_first: Cell<u64>,
}

pub async fn measure(bench: &Bench, server: &Server, shape: Shape) -> Result<Sample> {
    let traffic = Rc::new(Traffic { allowed: u64::MAX, ..Traffic::default() });
    let sample = start(server, shape, &traffic).await?.measure(bench, server).await?;
    let share = traffic.served_by_first.get() as f64 / traffic.made.get() as f64;
    Ok(sample.with(Metric::SlowShare, shape.slow_work.map(|_| share)))
}

/// Makes `count` calls, untimed.
pub async fn make(server: &Server, shape: Shape, count: usize) -> Result<()> {
    let traffic = Rc::new(Traffic { allowed: count as u64, ..Traffic::default() });
    start(server, shape, &traffic).await?.finish().await
}

async fn start(server: &Server, shape: Shape, traffic: &Rc<Traffic>) -> Result<Load> {
    let mut load = Load::default();
    for id in 0..shape.workers {
        let worker = Worker::connect(server.endpoint, id, shape.prefetch).await?;
        let work = shape.slow_work.filter(|_| id == 0).unwrap_or(shape.work);
        load.respond(serve(worker, id, work, traffic.clone()));
    }
    for id in 0..shape.callers {
        let caller = match shape.in_flight {
            1 => Caller::single(server.endpoint, id, shape.live).await?,
            _ => Caller::multiplexed(server.endpoint, id, shape.live).await?,
        };
        load.drive(call(caller, shape.in_flight, traffic.clone(), load.tally.clone()));
    }
    Ok(load)
}

async fn call(
    mut caller: Caller,
    in_flight: usize,
    traffic: Rc<Traffic>,
    tally: Rc<Tally>,
) -> Result<()> {
    let mut began = HashMap::new();
    loop {
        while began.len() < in_flight && tally.is_running() && traffic.made.get() < traffic.allowed
        {
            let number = traffic.ledger.borrow_mut().issue();
            traffic.made.update(|count| count + 1);
            began.insert(number, Instant::now());
            caller.send(number);
        }
        if began.is_empty() {
            return Ok(());
        }
        let on_reply = |number, reply: &[u8]| {
            payload::check_reply(reply, number)?;
            tally.count_since(began.remove(&number).context("a reply to no call of this caller")?);
            Ok(())
        };
        caller.receive(on_reply).await?;
    }
}

async fn serve(mut worker: Worker, id: usize, work: Duration, traffic: Rc<Traffic>) -> Result<()> {
    loop {
        for request in worker.receive(|body| traffic.ledger.borrow_mut().settle(body)).await? {
            if !work.is_zero() {
                worker.flush().await?;
                sleep(work).await;
            }
            worker.answer(&request).await?;
            traffic.served_by_first.update(|count| count + u64::from(id == 0));
        }
    }
}
