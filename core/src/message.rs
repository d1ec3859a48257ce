use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::numbering::MAX_NAME_LENGTH;
use crate::{
    Address, AddressKind, Charging, Extra, Field, Loss, Numbering, Part, Party, Recipient, Sms, SmsBody, When,
    is_default,
};

/// A message in no protocol. Whatever its sender left out is absent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Message {
    /// Whom the recipient sees as the sender.
    #[serde(skip_serializing_if = "is_default")]
    pub sender: Option<Party>,
    /// The addressees, in the sender's order.
    pub recipients: Vec<Recipient>,
    /// The title.
    #[serde(skip_serializing_if = "is_default")]
    pub subject: Option<String>,
    /// The content trees, in order.
    pub content: Vec<Part>,
    /// How urgent it is.
    #[serde(skip_serializing_if = "is_default")]
    pub priority: Option<Priority>,
    /// What sort of message it is.
    #[serde(skip_serializing_if = "is_default")]
    pub class: Option<MessageClass>,
    /// The sender's own time stamp.
    #[serde(skip_serializing_if = "is_default")]
    pub timestamp: Option<Timestamp>,
    /// It must not leave before this.
    #[serde(skip_serializing_if = "is_default")]
    pub not_before: Option<When>,
    /// It must not leave after this.
    #[serde(skip_serializing_if = "is_default")]
    pub expires: Option<When>,
    /// What the sender wants to hear back.
    #[serde(skip_serializing_if = "is_default")]
    pub reports: ReportRequest,
    /// Who pays.
    #[serde(skip_serializing_if = "is_default")]
    pub charging: Charging,
    /// The sender's code for the service, for the network's billing records.
    #[serde(skip_serializing_if = "is_default")]
    pub service_code: Option<String>,
    /// On an inbound message, the id that a reply should quote; on a reply, that id.
    #[serde(skip_serializing_if = "is_default")]
    pub linked_id: Option<String>,
    /// The sender's own name for the message.
    #[serde(skip_serializing_if = "is_default")]
    pub client_reference: Option<String>,
    /// What may be done with the content.
    #[serde(skip_serializing_if = "is_default")]
    pub rights: Rights,
    /// The program on the handset that it is for.
    #[serde(skip_serializing_if = "is_default")]
    pub application: Application,
    /// What matters only in an SMS.
    #[serde(skip_serializing_if = "is_default")]
    pub sms: Sms,
    /// What only its protocol can say.
    #[serde(skip_serializing_if = "is_default")]
    pub extras: Vec<Extra>,
}

impl Message {
    /// The recipients that are delivered to.
    pub fn targets(&self) -> impl Iterator<Item = &Recipient> {
        self.recipients.iter().filter(|recipient| !recipient.display_only)
    }

    /// The sender's address.
    pub fn sender_address(&self) -> Option<&Address> {
        self.sender.as_ref().map(|sender| &sender.address)
    }

    /// The plain text parts in the order of their slides, joined by line breaks.
    pub fn text(&self) -> String {
        let texts: Vec<_> = Part::texts(&self.content).map(|leaf| leaf.decode().0).collect();
        texts.join("\n")
    }

    /// Whether its content is nothing but white space and presentation.
    pub fn is_blank(&self) -> bool {
        Part::leaves(&self.content).all(|leaf| match leaf.bytes() {
            Some(_) if leaf.is_text() => leaf.decode().0.trim().is_empty(),
            Some(data) => data.is_empty() || leaf.is_presentation(),
            None => false,
        })
    }

    /// Whether it bills the subscriber, by an amount or by a tariff.
    pub fn bills(&self) -> bool {
        self.charging.charge.is_some() || self.charging.code.is_some() || self.own_tariff().is_some()
    }

    /// The tariff that only its own protocol can state.
    pub fn own_tariff(&self) -> Option<&Extra> {
        self.extras.iter().find(|extra| extra.name == Extra::TARIFF && !extra.unread)
    }

    /// Takes away all that would bill the subscriber.
    pub fn remove_billing(&mut self) {
        if self.bills() {
            self.charging.charge = None;
            self.charging.code = None;
            self.extras.retain(|extra| extra.name != Extra::BILLING && extra.name != Extra::TARIFF);
        }
    }

    /// Whether it holds anything but plain text and its presentation.
    pub fn has_media(&self) -> bool {
        Part::leaves(&self.content).any(|leaf| !leaf.is_text() && !leaf.is_presentation())
    }

    /// Whether it holds anything but the words or the user data of an SMS.
    pub fn has_attachments(&self) -> bool {
        self.has_media() && (self.sms.body != Some(SmsBody::Binary) || self.content.len() > 1)
    }

    /// The bytes of content.
    pub fn size(&self) -> usize {
        Part::leaves(&self.content).filter_map(Part::bytes).map(|data| data.len()).sum()
    }

    /// Makes every relative time absolute, counting from `accepted`.
    pub fn fix_times(&mut self, accepted: Timestamp) {
        let deadline = self.charging.reply.as_mut().and_then(|reply| reply.deadline.as_mut());
        for when in [self.not_before.as_mut(), self.expires.as_mut(), deadline].into_iter().flatten() {
            *when = When::At(when.resolve(accepted));
        }
    }

    /// Puts the subject in the sender's place, for a message that [asks for it](Sms::subject_is_sender) and leaves as
    /// an SMS. Nothing changes unless the subject can be a sender (a number, or 11 characters) and is `allowed`.
    /// Returns the loss of the sender that it displaced.
    pub fn use_subject_as_sender(&mut self, numbering: &Numbering, allowed: impl Fn(&Address) -> bool) -> Option<Loss> {
        let subject = self.subject.as_deref().filter(|_| self.sms.subject_is_sender)?.trim();
        let sender = match numbering.read_sender(subject) {
            number if number.is_number() => number,
            _ if subject.chars().count() <= MAX_NAME_LENGTH => Address::new(AddressKind::Alphanumeric, subject),
            _ => return None,
        };
        if sender.kind() == AddressKind::Invalid || !allowed(&sender) || self.sender_address() == Some(&sender) {
            return None;
        }
        self.sender.replace(sender.into())?;
        Some(Loss::of(Field::Sender, "in an SMS the subject takes its place"))
    }
}

/// How urgent a message is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Priority {
    /// Bulk.
    Low,
    /// Ordinary.
    #[default]
    Normal,
    /// Ahead of the ordinary.
    High,
    /// Ahead of all; protocols with three levels call it high.
    Urgent,
}

/// What sort of message it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MessageClass {
    /// From a person.
    Personal,
    /// From an information service.
    Informational,
    /// An advertisement.
    Advertisement,
    /// Made by a machine.
    Auto,
}

/// What a sender wants to hear back.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReportRequest {
    /// Which delivery reports.
    #[serde(skip_serializing_if = "is_default")]
    pub delivery: DeliveryReports,
    /// Whether it wants read reports.
    #[serde(skip_serializing_if = "is_default")]
    pub read: bool,
    /// Where the reports go, if the request itself says so.
    #[serde(skip_serializing_if = "is_default")]
    pub endpoint: Option<Endpoint>,
    /// The message is to be refused if there can be no report.
    #[serde(skip_serializing_if = "is_default")]
    pub required: bool,
    /// Whether it also wants delivery reports of states that are not final.
    #[serde(skip_serializing_if = "is_default")]
    pub interim: bool,
}

impl ReportRequest {
    /// The name under which the wish for interim reports is a [`Loss`].
    pub const INTERIM: &str = "reports.interim";
}

/// Which delivery reports a sender wants.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DeliveryReports {
    /// No reports.
    #[default]
    None,
    /// Only those of failure.
    Failures,
    /// Every outcome.
    All,
}

/// A URL to notify, and the name under which its owner knows the matter.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Endpoint {
    /// Where to post.
    pub url: String,
    /// What to quote.
    pub correlator: String,
}

impl Endpoint {
    /// An endpoint at `url`.
    pub fn new(url: impl Into<String>, correlator: impl Into<String>) -> Self {
        Self { url: url.into(), correlator: correlator.into() }
    }
}

/// What may be done with the content.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Rights {
    /// Whether it may be adapted to the handset or network.
    #[serde(skip_serializing_if = "is_default")]
    pub adapt: Option<bool>,
    /// Whether it may be passed on.
    #[serde(skip_serializing_if = "is_default")]
    pub distribute: Option<bool>,
    /// Whether it holds DRM-protected parts.
    #[serde(skip_serializing_if = "is_default")]
    pub drm: Option<bool>,
}

/// The addressing of programs on a handset.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Application {
    /// The program that gets the message.
    #[serde(skip_serializing_if = "is_default")]
    pub id: Option<String>,
    /// The program that gets replies.
    #[serde(skip_serializing_if = "is_default")]
    pub reply_id: Option<String>,
    /// Anything else for them.
    #[serde(skip_serializing_if = "is_default")]
    pub info: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subject_becomes_the_sender_only_if_it_can_be_one_and_is_allowed() {
        let sender_for = |subject: &str| {
            let mut message = Message { subject: Some(subject.into()), ..Message::default() };
            message.sender = Some(Address::new(AddressKind::ShortCode, "80001").into());
            message.sms.subject_is_sender = true;
            let loss = message.use_subject_as_sender(&Numbering::default(), |sender| sender.as_str() != "Bank");
            (message.sender.unwrap().address.to_string(), loss.is_some())
        };
        assert_eq!(sender_for("Corner Shop"), ("Corner Shop".into(), true));
        assert_eq!(sender_for("+44 7700 900123"), ("+447700900123".into(), true));
        assert_eq!(sender_for("Twelve chars"), ("80001".into(), false));
        assert_eq!(sender_for("Bank"), ("80001".into(), false));
    }
}
