use serde::{Deserialize, Serialize};

use crate::{Loss, SmsOption};

/// Something in one protocol's own form. That protocol's adapter writes it back. For any other it is a loss, unless
/// that has a way to say its `meaning`.
#[derive(Debug, Clone, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extra {
    /// The protocol that it came from.
    pub protocol: String,
    /// Its name in that protocol.
    pub name: String,
    /// Its value, in a form that only that protocol's adapter reads.
    pub value: String,
    /// It only records how something in the model was spelled, so leaving it out loses nothing.
    #[serde(default, skip_serializing_if = "crate::is_default")]
    pub spelling: bool,
    /// Its reader did not know it or could not read it, so no writer can give it back.
    #[serde(default, skip_serializing_if = "crate::is_default")]
    pub unread: bool,
    /// All that it says, if other SMS protocols can say that too.
    #[serde(default, skip_serializing_if = "crate::is_default")]
    pub meaning: Vec<SmsOption>,
}

/// The `meaning` follows from the value, so two that differ in nothing else are equal.
impl PartialEq for Extra {
    fn eq(&self, other: &Self) -> bool {
        let Self { protocol, name, value, spelling, unread, meaning: _ } = self;
        (protocol, name, value, spelling, unread)
            == (&other.protocol, &other.name, &other.value, &other.spelling, &other.unread)
    }
}

impl Extra {
    /// The name of the note on one SMS of a long message whose bytes were sent as text, but are cut inside a character.
    pub const CUT_TEXT: &str = "cut_text";

    /// The name under which an adapter keeps its protocol's own form of a [charge](crate::Charge).
    pub const BILLING: &str = "Billing";
    /// The name of a tariff that only its own protocol can state. Like a charge, it bills the subscriber.
    pub const TARIFF: &str = "Tariff";
    /// The name of a message's request for an [acknowledgement](crate::Acknowledgement::Device) from the handset.
    pub const DEVICE_ACKNOWLEDGEMENT: &str = "deviceAckReq";
    /// The name under which a report says which [acknowledgement](crate::Report::acknowledgement) it is.
    pub const REPORT_KIND: &str = "InfoType";

    /// A field with a meaning of its own.
    pub fn new(protocol: &str, name: &str, value: impl Into<String>) -> Self {
        Self {
            protocol: protocol.into(),
            name: name.into(),
            value: value.into(),
            spelling: false,
            unread: false,
            meaning: Vec::new(),
        }
    }

    /// A note of how something in the model was spelled.
    pub fn spelling(protocol: &str, name: &str, value: impl Into<String>) -> Self {
        Self { spelling: true, ..Self::new(protocol, name, value) }
    }

    /// Something in a document that no reader took.
    pub fn unread(protocol: &str, name: &str, value: impl Into<String>) -> Self {
        Self { unread: true, ..Self::new(protocol, name, value) }
    }

    /// The same, with what it means.
    #[must_use]
    pub fn with_meaning(self, meaning: impl IntoIterator<Item = SmsOption>) -> Self {
        Self { meaning: meaning.into_iter().collect(), ..self }
    }

    /// Its loss, whatever the target, if it is [unread](Self::unread).
    pub fn certain_loss(&self) -> Option<Loss> {
        self.unread.then(|| self.loss("the bridge does not know it there, or cannot read its value"))
    }

    /// Its loss for a reason.
    pub fn loss(&self, reason: impl Into<String>) -> Loss {
        Loss::new(format!("{}.{}", self.protocol, self.name), reason)
    }

    /// The value of the extra of that protocol and name.
    pub fn find<'a>(extras: &'a [Self], protocol: &str, name: &str) -> Option<&'a str> {
        let is_wanted = |extra: &&Self| extra.protocol == protocol && extra.name == name && !extra.unread;
        extras.iter().find(is_wanted).map(|extra| extra.value.as_str())
    }
}
