//! One stream with many readers of server-sent events.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::{sleep, sleep_until};

use super::idle_connections::ARRIVALS_A_SECOND;
use crate::bench::{Bench, Case};
use crate::kind::{Endpoint, Kind};
use crate::load::{Load, Tally};
use crate::payload;
use crate::report::{Bound, KIB, Metric, Ratios, Sample, Table, grouped};
use crate::servers::{Server, Setup};
use crate::wire::socket::Socket;
use crate::wire::{excerpt, http1, put};

const STREAM: &str = "/v1/stream/fan";

pub async fn beside_nchan(bench: &Bench) -> Table {
    let count = bench.sizes.idle_connections / 10;
    let run = async |case: &Case<()>| {
        let server = Server::start(bench, case.kind, Setup::default()).await?;
        let (writer, mut load) = (Writer::connect(server.endpoint).await?, Load::default());
        load.drive(work(writer, readers(server.endpoint, count).await?, load.tally.clone()));
        load.measure(bench, &server).await
    };
    let method = format!(
        "One writer and {} readers; all have a message before the next is sent. An operation is a \
         delivery. esubd syncs each message first, and nchan keeps it in memory.",
        grouped(count)
    );
    let rows = bench.compare([Kind::Esubd, Kind::Nchan].map(Case::from), run).await;
    Table::new("Fan-out", method, rows, Metric::Cpu).with_ratios(Ratios::ToPeers).ratio_target(
        "esubd",
        "nchan",
        Bound::AtMost(0.85),
    )
}

pub async fn idle_readers(bench: &Bench) -> Table {
    let count = bench.sizes.idle_connections;
    let run = async |case: &Case<()>| {
        let server = Server::start(bench, case.kind, Setup::default()).await?;
        let mut writer = Writer::connect(server.endpoint).await?;
        // What is loaded on first use belongs to no connection.
        drop(readers(server.endpoint, 1).await?);
        bench.hold(&server.processes).await;
        let before = server.processes.rss()?;
        let mut readers = readers(server.endpoint, count).await?;
        sleep(bench.sizes.settle).await;
        let rss = server.processes.rss()?;
        deliver(0, &mut writer, &mut readers, &Tally::default()).await?;
        let each = (rss - before) / count as f64;
        Ok(Sample::default().with(Metric::Rss, rss).with(Metric::RssEach, each))
    };
    let method = format!(
        "{} readers of one stream. The growth in RSS is read {:?} after the last has arrived; then \
         each gets a message.",
        grouped(count),
        bench.sizes.settle,
    );
    let rows = bench.compare([Kind::Esubd, Kind::Nchan].map(Case::from), run).await;
    Table::new("Idle reader of a stream", method, rows, Metric::RssEach)
        .with_ratios(Ratios::ToPeers)
        .target("esubd", Metric::RssEach, Bound::AtMost(4.0 * KIB))
}

struct Writer(Socket);

impl Writer {
    async fn connect(server: Endpoint) -> Result<Self> {
        let mut writer = Self(Socket::connect(server.port).await?);
        writer.send("PUT", b"").await.map(|()| writer)
    }

    async fn send(&mut self, method: &str, body: &[u8]) -> Result<()> {
        let (out, length) = (&mut self.0.outbox, body.len());
        put(out, format_args!("{method} {STREAM} HTTP/1.1\r\nHost: localhost\r\n"));
        put(out, format_args!("Content-Type: text/plain\r\nContent-Length: {length}\r\n\r\n"));
        out.extend_from_slice(body);
        let response = http1::response(&mut self.0).await?;
        ensure!(response.status < 300, "{method} got {}", excerpt(response.body));
        Ok(())
    }
}

/// Each has had the head of its response, so it misses no later message.
async fn readers(server: Endpoint, count: usize) -> Result<Vec<Socket>> {
    let (start, mut readers) = (tokio::time::Instant::now(), Vec::new());
    let target = if server.kind == Kind::Nchan { "/follow/fan" } else { STREAM };
    for index in 0..count as u64 {
        sleep_until(start + Duration::from_secs(index) / ARRIVALS_A_SECOND as u32).await;
        let mut reader = Socket::connect(server.port).await?;
        put(&mut reader.outbox, format_args!("GET {target}?offset=now&live=sse HTTP/1.1\r\n"));
        reader.outbox.extend(b"Host: localhost\r\nAccept: text/event-stream\r\n\r\n");
        reader.flush().await?;
        let status = next_line(&mut reader).await?;
        ensure!(status.starts_with(b"HTTP/1.1 200"), "a reader got {}", excerpt(status));
        readers.push(reader);
    }
    Ok(readers)
}

async fn next_line(reader: &mut Socket) -> Result<&[u8]> {
    let whole = |input: &[u8]| Ok(input.iter().position(|&it| it == b'\n').map(|at| ((), at + 1)));
    Ok(reader.next(whole).await?.1.trim_ascii_end())
}

async fn deliver(
    number: u64,
    writer: &mut Writer,
    readers: &mut [Socket],
    tally: &Tally,
) -> Result<()> {
    let began = Instant::now();
    writer.send("POST", &payload::numbered(number)).await?;
    for reader in readers {
        loop {
            // esubd's control events hold JSON.
            match next_line(reader).await?.strip_prefix(b"data:").map(<[u8]>::trim_ascii) {
                Some(data) if !data.starts_with(b"{") => break payload::check(data, number)?,
                _ => {}
            }
        }
        tally.count_since(began);
    }
    Ok(())
}

async fn work(mut writer: Writer, mut readers: Vec<Socket>, tally: Rc<Tally>) -> Result<()> {
    for number in (0..).take_while(|_| tally.is_running()) {
        deliver(number, &mut writer, &mut readers, &tally).await?;
    }
    Ok(())
}
