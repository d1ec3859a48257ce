//! What is kept of one recipient's copy of a message.

use jiff::Timestamp;
use mmbridge_core::{Address, DeliveryState, Loss, ReadState, Recipient, Refusal, ReportRequest};
use serde::{Deserialize, Serialize};

use super::{DeliveryId, Id, is_default};

/// The most events kept of a delivery: the first few, and the latest.
const HISTORY: usize = 20;

/// It holds all that a report or a query needs, so that neither reads the message.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Delivery {
    pub id: DeliveryId,
    /// Counts the changes. A write that is based on an older version is refused.
    #[serde(skip)]
    pub version: i64,
    /// The account that sent it or, if it is inbound, that owns it.
    pub account: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub inbound: bool,
    pub origin: Origin,
    /// The stored message that it sends: that of its id, until it is replaced.
    pub revision: Id,
    pub recipient: Recipient,
    #[serde(default, skip_serializing_if = "is_default")]
    pub sender: Option<Address>,
    pub state: DeliveryState,
    #[serde(default, skip_serializing_if = "is_default")]
    pub read: Option<ReadState>,
    pub accepted: Timestamp,
    pub updated: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub route: Option<String>,
    /// The carrier that it goes to or came from.
    #[serde(default, skip_serializing_if = "is_default")]
    pub carrier: Option<String>,
    /// The job that will move it on.
    #[serde(default, skip_serializing_if = "is_default")]
    pub job: Option<Id>,
    /// The indexes of the deliveries that share its request, itself included; empty if it travels alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub group: Vec<u32>,
    /// What the carrier has taken: one piece, or each piece so far of a long text.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pieces: Vec<Piece>,
    /// The dialect in which the carrier took it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub carrier_dialect: Option<String>,
    /// Why it waits, after an attempt. Before one, it waits for its job's due time or for room at the carrier.
    #[serde(default, skip_serializing_if = "is_default")]
    pub setback: Option<Refusal>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reports: ReportRequest,
    /// The application knows it by an id of its own, not by the message's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub itemised: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_reference: Option<String>,
    /// The service type, if the message can be found by one; empty for a message of no type that supersedes others.
    #[serde(default, skip_serializing_if = "is_default")]
    pub service: Option<String>,
    /// Of an inbound message, the id that the carrier wants a reply to quote.
    #[serde(default, skip_serializing_if = "is_default")]
    pub link: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub losses: Vec<Loss>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub history: Vec<Event>,
}

/// The protocol that something came in, and the dialect in which to speak to its sender of it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub protocol: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub dialect: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    /// The carrier's id for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub id: Option<String>,
    pub state: DeliveryState,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub time: Timestamp,
    /// The state after it.
    pub state: DeliveryState,
    /// The peer's own code.
    #[serde(default, skip_serializing_if = "is_default")]
    pub code: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub text: Option<String>,
}

impl Delivery {
    /// A delivery in the queue, with no carrier or job yet.
    pub fn new(id: DeliveryId, account: &str, origin: Origin, recipient: Recipient, now: Timestamp) -> Self {
        Self {
            id,
            version: 0,
            account: account.into(),
            inbound: false,
            origin,
            revision: id.message,
            recipient,
            sender: None,
            state: DeliveryState::Queued,
            read: None,
            accepted: now,
            updated: now,
            route: None,
            carrier: None,
            job: None,
            group: Vec::new(),
            pieces: Vec::new(),
            carrier_dialect: None,
            setback: None,
            reports: ReportRequest::default(),
            itemised: false,
            client_reference: None,
            service: None,
            link: None,
            losses: Vec::new(),
            history: Vec::new(),
        }
    }

    pub fn address(&self) -> &Address {
        self.recipient.address()
    }

    /// The id by which the application knows it.
    pub fn public_id(&self) -> String {
        if self.itemised { self.id.to_string() } else { self.id.message.to_string() }
    }

    /// Adds an event with the present state to its history.
    pub fn note(&mut self, time: Timestamp, code: Option<&str>, text: Option<&str>) {
        if self.history.len() >= HISTORY {
            self.history.remove(HISTORY / 4);
        }
        let brief = |text: &str| text.chars().take(500).collect();
        self.history.push(Event { time, state: self.state, code: code.map(brief), text: text.map(brief) });
        self.updated = time;
    }

    pub fn lose(&mut self, losses: &[Loss]) {
        for loss in losses {
            if !self.losses.contains(loss) {
                self.losses.push(loss.clone());
            }
        }
    }
}
