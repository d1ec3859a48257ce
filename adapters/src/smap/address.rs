//! Addresses (7.6) and distribution lists (6.1.3).

use std::net::IpAddr;

use mmbridge_core::{
    Address, AddressKind, BareNumbers, Extra, MediaType, Numbering, Party, Recipient, Refusal, Role, Status,
};

use super::NAME;
use super::extensions::{BEARER, Kind, NETWORK_TYPE, SUB_ADDRESS, SUB_UNIT};
use super::meaning::{self, NPIS, TONS};
use crate::Limits;
use crate::ledger::Ledger;
use crate::wire::unread::Unread;
use crate::wire::xml::{self, Element, Parsed, Writer, XSI};

/// The element that holds the address itself.
fn inner<'e, 'a>(holder: &'e Element<'a>) -> &'e Element<'a> {
    const FORMS: [&str; 8] =
        ["Number", "Application", "ESMAApplication", "ESMEApplication", "IP", "IPAddress", "EMail", "EMailAddress"];
    let known = holder.children.iter().find(|child| FORMS.iter().any(|form| child.is(form)));
    known.or(holder.children.first().filter(|_| holder.peek().is_empty())).unwrap_or(holder)
}

/// The address inside an element such as `Source`.
pub fn read(holder: &Element<'_>, numbering: &Numbering, unread: &Unread) -> Result<Party, Refusal> {
    let element = inner(holder);
    let text = element.text().trim();
    let attribute = |element: &Element<'_>, name: &str, kind: Kind| {
        let value = element.attribute(name).map(|value| kind.check(name, value)).transpose();
        Ok::<_, Refusal>(unread.optional(value)?.map(|value| attribute_extra(name, &value)))
    };
    let mut party = match element.folded_name().as_str() {
        "application" | "esmaapplication" | "esmeapplication" => {
            let is_code = !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
            let address = match numbering.read(text) {
                number if text.starts_with('+') && number.is_number() => number,
                _ => Address::new(if is_code { AddressKind::ShortCode } else { AddressKind::Alphanumeric }, text),
            };
            with_extra(address, Some(Extra::spelling(NAME, "form", "Application")))
        }
        "ip" | "ipaddress" => {
            with_extra(Address::new(AddressKind::Ip, text), attribute(element, "port", Kind::Integer(0, 65_535))?)
        }
        "email" | "emailaddress" => Address::new(AddressKind::Email, text).into(),
        _ => read_number(element, numbering, holder.is("Destination"), unread)?,
    };
    for (name, kind) in [("networkType", NETWORK_TYPE), ("subUnit", SUB_UNIT)] {
        party.extras.extend(attribute(holder, name, kind)?);
    }
    for shape in [BEARER, SUB_ADDRESS] {
        party.extras.extend(unread.optional(shape.keep(holder))?);
    }
    Ok(party)
}

fn attribute_extra(name: &str, value: &str) -> Extra {
    Extra::new(NAME, name, value).with_meaning(meaning::of_attribute(name, value))
}

fn with_extra(address: Address, extra: Option<Extra>) -> Party {
    let mut party = Party::from(address);
    party.extras.extend(extra);
    party
}

fn read_number(
    element: &Element<'_>,
    numbering: &Numbering,
    is_destination: bool,
    unread: &Unread,
) -> Result<Party, Refusal> {
    let text = element.text().trim();
    let attribute = |name, known| {
        unread.optional(element.attribute(name).map(|value| Kind::OneOf(known).check(name, value)).transpose())
    };
    let ton = attribute("TON", TONS)?;
    let npi = attribute("NPI", NPIS)?;
    let address = match ton.as_deref() {
        Some("Alphanumeric") => Address::new(AddressKind::Alphanumeric, text),
        _ if text.starts_with('+') => Address::new(AddressKind::International, text),
        Some("International") => Address::new(AddressKind::International, text),
        Some("Abbreviated" | "Network") => Address::new(AddressKind::ShortCode, text),
        // No country has subscribers' numbers this short, so a country code would only spoil it.
        Some("National") if text.len() <= 6 => Address::new(AddressKind::National, text),
        Some("National") => numbering.national(text),
        Some("Subscriber") => Address::new(AddressKind::National, text),
        _ => read_untyped(text, numbering, ton.is_some() || npi.is_some(), is_destination),
    };
    let mut party = Party::from(address);
    let kind = party.address.kind();
    let (usual_ton, usual_npi) = usual_type(kind);
    let is_unusual = |ton: &&str| match *ton {
        "Network" | "Subscriber" => *ton != usual_ton && !text.starts_with('+'),
        // Calling it national would say more than its sender did.
        "Unknown" => kind == AddressKind::National,
        _ => false,
    };
    party.extras.extend(
        ton.as_deref()
            .filter(is_unusual)
            .map(|ton| Extra::spelling(NAME, "TON", ton).with_meaning(meaning::of_attribute("TON", ton))),
    );
    party.extras.extend(npi.as_deref().filter(|npi| *npi != usual_npi).map(|npi| {
        let mut extra = attribute_extra("NPI", npi);
        extra.spelling = ["Unknown", "ISDN"].contains(&npi);
        extra
    }));
    Ok(party)
}

/// A number with neither attribute is national (7.6.1). One that has an attribute but no type may be either.
fn read_untyped(text: &str, numbering: &Numbering, has_attribute: bool, is_destination: bool) -> Address {
    let mut national = *numbering;
    national.bare.get_or_insert(BareNumbers::National);
    if !is_destination
        && let name = national.read_sender(text)
        && !name.is_number()
    {
        return name;
    }
    let address = if has_attribute { numbering.read_unmarked(text) } else { national.read(text) };
    if address.is_number() { address } else { Address::new(AddressKind::Invalid, text) }
}

fn usual_type(kind: AddressKind) -> (&'static str, &'static str) {
    match kind {
        AddressKind::International => ("International", "ISDN"),
        AddressKind::National => ("National", "ISDN"),
        AddressKind::ShortCode => ("Abbreviated", "Unknown"),
        AddressKind::Alphanumeric => ("Alphanumeric", "Unknown"),
        _ => ("Unknown", "Unknown"),
    }
}

/// Adds the recipient of each `Destination` directly in `parent`.
pub fn read_destinations(
    parent: &Element<'_>,
    numbering: &Numbering,
    unread: &Unread,
    all: &mut Vec<Recipient>,
) -> Result<(), Refusal> {
    for element in parent.children_named("Destination") {
        all.push(Recipient::new(read(element, numbering, unread)?, Role::Private));
    }
    Ok(())
}

pub fn read_list(
    document: &[u8],
    media_type: &MediaType,
    numbering: &Numbering,
    limits: &Limits,
    unread: &Unread,
) -> Result<Vec<Recipient>, Refusal> {
    let unreadable =
        |error| Refusal::new(Status::BadRecipient, format!("the distribution list cannot be read: {error}"));
    let text = xml::decode(document, media_type.parameter("charset")).map_err(unreadable)?;
    let mut arena = Vec::new();
    let Parsed { root, result, flaw } = xml::parse(&text, limits, &mut arena);
    if let Some(error) = flaw.or(result.err()) {
        return Err(unreadable(error));
    }
    let mut all = Vec::new();
    if let Some(root) = root {
        read_destinations(root, numbering, unread, &mut all)?;
        unread.sweep(root);
    }
    Ok(all)
}

/// Which form of address a peer takes.
#[derive(Clone, Copy)]
pub enum AddressForm {
    Basic,
    /// `ExtendedAddressType`, which is written only for an address that needs it.
    Extended,
}

/// Writes `party` as the element `name`.
pub fn write(xml: &mut Writer<'_>, name: &'static str, party: &Party, form: AddressForm, ledger: &mut Ledger) {
    let extras = &party.extras;
    let mut extension = |name| match form {
        AddressForm::Basic => None,
        AddressForm::Extended => ledger.extra(extras, name),
    };
    let network = extension("networkType");
    let unit = extension("subUnit");
    let bearer = extension(BEARER.name());
    let sub_address = extension(SUB_ADDRESS.name());
    xml.open(name);
    if network.or(unit).or(bearer).or(sub_address).is_some() {
        xml.declare("xsi", XSI).attribute("xsi:type", "smap:ExtendedAddressType");
        xml.optional_attribute("networkType", network).optional_attribute("subUnit", unit);
    }
    let text = party.address.as_str();
    let (ton, npi) = usual_type(party.address.kind());
    match party.address.kind() {
        AddressKind::Email => xml.leaf("EMail", text),
        AddressKind::Ip => {
            // The schema allows no `::`.
            let full = if let Ok(IpAddr::V6(ip)) = text.parse() {
                ip.segments().map(|group| format!("{group:x}")).join(":")
            } else {
                text.into()
            };
            xml.open("IP").optional_attribute("port", ledger.extra(extras, "port")).text(&full).close()
        }
        AddressKind::Group => xml.leaf("Application", text),
        _ if Extra::find(extras, NAME, "form").is_some() => xml.leaf("Application", text),
        _ => {
            xml.open("Number").attribute("TON", ledger.extra(extras, "TON").unwrap_or(ton));
            xml.attribute("NPI", ledger.extra(extras, "NPI").unwrap_or(npi)).text(text).close()
        }
    };
    xml.markup(bearer.unwrap_or_default()).markup(sub_address.unwrap_or_default()).close();
}

/// Writes an address that the schema requires, even if none is known.
pub fn write_required(xml: &mut Writer<'_>, name: &'static str, address: Option<&Address>) {
    let party = address.cloned().unwrap_or_else(|| Address::new(AddressKind::Invalid, "")).into();
    write(xml, name, &party, AddressForm::Basic, &mut Ledger::new(NAME, "SMAP", name));
}

/// The address in the child `name`, unless that is absent or empty.
pub fn read_optional(
    parent: &Element<'_>,
    name: &str,
    numbering: &Numbering,
    unread: &Unread,
) -> Result<Option<Party>, Refusal> {
    let Some(holder) = parent.child(name) else { return Ok(None) };
    let element = inner(holder).take();
    if element.peek().is_empty() {
        // An empty address is a placeholder where the schema requires one, so its attributes count as read.
        element.attribute("TON");
        element.attribute("NPI");
        return Ok(None);
    }
    read(holder, numbering, unread).map(Some)
}
