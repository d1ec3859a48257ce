//! `mmbridge route`

use std::io::Write;

use anyhow::{anyhow, bail};
use mmbridge_core::Priority;
use mmbridge_core::routing::{Subject, Tier};

use super::ConfigFile;
use crate::assembly::{Assembler, DryRun, FailedTest};
use crate::config::{Content, ProtocolName, Size, Test};
use crate::engine::{Route, Setup};
use crate::operator::money;

#[derive(clap::Args)]
#[command(
    after_help = "It needs no running bridge, and takes every carrier to be up. It exits with 1 if the message would be refused."
)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The account that sends
    #[arg(long)]
    account: String,
    /// The recipient
    #[arg(long, value_name = "ADDRESS")]
    to: String,
    /// The sender
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// The protocol that the message comes in: mm7 (the default), smap, parlayx, smpp or json
    #[arg(long, value_parser = ProtocolName::parse)]
    protocol: Option<ProtocolName>,
    /// Its service code
    #[arg(long, value_name = "CODE")]
    service_code: Option<String>,
    /// Its priority
    #[arg(long, value_parser = ["low", "normal", "high", "urgent"], default_value = "normal")]
    priority: String,
    /// What it holds
    #[arg(long, default_value = "text")]
    content: Content,
    /// The bytes of its content, as in 300KB
    #[arg(long, value_parser = |text: &str| Size::try_from(text.to_owned()))]
    size: Option<Size>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let assembly = Assembler::default().read(&arguments.file.config, FailedTest::Warning)?;
    super::named("account", &arguments.account, &assembly.config.accounts)?;
    let Arguments { account, to, from: sender, protocol, service_code, priority, content, size, .. } = arguments;
    let priority: Option<Priority> = Some(serde_json::from_value(priority.into())?);
    let test = Test { to, sender, protocol, service_code, priority, content: Some(content), size, ..Test::default() };
    let setup = &*assembly.peers.directory.setup;
    let mut out = std::io::stdout().lock();
    let dry_run = DryRun::new(&test, &setup.accounts[&account], &assembly.config)
        .map_err(|(option, problem)| anyhow!("--{option}: {problem}"))?;
    let subject = dry_run.subject();
    if let Some(sender) = subject.sender.filter(|sender| !setup.accounts[&account].may_send_as(sender)) {
        bail!("{sender} is not among the account's `senders`");
    }
    writeln!(out, "From the account {account} to {}:", dry_run.to)?;
    for (rule, route) in setup.routing.table.rules().iter().zip(&setup.routing.routes) {
        match rule.unmet(&subject) {
            Some(condition) => {
                writeln!(out, "  no   {}: `{condition}` does not hold for {}", route.name, fact(condition, &subject))?
            }
            None => {
                writeln!(out, "  yes  {}", route.name)?;
                return follow(setup, route, &dry_run, &mut out);
            }
        }
    }
    bail!("no route leads to {}", dry_run.to)
}

/// What a condition was held against.
fn fact(condition: &str, subject: &Subject<'_>) -> String {
    match condition {
        "account" => subject.account.into(),
        "protocol" => subject.protocol.into(),
        "sender" => subject.sender.map_or("a message with no sender".into(), ToString::to_string),
        "service_code" => subject.service_code.unwrap_or("a message with none").into(),
        "priority" => format!("{:?}", subject.priority).to_lowercase(),
        "content" => if subject.has_media { "media" } else { "text" }.into(),
        "min_size" | "max_size" => format!("{} bytes", subject.size),
        _ => subject.to.to_string(),
    }
}

fn follow(setup: &Setup, route: &Route, dry_run: &DryRun<'_>, out: &mut impl Write) -> anyhow::Result<()> {
    if let Some(reason) = &route.refuse {
        bail!("the route `{}` refuses it: {reason}", route.name);
    }
    writeln!(out, "\nIts carriers, in the order in which they are tried:")?;
    let fits = dry_run.carriers(setup, route);
    let mut first = None;
    let price = |name: &str| setup.carriers.get(name)?.price(&dry_run.to);
    for (tier, number) in route.tiers.iter().zip(1..) {
        let order = tier.order(&dry_run.to, price);
        for &name in &order {
            let why = match tier {
                Tier::Weighted(shares) if shares.len() > 1 => {
                    let total: f64 = shares.iter().map(|(_, weight)| weight).sum();
                    let weight: f64 =
                        shares.iter().filter(|(carrier, _)| carrier == name).map(|(_, weight)| weight).sum();
                    format!(", first for {:.0}% of recipients", weight / total * 100.0)
                }
                Tier::Cheapest(_) => format!(", at {}", money(price(name).unwrap_or_default())),
                _ => String::new(),
            };
            match fits.iter().find(|(carrier, _)| carrier.name == name).and_then(|(_, fit)| fit.as_ref().err()) {
                Some(refusal) => writeln!(out, "  tier {number}  {name}{why}; passed over: {}", refusal.reason)?,
                None => {
                    first.get_or_insert(name);
                    writeln!(out, "  tier {number}  {name}{why}")?;
                }
            }
        }
        for name in tier.carriers().into_iter().filter(|name| !order.contains(name)) {
            writeln!(out, "  tier {number}  {name}; passed over: it has no price for {}", dry_run.to)?;
        }
    }
    if let Some(sender) = &route.sender {
        writeln!(out, "\nThe sender becomes {sender}.")?;
    }
    match first {
        Some(name) => Ok(writeln!(out, "\nIt takes the route `{}`, and the carrier {name}.", route.name)?),
        None => bail!("no carrier of the route `{}` can carry it", route.name),
    }
}
