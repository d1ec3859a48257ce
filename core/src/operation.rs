//! What one side asks of another, and what it gets back.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    Address, DeliveryState, Endpoint, Extra, Field, Loss, Message, Party, Priority, Refusal, Report, is_default,
};

/// A request in no protocol. Reports and inbound messages travel towards the application, and the rest away from it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "operation", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Request {
    /// Send a message. Answered by [`Answer::Accepted`].
    Submit(Box<Message>),
    /// Pass on an application's own acknowledgement of an inbound message. Answered by [`Answer::Accepted`].
    SubmitReport(Box<Report>),
    /// Tell where a message stands. Answered by [`Answer::States`].
    Query(Query),
    /// Withdraw a message. Answered by [`Answer::Changed`].
    Cancel(Cancel),
    /// Change a message. Answered by [`Answer::Changed`].
    Replace(Box<Replace>),
    /// Start notifications. Answered by [`Answer::Done`].
    Subscribe(Subscription),
    /// Stop notifications. Answered by [`Answer::Done`].
    Unsubscribe {
        /// What they were about.
        topic: Topic,
        /// The correlator with which they were started.
        correlator: String,
    },
    /// Hand over the inbound messages that wait. Answered by [`Answer::Messages`].
    Poll(Poll),
    /// Give the content of an inbound message. Answered by [`Answer::Content`].
    Fetch {
        /// Its [`Inbound::id`].
        id: String,
    },
    /// Give the text of an inbound message and the URLs of the rest. Answered by [`Answer::Links`].
    FetchLinks {
        /// Its [`Inbound::id`].
        id: String,
    },
    /// Take a report. Answered by [`Answer::Done`].
    Report(Box<Report>),
    /// Take a message from a handset. Answered by [`Answer::Done`].
    Inbound(Box<Inbound>),
}

impl Request {
    /// Its name in logs and errors.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Submit(_) => "submit",
            Self::SubmitReport(_) => "submit_report",
            Self::Query(_) => "query",
            Self::Cancel(_) => "cancel",
            Self::Replace(_) => "replace",
            Self::Subscribe(_) => "subscribe",
            Self::Unsubscribe { .. } => "unsubscribe",
            Self::Poll(_) => "poll",
            Self::Fetch { .. } => "fetch",
            Self::FetchLinks { .. } => "fetch_links",
            Self::Report(_) => "report",
            Self::Inbound(_) => "inbound",
        }
    }

    /// The message that it carries, if any.
    pub fn message(&self) -> Option<&Message> {
        match self {
            Self::Submit(message) => Some(message),
            Self::Replace(replace) => Some(&replace.changes),
            Self::Inbound(inbound) => Some(&inbound.message),
            _ => None,
        }
    }

    /// The extras of its message or report, if it has one.
    pub fn extras_mut(&mut self) -> Option<&mut Vec<Extra>> {
        match self {
            Self::Submit(message) => Some(&mut message.extras),
            Self::Replace(replace) => Some(&mut replace.changes.extras),
            Self::Inbound(inbound) => Some(&mut inbound.message.extras),
            Self::Report(report) | Self::SubmitReport(report) => Some(&mut report.extras),
            _ => None,
        }
    }
}

/// Which message to tell of.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Query {
    /// The id that the answer to the submit gave.
    pub id: String,
    /// Only this recipient.
    #[serde(default, skip_serializing_if = "is_default")]
    pub recipient: Option<Address>,
    /// The sender of the message.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sender: Option<Party>,
}

/// Which messages to withdraw.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cancel {
    /// How they are named.
    #[serde(flatten)]
    pub target: CancelTarget,
    /// Only for these recipients; for all if empty.
    #[serde(default, skip_serializing_if = "is_default")]
    pub recipients: Vec<Address>,
    /// The sender of the messages.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sender: Option<Party>,
    /// Take it back even from the handset.
    #[serde(default, skip_serializing_if = "is_default")]
    pub recall: bool,
    /// The program that the request is for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub application: crate::Application,
}

impl Cancel {
    /// A cancel for all recipients.
    pub fn new(target: CancelTarget) -> Self {
        Self { target, recipients: Vec::new(), sender: None, recall: false, application: Default::default() }
    }
}

/// How a cancel names its messages.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CancelTarget {
    /// The message with this id.
    Id(String),
    /// Those from the sender to the recipient with this [service type](crate::Sms::service_type), or with any.
    Service(Option<String>),
}

/// A change to a message that has not arrived.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Replace {
    /// The id that the answer to the submit gave.
    pub id: String,
    /// The new values; whatever is absent stays as it was. Its sender, if any, is the original one.
    pub changes: Message,
    /// The new wish for delivery reports.
    #[serde(default, skip_serializing_if = "is_default")]
    pub delivery_reports: Option<crate::DeliveryReports>,
    /// The new wish for read reports.
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_reports: Option<bool>,
    /// The request must name the original sender, or none if there was none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub check_sender: bool,
    /// Replace it even on the handset.
    #[serde(default, skip_serializing_if = "is_default")]
    pub recall: bool,
}

impl Replace {
    /// Changes what the request names, and keeps the rest.
    pub fn apply(&self, message: &mut Message) {
        fn set<T: Clone>(old: &mut Option<T>, new: &Option<T>) {
            if new.is_some() {
                old.clone_from(new);
            }
        }
        let new = &self.changes;
        if !new.content.is_empty() {
            message.content.clone_from(&new.content);
            message.sms.body = new.sms.body;
            set(&mut message.sms.alphabet, &new.sms.alphabet);
            if !new.sms.header.is_empty() {
                message.sms.header.clone_from(&new.sms.header);
            }
        }
        set(&mut message.subject, &new.subject);
        set(&mut message.service_code, &new.service_code);
        set(&mut message.timestamp, &new.timestamp);
        set(&mut message.not_before, &new.not_before);
        set(&mut message.expires, &new.expires);
        set(&mut message.rights.adapt, &new.rights.adapt);
        set(&mut message.rights.distribute, &new.rights.distribute);
        set(&mut message.rights.drm, &new.rights.drm);
        set(&mut message.application.id, &new.application.id);
        set(&mut message.application.reply_id, &new.application.reply_id);
        set(&mut message.application.info, &new.application.info);
        message.reports.delivery = self.delivery_reports.unwrap_or(message.reports.delivery);
        message.reports.read = self.read_reports.unwrap_or(message.reports.read);
        message.reports.interim |= new.reports.interim;
        // An extra with no value stands for one that the change does away with.
        message.extras.retain(|old| Extra::find(&new.extras, &old.protocol, &old.name).is_none());
        message.extras.extend(new.extras.iter().filter(|extra| extra.unread || !extra.value.is_empty()).cloned());
    }

    /// What the request says that [`Replace::apply`] does not change.
    pub fn losses(&self) -> Vec<Loss> {
        let mut applied = Message { sender: self.changes.sender.clone(), ..Message::default() };
        self.apply(&mut applied);
        let changed: Vec<_> = Field::used_by(&applied).collect();
        let ignored = Field::used_by(&self.changes).filter(|field| !changed.contains(field));
        ignored.map(|field| Loss::of(field, "a replace cannot change it")).collect()
    }
}

/// What notifications are about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Topic {
    /// Inbound messages that are plain text.
    Texts,
    /// Inbound messages of any kind.
    Messages,
    /// Delivery reports.
    Reports,
}

/// A standing request for notifications.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Subscription {
    /// What they are about.
    pub topic: Topic,
    /// Where they go.
    pub endpoint: Endpoint,
    /// The numbers to which the inbound messages were sent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub numbers: Vec<Address>,
    /// The first word of the inbound messages, or for reports the first digits of the recipient or sender.
    #[serde(default, skip_serializing_if = "is_default")]
    pub criteria: Option<String>,
}

impl Subscription {
    /// A subscription with no numbers or criteria.
    pub fn new(topic: Topic, endpoint: Endpoint) -> Self {
        Self { topic, endpoint, numbers: Vec::new(), criteria: None }
    }
}

/// Which waiting inbound messages to hand over.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Poll {
    /// Texts only, or all.
    pub topic: Topic,
    /// The name of the mailbox, as agreed between the two sides.
    pub registration: String,
    /// Only those of this priority and above.
    #[serde(default, skip_serializing_if = "is_default")]
    pub priority: Option<Priority>,
}

impl Poll {
    /// A poll for every priority.
    pub fn new(topic: Topic, registration: impl Into<String>) -> Self {
        Self { topic, registration: registration.into(), priority: None }
    }
}

/// A message from a handset.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inbound {
    /// The id by which its content can be [fetched](Request::Fetch). Read from a peer, it means that the content is
    /// not in `message` and has to be fetched.
    #[serde(default, skip_serializing_if = "is_default")]
    pub id: Option<String>,
    /// The correlator of the subscription that it answers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub correlator: Option<String>,
    /// The message.
    #[serde(flatten)]
    pub message: Message,
}

impl From<Message> for Inbound {
    fn from(message: Message) -> Self {
        Self { id: None, correlator: None, message }
    }
}

/// The result of a request that was carried out.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Answer {
    /// There is nothing more to say.
    Done,
    /// The message is taken, for at least one recipient.
    Accepted(Acceptance),
    /// The cancel or replace took effect, for at least one recipient.
    Changed(Acceptance),
    /// Where the message stands.
    States(Vec<RecipientState>),
    /// The inbound messages that waited.
    Messages(Vec<Inbound>),
    /// The content of an inbound message.
    Content(Vec<crate::Part>),
    /// The text of an inbound message, and where the rest is.
    Links(Links),
}

/// For whom a request took effect.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Acceptance {
    /// The message's id, if the peer gave one.
    #[serde(skip_serializing_if = "is_default")]
    pub id: Option<String>,
    /// The outcome for each recipient that the answer names.
    #[serde(skip_serializing_if = "is_default")]
    pub recipients: Vec<RecipientOutcome>,
    /// It failed for some recipients, named or not.
    #[serde(skip_serializing_if = "is_default")]
    pub partial: bool,
}

impl Acceptance {
    /// Success for all under one id.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..Self::default() }
    }

    /// The recipients that were refused.
    pub fn refused(&self) -> impl Iterator<Item = (&Address, &Refusal)> {
        self.recipients.iter().filter_map(|outcome| Some((&outcome.address, outcome.result.as_ref().err()?)))
    }
}

/// What became of a request for one recipient.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecipientOutcome {
    /// The recipient.
    pub address: Address,
    /// The id of its copy, or why there is none.
    pub result: Result<String, Refusal>,
}

impl RecipientOutcome {
    /// The outcome for `address`.
    pub fn new(address: Address, result: Result<String, Refusal>) -> Self {
        Self { address, result }
    }
}

/// Where one recipient's copy stands.
#[derive(Debug, Clone, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecipientState {
    /// The recipient, if the answer names it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub address: Option<Address>,
    /// The state.
    pub state: DeliveryState,
    /// Whether it has left for the network.
    #[serde(default, skip_serializing_if = "is_default")]
    pub left: bool,
    /// When it became final.
    #[serde(default, skip_serializing_if = "is_default")]
    pub time: Option<Timestamp>,
    /// The network's own code for a failure.
    #[serde(default, skip_serializing_if = "is_default")]
    pub code: Option<String>,
    /// The peer's own word for the state.
    #[serde(default, skip_serializing_if = "is_default")]
    pub word: Option<String>,
    /// The peer has said that it will never know more.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_last: bool,
}

/// The `word` only spells the state, so two that differ in nothing else are equal.
impl PartialEq for RecipientState {
    fn eq(&self, other: &Self) -> bool {
        let Self { address, state, left, time, code, word: _, is_last } = self;
        (address, state, left, time, code, is_last)
            == (&other.address, &other.state, &other.left, &other.time, &other.code, &other.is_last)
    }
}

impl RecipientState {
    /// A state with no time or code.
    pub fn new(address: Option<Address>, state: DeliveryState) -> Self {
        Self {
            address,
            state,
            left: state != DeliveryState::Queued,
            time: None,
            code: None,
            word: None,
            is_last: false,
        }
    }
}

/// The text of an inbound message, and where the rest is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Links {
    /// Its plain text.
    pub text: Option<String>,
    /// One URL for each other part.
    pub urls: Vec<String>,
}
