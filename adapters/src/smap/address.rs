//! Addresses (7.6) and distribution lists (6.1.3).

use std::net::IpAddr;

use mmbridge_core::{
    Address, AddressKind, BareNumbers, Extra, MediaType, Numbering, Party, Recipient, Refusal, Role, Status,
};

use super::NAME;
use super::extensions::{BEARER, Kind, NETWORK_TYPE, NPIS, SUB_ADDRESS, SUB_UNIT, TONS};
use crate::Limits;
use crate::ledger::Ledger;
use crate::wire::xml::{self, Element, Writer, XSI};

/// The address inside an element such as `Source`.
pub fn read(holder: &Element<'_>, numbering: &Numbering) -> Result<Party, Refusal> {
    let element = holder.children.first().unwrap_or(holder);
    let text = element.text.trim();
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
            let port =
                element.attribute("port").map(|port| Kind::Integer(0, 65_535).check("port", port)).transpose()?;
            with_extra(Address::new(AddressKind::Ip, text), port.map(|port| Extra::new(NAME, "port", port)))
        }
        "email" | "emailaddress" => Address::new(AddressKind::Email, text).into(),
        _ => read_number(element, numbering, holder.is("Destination"))?,
    };
    for (name, kind) in [("networkType", NETWORK_TYPE), ("subUnit", SUB_UNIT)] {
        let value = holder.attribute(name).map(|value| kind.check(name, value)).transpose()?;
        party.extras.extend(value.map(|value| Extra::new(NAME, name, value)));
    }
    party.extras.extend([BEARER.keep(holder)?, SUB_ADDRESS.keep(holder)?].into_iter().flatten());
    Ok(party)
}

fn with_extra(address: Address, extra: Option<Extra>) -> Party {
    let mut party = Party::from(address);
    party.extras.extend(extra);
    party
}

fn read_number(element: &Element<'_>, numbering: &Numbering, is_destination: bool) -> Result<Party, Refusal> {
    let text = element.text.trim();
    let attribute =
        |name, known| element.attribute(name).map(|value| Kind::OneOf(known).check(name, value)).transpose();
    let (ton, npi) = (attribute("TON", TONS)?, attribute("NPI", NPIS)?);
    let address = match ton.as_deref() {
        Some("Alphanumeric") => Address::new(AddressKind::Alphanumeric, text),
        _ if text.starts_with('+') => Address::new(AddressKind::International, text),
        Some("International") => Address::new(AddressKind::International, text),
        Some("Abbreviated" | "Network") => Address::new(AddressKind::ShortCode, text),
        // No country has subscribers' numbers this short, so a country code would only spoil it.
        Some("National") if text.len() <= 6 => Address::new(AddressKind::National, text),
        Some("National") => numbering.national(text),
        Some("Subscriber") => Address::new(AddressKind::National, text),
        _ => {
            let mut numbering = *numbering;
            numbering.bare.get_or_insert(BareNumbers::National);
            Some(numbering.read(text))
                .filter(|address| address.is_number() || !is_destination)
                .unwrap_or_else(|| Address::new(AddressKind::Invalid, text))
        }
    };
    let mut party = Party::from(address);
    let (usual_ton, usual_npi) = usual_type(party.address.kind());
    let unusual = |ton: &&str| *ton != usual_ton && ["Network", "Subscriber"].contains(ton);
    party.extras.extend(
        ton.as_deref().filter(unusual).filter(|_| !text.starts_with('+')).map(|ton| Extra::spelling(NAME, "TON", ton)),
    );
    party.extras.extend(npi.as_deref().filter(|npi| *npi != usual_npi).map(|npi| {
        let mut extra = Extra::new(NAME, "NPI", npi);
        extra.spelling = ["Unknown", "ISDN"].contains(&npi);
        extra
    }));
    Ok(party)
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
pub fn read_destinations(parent: &Element<'_>, numbering: &Numbering, all: &mut Vec<Recipient>) -> Result<(), Refusal> {
    for element in parent.children_named("Destination") {
        all.push(Recipient::new(read(element, numbering)?, Role::Private));
    }
    Ok(())
}

pub fn read_list(
    document: &[u8],
    media_type: &MediaType,
    numbering: &Numbering,
    limits: &Limits,
) -> Result<Vec<Recipient>, Refusal> {
    let unreadable =
        |error| Refusal::new(Status::BadRecipient, format!("the distribution list cannot be read: {error}"));
    let text = xml::decode(document, media_type.parameter("charset")).map_err(unreadable)?;
    let mut arena = Vec::new();
    let (root, result) = xml::parse(&text, limits, &mut arena);
    result.map_err(unreadable)?;
    let mut all = Vec::new();
    root.map_or(Ok(()), |root| read_destinations(root, numbering, &mut all))?;
    Ok(all)
}

/// Writes `party` as the element `name`. The extended form is used only if `extended` allows it.
pub fn write(xml: &mut Writer<'_>, name: &'static str, party: &Party, extended: bool, ledger: &mut Ledger) {
    let extras = &party.extras;
    let [network, unit, bearer, sub_address] = ["networkType", "subUnit", BEARER.name(), SUB_ADDRESS.name()]
        .map(|name| extended.then(|| ledger.extra(extras, name)).flatten());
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
    write(xml, name, &party, false, &mut Ledger::new(NAME, "SMAP", name));
}

/// The address in the child `name`, unless that is absent or empty.
pub fn read_optional(parent: &Element<'_>, name: &str, numbering: &Numbering) -> Result<Option<Party>, Refusal> {
    let holder = parent.child(name).filter(|holder| holder.children.first().unwrap_or(holder).value().is_some());
    holder.map(|holder| read(holder, numbering)).transpose()
}
