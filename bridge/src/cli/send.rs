//! `mmbridge send`

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use mmbridge_adapters::Secret;
use mmbridge_adapters::smpp::{self, BindKind};
use mmbridge_core::{
    Answer, DeliveryReports, Endpoint, Message, Numbering, Part, Recipient, Refusal, Request, Role, Status,
};
use url::Url;

use crate::assembly::load_config;
use crate::config::{self, HttpUrl, Listen, PeerUrl, Remote, SmppListener};
use crate::engine::{Attempt, CallContext, Link};
use crate::http::client::Transport;
use crate::http::server::local_url;
use crate::protocols::smpp::Client;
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
    /// Where to send it [default: the configured bridge, or one on http://127.0.0.1:8080 or smpp://127.0.0.1:2775]
    #[arg(long, value_parser = PeerUrl::parse)]
    url: Option<PeerUrl>,
    /// The protocol to speak [default: the one that the URL's scheme or path names, or mm7]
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
    /// Ask for a delivery report, which goes to the account's callback, or in SMPP to one of its receiving binds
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
    let mut smpp = SmppListener { listen: Some(Listen::loopback(2775)), ..SmppListener::default() };
    let mut smpp_settings = smpp::Settings::default();
    let mut password = arguments.password.take().map(Secret::new);
    let mut numbering = Numbering::default();
    if let Some((path, name)) = arguments.config.as_ref().zip(arguments.account.as_ref()) {
        let config = load_config(path)?;
        let account = super::named("account", name, &config.accounts)?;
        let known = password.or(account.password.clear().cloned());
        password = Some(known.context("the configuration has only the password's hash: set MMBRIDGE_PASSWORD")?);
        arguments.report_url =
            arguments.report_url.or(account.callback.connection.url.clone().map(|url| HttpUrl(url.0)));
        smpp_settings.alphabet = account.smpp.alphabet;
        numbering = account.numbering();
        server = config.server;
        smpp = config.smpp;
    }
    let in_url = arguments.url.as_ref().and_then(|url| {
        let scheme = url.0.scheme().trim_end_matches('s');
        [scheme]
            .into_iter()
            .chain(url.0.path_segments().into_iter().flatten())
            .find_map(|name| Protocol::named(name).ok())
    });
    let protocol = arguments.protocol.or(in_url).unwrap_or(PROTOCOLS[0]);
    let url: Url = match &arguments.url {
        Some(url) => url.0.clone(),
        None if protocol.is_http => {
            format!("{}/{}", local_url(server.listen.0, server.tls.as_ref()), protocol.name).parse()?
        }
        None => {
            let listen = smpp.listen.context("the bridge does not listen for SMPP: set `smpp.listen`")?;
            local_url(listen.0, smpp.tls.as_ref()).replacen("http", protocol.name, 1).parse()?
        }
    };
    let [plain, secure] = protocol.schemes();
    ensure!(
        url.scheme() == plain || url.scheme() == secure,
        "{} needs a URL that starts with {plain}://",
        protocol.title
    );
    let transaction = random::token();
    let request = Request::Submit(Box::new(message(&arguments, &numbering, &transaction)?));
    let mut remote = Remote::at(Some(url.clone()), arguments.account, password);
    remote.connection.tls.ca = arguments.ca;
    let attempt = if protocol.is_http {
        let transport = Transport::plain()?.for_peer(remote.connection.tls.load()?, None)?;
        SoapLink::new(protocol, &remote, &transport).call(&request, CallContext::new(&transaction, 1)).await
    } else {
        remote.connection.smpp = Some(smpp_settings);
        send_by_smpp(&remote, &request).await
    };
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

/// It binds only as a transmitter, so the account's receipts stay for its application.
async fn send_by_smpp(remote: &Remote, request: &Request) -> Attempt {
    let refuse_event = |_| Err(Refusal::new(Status::Unavailable, "a transmitter takes nothing"));
    match Client::bind(remote, BindKind::Transmitter, refuse_event).await {
        Ok(client) => {
            let attempt = client.call(request).await;
            client.unbind().await;
            attempt
        }
        Err(refusal) => Attempt::not_sent(refusal),
    }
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
