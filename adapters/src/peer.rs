//! What every adapter knows of the peer that it writes for.

use std::borrow::Cow;

use mmbridge_core::{Address, AddressKind, BareNumbers, Message, Numbering, Refusal, Status};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Limits, Login, TransferEncoding};

/// The settings that all protocols share.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Peer {
    /// The peer is a carrier, not an application.
    pub is_carrier: bool,
    /// How the peer means numbers.
    pub numbering: Numbering,
    /// How it wants international numbers written.
    pub number_format: NumberFormat,
    /// How it wants attachments written.
    pub transfer_encoding: TransferEncoding,
    /// The credentials that go inside each request to it.
    pub login: Option<Login>,
    /// Bounds on what is read from it.
    pub limits: Limits,
}

/// How an international number is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NumberFormat {
    /// `+447700900123`.
    #[default]
    Plus,
    /// `447700900123`.
    Digits,
    /// `07700900123` inside the peer's country, and `+` elsewhere.
    National,
    /// `7700900123` inside the peer's country, and `+` elsewhere.
    Subscriber,
}

impl Peer {
    /// An address as text, for a protocol that has no mark for a national number.
    pub(crate) fn spell<'a>(&self, address: &'a Address) -> Cow<'a, str> {
        if address.kind() == AddressKind::National && self.numbering.country.is_some() {
            return self.spell(&self.numbering.complete(address)).into_owned().into();
        }
        let text = address.as_str();
        let inside = || self.numbering.inside_country(address);
        match self.number_format {
            NumberFormat::Digits if address.is_number() => text.trim_start_matches('+').into(),
            NumberFormat::National => {
                inside().map_or(text.into(), |rest| [self.numbering.trunk_prefix(), rest].concat().into())
            }
            NumberFormat::Subscriber => inside().unwrap_or(text).into(),
            NumberFormat::Plus | NumberFormat::Digits => text.into(),
        }
    }

    /// Refuses a message whose recipient is of none of `kinds`, or with an address that the peer would misread.
    pub(crate) fn check(&self, message: &Message, recipient: &Address, kinds: &[AddressKind]) -> Result<(), Refusal> {
        if let Some(sender) = message.sender_address() {
            self.check_spelling(sender, Status::BadSender)?;
        }
        self.check_spelling(recipient, Status::BadRecipient)?;
        check_kind(recipient, kinds)
    }

    /// Refuses a national number that, as [`Peer::spell`] gives it, the peer would take for an international one.
    fn check_spelling(&self, address: &Address, status: Status) -> Result<(), Refusal> {
        if address.kind() == AddressKind::National
            && !address.as_str().starts_with('0')
            && address.as_str().len() > self.numbering.short_code_digits
            && self.numbering.country.is_none()
            && self.numbering.bare != Some(BareNumbers::National)
        {
            let reason = format!(
                "{address} is a national number of no known country: give it with + and its country code, or set `country`"
            );
            return Err(Refusal::new(status, reason));
        }
        Ok(())
    }
}

/// Refuses a recipient that is neither a number nor of one of `kinds`.
pub(crate) fn check_kind(address: &Address, kinds: &[AddressKind]) -> Result<(), Refusal> {
    let status = Status::BadRecipient;
    match address.kind() {
        _ if address.is_number() => Ok(()),
        kind if kinds.contains(&kind) => Ok(()),
        AddressKind::Invalid => Err(Refusal::new(status, format!("{:?} is not an address", address.as_str()))),
        _ => Err(Refusal::new(status, format!("the carrier's protocol has no form for the address {address}"))),
    }
}
