use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Address, Application, DeliveryReports, Extra, is_default};

/// Where one recipient's copy of a message stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DeliveryState {
    /// In the bridge's queue.
    Queued,
    /// With the network.
    Sent,
    /// With the network, which is waiting for the handset.
    Waiting,
    /// Nobody knows. The wait is over, but a real report still replaces this.
    Unknown,
    /// On the handset.
    Delivered,
    /// Refused.
    Rejected,
    /// Withdrawn by its sender.
    Cancelled,
    /// Its time ran out.
    Expired,
}

impl DeliveryState {
    /// Every state with its name, which is also its serialised form.
    pub const ALL: &[(Self, &str)] = &[
        (Self::Queued, "queued"),
        (Self::Sent, "sent"),
        (Self::Waiting, "waiting"),
        (Self::Unknown, "unknown"),
        (Self::Delivered, "delivered"),
        (Self::Rejected, "rejected"),
        (Self::Cancelled, "cancelled"),
        (Self::Expired, "expired"),
    ];

    /// Its name in the store, logs and metrics.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// Whether nothing can change it.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Delivered | Self::Rejected | Self::Cancelled | Self::Expired)
    }

    /// Whether an outcome is still awaited.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Queued | Self::Sent | Self::Waiting)
    }

    /// The one transition function: the state after hearing `news`, or `None` if that changes nothing.
    pub fn after(self, news: Self) -> Option<Self> {
        let changes = match self {
            _ if news == self || news == Self::Queued => false,
            Self::Queued | Self::Sent | Self::Waiting => true,
            Self::Unknown => news.is_final(),
            Self::Delivered | Self::Rejected | Self::Cancelled | Self::Expired => false,
        };
        changes.then_some(news)
    }

    /// Whether a sender who asked for `reports` is told of this state. Interim states need `interim` as well.
    pub fn is_reported(self, reports: DeliveryReports, interim: bool) -> bool {
        match reports {
            DeliveryReports::None => false,
            DeliveryReports::Failures => self.is_final() && self != Self::Delivered,
            DeliveryReports::All => interim || !self.is_open(),
        }
    }
}

/// What the recipient did with a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReadState {
    /// Read it.
    Read,
    /// Deleted it unread.
    Deleted,
    /// Nobody knows.
    Unknown,
}

/// What a report tells.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReportEvent {
    /// How far the message has come.
    Delivery(DeliveryState),
    /// What its recipient did with it.
    Read(ReadState),
}

/// A confirmation from the far end that a sender can ask for, apart from delivery reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Acknowledgement {
    /// The handset has the message.
    Device,
    /// Its user has answered the handset's prompt.
    User,
}

/// News of one recipient's copy of a message.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The news.
    #[serde(flatten)]
    pub event: ReportEvent,
    /// The id that the reporting side gave the message.
    #[serde(default, skip_serializing_if = "is_default")]
    pub message_id: Option<String>,
    /// The name that the sending side gave it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub correlator: Option<String>,
    /// The recipient of the message. Some peers swap this with the sender.
    #[serde(default, skip_serializing_if = "is_default")]
    pub recipient: Option<Address>,
    /// What only its protocol can say about the recipient's address.
    #[serde(default, skip_serializing_if = "is_default")]
    pub recipient_extras: Vec<Extra>,
    /// The sender of the message.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sender: Option<Address>,
    /// When it happened.
    #[serde(default, skip_serializing_if = "is_default")]
    pub time: Option<Timestamp>,
    /// When the reporting side accepted the message.
    #[serde(default, skip_serializing_if = "is_default")]
    pub submitted: Option<Timestamp>,
    /// The reporting side's own code.
    #[serde(default, skip_serializing_if = "is_default")]
    pub code: Option<String>,
    /// The reporting side's own word for the state, where that is not its `code` too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub word: Option<String>,
    /// The news in words.
    #[serde(default, skip_serializing_if = "is_default")]
    pub text: Option<String>,
    /// The sender's own name for the message.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_reference: Option<String>,
    /// The program that the report is for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub application: Application,
    /// What only its protocol can say.
    #[serde(default, skip_serializing_if = "is_default")]
    pub extras: Vec<Extra>,
}

impl Report {
    /// A report that does not yet say what it is about.
    pub fn new(event: ReportEvent) -> Self {
        Self {
            event,
            message_id: None,
            correlator: None,
            recipient: None,
            recipient_extras: Vec::new(),
            sender: None,
            time: None,
            submitted: None,
            code: None,
            word: None,
            text: None,
            client_reference: None,
            application: Application::default(),
            extras: Vec::new(),
        }
    }

    /// Which acknowledgement it is, if it is one.
    pub fn acknowledgement(&self) -> Option<Acknowledgement> {
        match self.extras.iter().find(|extra| extra.name == Extra::REPORT_KIND && !extra.unread)?.value.as_str() {
            "DeviceAck" => Some(Acknowledgement::Device),
            "UserAck" => Some(Acknowledgement::User),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::DeliveryState::*;
    use super::*;

    #[test]
    fn nothing_undoes_a_final_state() {
        for state in [Delivered, Rejected, Cancelled, Expired] {
            assert!(DeliveryState::ALL.iter().all(|(news, _)| state.after(*news).is_none()));
        }
    }

    #[test]
    fn only_a_real_outcome_replaces_unknown() {
        assert_eq!(Unknown.after(Delivered), Some(Delivered));
        assert_eq!(Unknown.after(Sent), None);
        assert_eq!(Sent.after(Unknown), Some(Unknown));
        assert_eq!(Sent.after(Queued), None);
    }

    #[test]
    fn names_are_the_serialised_forms() {
        for (state, name) in DeliveryState::ALL {
            assert_eq!(state.name(), *name);
            assert_eq!(serde_json::to_value(state).unwrap(), *name);
        }
    }
}
