//! The soak: mixed traffic against the binary while things break, then a check of the recorded
//! history against docs/guarantees.md. `scripts/soak.sh` runs it; a plain `cargo test` runs only
//! the soak's own tests.

mod check;
mod failovers;
mod fleet;
mod history;
mod load;
mod stalls;
#[path = "../server/support/mod.rs"]
mod support;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fleet::Fleet;
use history::{Event, Recorder};

#[tokio::test]
#[ignore = "run by scripts/soak.sh"]
async fn one_node() {
    soak(1).await;
}

#[tokio::test]
#[ignore = "run by scripts/soak.sh"]
async fn three_nodes() {
    soak(3).await;
}

#[test]
#[ignore = "checks the history that SOAK_HISTORY names"]
fn recheck() {
    judge(&setting::<PathBuf>("SOAK_HISTORY"));
}

fn setting<T: std::str::FromStr>(name: &str) -> T {
    let value = std::env::var(name).ok().and_then(|text| text.parse().ok());
    value.unwrap_or_else(|| panic!("{name} is missing or invalid; see docs/testing.md"))
}

async fn soak(nodes: usize) {
    let (minutes, seed): (f64, u64) = (setting("SOAK_MINUTES"), setting("SOAK_SEED"));
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("soak-{nodes}.jsonl"));
    let history = Recorder::create(&path);
    history.record(Event::Started { nodes, seed });

    let mut rng = fastrand::Rng::with_seed(seed);
    let mut fleet = Fleet::start(nodes, path.with_extension("log")).await;
    let (run, mut clients) = load::start(history, fleet.addresses(), &mut rng).await;
    let stalls = stalls::watch(run.clone());
    run.warm_up().await;
    // The two runs share the minutes.
    let end = Instant::now() + Duration::from_secs_f64(minutes * 30.0);
    let operations = std::env::var_os("SOAK_OPERATIONS").map(|_| setting::<u64>("SOAK_OPERATIONS"));
    let is_over = || match operations {
        Some(operations) => run.history.sends() >= operations,
        None => Instant::now() >= end,
    };
    // Little is sent during a fault, so a run that counts operations spreads some fifty over them.
    fleet.misbehave(is_over, operations.unwrap_or(0) / 50, &run.history, &mut rng).await;
    tokio::join!(run.drain(), fleet.behave(|| run.is_over(), &run.history));
    while let Some(client) = clients.join_next().await {
        client.expect("a client failed");
    }
    stalls.join().unwrap();
    run.history.flush();
    drop(fleet);
    judge(&path);
}

fn judge(path: &Path) {
    let mut report = check::check(history::read(path));
    report.require_traffic();
    println!("\n{report}history: {}", path.display());
    assert!(report.violations.is_empty(), "the history breaks the guarantees");
}
