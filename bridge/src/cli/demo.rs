//! `mmbridge demo`

use std::fmt::Write as _;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use mmbridge_adapters::smpp::BindKind;
use mmbridge_adapters::{Secret, Verdict};
use mmbridge_core::{
    Answer, DeliveryReports, DeliveryState, Endpoint, Message, Numbering, Part, Recipient, ReportEvent, Request, Role,
};
use tokio::sync::watch;

use crate::config::{self, Listen, Log, LogLevel, Remote};
use crate::engine::{CallContext, Link};
use crate::http::client::Transport;
use crate::http::server::{Listener, local_url};
use crate::logging;
use crate::protocols::smpp::Client;
use crate::protocols::{PROTOCOLS, Protocol, SMPP, SoapLink};
use crate::service::{Prepared, StopSignals};
use crate::simulator::{self, Behaviour, Simulator};

const PASSWORD: &str = "demo";
const TEXT: &str = "Fish & chips <2 €> 你好";
const REPLY: &str = "Yes please";
/// A GIF of one pixel.
const IMAGE: &[u8] = b"GIF89a\x01\0\x01\0\x80\0\0\x1e\x90\xff\0\0\0,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";
/// The last digit but one of the numbers that the background traffic goes to.
const TRICKLE: char = '9';
const JOURNEY_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Arguments {
    /// Exit after the sixteen messages, with 0 only if all of them arrived
    #[arg(long)]
    once: bool,
}

/// What the simulated peers have been sent, each under the peer's name.
#[derive(Default)]
struct Seen {
    requests: Vec<(String, Request)>,
    /// The table is out, and from here each request is printed.
    is_live: bool,
}

struct Demo {
    url: String,
    transport: Transport,
    seen: Arc<watch::Sender<Seen>>,
    peers: Vec<Simulator>,
    /// The URL of each application's callback. The SMPP application has its bind instead.
    callbacks: Vec<Option<String>>,
    smpp_application: Option<Client>,
}

/// Prints a line. The demo goes on, and stops cleanly, even if nobody reads it.
fn say(line: &str) {
    _ = writeln!(std::io::stdout(), "{line}");
}

fn recipient(carrier: usize, application: usize) -> String {
    format!("+447700900{}0{}", carrier + 1, application + 1)
}

fn is_trickle(request: &Request) -> bool {
    let handset = match request {
        Request::Submit(message) => message.targets().next().map(Recipient::address),
        Request::Report(report) => report.recipient.as_ref(),
        Request::Inbound(inbound) => inbound.message.sender_address(),
        _ => None,
    };
    handset.is_some_and(|number| {
        number.as_str().starts_with("+447700900") && number.as_str().chars().nth_back(1) == Some(TRICKLE)
    })
}

fn has_picture(application: Protocol, carrier: Protocol) -> bool {
    application.name != SMPP.name && carrier.name != SMPP.name
}

/// The bridge at a URL, as the application of a protocol knows it.
fn login(protocol: Protocol, url: &str) -> anyhow::Result<Remote> {
    Ok(Remote::at(Some(url.parse()?), Some(format!("{}-app", protocol.name)), Some(Secret::new(PASSWORD))))
}

fn short_code(application: usize) -> String {
    format!("8000{}", application + 1)
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut signals = StopSignals::new()?;
    let _log = logging::start(Log { level: LogLevel::Warn, ..Log::default() });
    let folder = tempfile::Builder::new().prefix("mmbridge-demo-").tempdir()?;
    let usual = config::Server::default();
    let server = (!arguments.once)
        .then(|| Listener::bind(usual.listen.0).ok())
        .flatten()
        .map_or_else(|| Listener::bind(Listen::loopback(0).0), Ok)?;
    let mut demo = Demo {
        url: server.url(),
        transport: Transport::plain()?,
        seen: Arc::default(),
        peers: Vec::new(),
        callbacks: Vec::new(),
        smpp_application: None,
    };
    // Of two demos that start at once, only one has the server's usual port, and so only one tries for the others.
    let is_free = |listen: &Listen| server.address == usual.listen.0 && Listener::bind(listen.0).is_ok();
    let [admin, smpp] = [config::Admin::default().listen, Listen::loopback(2775)]
        .map(|usual| Some(usual).filter(is_free).unwrap_or(Listen::loopback(0)).0);
    let path = folder.path().join("demo.toml");
    std::fs::write(&path, format!("admin.listen = '{admin}'\nsmpp.listen = '{smpp}'\n{}", demo.start_peers()?))?;
    let service = Prepared::read(&path)?.start(Some(server)).await?;

    let smpp_url = format!("smpp://{}", service.smpp_address.context("the bridge does not listen for SMPP")?);
    demo.bind_smpp_application(&smpp_url).await?;
    let outcome = demo.send_all().await;
    if outcome.is_ok() && !arguments.once {
        demo.seen.send_modify(|seen| *seen = Seen { requests: Vec::new(), is_live: true });
        demo.invite(&local_url(service.admin_address, None), &smpp_url);
        tokio::select! {
            () = signals.next() => {}
            () = demo.trickle() => {}
        }
    }
    if let Some(application) = demo.smpp_application.take() {
        application.unbind().await;
    }
    service.stop().await;
    for peer in demo.peers {
        peer.stop().await;
    }
    outcome
}

impl Demo {
    /// Starts a carrier and an application of each protocol, and returns the configuration that joins them.
    fn start_peers(&mut self) -> anyhow::Result<String> {
        let mut text = String::new();
        for (index, protocol) in PROTOCOLS.into_iter().enumerate() {
            let name = protocol.name;
            let bridge = Remote::at(
                Some(format!("{}/carriers/{name}", self.url).parse()?),
                Some(name.into()),
                Some(Secret::new(PASSWORD)),
            );
            let carrier = self.start_peer(
                "carrier",
                Behaviour { bridge: Some(bridge), reply: Some(REPLY.into()), ..Behaviour::of(protocol) },
            )?;
            let callback =
                protocol.is_http.then(|| self.start_peer("application", Behaviour::of(protocol))).transpose()?;
            writeln!(text, "[accounts.{name}-app]\npassword = '{PASSWORD}'\nquota.day = 500000")?;
            writeln!(text, "numbers = ['{}']", short_code(index))?;
            if let Some(callback) = &callback {
                writeln!(text, "callback = {{ protocol = '{name}', url = '{callback}' }}")?;
            }
            writeln!(text, "[carriers.{name}]\nprotocol = '{name}'\nurl = '{carrier}'")?;
            if protocol.is_http {
                writeln!(text, "inbound = {{ username = '{name}', password = '{PASSWORD}' }}")?;
            }
            writeln!(text, "[[routes]]\nname = 'to {name}'\nwhen.to = ['+447700900{}']\nvia = ['{name}']", index + 1)?;
            self.callbacks.push(callback);
        }
        Ok(text + &format!("[[routes]]\nvia = ['{}']\n", PROTOCOLS[0].name))
    }

    fn start_peer(&mut self, role: &str, behaviour: Behaviour) -> anyhow::Result<String> {
        let witness = Box::new(self.witness(behaviour.protocol, role));
        let (peer, url) = Simulator::start(behaviour, Listener::bind(Listen::loopback(0).0)?, &self.transport, witness);
        self.peers.push(peer);
        Ok(url)
    }

    async fn bind_smpp_application(&mut self, url: &str) -> anyhow::Result<()> {
        let witness = self.witness(SMPP, "application");
        let take = move |event| {
            witness(&event, &Ok(Answer::Done));
            Ok(Answer::Done)
        };
        self.smpp_application = Some(Client::bind(&login(SMPP, url)?, BindKind::Transceiver, take).await?);
        Ok(())
    }

    /// What notes or prints each request that a simulated peer gets.
    fn witness(&self, protocol: Protocol, role: &str) -> impl Fn(&Request, &Verdict) + Send + Sync + use<> {
        let name = format!("{} {role}", protocol.title);
        let seen = self.seen.clone();
        move |request, verdict| {
            seen.send_modify(|seen| {
                if !seen.is_live {
                    seen.requests.push((name.clone(), request.clone()));
                } else if !is_trickle(request) {
                    say(&format!("{name}: {}", simulator::describe(request, verdict)));
                }
            });
        }
    }

    async fn send_all(&self) -> anyhow::Result<()> {
        say(&format!("Each of four applications sends {TEXT:?} to each of four simulated carriers."));
        say("A picture goes with it, unless one of the two speaks SMPP.\n");
        let row = |cells: [&str; 7]| {
            let [application, carrier, to, id, arrived, report, reply] = cells;
            say(&format!("{application:<13}{carrier:<10}{to:<15}{id:<18}{arrived:<16}{report:<11}{reply}"));
        };
        row(["Application", "Carrier", "Recipient", "Message id", "Arrived", "Report", "Reply"]);
        let mut failures = 0;
        for (from, application) in PROTOCOLS.into_iter().enumerate() {
            for (through, carrier) in PROTOCOLS.into_iter().enumerate() {
                let to = recipient(through, from);
                let id = self.send(from, through, &to).await?;
                let mut seen = self.seen.subscribe();
                let results = |seen: &Seen| results(seen, application, carrier, &to);
                _ = tokio::time::timeout(
                    JOURNEY_TIMEOUT,
                    seen.wait_for(|seen| results(seen).iter().all(Option::is_some)),
                )
                .await;
                let cells = results(&seen.borrow());
                failures += usize::from(cells.contains(&None));
                let [arrived, report, reply] = cells.map(|cell| cell.unwrap_or("MISSING"));
                row([application.title, carrier.title, &to, &id, arrived, report, reply]);
            }
        }
        if failures > 0 {
            bail!("{failures} of the sixteen messages did not make the whole journey");
        }
        say("\nAll sixteen arrived unchanged, and each report and reply came back in the application's own protocol.");
        Ok(())
    }

    /// The application and the carrier are given by the places of their protocols.
    async fn send(&self, application: usize, carrier: usize, to: &str) -> anyhow::Result<String> {
        let protocol = PROTOCOLS[application];
        let mut message = Message::default();
        let numbering = Numbering::default();
        message.sender = Some(numbering.read(&short_code(application)).into());
        message.recipients = vec![Recipient::new(numbering.read(to), Role::To)];
        message.content = vec![Part::text(TEXT)];
        if has_picture(protocol, PROTOCOLS[carrier]) {
            message.content.push(Part::data("image/gif", IMAGE));
        }
        message.reports.delivery = DeliveryReports::All;
        message.reports.endpoint =
            self.callbacks[application].as_ref().map(|url| Endpoint::new(url, crate::random::token()));
        let request = Request::Submit(Box::new(message));
        let attempt = match self.smpp_application.as_ref().filter(|_| !protocol.is_http) {
            Some(bind) => bind.call(&request).await,
            None => {
                let remote = login(protocol, &format!("{}/{}", self.url, protocol.name))?;
                SoapLink::new(protocol, &remote, &self.transport).call(&request, CallContext::new(to, 1)).await
            }
        };
        match attempt.verdict? {
            Answer::Accepted(acceptance) => Ok(acceptance.id.unwrap_or_default()),
            other => bail!("the bridge answered {other:?}"),
        }
    }

    /// Keeps the console from being empty.
    async fn trickle(&self) {
        loop {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(200..1500))).await;
            let [from, through] = [(); 2].map(|()| fastrand::usize(..PROTOCOLS.len()));
            let to = format!("+447700900{}{TRICKLE}{}", through + 1, fastrand::u8(..10));
            _ = self.send(from, through, &to).await;
        }
    }

    fn invite(&self, console: &str, smpp_url: &str) {
        say(&format!(
            r#"
The console is at {console}, with a little traffic flowing. The bridge is at {url}. Send a text:

  curl -u mm7-app:{PASSWORD} {url}/v1/messages -d '{{"to": ["+447700900123"], "from": "80001", "text": "Hello"}}'

SMPP applications bind at {smpp_url}, as smpp-app with the password {PASSWORD}.
+4477009001xx goes to the MM7 carrier, 2xx to the SMAP one, 3xx to the Parlay X one and 4xx to the SMPP one.
Ctrl-C stops the demo.
"#,
            url = self.url
        ));
    }
}

/// What the carrier got of the message to one recipient, and the report and reply that the application got.
fn results(seen: &Seen, application: Protocol, carrier: Protocol, to: &str) -> [Option<&'static str>; 3] {
    let has = |peer: String, wanted: &dyn Fn(&Request) -> bool| {
        seen.requests.iter().any(|(name, request)| *name == peer && wanted(request))
    };
    let is_to = |address: Option<&mmbridge_core::Address>| address.is_some_and(|address| address.as_str() == to);
    let has_image =
        |message: &Message| Part::leaves(&message.content).any(|part| part.bytes().is_some_and(|data| data == IMAGE));
    let arrived = has(
        format!("{} carrier", carrier.title),
        &|request| matches!(request, Request::Submit(message) if is_to(message.targets().next().map(Recipient::address)) && message.text() == TEXT && has_image(message) == has_picture(application, carrier)),
    );
    let reported = has(
        format!("{} application", application.title),
        &|request| matches!(request, Request::Report(report) if is_to(report.recipient.as_ref()) && report.event == ReportEvent::Delivery(DeliveryState::Delivered)),
    );
    let replied = has(
        format!("{} application", application.title),
        &|request| matches!(request, Request::Inbound(inbound) if is_to(inbound.message.sender_address()) && inbound.message.text() == REPLY),
    );
    let content = if has_picture(application, carrier) { "text, picture" } else { "text" };
    [arrived.then_some(content), reported.then_some("delivered"), replied.then_some(REPLY)]
}
