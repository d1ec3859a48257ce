use std::fmt;

use serde::{Deserialize, Serialize};

use crate::numbering::{Extent, ParsedNumber, spell_international};
use crate::{Extra, is_default};

/// What sort of thing an [`Address`] names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AddressKind {
    /// A number with its country code, spelled with `+`.
    International,
    /// A number that means something only inside a country that we do not know.
    National,
    /// A short number of a service.
    ShortCode,
    /// A name: a sender such as `Shop`, an application, or the alias of a list.
    Alphanumeric,
    /// A mailbox.
    Email,
    /// An IP address.
    Ip,
    /// A URI that only the network can resolve, such as `sip:`.
    Uri,
    /// A list of recipients, by its name or URL.
    Group,
    /// An address that the network has encrypted or obfuscated.
    Opaque,
    /// Text that is no address. It is kept so that one bad recipient does not spoil the others.
    Invalid,
}

/// A sender or recipient in one normal spelling. [`Numbering`](crate::Numbering) reads one from text.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Address {
    kind: AddressKind,
    value: String,
}

impl Address {
    /// An address of a kind that the caller knows. Text that cannot be of that kind gives [`AddressKind::Invalid`].
    pub fn new(kind: AddressKind, text: &str) -> Self {
        let text = text.trim();
        let value = match kind {
            AddressKind::International | AddressKind::National | AddressKind::ShortCode => {
                let number = ParsedNumber::read(text).map(|number| Self::of_digits(kind, number.digits));
                number.filter(Self::is_number).map(|number| number.value)
            }
            AddressKind::Email => text.contains('@').then(|| text.to_owned()),
            AddressKind::Ip => text.parse::<std::net::IpAddr>().ok().map(|ip| ip.to_string()),
            _ => Some(text.to_owned()),
        };
        match value.filter(|value| !value.is_empty() && value.len() <= 512 && !value.contains(char::is_control)) {
            Some(value) => Self { kind, value },
            None => Self::invalid(text),
        }
    }

    /// A number of one of the three kinds, from its bare digits.
    pub(crate) fn of_digits(kind: AddressKind, digits: String) -> Self {
        match kind {
            AddressKind::International => Self::international(&digits),
            _ if digits.len() > 24 => Self::invalid(&digits),
            _ => Self { kind, value: digits },
        }
    }

    /// An international number, from its digits.
    pub(crate) fn international(digits: &str) -> Self {
        match spell_international(digits.strip_prefix("00").unwrap_or(digits), Extent::WholeNumber) {
            Some(value) if value.len() > 4 => Self { kind: AddressKind::International, value },
            _ => Self::invalid(digits),
        }
    }

    fn invalid(text: &str) -> Self {
        Self { kind: AddressKind::Invalid, value: text.chars().take(128).collect() }
    }

    /// What sort of address this is.
    pub fn kind(&self) -> AddressKind {
        self.kind
    }

    /// The normal spelling: `+447700900123`, `80001`, `Shop`.
    pub fn as_str(&self) -> &str {
        &self.value
    }

    /// Whether this is a phone number or a short code.
    pub fn is_number(&self) -> bool {
        matches!(self.kind, AddressKind::International | AddressKind::National | AddressKind::ShortCode)
    }

    /// Whether the two could be one address spelled in two ways: with or without `+`, a country code, a trunk prefix
    /// or a gateway's mail domain. It tells apart the recipients of one message; it is too loose to authorise by.
    pub fn resembles(&self, other: &Self) -> bool {
        match (self.significant_digits(), other.significant_digits()) {
            (Some(a), Some(b)) => {
                let (short, long) = if a.len() <= b.len() { (a, b) } else { (b, a) };
                short == long || (short.len() >= 7 && long.len() - short.len() <= 3 && long.ends_with(short))
            }
            _ => self.value.eq_ignore_ascii_case(&other.value),
        }
    }

    /// Whether the two are one subscriber, as far as can be told. They [resemble](Self::resembles) each other, and are
    /// not two international numbers of which one only ends like the other.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let are_both_whole = [self, other].iter().all(|one| one.kind() == AddressKind::International);
        if are_both_whole { self == other } else { self.resembles(other) }
    }

    /// A key that is equal for any two addresses that [resemble](Self::resembles) each other.
    pub fn search_key(&self) -> String {
        match self.significant_digits() {
            Some(digits) => digits[digits.len().saturating_sub(7)..].to_owned(),
            None => self.value.to_ascii_lowercase(),
        }
    }

    fn significant_digits(&self) -> Option<&str> {
        let number = self.value.split(['@', '/']).next()?.trim_start_matches("sip:").trim_start_matches('+');
        (!number.is_empty() && number.bytes().all(|b| b.is_ascii_digit())).then(|| number.trim_start_matches('0'))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.value)
    }
}

/// An address with whatever its protocol said about it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Party {
    /// The address.
    pub address: Address,
    /// What only its protocol can say about it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub extras: Vec<Extra>,
}

impl From<Address> for Party {
    fn from(address: Address) -> Self {
        Self { address, extras: Vec::new() }
    }
}

/// Who may see that a message went to a recipient.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Shown to all.
    To,
    /// Shown to all, as a copy.
    Cc,
    /// Shown to nobody.
    Bcc,
    /// The addressee of a copy of its own, who knows of no other: the only role of a protocol that has no roles.
    #[default]
    Private,
}

impl Role {
    /// Whether other recipients see this one.
    pub fn is_visible(self) -> bool {
        matches!(self, Self::To | Self::Cc)
    }
}

/// One addressee of a message.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recipient {
    /// Who it is.
    #[serde(flatten)]
    pub party: Party,
    /// Who may see it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub role: Role,
    /// It is shown to the others, and never delivered to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub display_only: bool,
}

impl Recipient {
    /// A recipient that is delivered to.
    pub fn new(party: impl Into<Party>, role: Role) -> Self {
        Self { party: party.into(), role, display_only: false }
    }

    /// Its address.
    pub fn address(&self) -> &Address {
        &self.party.address
    }
}

#[cfg(test)]
mod tests {
    use crate::Numbering;

    #[test]
    fn other_spellings_of_a_number_resemble_it_and_share_its_key() {
        let read = |text| Numbering::default().read(text);
        let number = read("+447700900123");
        for text in ["447700900123", "07700900123", "7700900123", "00447700900123", "447700900123@mms.example"] {
            assert!(number.resembles(&read(text)), "{text}");
            assert_eq!(number.search_key(), read(text).search_key());
        }
        for text in ["+447700900124", "900123", "+12025550123", "Shop"] {
            assert!(!number.resembles(&read(text)), "{text}");
        }
    }
}
