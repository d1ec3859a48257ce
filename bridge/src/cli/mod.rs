//! The command line.

mod backup;
mod check;
mod demo;
mod hash_password;
mod init;
mod messages;
mod route;
mod send;
mod serve;
mod simulate;
mod translate;

use std::io::Write;
use std::path::PathBuf;

use clap::{CommandFactory, Parser};

use crate::protocols::Protocol;

/// A messaging gateway between MM7, SMAP, Parlay X, SMPP and JSON.
#[derive(Parser)]
#[command(name = "mmbridge", version, after_help = "Start with `mmbridge demo`.")]
enum Command {
    /// Run a bridge and four simulated carriers, and send through all sixteen pairs of protocols
    Demo(demo::Arguments),
    /// Write a working configuration with new passwords
    Init(ConfigFile),
    /// Run the service
    #[command(
        after_help = "SIGHUP reloads the file. SIGTERM or Ctrl-C finishes the requests in flight and exits; a second one exits at once."
    )]
    Serve(ConfigFile),
    /// List every problem of a configuration, and run its [[tests]]
    Check(ConfigFile),
    /// Say which route and carriers a message would take, and why
    Route(Box<route::Arguments>),
    /// Show a captured message in another protocol, or count what a folder of them would lose
    Translate(translate::Arguments),
    /// List, show, retry, cancel and export messages
    Messages(Box<messages::Arguments>),
    /// Send one message to a bridge or a carrier
    Send(Box<send::Arguments>),
    /// Run a test carrier
    Simulate(Box<simulate::Arguments>),
    /// Copy a SQLite store consistently, even while it is in use
    Backup(backup::Arguments),
    /// Read a password from standard input, and print a hash to put in its place in the configuration
    HashPassword,
    /// Print the JSON Schema of the configuration, for editors
    Schema,
    /// Print completions for a shell
    #[command(after_help = "Example:\n  mmbridge completions bash > /etc/bash_completion.d/mmbridge")]
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The configuration
    #[arg(short, long, value_name = "FILE", default_value = "mmbridge.toml")]
    config: PathBuf,
}

pub fn run() -> anyhow::Result<()> {
    let runtime = || tokio::runtime::Builder::new_multi_thread().enable_all().build();
    match Command::parse() {
        Command::Demo(arguments) => runtime()?.block_on(demo::run(arguments)),
        Command::Serve(arguments) => runtime()?.block_on(serve::run(arguments)),
        Command::Init(file) => init::run(&file),
        Command::Messages(arguments) => runtime()?.block_on(messages::run(*arguments)),
        Command::Schema => Ok(writeln!(std::io::stdout(), "{:#}", crate::config::schema())?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "mmbridge", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Check(file) => check::run(&file),
        Command::Route(arguments) => route::run(*arguments),
        Command::Backup(arguments) => backup::run(&arguments),
        Command::HashPassword => hash_password::run(),
        Command::Translate(arguments) => translate::run(&arguments),
        Command::Send(arguments) => runtime()?.block_on(send::run(*arguments)),
        Command::Simulate(arguments) => runtime()?.block_on(simulate::run(*arguments)),
    }
}

fn protocol_parser() -> impl clap::builder::TypedValueParser<Value = Protocol> {
    use clap::builder::{PossibleValuesParser, TypedValueParser};
    PossibleValuesParser::new(Protocol::names()).try_map(|name| Protocol::named(&name))
}

/// The account or carrier that an option names.
fn named<'a, T>(kind: &str, name: &str, all: &'a std::collections::BTreeMap<String, T>) -> anyhow::Result<&'a T> {
    all.get(name).ok_or_else(|| {
        anyhow::anyhow!("there is no {kind} `{name}`; {}", crate::config::remedy(name, all.keys().map(String::as_str)))
    })
}
