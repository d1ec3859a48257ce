//! Addresses, with their type of number (TON) and numbering plan (NPI) (5.2.5 to 5.2.9).
//!
//! Peers mark addresses carelessly, so the look of one counts for more than its TON.

use mmbridge_core::{Address, AddressKind, BareNumbers, Extra, Numbering, Party, Refusal, SmsOption, Status};

use super::body::{Destination, RawAddress, latin1_octets, text_of};
use super::tlv::{find_octet, octets_extra, octets_of};
use super::{NAME, Smpp};
use crate::NumberFormat;
use crate::peer::check_kind;

/// The names of an address's extras.
pub const TON: &str = "ton";
pub const NPI: &str = "npi";
const OCTETS: &str = "octets";

const UNKNOWN: u8 = 0;
const INTERNATIONAL: u8 = 1;
const NATIONAL: u8 = 2;
const NETWORK_SPECIFIC: u8 = 3;
const SUBSCRIBER: u8 = 4;
const ALPHANUMERIC: u8 = 5;
const ABBREVIATED: u8 = 6;

const PLAN_E164: u8 = 1;
const PLAN_INTERNET: u8 = 14;

/// The most characters of an address, and of a name that a handset shows as the sender.
const MAX_LENGTH: usize = 20;
const MAX_NAME_LENGTH: usize = 11;

/// No subscriber's number is as short as this, whatever its TON says.
const SURELY_SHORT: usize = 6;
/// A number of this many digits is too long to be national.
const SURELY_INTERNATIONAL: usize = 12;

/// Which end of a message an address is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Source,
    Destination,
}

fn usual_marks(kind: AddressKind) -> (u8, u8) {
    match kind {
        AddressKind::International => (INTERNATIONAL, PLAN_E164),
        AddressKind::National => (NATIONAL, PLAN_E164),
        AddressKind::ShortCode => (NETWORK_SPECIFIC, UNKNOWN),
        AddressKind::Ip => (UNKNOWN, PLAN_INTERNET),
        _ => (ALPHANUMERIC, UNKNOWN),
    }
}

fn read_digits(digits: &str, ton: u8, numbering: &Numbering) -> Address {
    let has_trunk_prefix = digits.starts_with('0') && !digits.starts_with("00");
    let is_international = match numbering.bare {
        Some(bare) => bare == BareNumbers::International,
        None => digits.len() >= SURELY_INTERNATIONAL,
    };
    match ton {
        SUBSCRIBER if digits.len() > SURELY_SHORT => Address::new(AddressKind::National, digits),
        _ if digits.len() <= SURELY_SHORT => Address::new(AddressKind::ShortCode, digits),
        INTERNATIONAL if !has_trunk_prefix => Address::new(AddressKind::International, digits),
        // Kannel marks every number that has no `+` as national.
        NATIONAL if is_international || digits.starts_with("00") => numbering.read(digits),
        NATIONAL if numbering.country.is_some() => numbering.national(digits),
        NATIONAL => Address::new(AddressKind::National, digits),
        _ => numbering.read(digits),
    }
}

/// The address, unless it is empty.
pub fn read(raw: &RawAddress, end: End, numbering: &Numbering) -> Option<Party> {
    let text = text_of(&raw.octets);
    let text = text.trim();
    let address = match raw.ton {
        _ if text.is_empty() => return None,
        _ if raw.npi == PLAN_INTERNET && text.contains('.') => Address::new(AddressKind::Ip, text),
        ton if text.bytes().all(|byte| byte.is_ascii_digit()) => read_digits(text, ton, numbering),
        ALPHANUMERIC if end == End::Source && !text.starts_with('+') => Address::new(AddressKind::Alphanumeric, text),
        _ if end == End::Source => numbering.read_sender(text),
        _ => numbering.read(text),
    };
    let mut party = Party::from(address);
    let kind = party.address.kind();
    let (usual_ton, usual_npi) = usual_marks(kind);
    // Only a mark that suits the address is passed on, since any other is a library's default.
    let suits = match kind {
        AddressKind::ShortCode => (NETWORK_SPECIFIC..=ABBREVIATED).contains(&raw.ton),
        AddressKind::National => raw.ton == NATIONAL || raw.ton == SUBSCRIBER,
        _ => raw.ton == usual_ton,
    };
    let spelling = |mut extra: Extra| {
        extra.spelling = true;
        extra
    };
    if suits && raw.ton != usual_ton {
        party.extras.push(spelling(octets_extra(TON, &[raw.ton])).with_meaning([SmsOption::NumberType(raw.ton)]));
    }
    if raw.npi != usual_npi && (suits || raw.npi > PLAN_E164) {
        let mut extra = octets_extra(NPI, &[raw.npi]).with_meaning([SmsOption::NumberingPlan(raw.npi)]);
        extra.spelling = raw.npi <= PLAN_E164;
        party.extras.push(extra);
    }
    if !raw.octets.is_ascii() {
        party.extras.push(spelling(octets_extra(OCTETS, &raw.octets)));
    }
    Some(party)
}

pub fn read_destination(destination: &Destination, numbering: &Numbering) -> Option<Party> {
    match destination {
        Destination::Address(address) => read(address, End::Destination, numbering),
        Destination::List(name) => Some(Address::new(AddressKind::Group, &text_of(name)).into()),
    }
}

/// An address in Latin-1, or else in UTF-8.
fn octets_for(text: &str) -> Vec<u8> {
    latin1_octets(text).unwrap_or_else(|| text.into())
}

/// The octets of an address that is not ASCII, as an SMPP peer wrote them, if they are few enough to be written again.
fn original_octets(extras: &[Extra]) -> Option<Vec<u8>> {
    Extra::find(extras, NAME, OCTETS).and_then(octets_of).filter(|octets| octets.len() <= MAX_LENGTH)
}

/// The reason for the loss of an address that [`is_cut`].
pub const CUT: &str = "it is cut to the 20 characters of an SMPP address";

/// Whether an address is too long to be written whole.
pub fn is_cut(address: &Address) -> bool {
    octets_for(address.as_str()).len() > MAX_LENGTH
}

/// SMPP 3.4 has no form for an address of IP version 6 (5.2.8).
fn is_ip_version_6(address: &Address) -> bool {
    address.kind() == AddressKind::Ip && address.as_str().contains(':')
}

impl Smpp {
    pub(super) fn check_source(&self, sender: &Party) -> Result<(), Refusal> {
        let address = &sender.address;
        let text = address.as_str();
        let problem = match address.kind() {
            AddressKind::National if self.would_pass_for_international(address, self.settings.source_ton) => {
                "is a national number, and `source_ton` would mark it as international"
            }
            _ if address.is_number() && text.len() <= MAX_LENGTH => return Ok(()),
            _ if is_ip_version_6(address) => "is an IPv6 address, which SMPP has no form for",
            AddressKind::Ip => return Ok(()),
            _ if text.chars().count() > MAX_NAME_LENGTH => "is over the 11 characters that a name may have in an SMS",
            _ if original_octets(&sender.extras).is_some() => return Ok(()),
            _ if latin1_octets(text).is_none() => "has a character that SMPP cannot write in an address",
            _ => return Ok(()),
        };
        Err(Refusal::new(Status::BadSender, format!("the sender {text:?} {problem}")))
    }

    pub(super) fn check_destination(&self, address: &Address) -> Result<(), Refusal> {
        check_kind(address, &[AddressKind::Ip, AddressKind::Group])?;
        let problem = if self.would_pass_for_international(address, self.settings.destination_ton) {
            "is a national number, and `destination_ton` would mark it as international"
        } else if is_ip_version_6(address) {
            "is an IPv6 address, which SMPP has no form for"
        } else if address.as_str().len() > MAX_LENGTH {
            "is over the 20 characters of an SMPP address"
        } else {
            return Ok(());
        };
        Err(Refusal::new(Status::BadRecipient, format!("{address} {problem}")))
    }

    fn would_pass_for_international(&self, address: &Address, ton: Option<u8>) -> bool {
        ton == Some(INTERNATIONAL) && self.peer.numbering.complete(address).kind() == AddressKind::National
    }

    /// An address with the marks that fit it, or with those that its `extras` or the settings give.
    pub(super) fn write_address(&self, address: &Address, extras: &[Extra], end: End) -> RawAddress {
        let completed = self.peer.numbering.complete(address);
        let spelled = self.peer.spell(&completed);
        let is_made_national = completed.kind() == AddressKind::International
            && matches!(self.peer.number_format, NumberFormat::National | NumberFormat::Subscriber)
            && !spelled.starts_with('+');
        let kind = if is_made_national { AddressKind::National } else { completed.kind() };
        let (usual_ton, usual_npi) = usual_marks(kind);
        // The marks that came with an address no longer fit once it is written as another kind.
        let extras = if kind == address.kind() { extras } else { &[] };
        let (ton, npi) = match end {
            End::Source => (self.settings.source_ton, self.settings.source_npi),
            End::Destination => (self.settings.destination_ton, self.settings.destination_npi),
        };
        let text = if address.is_number() { spelled.trim_start_matches('+') } else { &spelled };
        let mut octets = original_octets(extras).unwrap_or_else(|| octets_for(text));
        octets.truncate(MAX_LENGTH);
        RawAddress {
            ton: ton.or_else(|| find_octet(extras, TON)).unwrap_or(usual_ton),
            npi: npi.or_else(|| find_octet(extras, NPI)).unwrap_or(usual_npi),
            octets,
        }
    }

    /// The same, or the empty address that leaves the choice to the SMSC.
    pub(super) fn write_party(&self, party: Option<&Party>, end: End) -> RawAddress {
        party.map(|party| self.write_address(&party.address, &party.extras, end)).unwrap_or_default()
    }
}
