//! The load generator: starts each server, runs the workloads on it and reports.

mod bench;
mod clients;
mod kind;
mod load;
mod machine;
mod options;
mod payload;
mod process;
mod program;
mod report;
mod servers;
mod wire;
mod workloads;

use std::fs;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum};
use tokio::signal::unix::{SignalKind, signal};

use crate::bench::Bench;
use crate::options::Options;
use crate::report::{chart, markdown};
use crate::workloads::Workload;

/// Runs the same work on esubd and its peers, and prints the results as Markdown.
///
/// Fails when a server loses, repeats or damages a payload. A missed target is only reported.
#[derive(clap::Parser)]
#[command(args_override_self = true)]
struct Arguments {
    /// What to run [default: all]
    workloads: Vec<Workload>,
    #[command(flatten)]
    options: Options,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run_until_signal(Arguments::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run_until_signal(Arguments { workloads, options }: Arguments) -> Result<()> {
    let bench = Bench::new(options)?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let clients = tokio::task::LocalSet::new();
    // Dropping the run ends its servers and removes their folders.
    tokio::select! {
        result = clients.run_until(run(&bench, &workloads)) => result,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

async fn run(bench: &Bench, named: &[Workload]) -> Result<()> {
    let options = &bench.options;
    if let Some(out) = &options.out {
        fs::create_dir_all(out).with_context(|| format!("--out {}", out.display()))?;
    }
    let hardware = machine::describe(&bench.cores, &options.scratch, bench.esubd().ok());
    println!("{hardware}");

    let all = Workload::value_variants();
    let chosen = if named.is_empty() { all } else { named };
    let (mut tables, mut results) = (Vec::new(), String::new());
    for (index, workload) in chosen.iter().enumerate() {
        eprintln!("{workload} ({} of {})", index + 1, chosen.len());
        let mut table = workload.run(bench).await.no_worse_than_before();
        if table.rows.is_empty() {
            continue;
        }
        if options.quick {
            // They are set for the full sizes.
            table.targets.clear();
        }
        let text = markdown::table(&table);
        print!("{text}");
        results += &text;
        tables.push(table);
    }
    ensure!(!tables.is_empty(), "--only and --row leave nothing to run");
    let targets = markdown::targets(&tables);
    print!("{targets}");

    if let Some(out) = &options.out {
        fs::write(out.join("results.md"), results + &targets)?;
        fs::write(out.join("hardware.md"), hardware)?;
        fs::write(out.join("chart.svg"), chart::svg(&tables))?;
        eprintln!("Wrote results.md, hardware.md and chart.svg to {}", out.display());
    }
    let rows = tables.iter().flat_map(|table| &table.rows);
    // An earlier binary may lack what a workload needs.
    let failed = rows.filter(|row| row.outcome.is_err() && row.twin_of.is_none()).count();
    ensure!(failed == 0, "rows that failed: {failed}");
    Ok(())
}
