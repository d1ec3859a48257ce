//! Benchmarks over loopback. Load, gateway and sink share the machine, and only what reaches the sink counts.

mod backlog;
mod gateway;
mod http;
mod large_store;
mod load;
mod requests;
mod sink;
mod smpp;
mod table;
mod throughput;
mod translate;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use table::Table;
use throughput::Case;

/// Measures the release build of mmbridge. nginx and Kannel must be installed (Debian: nginx-light, kannel).
#[derive(Parser)]
struct Arguments {
    /// What to measure [default: all but large-store]
    suites: Vec<Suite>,
    /// Rounds of each case
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Seconds of load in each round
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: u64,
    /// The messages with which large-store fills its store
    #[arg(long, default_value_t = 10_000_000)]
    stored: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Suite {
    /// nginx and Kannel, for the ratios
    Peers,
    /// 2 KB from Parlay X to MM7, in both ack modes
    Basic,
    Pairs,
    /// JSON and SMPP to SMPP, beside Kannel
    Smpp,
    Reports,
    Image,
    SlowCarrier,
    Latency,
    Routes,
    Postgres,
    Translate,
    NumberFile,
    Backlog,
    /// Takes some minutes, and 1 GB of disk for each million
    LargeStore,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let is_wanted =
        |suite| arguments.suites.contains(&suite) || (arguments.suites.is_empty() && suite != Suite::LargeStore);
    let time = Duration::from_secs(arguments.seconds);
    let mut table = Table::default();
    gateway::build()?;
    let cases: Vec<_> = Case::all().into_iter().filter(|case| is_wanted(case.suite)).collect();
    // A round has every case, so that a slow spell of the machine falls on all alike.
    for round in 1..=arguments.rounds {
        for case in &cases {
            eprintln!("round {round}: {}", case.name);
            case.run(time, &mut table).await?;
        }
        if is_wanted(Suite::Latency) {
            throughput::latency(time, &mut table).await?;
        }
        if is_wanted(Suite::Translate) {
            translate::run(&mut table)?;
        }
    }
    if is_wanted(Suite::NumberFile) {
        backlog::number_file(&mut table).await?;
    }
    if is_wanted(Suite::Backlog) {
        backlog::run(&mut table).await?;
    }
    if is_wanted(Suite::LargeStore) {
        large_store::run(arguments.stored, arguments.rounds, time, &mut table).await?;
    }
    print!("{table}");
    Ok(())
}
