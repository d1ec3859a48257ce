//! All that outlasts a restart of the bridge: what the peers still have to send, and what they have seen.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::smpp::{CommandStatus, LongMessages, Pdu, Settings};
use mmbridge_adapters::{Context, Peer, Smpp};
use mmbridge_core::segments::{self, Position, SMS_SIZE};
use mmbridge_core::{DeliveryReports, DeliveryState, Message, Numbering, Part, Recipient, Request, Role};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::script::Script;
use crate::protocols::smpp::{Connection, Timers};
use crate::simulation::world::{address, handset};

pub const ACCOUNT: &str = "shop";
pub const PASSWORD: &str = "shop-secret";
pub const SHORT_CODE: &str = "80001";

/// Those of both peers, which outlast any wait of the bridge.
pub const TIMERS: Timers = Timers {
    enquire_link: Duration::from_secs(60),
    silence: Duration::from_secs(600),
    response: Duration::from_secs(60),
};

/// How long a peer waits before it tries again.
pub const RETRY: Duration = Duration::from_millis(100);

/// A request that a peer offers until the bridge takes it.
#[derive(Clone)]
pub struct Pending {
    pub pdu: Pdu,
    pub order: usize,
    pub kind: Kind,
    /// It has been written at least once, and may have arrived.
    pub is_in_doubt: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Submit,
    Inbound,
    Receipt,
}

#[derive(Default)]
pub struct Ledger {
    /// The order of each id that the application was given.
    pub ids: BTreeMap<String, usize>,
    /// The orders of which a peer sent a PDU again, because it had no response.
    pub repeated_orders: BTreeSet<usize>,
    /// Each SMS that has reached the carrier or the application, by its order.
    pub arrived: BTreeMap<usize, Vec<Message>>,
    /// How often each part of each order has.
    pub copies: BTreeMap<(usize, u8), usize>,
    /// The states that the application has been told under each id.
    pub told: BTreeMap<String, Vec<DeliveryState>>,
    /// The most connections that the carrier has had bound at once, and the most submits unanswered on those.
    pub most_sessions: usize,
    pub most_outstanding: usize,
    pub cuts: usize,
}

#[derive(Default)]
pub struct State {
    pub ledger: Ledger,
    pub pending: BTreeMap<usize, Pending>,
    next_pending: usize,
    /// The connections on which each peer can make requests. They end with each run of the bridge.
    pub of_application: Vec<Arc<Connection>>,
    pub of_carrier: Vec<Arc<Connection>>,
    pub is_disk_full: bool,
    /// The script is over, so no connection breaks any more.
    pub is_calm: bool,
}

pub struct World {
    pub script: Script,
    pub state: Mutex<State>,
}

pub fn write(smpp: &Smpp, request: &Request) -> Pdu {
    smpp.write(request, &Context::new("", 1)).unwrap().pdu
}

impl World {
    /// Has an order's sender start on it. Each has a handset of its own.
    pub fn send(self: &Arc<Self>, number: usize) {
        let order = self.script.orders[number];
        let mut ends = [Numbering::default().read(SHORT_CODE), address(number)];
        if order.is_inbound {
            ends.reverse();
        }
        let [from, to] = ends;
        let mut message = Message::default();
        message.sender = Some(from.into());
        message.recipients = vec![Recipient::new(to, Role::Private)];
        message.content = vec![Part::text(self.script.text(number))];
        message.reports.delivery = DeliveryReports::All;

        let mut settings = Settings::default();
        settings.long_messages = if order.has_sar { LongMessages::Sar } else { LongMessages::Udh };
        let smpp = Smpp::new(settings, Peer::default());
        let mut parts = segments::split(message, SMS_SIZE, u8::MAX, number as u8).unwrap();
        fastrand::shuffle(&mut parts);
        for part in parts {
            if order.is_inbound {
                self.owe(write(&smpp, &Request::Inbound(Box::new(part.into()))), number, Kind::Inbound);
            } else {
                self.owe(write(&smpp, &Request::Submit(Box::new(part))), number, Kind::Submit);
            }
        }
    }

    pub fn owe(self: &Arc<Self>, pdu: Pdu, order: usize, kind: Kind) {
        let mut state = self.state.lock();
        let number = state.next_pending;
        state.next_pending += 1;
        state.pending.insert(number, Pending { pdu, order, kind, is_in_doubt: false });
        tokio::spawn(self.clone().offer(number));
    }

    /// Offers a pending request on any connection of its peer, until it gets a success.
    pub async fn offer(self: Arc<Self>, number: usize) {
        loop {
            if let Some((connection, Pending { pdu, order, kind, is_in_doubt })) = self.begin_offer(number) {
                let response = connection.request(pdu, TIMERS.response).await;
                let mut state = self.state.lock();
                match response {
                    Ok(response) if response.status == CommandStatus::OK => {
                        if kind == Kind::Submit {
                            let id = String::from_utf8_lossy(&response.body).trim_end_matches('\0').into();
                            state.ledger.ids.insert(id, order);
                        }
                        if is_in_doubt && kind != Kind::Receipt {
                            state.ledger.repeated_orders.insert(order);
                        }
                        state.pending.remove(&number);
                        return;
                    }
                    Err(failure) if failure.was_written => {}
                    // This attempt has surely come to nothing.
                    _ => state.pending.get_mut(&number).unwrap().is_in_doubt = is_in_doubt,
                }
            }
            sleep(RETRY).await;
        }
    }

    /// A connection for a pending request, and the request as it was before this attempt.
    fn begin_offer(&self, number: usize) -> Option<(Arc<Connection>, Pending)> {
        let mut state = self.state.lock();
        let before = state.pending[&number].clone();
        let own = if before.kind == Kind::Submit { &state.of_application } else { &state.of_carrier };
        let open: Vec<_> = own.iter().filter(|connection| connection.is_open()).cloned().collect();
        let connection = fastrand::choice(open)?;
        state.pending.get_mut(&number).unwrap().is_in_doubt = true;
        Some((connection, before))
    }

    /// Writes down an SMS that has reached either peer, and gives its order.
    pub fn note_arrival(&self, message: &Message) -> usize {
        let ends = [message.sender_address().unwrap(), message.recipients[0].address()];
        let order = handset(ends.into_iter().find(|end| end.as_str() != SHORT_CODE).unwrap());
        let ledger = &mut self.state.lock().ledger;
        *ledger.copies.entry((order, Position::of(message).map_or(0, |position| position.number))).or_default() += 1;
        ledger.arrived.entry(order).or_default().push(message.clone());
        order
    }
}
