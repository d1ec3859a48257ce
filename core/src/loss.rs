use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Alphabet, DeliveryReports, Message, Role, SmsBody, TransferMode};

/// Something that a message held and its target could not carry.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Loss {
    /// The name of a field, or `protocol.Name` for what only one protocol has.
    pub field: String,
    /// Why. It never quotes content.
    pub reason: String,
}

impl Loss {
    /// The loss of something outside the model.
    pub fn new(field: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { field: field.into(), reason: reason.into() }
    }

    /// The loss of a field of the model, in whole or in part.
    pub fn of(field: Field, reason: impl Into<String>) -> Self {
        Self::new(field.name(), reason)
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.reason)
    }
}

/// The fields of a [`Message`], as units of loss. A writer lists those that it carries, and the rest are losses, so
/// that a new field can never be dropped in silence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is documented as the field of `Message` that its name gives")]
pub enum Field {
    Sender,
    Recipients,
    VisibleRecipients,
    Subject,
    Content,
    Priority,
    Class,
    Timestamp,
    NotBefore,
    Expires,
    DeliveryReport,
    ReadReport,
    Charge,
    ChargeDescription,
    ChargeCode,
    ChargedParty,
    ChargedPartyId,
    ReplyCharging,
    ReplyChargingId,
    ServiceCode,
    LinkedId,
    ClientReference,
    Adapt,
    Distribute,
    Drm,
    Application,
    SmsBody,
    SmsHeader,
    SmsAlphabet,
    Language,
    ServiceType,
    LatestOnly,
    TransferMode,
    TimeToLive,
}

type Presence = fn(&Message) -> bool;

/// Each field, its name, and whether a message says something by it. A flag that only repeats what every protocol
/// assumes (may be adapted, may be passed on) says nothing.
const FIELDS: [(Field, &str, Presence); 34] = [
    (Field::Sender, "sender", |m| m.sender.is_some()),
    (Field::Recipients, "recipients", |m| !m.recipients.is_empty()),
    (Field::VisibleRecipients, "recipients.visible", |m| {
        m.recipients
            .iter()
            .any(|r| r.display_only || r.role == Role::Cc || (r.role == Role::To && m.recipients.len() > 1))
    }),
    (Field::Subject, "subject", |m| m.subject.is_some()),
    (Field::Content, "content", |m| !m.content.is_empty()),
    (Field::Priority, "priority", |m| m.priority.is_some()),
    (Field::Class, "class", |m| m.class.is_some()),
    (Field::Timestamp, "timestamp", |m| m.timestamp.is_some()),
    (Field::NotBefore, "not_before", |m| m.not_before.is_some()),
    (Field::Expires, "expires", |m| m.expires.is_some()),
    (Field::DeliveryReport, "reports.delivery", |m| m.reports.delivery != DeliveryReports::None),
    (Field::ReadReport, "reports.read", |m| m.reports.read),
    (Field::Charge, "charging.charge", |m| m.charging.charge.is_some()),
    (Field::ChargeDescription, "charging.description", |m| m.charging.description.is_some()),
    (Field::ChargeCode, "charging.code", |m| m.charging.code.is_some()),
    (Field::ChargedParty, "charging.party", |m| m.charging.party.is_some()),
    (Field::ChargedPartyId, "charging.party_id", |m| m.charging.party_id.is_some()),
    (Field::ReplyCharging, "charging.reply", |m| m.charging.reply.is_some()),
    (Field::ReplyChargingId, "charging.reply_to", |m| m.charging.reply_to.is_some()),
    (Field::ServiceCode, "service_code", |m| m.service_code.is_some()),
    (Field::LinkedId, "linked_id", |m| m.linked_id.is_some()),
    (Field::ClientReference, "client_reference", |m| m.client_reference.is_some()),
    (Field::Adapt, "rights.adapt", |m| m.rights.adapt == Some(false)),
    (Field::Distribute, "rights.distribute", |m| m.rights.distribute == Some(false)),
    (Field::Drm, "rights.drm", |m| m.rights.drm == Some(true)),
    (Field::Application, "application", |m| m.application != crate::Application::default()),
    (Field::SmsBody, "sms.body", |m| m.sms.body.is_some_and(|body| body != SmsBody::Binary || m.has_media())),
    (Field::SmsHeader, "sms.header", |m| !m.sms.header.is_empty()),
    (Field::SmsAlphabet, "sms.alphabet", |m| m.sms.alphabet.is_some_and(|alphabet| alphabet != Alphabet::Octet)),
    (Field::Language, "sms.language", |m| m.sms.language.is_some()),
    (Field::ServiceType, "sms.service_type", |m| m.sms.service_type.is_some()),
    (Field::LatestOnly, "sms.latest_only", |m| m.sms.latest_only),
    (Field::TransferMode, "sms.transfer_mode", |m| {
        m.sms.transfer_mode.is_some_and(|mode| mode != TransferMode::StoreAndForward)
    }),
    (Field::TimeToLive, "sms.time_to_live", |m| m.sms.time_to_live.is_some()),
];

impl Field {
    /// Every field.
    pub fn all() -> impl Iterator<Item = Self> {
        FIELDS.iter().map(|(field, ..)| *field)
    }

    /// The fields by which a message says something.
    pub fn used_by(message: &Message) -> impl Iterator<Item = Self> {
        FIELDS.iter().filter(|(.., present)| present(message)).map(|(field, ..)| *field)
    }

    /// Its path in the JSON form of a message.
    pub fn name(self) -> &'static str {
        FIELDS[self as usize].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_is_in_the_order_of_the_enum() {
        assert!(Field::all().enumerate().all(|(index, field)| field as usize == index));
    }
}
