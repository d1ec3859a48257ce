//! `mmbridge send`

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use mmbridge_adapters::Secret;
use mmbridge_core::{Answer, DeliveryReports, Endpoint, Message, Numbering, Part, Recipient, Request, Role};

use crate::assembly::load_config;
use crate::config::{self, ClientTls, HttpUrl, Remote};
use crate::engine::{CallContext, Link};
use crate::http::client::Transport;
use crate::http::server::local_url;
use crate::protocols::{PROTOCOLS, Protocol, SoapLink};
use crate::random;

#[derive(clap::Args)]
#[command(after_help = "It prints the message's id.\n\nExample:\n  \
                        mmbridge send -c mmbridge.toml --account shop --to +447700900123 --text Hello --attach photo.jpg")]
pub struct Arguments {
    /// Take the bridge's address and the account's password from this configuration [default: mmbridge.toml, if it
    /// is there and no URL or password is given]
    #[arg(short, long, value_name = "FILE", requires = "account")]
    config: Option<PathBuf>,
    /// Where to post [default: the protocol's path on the configured bridge, or on http://127.0.0.1:8080]
    #[arg(long, value_parser = HttpUrl::parse)]
    url: Option<HttpUrl>,
    /// The protocol to speak [default: the one that the URL's path names, or mm7]
    #[arg(long, value_parser = super::protocol_parser())]
    protocol: Option<Protocol>,
    /// The PEM file of the authorities to trust, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The user name
    #[arg(long, visible_alias = "username")]
    account: Option<String>,
    /// Its password
    #[arg(long, env = "MMBRIDGE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// A recipient; repeat it for more
    #[arg(long, value_name = "ADDRESS", required = true)]
    to: Vec<String>,
    /// The sender
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// The title
    #[arg(long)]
    subject: Option<String>,
    /// The words
    #[arg(long, required_unless_present_any = ["attach", "subject"])]
    text: Option<String>,
    /// A file to attach; repeat it for more
    #[arg(long, value_name = "FILE")]
    attach: Vec<PathBuf>,
    /// Ask for a delivery report
    #[arg(long)]
    report: bool,
    /// Where a Parlay X report goes [default: the account's callback]
    #[arg(long, value_name = "URL", requires = "report", value_parser = HttpUrl::parse)]
    report_url: Option<HttpUrl>,
}

pub async fn run(mut arguments: Arguments) -> anyhow::Result<()> {
    let needs_file = arguments.url.is_none() && arguments.password.is_none();
    arguments.config =
        arguments.config.or(Some(PathBuf::from("mmbridge.toml")).filter(|usual| needs_file && usual.exists()));
    let mut server = config::Server::default();
    let mut password = arguments.password.take().map(Secret::new);
    let mut numbering = Numbering::default();
    if let Some((path, name)) = arguments.config.as_ref().zip(arguments.account.as_ref()) {
        let config = load_config(path)?;
        let account = super::named("account", name, &config.accounts)?;
        let known = password.or(account.password.clear().cloned());
        password = Some(known.context("the configuration has only the password's hash: set MMBRIDGE_PASSWORD")?);
        arguments.report_url = arguments.report_url.or(account.callback.connection.url.clone());
        numbering = account.numbering();
        server = config.server;
    }
    let in_path =
        arguments.url.as_ref().and_then(|url| url.0.path_segments()?.find_map(|segment| Protocol::named(segment).ok()));
    let protocol = arguments.protocol.or(in_path).unwrap_or(PROTOCOLS[0]);
    let url = match &arguments.url {
        Some(url) => url.0.clone(),
        None => format!("{}/{}", local_url(server.listen.0, server.tls.as_ref()), protocol.name).parse()?,
    };
    let transaction = random::token();
    let request = Request::Submit(Box::new(message(&arguments, &numbering, &transaction)?));
    let remote = Remote::at(Some(url.clone()), arguments.account, password);
    let link = SoapLink::new(
        protocol,
        &remote,
        &Transport::plain()?.for_peer(ClientTls { ca: arguments.ca, ..ClientTls::default() }.load()?, None)?,
    );
    let attempt = link.call(&request, CallContext::new(&transaction, 1)).await;
    for loss in &attempt.losses {
        eprintln!("lost: {loss}");
    }
    let doubt = if attempt.may_have_arrived() { "may not have taken" } else { "did not take" };
    if let Answer::Accepted(acceptance) =
        attempt.verdict.map_err(|refusal| anyhow!("{url} {doubt} the message: {refusal}"))?
    {
        for (address, refusal) in acceptance.refused() {
            eprintln!("refused for {address}: {refusal}");
        }
        let each =
            acceptance.recipients.iter().filter_map(|one| one.result.as_ref().ok()).filter(|_| acceptance.id.is_none());
        for id in acceptance.id.iter().chain(each) {
            writeln!(std::io::stdout(), "{id}")?;
        }
    }
    Ok(())
}

fn message(arguments: &Arguments, numbering: &Numbering, correlator: &str) -> anyhow::Result<Message> {
    let mut message = Message::default();
    message.recipients = arguments.to.iter().map(|to| Recipient::new(numbering.read(to), Role::Private)).collect();
    message.sender = arguments.from.as_ref().map(|from| numbering.read_sender(from).into());
    message.subject.clone_from(&arguments.subject);
    message.content.extend(arguments.text.iter().map(Part::text));
    for path in &arguments.attach {
        message.content.push(attachment(path)?);
    }
    if arguments.report {
        message.reports.delivery = DeliveryReports::All;
        message.reports.endpoint = arguments.report_url.as_ref().map(|url| Endpoint::new(url.0.as_str(), correlator));
    }
    Ok(message)
}

fn attachment(path: &Path) -> anyhow::Result<Part> {
    let data = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut part = Part::data("application/octet-stream", data);
    part.location = path.file_name().map(|name| name.to_string_lossy().into());
    mmbridge_adapters::judge_type(&mut part, false);
    Ok(part)
}
