//! The command line.

mod demo;
mod send;
mod serve;
mod simulate;
mod translate;

use std::path::Path;

use clap::Parser;

use crate::config::Config;
use crate::protocols::Protocol;

/// A messaging gateway between MM7, SMAP and Parlay X.
#[derive(Parser)]
#[command(name = "mmbridge", version, after_help = "Start with `mmbridge demo`.")]
enum Command {
    /// Run a bridge and three simulated carriers, and send through all nine pairs of protocols
    Demo(demo::Arguments),
    /// Run the service
    Serve(serve::Arguments),
    /// Show a captured message in another protocol, or count what a folder of them would lose
    Translate(translate::Arguments),
    /// Send one message to a bridge or a carrier
    Send(Box<send::Arguments>),
    /// Run a test carrier
    Simulate(Box<simulate::Arguments>),
}

pub fn run() -> anyhow::Result<()> {
    let runtime = || tokio::runtime::Builder::new_multi_thread().enable_all().build();
    match Command::parse() {
        Command::Demo(arguments) => runtime()?.block_on(demo::run(arguments)),
        Command::Serve(arguments) => runtime()?.block_on(serve::run(arguments)),
        Command::Translate(arguments) => translate::run(&arguments),
        Command::Send(arguments) => runtime()?.block_on(send::run(*arguments)),
        Command::Simulate(arguments) => runtime()?.block_on(simulate::run(*arguments)),
    }
}

fn protocol_parser() -> impl clap::builder::TypedValueParser<Value = Protocol> {
    use clap::builder::{PossibleValuesParser, TypedValueParser};
    PossibleValuesParser::new(Protocol::names()).try_map(|name| Protocol::named(&name))
}

/// A configuration for a tool that only looks things up in it, and so has no use for its warnings.
fn load(path: &Path) -> anyhow::Result<Config> {
    Ok(Config::load(path)?.0)
}

/// The account or carrier that an option names.
fn named<'a, T>(kind: &str, name: &str, all: &'a std::collections::BTreeMap<String, T>) -> anyhow::Result<&'a T> {
    all.get(name).ok_or_else(|| {
        anyhow::anyhow!("there is no {kind} `{name}`; {}", crate::config::remedy(name, all.keys().map(String::as_str)))
    })
}
