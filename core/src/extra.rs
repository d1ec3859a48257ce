use serde::{Deserialize, Serialize};

/// Something that only one protocol can say. That protocol's adapter writes it back; for any other it is a loss.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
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
}

impl Extra {
    /// The name under which an adapter keeps its protocol's own form of a [charge](crate::Charge).
    pub const BILLING: &str = "Billing";

    /// A field with a meaning of its own.
    pub fn new(protocol: &str, name: &str, value: impl Into<String>) -> Self {
        Self { protocol: protocol.into(), name: name.into(), value: value.into(), spelling: false }
    }

    /// A note of how something in the model was spelled.
    pub fn spelling(protocol: &str, name: &str, value: impl Into<String>) -> Self {
        Self { spelling: true, ..Self::new(protocol, name, value) }
    }

    /// The value of the extra of that protocol and name.
    pub fn find<'a>(extras: &'a [Self], protocol: &str, name: &str) -> Option<&'a str> {
        extras.iter().find(|extra| extra.protocol == protocol && extra.name == name).map(|extra| extra.value.as_str())
    }
}
