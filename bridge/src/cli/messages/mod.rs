//! `mmbridge messages`

mod change;
mod export;
mod show;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use jiff::Timestamp;
use mmbridge_core::DeliveryState;

use crate::assembly::load_config;
use crate::config::Config;
use crate::operator::{self, Query, Summary};
use crate::store::{Delivery, Store};

#[derive(clap::Args)]
#[command(after_help = "list, show and export read the store, whether or not the bridge is running. \
    retry and cancel ask the running bridge, through its admin listener.\n\n\
    Examples:\n  mmbridge messages list +447700900123\n  mmbridge messages export --since 2030-01-01 --until 2030-02-01 > january.csv")]
pub struct Arguments {
    /// The configuration
    #[arg(short, long, value_name = "FILE", default_value = "mmbridge.toml", global = true)]
    config: PathBuf,
    /// Print JSON; for export, JSON Lines
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List deliveries, newest first
    List {
        #[command(flatten)]
        filters: Filters,
        /// The most to list
        #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
        limit: u16,
    },
    /// Show a message, and what has become of each recipient's copy
    Show {
        /// The id of a message, or of one delivery
        id: String,
    },
    /// Try a waiting message now, or send one that has failed again
    Retry(change::Arguments),
    /// Cancel a message
    Cancel(change::Arguments),
    /// Write billing records, one for each delivery and oldest first, to standard output as CSV
    Export(Filters),
}

#[derive(clap::Args)]
struct Filters {
    /// A handset's number, the bridge's id or the carrier's
    term: Option<String>,
    /// Only this account's
    #[arg(long)]
    account: Option<String>,
    /// Only those in this state
    #[arg(long, value_parser = state_parser())]
    state: Option<DeliveryState>,
    /// Only those accepted from then on: a date or time in UTC, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = operator::instant)]
    since: Option<Timestamp>,
    /// Only those accepted before then
    #[arg(long, value_name = "TIME", value_parser = operator::instant)]
    until: Option<Timestamp>,
}

fn state_parser() -> impl TypedValueParser<Value = DeliveryState> {
    let names = DeliveryState::ALL.iter().map(|(_, name)| *name);
    PossibleValuesParser::new(names).try_map(|name| operator::state(&name))
}

impl From<Filters> for Query {
    fn from(Filters { term, account, state, since, until }: Filters) -> Self {
        Self { term, account, state, since, until, ..Self::default() }
    }
}

/// The store of a configuration, open for reading.
struct Archive {
    store: Arc<dyn Store>,
    scope: operator::Scope,
}

impl Archive {
    async fn open(config: &Config) -> anyhow::Result<Self> {
        let store = config.store.location(&config.folder).map_err(anyhow::Error::msg)?.inspect().await?;
        Ok(Self { store, scope: operator::Scope::of_operator(config.accounts.values(), config.carriers.iter()) })
    }

    async fn find(&self, query: &Query, max: usize) -> anyhow::Result<Vec<Delivery>> {
        Ok(operator::find(&*self.store, &self.scope, query, max).await?)
    }
}

pub async fn run(Arguments { config, json, command }: Arguments) -> anyhow::Result<()> {
    let config = load_config(&config)?;
    match command {
        Command::List { filters, limit } => {
            list(&Archive::open(&config).await?.find(&filters.into(), limit.into()).await?, json)
        }
        Command::Show { id } => show::run(&config, &*Archive::open(&config).await?.store, &id, json).await,
        Command::Retry(arguments) => change::run(&config, "retry", arguments, json).await,
        Command::Cancel(arguments) => change::run(&config, "cancel", arguments, json).await,
        Command::Export(filters) => export::run(&Archive::open(&config).await?, filters.into(), json).await,
    }
}

/// A peer's text must not be able to drive the terminal.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}

fn list(found: &[Delivery], json: bool) -> anyhow::Result<()> {
    let mut out = std::io::stdout().lock();
    let summaries: Vec<_> = found.iter().map(Summary::of).collect();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&summaries)?)?);
    }
    if found.is_empty() {
        eprintln!("No message matches.");
        return Ok(());
    }
    let mut rows = vec![["Id", "Accepted (UTC)", "State", "To", "From", "Account", "Carrier"].map(String::from)];
    rows.extend(summaries.iter().map(|one| {
        let from = one.from.unwrap_or("-");
        let carrier = one.carrier.unwrap_or("-");
        [&one.id, &operator::time(one.created_at), one.state.name(), one.to, from, one.account, carrier].map(printable)
    }));
    let widths: [usize; 7] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    for row in &rows {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}")).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}
