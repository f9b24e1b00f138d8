//! One reply of the largest size, to see whether it is copied on its way through.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::bench::{Bench, Case};
use crate::clients::pools::Member;
use crate::kind::Kind;
use crate::report::{Bound, Metric, Sample, Table};
use crate::servers::{Server, Setup};
use crate::wire::http1;
use crate::wire::socket::Socket;

const KEY: u64 = 1;
/// The server has to hold the body once. A copy would make it twice.
const UNCOPIED: Bound = Bound::AtMost(1.25);

#[derive(Clone, Copy)]
enum Receiver {
    Sub,
    Psub,
}

pub async fn run(bench: &Bench) -> Table {
    let cases = [("to a sub", Receiver::Sub), ("to a psub", Receiver::Psub)]
        .map(|(detail, receiver)| Case::new(Kind::Esubd, detail, receiver));
    let [sub, psub] = cases.each_ref().map(|case| case.name.clone());
    let rows = bench.compare(cases, async |case| measure(bench, case.variant).await).await;
    let method = format!(
        "One binary reply of {} MiB through `/rep` on a fresh server, timed from its first byte \
         sent to its last received.",
        bench.sizes.large_reply >> 20,
    );
    Table::new("Large reply", method, rows, Metric::Copies)
        .target(&sub, Metric::Copies, UNCOPIED)
        .target(&psub, Metric::Copies, UNCOPIED)
}

async fn measure(bench: &Bench, receiver: Receiver) -> Result<Sample> {
    let server = Server::start(bench, Kind::Esubd, Setup::default()).await?;
    let size = bench.sizes.large_reply;
    let body: Vec<u8> =
        (0..size as u32).map(|at| (at.wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
    let check = |received: &[u8]| {
        let arrived = Instant::now();
        ensure!(received == body, "the reply was damaged: {} of {size} bytes", received.len());
        Ok(arrived)
    };
    let room = size + 4096;
    match receiver {
        Receiver::Sub => {
            let mut sub = Socket::connect(server.endpoint.port).await?;
            sub.reserve(room);
            http1::write_get(&mut sub.outbox, format_args!("/sub/{KEY}"));
            sub.flush().await?;
            server.await_gauge("esub_sub_connected", 1).await?;
            let receive = async { check(http1::response(&mut sub).await?.require(200)?.body) };
            send(bench, &server, &body, receive).await
        }
        Receiver::Psub => {
            let mut member = Member::join(server.endpoint, KEY, false).await?;
            member.reserve(room);
            server.await_gauge("esub_psub_connected", 1).await?;
            let receive = async {
                let mut arrived = Instant::now();
                member.receive(|message| check(message).map(|at| arrived = at)).await?;
                Ok(arrived)
            };
            send(bench, &server, &body, receive).await
        }
    }
}

/// `receive` says when the body arrived.
async fn send(
    bench: &Bench,
    server: &Server,
    body: &[u8],
    receive: impl Future<Output = Result<Instant>>,
) -> Result<Sample> {
    let mut replier = Socket::connect(server.endpoint.port).await?;
    http1::write_post(&mut replier.outbox, format_args!("/rep/{KEY}"), body);
    bench.hold(&server.processes).await;
    let processes = &server.processes;
    let (rss, cpu, began) = (processes.rss()?, processes.cpu_time()?, Instant::now());
    let reply = async { http1::response(&mut replier).await?.require(200).map(drop) };
    let ((), arrived) = tokio::try_join!(reply, receive)?;
    let (size, peak) = (body.len() as f64, processes.peak_rss()?);
    Ok(Sample::default()
        .with(Metric::Throughput, size / (arrived - began).as_secs_f64())
        .with(Metric::Cpu, (processes.cpu_time()? - cpu).as_secs_f64())
        .with(Metric::PeakRss, peak)
        .with(Metric::Copies, (peak - rss) / size))
}
