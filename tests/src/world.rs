//! A bridge with an account and a carrier of each protocol, and the steps that journeys through it share.

use std::fmt::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Bridge, Call, Client, Message, Mock, PROTOCOLS, Protocol, Report, Soap, State, mm7, parlayx, smap};

/// A fourth account, with no callback and no numbers.
pub const NEIGHBOUR: &str = "neighbour";

/// The password with which an account or a carrier calls the bridge.
pub fn password(name: &str) -> String {
    format!("{name}-secret")
}

/// The start of the numbers that are routed to a carrier.
fn prefix(carrier: Protocol) -> &'static str {
    carrier.pick(["+4477009001", "+4477009002", "+4477009003"])
}

/// The recipient of the messages that show that all before them has been dealt with.
fn marker(carrier: Protocol) -> String {
    format!("{}99", prefix(carrier))
}

/// A message that has reached its carrier.
#[derive(Debug, Clone)]
pub struct Sent {
    /// The application's protocol.
    pub app: Protocol,
    /// The carrier's protocol.
    pub carrier: Protocol,
    /// The id that the application was given.
    pub id: String,
    /// The id or correlator under which the application expects reports.
    pub reference: String,
    /// The first recipient.
    pub to: String,
    /// The request that the carrier got.
    pub call: Call,
}

impl Sent {
    /// What its carrier would report.
    pub fn report(&self, state: State) -> Report {
        self.call.report(state)
    }
}

impl Call {
    /// What the carrier that took this submit would report of its first recipient.
    pub fn report(&self, state: State) -> Report {
        Report {
            reference: self.get("receiptRequest/correlator").unwrap_or(&self.carrier_id).into(),
            recipient: self.recipients().remove(0),
            sender: self.sender().unwrap_or_else(|| "80001".into()),
            state,
        }
    }
}

/// The accounts [`Protocol::account`] and [`NEIGHBOUR`], the carriers [`Protocol::carrier`], and their mocks.
///
/// Retries are quick. `ack_wait` and time-outs outlast [`crate::PATIENCE`], so a slow machine changes no outcome, and
/// an answer that comes while a carrier is held has not waited for it.
pub struct World {
    /// The bridge. It is dropped before the mocks, so it never calls a port that they have given up.
    pub bridge: Bridge,
    carriers: [Mock; 3],
    callbacks: [Mock; 3],
    numbers: [AtomicUsize; 3],
}

/// Any node of a world, called under the world's names.
impl Bridge {
    /// See [`World::as_account`].
    pub fn as_account(&self, account: &str, protocol: Protocol) -> Client {
        self.client(&format!("/{}", protocol.name())).login(account, &password(account))
    }

    /// See [`World::as_app`].
    pub fn as_app(&self, protocol: Protocol) -> Client {
        self.as_account(protocol.account(), protocol)
    }

    /// See [`World::as_carrier`].
    pub fn as_carrier(&self, protocol: Protocol) -> Client {
        let name = protocol.carrier();
        self.client(&format!("/carriers/{name}")).login(name, &password(name))
    }
}

impl World {
    /// Starts one with the usual configuration.
    #[track_caller]
    pub fn start() -> Self {
        Self::with("")
    }

    /// Starts one with changes; see [`Bridge::configure`].
    #[track_caller]
    pub fn with(changes: &str) -> Self {
        let world = Self::prepare(changes);
        world.bridge.launch();
        world
    }

    /// Starts only the mocks, and leaves the rest to [`Bridge::launch`].
    pub fn prepare(changes: &str) -> Self {
        let carriers = PROTOCOLS.map(|_| Mock::start());
        let callbacks = PROTOCOLS.map(|_| Mock::start());
        let patient = "timeout = '5m', retry = { first = '10ms', max = '50ms' }";
        let mut config =
            format!("accounts.{NEIGHBOUR} = {{ password = '{}', ack_wait = '5m' }}\n", password(NEIGHBOUR));
        let mut routes = String::new();
        for (protocol, (network, callback)) in PROTOCOLS.into_iter().zip(carriers.iter().zip(&callbacks)) {
            let name = protocol.name();
            let account = protocol.account();
            let carrier = protocol.carrier();
            _ = writeln!(
                config,
                "accounts.{account} = {{ password = '{}', ack_wait = '5m', numbers = ['{}'], \
                 callback = {{ protocol = '{name}', url = '{}', {patient} }} }}
                 carriers.{carrier} = {{ protocol = '{name}', url = '{}', username = 'bridge', password = '{}', \
                 inbound = {{ username = '{carrier}', password = '{}' }}, {patient} }}",
                password(account),
                protocol.short_code(),
                callback.url("/callback"),
                network.url("/send"),
                password("bridge"),
                password(carrier),
            );
            _ = writeln!(routes, "[[routes]]\nwhen.to = ['{}']\nvia = ['{carrier}']", prefix(protocol));
        }
        let bridge = Bridge::prepare(&(config + &routes));
        bridge.configure(changes);
        Self { bridge, carriers, callbacks, numbers: Default::default() }
    }

    /// The mock of a carrier.
    pub fn carrier(&self, protocol: Protocol) -> &Mock {
        &self.carriers[protocol as usize]
    }

    /// The mock of an account's callback.
    pub fn callback(&self, protocol: Protocol) -> &Mock {
        &self.callbacks[protocol as usize]
    }

    /// Any account, calling a protocol's path.
    pub fn as_account(&self, account: &str, protocol: Protocol) -> Client {
        self.bridge.as_account(account, protocol)
    }

    /// The application of a protocol, calling the bridge.
    pub fn as_app(&self, protocol: Protocol) -> Client {
        self.bridge.as_app(protocol)
    }

    /// The carrier of a protocol, calling the bridge.
    pub fn as_carrier(&self, protocol: Protocol) -> Client {
        self.bridge.as_carrier(protocol)
    }

    /// A number that is routed to a carrier and has not been given out before. There are 99 for each.
    pub fn number(&self, carrier: Protocol) -> String {
        let count = self.numbers[carrier as usize].fetch_add(1, Relaxed);
        assert!(count < 99, "the numbers of {carrier:?} are used up");
        format!("{}{count:02}", prefix(carrier))
    }

    /// A message to a new number of a carrier.
    pub fn message(&self, carrier: Protocol) -> Message {
        Message::to(&self.number(carrier))
    }

    /// Submits a message, and gives the answer.
    #[track_caller]
    pub fn submit(&self, app: Protocol, message: &Message) -> Soap {
        self.as_app(app).post(&app.submit(message))
    }

    /// Waits for the first submit for a recipient at its carrier.
    #[track_caller]
    pub fn arrival(&self, to: &str) -> Call {
        let carrier = PROTOCOLS.into_iter().find(|carrier| to.starts_with(prefix(*carrier))).expect("a routed number");
        self.carrier(carrier).wait(|call| call.is_for(to))
    }

    /// Submits a message, which must be accepted, and waits for it at the carrier of its first recipient.
    #[track_caller]
    pub fn send(&self, app: Protocol, message: &Message) -> Sent {
        self.follow(app, message, &self.submit(app, message))
    }

    /// The second half of [`Self::send`], for a submit that the test has made itself.
    #[track_caller]
    pub fn follow(&self, app: Protocol, message: &Message, answer: &Soap) -> Sent {
        let id = answer.id();
        let to = message.to[0].clone();
        let call = self.arrival(&to);
        let correlator = message.receipt.clone().filter(|_| app == Protocol::ParlayX).map(|(_, correlator)| correlator);
        Sent { app, carrier: call.protocol().unwrap(), reference: correlator.unwrap_or(id.clone()), id, to, call }
    }

    /// Waits until the bridge has seen a carrier take a message, which an arrival alone does not show.
    #[track_caller]
    pub fn wait_until_taken(&self, id: &str) {
        self.bridge.wait_for_log(&[id, "\"sent\""]);
    }

    /// Sends a message that asks for reports.
    #[track_caller]
    pub fn send_reported(&self, app: Protocol, carrier: Protocol) -> Sent {
        self.send(app, &self.message(carrier).reported_to(self.callback(app)))
    }

    /// Has the carrier report on a message, which the bridge must acknowledge.
    #[track_caller]
    pub fn report(&self, sent: &Sent, state: State) {
        self.as_carrier(sent.carrier).post(&sent.carrier.report(&sent.report(state))).ok();
    }

    /// Waits until the application has been told this state of a message.
    #[track_caller]
    pub fn told(&self, sent: &Sent, state: State) -> Call {
        self.callback(sent.app).wait(|call| {
            call.reference() == Some(&sent.reference)
                && call.handset().as_ref() == Some(&sent.to)
                && call.state() == Some(state.word(sent.app))
        })
    }

    /// Has a carrier bring a message from a handset, and gives the answer. Parlay X keeps all but ASCII for fetching.
    #[track_caller]
    pub fn receive(&self, carrier: Protocol, message: &Message) -> Soap {
        let request = match carrier {
            Protocol::Mm7 => mm7::deliver(message),
            Protocol::Smap => smap::deliver(message),
            Protocol::ParlayX => {
                let is_inline = message.media.is_empty() && message.text.as_ref().is_some_and(|text| text.is_ascii());
                let id = (!is_inline).then(|| self.carrier(carrier).offer(message.parts()));
                parlayx::notify("notifyMessageReception", "any", &parlayx::message_reference(message, id.as_deref()))
            }
        };
        self.as_carrier(carrier).post(&request)
    }

    /// Waits until the application's callback has had a message from a handset.
    #[track_caller]
    pub fn received(&self, app: Protocol, from: &str) -> Call {
        self.callback(app).wait(|call| call.is_inbound() && call.sender().as_deref() == Some(from))
    }

    /// Sends a marker, and gives the request that the carrier got for it.
    #[track_caller]
    fn mark(&self, client: &Client, app: Protocol, carrier: Protocol, message: &Message) -> Call {
        let is_marker = |call: &Call| call.is_for(&marker(carrier));
        let earlier = self.carrier(carrier).calls(is_marker).len();
        client.post(&app.submit(message)).ok();
        self.carrier(carrier).wait_for(earlier + 1, is_marker).remove(earlier)
    }

    /// Every submit that a carrier has had, once a later marker has reached it. This shows what was not sent.
    #[track_caller]
    pub fn all_sent(&self, carrier: Protocol) -> Vec<Call> {
        self.mark(&self.as_account(NEIGHBOUR, Protocol::Mm7), Protocol::Mm7, carrier, &Message::to(&marker(carrier)));
        self.carrier(carrier).calls(|call| call.is_submit() && !call.is_for(&marker(carrier)))
    }

    /// Every request that a callback has had, once the report of a later marker has reached it.
    #[track_caller]
    pub fn all_told(&self, app: Protocol) -> Vec<Call> {
        let carrier = Protocol::Mm7;
        let callback = self.callback(app);
        let is_marker = |call: &Call| call.is_report() && call.handset() == Some(marker(carrier));
        let is_last = |call: &Call| is_marker(call) && call.state() == Some(State::Delivered.word(app));
        let earlier = callback.calls(is_last).len();
        let call = self.mark(&self.as_app(app), app, carrier, &Message::to(&marker(carrier)).reported_to(callback));
        self.as_carrier(carrier).post(&carrier.report(&call.report(State::Delivered))).ok();
        callback.wait_for(earlier + 1, is_last);
        callback.calls(|call| !is_marker(call))
    }

    /// The states that the application has been told of a message, in order; see [`Self::all_told`].
    #[track_caller]
    pub fn states_told(&self, sent: &Sent) -> Vec<String> {
        let calls = self.all_told(sent.app);
        let own = calls.iter().filter(|call| call.reference() == Some(&sent.reference));
        own.filter_map(|call| call.state().map(str::to_owned)).collect()
    }

    /// Asserts that no carrier has had a submit.
    #[track_caller]
    pub fn assert_nothing_sent(&self) {
        for carrier in PROTOCOLS {
            let sent = self.all_sent(carrier);
            assert!(sent.is_empty(), "{sent:?}");
        }
    }
}
