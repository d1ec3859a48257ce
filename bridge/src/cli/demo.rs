//! `mmbridge demo`

use std::fmt::Write as _;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use mmbridge_adapters::Secret;
use mmbridge_core::{
    Answer, DeliveryReports, DeliveryState, Endpoint, Message, Numbering, Part, Recipient, ReportEvent, Request, Role,
};
use tokio::sync::watch;

use crate::config::{self, Listen, Log, LogLevel, Remote};
use crate::engine::{CallContext, Link};
use crate::http::client::Transport;
use crate::http::server::{Listener, Serving, local_url};
use crate::logging;
use crate::protocols::{PROTOCOLS, Protocol, SoapLink};
use crate::service::{Prepared, StopSignals};
use crate::simulator::{self, Behaviour};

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
    /// Exit after the nine messages, with 0 only if all of them arrived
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
    peers: Vec<Serving>,
    /// The URL of each application's callback.
    callbacks: Vec<String>,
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
    };
    let is_free = |listen: &Listen| !arguments.once && Listener::bind(listen.0).is_ok();
    let admin = Some(config::Admin::default().listen).filter(is_free).unwrap_or(Listen::loopback(0)).0;
    let path = folder.path().join("demo.toml");
    std::fs::write(&path, format!("admin.listen = '{admin}'\n{}", demo.start_peers()?))?;
    let service = Prepared::read(&path)?.start(Some(server)).await?;

    let outcome = demo.send_all().await;
    if outcome.is_ok() && !arguments.once {
        demo.seen.send_modify(|seen| *seen = Seen { requests: Vec::new(), is_live: true });
        demo.invite(&local_url(service.admin_address, None));
        tokio::select! {
            () = signals.next() => {}
            () = demo.trickle() => {}
        }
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
            let callback = self.start_peer("application", Behaviour::of(protocol))?;
            write!(
                text,
                "[accounts.{name}-app]\npassword = '{PASSWORD}'\nnumbers = ['{}']\nquota.day = 500000\ncallback = {{ protocol = '{name}', url = '{callback}' }}\n\
                 [carriers.{name}]\nprotocol = '{name}'\nurl = '{carrier}'\ninbound = {{ username = '{name}', password = '{PASSWORD}' }}\n\
                 [[routes]]\nname = 'to {name}'\nwhen.to = ['+447700900{}']\nvia = ['{name}']\n",
                short_code(index),
                index + 1,
            )?;
            self.callbacks.push(callback);
        }
        Ok(text + &format!("[[routes]]\nvia = ['{}']\n", PROTOCOLS[0].name))
    }

    fn start_peer(&mut self, role: &str, behaviour: Behaviour) -> anyhow::Result<String> {
        let listener = Listener::bind(Listen::loopback(0).0)?;
        let url = listener.url();
        let name = format!("{} {role}", behaviour.protocol.title);
        let seen = self.seen.clone();
        self.peers.push(listener.serve(
            simulator::router(behaviour, &self.transport, move |request, verdict| {
                seen.send_modify(|seen| {
                    if seen.is_live {
                        if !is_trickle(request) {
                            say(&format!("{name}: {}", simulator::describe(request, verdict)));
                        }
                    } else {
                        seen.requests.push((name.clone(), request.clone()))
                    }
                });
            }),
            Default::default(),
        ));
        Ok(url)
    }

    async fn send_all(&self) -> anyhow::Result<()> {
        say(&format!("Each of three applications sends {TEXT:?} and a picture to each of three simulated carriers.\n"));
        let row = |cells: [&str; 7]| {
            let [application, carrier, to, id, arrived, report, reply] = cells;
            say(&format!("{application:<13}{carrier:<10}{to:<15}{id:<18}{arrived:<16}{report:<11}{reply}"));
        };
        row(["Application", "Carrier", "Recipient", "Message id", "Arrived", "Report", "Reply"]);
        let mut failures = 0;
        for (from, application) in PROTOCOLS.into_iter().enumerate() {
            for (through, carrier) in PROTOCOLS.into_iter().enumerate() {
                let to = recipient(through, from);
                let id = self.send(application, from, &to).await?;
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
            bail!("{failures} of the nine messages did not make the whole journey");
        }
        say("\nAll nine arrived unchanged, and each report and reply came back in the application's own protocol.");
        Ok(())
    }

    async fn send(&self, protocol: Protocol, application: usize, to: &str) -> anyhow::Result<String> {
        let mut message = Message::default();
        let numbering = Numbering::default();
        message.sender = Some(numbering.read(&short_code(application)).into());
        message.recipients = vec![Recipient::new(numbering.read(to), Role::To)];
        message.content = vec![Part::text(TEXT), Part::data("image/gif", IMAGE)];
        message.reports.delivery = DeliveryReports::All;
        message.reports.endpoint = Some(Endpoint::new(&self.callbacks[application], crate::random::token()));
        let url = format!("{}/{}", self.url, protocol.name).parse()?;
        let remote = Remote::at(Some(url), Some(format!("{}-app", protocol.name)), Some(Secret::new(PASSWORD)));
        let link = SoapLink::new(protocol, &remote, &self.transport);
        match link.call(&Request::Submit(Box::new(message)), CallContext::new(to, 1)).await.verdict? {
            Answer::Accepted(acceptance) => Ok(acceptance.id.unwrap_or_default()),
            other => bail!("the bridge answered {other:?}"),
        }
    }

    /// Keeps the console from being empty.
    async fn trickle(&self) {
        loop {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(200..1500))).await;
            let from = fastrand::usize(..3);
            let to = format!("+447700900{}{TRICKLE}{}", fastrand::u8(1..=3), fastrand::u8(..10));
            _ = self.send(PROTOCOLS[from], from, &to).await;
        }
    }

    fn invite(&self, console: &str) {
        say(&format!(
            r#"
The console is at {console}, with a little traffic flowing. The bridge is at {url}. Send a text:

  curl -u mm7-app:{PASSWORD} {url}/v1/messages -d '{{"to": ["+447700900123"], "from": "80001", "text": "Hello"}}'

+4477009001xx goes to the MM7 carrier. +4477009002xx goes to the SMAP one, and +4477009003xx to the Parlay X one.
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
        &|request| matches!(request, Request::Submit(message) if is_to(message.targets().next().map(Recipient::address)) && message.text() == TEXT && has_image(message)),
    );
    let reported = has(
        format!("{} application", application.title),
        &|request| matches!(request, Request::Report(report) if is_to(report.recipient.as_ref()) && report.event == ReportEvent::Delivery(DeliveryState::Delivered)),
    );
    let replied = has(
        format!("{} application", application.title),
        &|request| matches!(request, Request::Inbound(inbound) if is_to(inbound.message.sender_address()) && inbound.message.text() == REPLY),
    );
    [arrived.then_some("text, picture"), reported.then_some("delivered"), replied.then_some(REPLY)]
}
