//! The structures that requests and responses share. Their fields are in no namespace.

use std::borrow::Cow;

use mmbridge_core::{
    Address, AddressKind, DeliveryState, Field, Inbound, Message, Numbering, Part, Priority, Recipient, Refusal, Role,
};

use super::Version;
use super::interface::Family;
use crate::Peer;
use crate::ledger::Ledger;
use crate::wire::uri::{any_uri, uri_escape};
use crate::wire::values::{self, Names, missing};
use crate::wire::xml::{self, Element, Writer};

pub const PRIORITIES: Names<Option<Priority>> = Names(&[
    ("Default", None),
    ("Low", Some(Priority::Low)),
    ("Normal", Some(Priority::Normal)),
    ("High", Some(Priority::High)),
]);

pub const STATES: Names<DeliveryState> = Names(&[
    ("DeliveredToTerminal", DeliveryState::Delivered),
    ("DeliveredToNetwork", DeliveryState::Sent),
    ("MessageWaiting", DeliveryState::Waiting),
    ("MessageWaiting", DeliveryState::Queued),
    ("DeliveryUncertain", DeliveryState::Unknown),
    (NO_RECEIPTS, DeliveryState::Unknown),
    ("DeliveryImpossible", DeliveryState::Rejected),
    ("DeliveryImpossible", DeliveryState::Cancelled),
    ("DeliveryImpossible", DeliveryState::Expired),
    ("Delivered", DeliveryState::Delivered),
]);

/// The status by which a network says that no receipt will ever come.
pub const NO_RECEIPTS: &str = "DeliveryNotificationNotSupported";

/// The `DeliveryStatus` for a state. A Parlay X carrier's own word for an unknown one is kept.
pub fn status_name(state: DeliveryState, code: Option<&str>) -> &'static str {
    match (state, code) {
        (DeliveryState::Unknown, Some(NO_RECEIPTS)) => NO_RECEIPTS,
        _ => STATES.name(state).unwrap_or("DeliveryUncertain"),
    }
}

pub fn priority_name(priority: Priority, ledger: &mut Ledger) -> &'static str {
    ledger.carry(&[Field::Priority]);
    PRIORITIES.name(Some(priority)).unwrap_or_else(|| {
        ledger.lose(Field::Priority, "Parlay X has nothing above High");
        "High"
    })
}

/// An address as an `xsd:anyURI`.
pub fn uri(address: &Address, peer: &Peer) -> String {
    let text = peer.spell(address);
    match address.kind() {
        _ if address.is_number() => ["tel:", &text].concat(),
        AddressKind::Email => any_uri(&format!("mailto:{}", uri_escape(&text))),
        AddressKind::Group => any_uri(&format!("group:{}", uri_escape(&text))),
        AddressKind::Uri => any_uri(&uri_escape(&text)),
        _ => any_uri(&uri_escape(&text).replace(':', "%3A")),
    }
}

pub fn read_uri(text: &str, numbering: &Numbering) -> Address {
    numbering.read(&unescape(text))
}

fn unescape(uri: &str) -> Cow<'_, str> {
    percent_encoding::percent_decode_str(uri).decode_utf8_lossy()
}

/// Opens a structure: the element is qualified, and its fields are not.
pub fn open<'w, 'n>(xml: &'w mut Writer<'n>, name: &'n str) -> &'w mut Writer<'n> {
    xml.open_as(PREFIX, name).use_prefix("");
    xml
}

pub fn close(xml: &mut Writer<'_>) {
    xml.close().use_prefix(PREFIX);
}

/// The prefix of an operation's own namespace.
pub const PREFIX: &str = "loc";

pub fn write_delivery_information(
    xml: &mut Writer<'_>,
    name: &'static str,
    address: Option<&Address>,
    status: &str,
    peer: &Peer,
) {
    open(xml, name).leaf("address", &address.map(|address| uri(address, peer)).unwrap_or_default());
    close(xml.leaf("deliveryStatus", status));
}

/// The address, the state, and the peer's own word for it.
pub fn read_delivery_information(
    element: &Element<'_>,
    numbering: &Numbering,
) -> Result<(Option<Address>, DeliveryState, String), Refusal> {
    let status = element.value_of("deliveryStatus").ok_or_else(|| missing("deliveryStatus"))?;
    let address = element.value_of("address").map(|text| read_uri(text, numbering));
    Ok((address, STATES.find(status).unwrap_or(DeliveryState::Unknown), status.into()))
}

/// An `SmsMessage` or a `MessageReference`.
pub fn read_inbound(element: &Element<'_>, numbering: &Numbering) -> Inbound {
    let mut message = Message::default();
    message.sender = element.value_of("senderAddress").map(|text| numbering.read_sender(&unescape(text)).into());
    let number =
        element.value_of("smsServiceActivationNumber").or_else(|| element.value_of("messageServiceActivationNumber"));
    message.recipients.extend(number.map(|text| Recipient::new(read_uri(text, numbering), Role::Private)));
    message.subject = read_subject(element);
    message.priority = element.child("priority").and_then(|child| child.parsed(|name| PRIORITIES.find(name))).flatten();
    message.timestamp =
        element.child("dateTime").and_then(|child| child.parsed(|text| values::timestamp("", text).ok()));
    let id = element.value_of("messageIdentifier");
    let text = element.child("message").filter(|text| id.is_none() || !text.text().is_empty());
    message.content.extend(text.map(|text| Part::text(text.text())));
    let mut inbound = Inbound::from(message);
    inbound.id = id.map(str::to_owned);
    inbound
}

pub fn read_subject(element: &Element<'_>) -> Option<String> {
    element.child("subject").map(|subject| subject.text().to_owned()).filter(|subject| !subject.is_empty())
}

/// Writes an `SmsMessage`, or a `MessageReference` that holds pure ASCII text and otherwise names the content by id.
pub fn write_inbound(
    xml: &mut Writer<'_>,
    name: &'static str,
    inbound: &Inbound,
    (family, version): (Family, Version),
    peer: &Peer,
    ledger: &mut Ledger,
) {
    let message = &inbound.message;
    let sender = message.sender_address().map(|sender| uri(sender, peer)).unwrap_or_default();
    let number = message.targets().next().map(Recipient::address);
    let time = message.timestamp.filter(|_| version > Version::V2_0).map(values::write_timestamp);
    let time = ledger.carried(Field::Timestamp, time);
    ledger.carry(&[Field::Sender, Field::Recipients, Field::Content]);
    if message.targets().nth(1).is_some() {
        ledger.lose(Field::Recipients, "a Parlay X notification names only one");
    }
    let texts = || Part::texts(&message.content);
    open(xml, name);
    if family == Family::Sms {
        xml.leaf("message", &ledger.text(texts())).leaf("senderAddress", &sender);
        xml.leaf("smsServiceActivationNumber", &number.map(|number| uri(number, peer)).unwrap_or_default());
    } else {
        let is_ascii = |text: &str| text.is_ascii() && text.chars().all(xml::is_allowed);
        let is_inline = Part::leaves(&message.content)
            .enumerate()
            .all(|(index, leaf)| index == 0 && leaf.is_text() && is_ascii(&leaf.decode().0));
        let id = inbound.id.as_ref().filter(|_| !is_inline || message.content.is_empty());
        xml.optional("messageIdentifier", id);
        xml.leaf("messageServiceActivationNumber", &number.map(|number| peer.spell(number)).unwrap_or_default());
        xml.leaf("senderAddress", &sender)
            .optional("subject", ledger.carried(Field::Subject, message.subject.as_ref()));
        xml.leaf("priority", message.priority.map_or("Default", |priority| priority_name(priority, ledger)));
        xml.optional("message", id.is_none().then(|| ledger.text(texts())));
        if id.is_some() {
            return close(xml.optional("dateTime", time));
        }
    }
    if Part::leaves(&message.content).any(|leaf| !leaf.is_text()) {
        ledger.lose(Field::Content, "only the text fits in the notification");
    }
    close(xml.optional("dateTime", time));
}
