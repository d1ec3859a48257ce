//! What is kept of one recipient's copy of a message.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::Timestamp;
use mmbridge_core::{
    Acknowledgement, Address, DeliveryReports, DeliveryState, Extra, Field, Loss, ReadState, Recipient, Refusal,
    ReportRequest,
};
use serde::{Deserialize, Serialize};

use super::{DeliveryId, Id, Job, is_default};

/// The most events kept of a delivery: the first few, and the latest.
const HISTORY: usize = 20;
/// The most losses kept of a delivery, whatever its peers send.
const MOST_LOSSES: usize = 200;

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
    /// The sender that its route puts in the place of the message's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sent_as: Option<Address>,
    /// The carriers that have refused it, where its route then tries another.
    #[serde(default, skip_serializing_if = "is_default")]
    pub refused_by: Vec<String>,
    /// The secret in the link to its media, if the bridge hosts that.
    #[serde(default, skip_serializing_if = "is_default")]
    pub media_key: Option<String>,
    /// The SMS that it takes, once it has left as SMS.
    #[serde(default, skip_serializing_if = "is_default")]
    pub parts: u32,
    /// The size that it is split by, once its first piece has been offered.
    #[serde(default, skip_serializing_if = "is_default")]
    pub split_by: Option<u16>,
    /// The reference that its pieces share, if it was likely to be split when it was accepted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sms_reference: Option<u8>,
    /// What its carrier asks for it, in millionths.
    #[serde(default, skip_serializing_if = "is_default")]
    pub price: Option<u64>,
    /// How often it has needed a new name at carriers: after an operator's retry, or on leaving a group that it named.
    #[serde(default, skip_serializing_if = "is_default")]
    pub round: u32,
    /// The refusal that the application got in its answer.
    #[serde(default, skip_serializing_if = "is_default")]
    pub answered: Option<Refusal>,
    /// Until when the answer may be waiting on another node.
    #[serde(default, skip_serializing_if = "is_default")]
    pub answer_by: Option<Timestamp>,
    /// Until when a node that cannot send it itself waits to tell the application of the carrier's first result.
    #[serde(default, skip_serializing_if = "is_default")]
    pub awaited_until: Option<Timestamp>,
    /// The job that will move it on.
    #[serde(default, skip_serializing_if = "is_default")]
    pub job: Option<Id>,
    /// The request that it shares with other recipients, unless it travels alone.
    #[serde(default, rename = "request", skip_serializing_if = "is_default")]
    pub group: Option<Group>,
    /// What a record of schema 1 has in the place of `group`: the indexes of all that share its request.
    #[serde(default, rename = "group", skip_serializing_if = "is_default")]
    pub listed_group: Vec<u32>,
    /// What the carrier has taken: one piece, or each piece so far of a long text.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pieces: Vec<Piece>,
    /// The carrier has said that it took its request only in part, and has named no recipient.
    #[serde(default, skip_serializing_if = "is_default")]
    pub partial: bool,
    /// The dialect in which the carrier took it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub carrier_dialect: Option<String>,
    /// Why it waits, after an attempt. Before one, it waits for its job's due time or for room at the carrier.
    #[serde(default, skip_serializing_if = "is_default")]
    pub setback: Option<Refusal>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reports: ReportRequest,
    /// Its sender has asked for the handset's acknowledgement.
    #[serde(default, skip_serializing_if = "is_default")]
    pub wants_device_acknowledgement: bool,
    /// The acknowledgements that have been passed on.
    #[serde(default, skip_serializing_if = "is_default")]
    pub acknowledged: Vec<Acknowledgement>,
    /// The application knows it by an id of its own, not by the message's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub itemised: bool,
    /// If the application sent it as several SMS, those. It knows the message only by their ids.
    #[serde(default, skip_serializing_if = "is_default")]
    pub application_parts: Vec<ApplicationPart>,
    /// Some of those never came, so its content is only a fragment.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lacks_parts: bool,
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
    pub history: Vec<HistoryEntry>,
}

/// One SMS of a long message, as its application sent it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ApplicationPart {
    pub id: Id,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reports: DeliveryReports,
}

/// A request with several recipients. It keeps the name of its first delivery, whatever becomes of that one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// The index and the round of that delivery.
    pub lead: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub round: u32,
    pub size: u32,
}

impl Group {
    /// The request that these deliveries would make.
    pub fn of(deliveries: &[Delivery]) -> Self {
        Self { lead: deliveries[0].id.index, round: deliveries[0].round, size: deliveries.len() as u32 }
    }

    /// The name under which a piece goes to the carrier. A repeat has the same one, and no other request has.
    pub fn transaction(&self, message: Id, piece: usize) -> String {
        let mut name = DeliveryId { message, index: self.lead }.to_string();
        name.extend((piece > 0).then(|| format!("-{piece}")));
        name.extend((self.round > 0).then(|| format!(".{}", self.round)));
        name
    }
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
pub struct HistoryEntry {
    pub time: Timestamp,
    /// The state after it.
    pub state: DeliveryState,
    /// The peer's own code.
    #[serde(default, skip_serializing_if = "is_default")]
    pub code: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub text: Option<String>,
    /// It tells of the bridge's dealings with the application, and is no news of the message.
    #[serde(default, skip_serializing_if = "is_default")]
    pub remark: bool,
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
            sent_as: None,
            refused_by: Vec::new(),
            media_key: None,
            parts: 0,
            split_by: None,
            sms_reference: None,
            price: None,
            round: 0,
            answered: None,
            answer_by: None,
            awaited_until: None,
            job: None,
            group: None,
            listed_group: Vec::new(),
            pieces: Vec::new(),
            partial: false,
            carrier_dialect: None,
            setback: None,
            reports: ReportRequest::default(),
            wants_device_acknowledgement: false,
            acknowledged: Vec::new(),
            itemised: false,
            application_parts: Vec::new(),
            lacks_parts: false,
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

    /// The subscriber's end of it.
    pub fn handset(&self) -> &Address {
        self.sender.as_ref().filter(|_| self.inbound).unwrap_or(self.address())
    }

    /// The sender that the carrier knows.
    pub fn carriers_sender(&self) -> Option<&Address> {
        self.sent_as.as_ref().or(self.sender.as_ref())
    }

    /// The index of the first delivery of its request, and the number of recipients that this has.
    pub fn request(&self) -> (u32, usize) {
        match (self.group, self.listed_group.first()) {
            (Some(group), _) => (group.lead, group.size as usize),
            (None, Some(lead)) => (*lead, self.listed_group.len()),
            (None, None) => (self.id.index, 1),
        }
    }

    /// Whether it waits for this job to send it.
    pub fn is_unsent_by(&self, job: &Job) -> bool {
        self.state == DeliveryState::Queued && self.job == Some(job.id)
    }

    pub fn travels_alone(&self) -> bool {
        self.group.is_none() && self.listed_group.is_empty()
    }

    /// The end of the URL of its hosted media: its id, and its key.
    pub fn media_token(&self) -> String {
        let key = hex::decode(self.media_key.as_deref().unwrap_or_default()).unwrap_or_default();
        BASE64_URL_SAFE_NO_PAD
            .encode([&key[..], &self.id.message.0.to_be_bytes(), &self.id.index.to_be_bytes()[1..]].concat())
    }

    /// The delivery that a [media token](Self::media_token) claims to be for.
    pub fn named_by(token: &str) -> Option<DeliveryId> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).ok()?;
        let (message, index) = bytes.get(16..)?.split_first_chunk()?;
        let [a, b, c] = *index else { return None };
        Some(DeliveryId { message: Id(i64::from_be_bytes(*message)), index: u32::from_be_bytes([0, a, b, c]) })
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
        self.history.push(HistoryEntry {
            time,
            state: self.state,
            code: code.map(brief),
            text: text.map(brief),
            remark: false,
        });
        self.updated = time;
    }

    pub fn remark(&mut self, time: Timestamp, text: &str) {
        self.note(time, None, Some(text));
        if let Some(event) = self.history.last_mut() {
            event.remark = true;
        }
    }

    /// The event that brought it to its present state.
    pub fn last_change(&self) -> Option<&HistoryEntry> {
        let since = self.history.iter().rev().take_while(|event| event.state == self.state);
        since.filter(|event| !event.remark).last()
    }

    pub fn lose(&mut self, losses: &[Loss]) {
        for loss in losses {
            if self.losses.len() < MOST_LOSSES && !self.losses.contains(loss) {
                self.losses.push(loss.clone());
            }
        }
    }

    /// Records what no reader took of a carrier's document, and says whether any of that is new.
    pub fn lose_unread(&mut self, extras: &[Extra]) -> bool {
        let before = self.losses.len();
        self.lose(&extras.iter().filter_map(Extra::certain_loss).collect::<Vec<_>>());
        self.losses.len() > before
    }

    /// Records what an inbound message with this `timestamp` loses on the way to its application. A time stamp that
    /// the bridge gave it is nothing that its sender would miss.
    pub fn lose_at_application(&mut self, losses: &[Loss], timestamp: Option<Timestamp>) {
        let is_ours = |loss: &Loss| loss.field == Field::Timestamp.name() && timestamp == Some(self.accepted);
        self.lose(&losses.iter().filter(|loss| !is_ours(loss)).cloned().collect::<Vec<_>>());
    }

    /// When a carrier last took it, if one has.
    pub fn taken(&self) -> Option<Timestamp> {
        let last_round = self.history.iter().rev().take_while(|event| event.state != DeliveryState::Queued);
        let was_taken = self.parts > 0 || self.state == DeliveryState::Delivered;
        was_taken.then(|| last_round.last().map_or(self.updated, |event| event.time))
    }
}
