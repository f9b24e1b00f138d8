//! A durable call whose worker takes and acks over HTTP.

use std::rc::Rc;
use std::time::Instant;

use anyhow::Result;

use crate::bench::{Bench, Case};
use crate::clients::callers::Caller;
use crate::clients::jobs::JobClient;
use crate::kind::Kind;
use crate::load::{Load, Tally};
use crate::payload;
use crate::report::{Metric, Sample, Table};
use crate::servers::{Server, Setup};

pub async fn run(bench: &Bench) -> Table {
    let cases = [("1 caller", 1), ("32 callers", 32)]
        .map(|(detail, callers)| Case::new(Kind::Esubd, detail, callers));
    let rows = bench.compare(cases, async |case| measure(bench, case.variant).await).await;
    let method = "Each caller sends one `POST /call` after another. As many workers wait in \
        `take` and answer by ack. Latency is the caller's.";
    Table::new("Call with HTTP workers", method.into(), rows, Metric::P50)
}

async fn measure(bench: &Bench, callers: u64) -> Result<Sample> {
    let setup = Setup { durable: true, ..Setup::default() };
    let server = Server::start(bench, Kind::Esubd, setup).await?;
    let mut load = Load::default();
    for caller in 0..callers {
        load.respond(serve(JobClient::connect(server.endpoint).await?));
        let numbers = (caller..).step_by(callers as usize);
        let client = Caller::single(server.endpoint, caller as usize, false).await?;
        load.drive(call(client, numbers, load.tally.clone()));
    }
    load.measure(bench, &server).await
}

async fn call(
    mut caller: Caller,
    numbers: impl Iterator<Item = u64>,
    tally: Rc<Tally>,
) -> Result<()> {
    for number in numbers.take_while(|_| tally.is_running()) {
        let began = Instant::now();
        caller.send(number);
        caller.receive(|_, reply| payload::check_reply(reply, number)).await?;
        tally.count_since(began);
    }
    Ok(())
}

async fn serve(mut client: JobClient) -> Result<()> {
    loop {
        let job = client.take().await?;
        client.answer(&job, &payload::reply_to(payload::number_of(&job.body)?)).await?;
    }
}
