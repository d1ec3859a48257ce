//! `mmbridge simulate`

use std::io::Write;
use std::net::SocketAddr;

use anyhow::ensure;
use mmbridge_adapters::{Secret, Verdict};
use mmbridge_core::Request;

use crate::config::{HttpUrl, Meaning, Remote, Time};
use crate::http::client::Transport;
use crate::http::server::Listener;
use crate::operator;
use crate::protocols::Protocol;
use crate::service::StopSignals;
use crate::simulator::{self, Behaviour, Simulator};

#[derive(clap::Args)]
#[command(after_help = "It takes any credentials on any path, and prints a line for each request. \
                        It also takes reports and inbound messages, so it can stand in for an application's callback. \
    In SMPP it takes any bind, and sends its receipts and inbound messages on one that receives.")]
pub struct Arguments {
    /// The protocol that it speaks
    #[arg(long, value_parser = super::protocol_parser(), default_value = "mm7")]
    protocol: Protocol,
    /// The address and port to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9001")]
    listen: SocketAddr,
    /// Wait this long before each answer, as in 100ms
    #[arg(long, value_name = "TIME", value_parser = Time::parse)]
    delay: Option<Time>,
    /// Refuse submits with this status, as in unavailable or bad_recipient
    #[arg(long, value_name = "STATUS", value_parser = Meaning::parse_status)]
    fail: Option<mmbridge_core::Status>,
    /// Refuse only this share of them
    #[arg(long, value_name = "PERCENT", default_value_t = 100, requires = "fail", value_parser = clap::value_parser!(u8).range(0..=100))]
    fail_percent: u8,
    /// Post reports and inbound messages here, as in http://127.0.0.1:8080/carriers/alpha; without it they wait for a poll
    #[arg(long, value_name = "URL", value_parser = HttpUrl::parse)]
    bridge: Option<HttpUrl>,
    /// The carrier's `inbound.username` at the bridge
    #[arg(long, requires_all = ["bridge", "password"])]
    username: Option<String>,
    /// The carrier's `inbound.password` at the bridge
    #[arg(long, env = "MMBRIDGE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// What becomes of each message
    #[arg(long, value_name = "STATE", default_value = "delivered", value_parser = ["delivered", "rejected", "expired", "unknown"])]
    outcome: String,
    /// How long that takes; until then a message can be cancelled or replaced
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = Time::parse)]
    outcome_after: Time,
    /// Have each handset answer with this text
    #[arg(long, value_name = "TEXT")]
    reply: Option<String>,
    /// Print no line for each request
    #[arg(long)]
    quiet: bool,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut signals = StopSignals::new()?;
    ensure!(
        arguments.protocol.is_http || arguments.bridge.is_none(),
        "an SMSC answers on the bridge's own binds: leave `--bridge` out"
    );
    let state = operator::state(&arguments.outcome).map_err(anyhow::Error::msg)?;
    let behaviour = Behaviour {
        protocol: arguments.protocol,
        delay: arguments.delay.map(|delay| delay.0),
        fail: arguments.fail.map(|status| (status, f64::from(arguments.fail_percent) / 100.0)),
        bridge: arguments
            .bridge
            .map(|url| Remote::at(Some(url.0), arguments.username, arguments.password.map(Secret::new))),
        outcome: (state, arguments.outcome_after.0),
        reply: arguments.reply,
    };
    let witness = move |request: &Request, verdict: &Verdict| {
        if !arguments.quiet {
            _ = writeln!(std::io::stdout(), "{}", simulator::describe(request, verdict));
        }
    };
    let (serving, url) =
        Simulator::start(behaviour, Listener::bind(arguments.listen)?, &Transport::plain()?, Box::new(witness));
    eprintln!("A simulated {} carrier is listening on {url}", arguments.protocol.title);
    signals.next().await;
    serving.stop().await;
    Ok(())
}
