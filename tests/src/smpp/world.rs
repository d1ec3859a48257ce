//! A [`World`] that also has an SMPP account and an SMPP carrier.

use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Esme, Pdu, Received, ShortMessage, Smsc, command};
use crate::{Bridge, World, password};

/// The account that binds by SMPP. It has no callback.
pub const ACCOUNT: &str = "smpp-app";

/// The number that it owns.
pub const SHORT_CODE: &str = "80004";

/// The carrier that speaks SMPP.
pub const CARRIER: &str = "smpp-net";

/// The start of the numbers that are routed to it.
const PREFIX: &str = "+4477009004";

/// A world, to which it dereferences, with [`ACCOUNT`] and [`CARRIER`].
pub struct SmppWorld {
    world: World,
    /// The mock of the carrier.
    pub smsc: Smsc,
    numbers: AtomicUsize,
}

impl Deref for SmppWorld {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Bridge {
    /// Binds to this node as [`ACCOUNT`].
    #[track_caller]
    pub fn bind(&self, command: u32) -> Esme {
        Esme::connect(&self.smpp_address()).bound(&Pdu::bind(command, ACCOUNT, &password(ACCOUNT)))
    }
}

impl SmppWorld {
    /// Starts one with the usual configuration.
    #[track_caller]
    pub fn start() -> Self {
        Self::with("")
    }

    /// Starts one with changes (see [`Bridge::configure`]), and waits for its first bind to the carrier.
    #[track_caller]
    pub fn with(changes: &str) -> Self {
        let world = Self::prepare(changes);
        world.bridge.launch();
        world.bridge.wait_for_log(&["\"bound\"", CARRIER]);
        world
    }

    /// Starts only the mocks, and leaves the rest to [`Bridge::launch`].
    pub fn prepare(changes: &str) -> Self {
        let smsc = Smsc::start();
        let patient = "timeout = '5m', retry = { first = '10ms', max = '50ms' }";
        let world = World::prepare(&format!(
            "smpp.listen = '127.0.0.1:0'
             accounts.{ACCOUNT} = {{ password = '{}', ack_wait = '5m', numbers = ['{SHORT_CODE}'], \
                callback = {{ {patient} }} }}
             carriers.{CARRIER} = {{ protocol = 'smpp', url = '{}', username = 'bridge', password = '{}', {patient} }}",
            password(ACCOUNT),
            smsc.url(),
            password("bridge"),
        ));
        let route: toml::Table = format!("when.to = ['{PREFIX}']\nvia = ['{CARRIER}']").parse().unwrap();
        world.bridge.edit(|config| config["routes"].as_array_mut().unwrap().push(route.into()));
        world.bridge.configure(changes);
        Self { world, smsc, numbers: AtomicUsize::new(0) }
    }

    /// The application, bound as a transceiver.
    #[track_caller]
    pub fn esme(&self) -> Esme {
        self.bridge.bind(command::BIND_TRANSCEIVER)
    }

    /// A number that is routed to the SMPP carrier and has not been given out before. There are 100.
    pub fn smpp_number(&self) -> String {
        let count = self.numbers.fetch_add(1, Relaxed);
        assert!(count < 100, "the numbers of the SMPP carrier are used up");
        format!("{PREFIX}{count:02}")
    }

    /// A text from the application to a new number of the SMPP carrier, which asks for a receipt.
    pub fn sms(&self, text: &str) -> ShortMessage {
        ShortMessage::new(SHORT_CODE, &self.smpp_number(), text).with_receipt()
    }

    /// Every PDU with a message that the carrier has had, once a later marker has reached it.
    #[track_caller]
    pub fn all_submitted(&self) -> Vec<Received> {
        let marker = crate::Message::to(&self.smpp_number()).text("Marker");
        self.as_account(crate::NEIGHBOUR, crate::Protocol::Mm7).post(&crate::mm7::submit(&marker)).ok();
        self.smsc.arrival(&marker.to[0]);
        self.smsc.requests(|request| request.pdu.message().is_some_and(|message| message.short_message != b"Marker"))
    }
}
