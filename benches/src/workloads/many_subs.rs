//! Very many subs waiting over HTTP/2: their memory, and what they cost everyone else.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::{Result, ensure};
use h2::client::ResponseFuture;
use tokio::time::sleep;

use super::bounds::{FLAT, IDLE};
use super::{idle_server, round_trip};
use crate::bench::{Bench, Case};
use crate::clients::replies::Replier;
use crate::kind::Kind;
use crate::load::Load;
use crate::payload;
use crate::report::{Bound, KIB, MIB, Metric, Ratios, Sample, Table, grouped};
use crate::servers::{Server, Setup};
use crate::wire::http2::{self, Connection};

const REPLIERS: usize = 32;
/// Subs are sent this many at a time, each lot once the server has read the one before.
const LOT: usize = 1_000;

pub async fn run(bench: &Bench) -> Table {
    let cases = [bench.sizes.few_subs, bench.sizes.many_subs]
        .map(|count| Case::new(Kind::Esubd, &format!("{} waiting", grouped(count)), count));
    let [few, many] = cases.each_ref().map(|case| case.name.clone());
    let rows = bench.compare(cases, async |case| measure(bench, case.variant).await).await;
    let method = "Subs wait over cleartext HTTP/2, as many on a connection as esubd allows. \
        Memory and idle CPU are read, the round trip runs beside them on other keys, and then \
        every one is answered.";
    Table::new("Many subs", method.into(), rows, Metric::Cpu)
        .with_ratios(Ratios::ToFirstRow)
        .target(&many, Metric::Rss, Bound::AtMost(3.0 * KIB * MIB))
        .ratio_target(&many, &few, FLAT)
        .target(&many, Metric::IdleCpu, IDLE)
}

async fn measure(bench: &Bench, count: usize) -> Result<Sample> {
    let server = Server::start(bench, Kind::Esubd, Setup::default()).await?;
    let before = server.processes.rss()?;
    let (_connections, subs) = subscribe(&server, count).await?;
    sleep(bench.sizes.settle).await;
    let rss = server.processes.rss()?;
    let idle_cpu = idle_server::cpu_share(bench, &server).await?;
    let sample = round_trip::measure(bench, &server).await?;
    answer_all(&server, subs).await?;
    Ok(sample
        .with(Metric::Rss, rss)
        .with(Metric::RssEach, (rss - before) / count as f64)
        .with(Metric::PeakRss, server.processes.peak_rss()?)
        .with(Metric::IdleCpu, idle_cpu))
}

/// Subs on the keys from 0 up, and returns once the server counts them all.
async fn subscribe(
    server: &Server,
    count: usize,
) -> Result<(Vec<Connection>, Vec<ResponseFuture>)> {
    let (mut connections, mut subs) = (Vec::new(), Vec::with_capacity(count));
    while subs.len() < count {
        let mut connection = Connection::open(server.endpoint.port).await?;
        ensure!(connection.max_streams() > 0, "the server allows no streams");
        for _ in 0..connection.max_streams().min(count - subs.len()) {
            subs.push(connection.get(&format!("/sub/{}", subs.len())).await?);
            if subs.len().is_multiple_of(LOT) {
                connection.ping().await?;
            }
            if subs.len().is_multiple_of(250_000) {
                eprintln!("    {} subs sent", grouped(subs.len()));
            }
        }
        connections.push(connection);
    }
    server.await_gauge("esub_sub_connected", count).await?;
    Ok((connections, subs))
}

async fn answer_all(server: &Server, subs: Vec<ResponseFuture>) -> Result<()> {
    let unanswered = Rc::new(RefCell::new((0..).zip(subs)));
    let mut load = Load::default();
    for _ in 0..REPLIERS {
        let (mut replier, unanswered) =
            (Replier::connect(server.endpoint).await?, unanswered.clone());
        let next = move || unanswered.borrow_mut().next();
        load.drive(async move {
            while let Some((key, sub)) = next() {
                replier.reply(key).await?;
                payload::check(&http2::body(sub).await?, key)?;
            }
            Ok(())
        });
    }
    load.finish().await
}
