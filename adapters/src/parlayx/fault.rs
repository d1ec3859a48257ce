//! `ServiceException` and `PolicyException`.

use mmbridge_core::{Refusal, Request, Status};

use crate::wire::soap::{Blame, Envelope, Fault};
use crate::wire::xml::Element;

/// What each id means when a peer says it. Those from 0900 are Huawei's.
const MEANINGS: &[(&str, Status)] = &[
    ("SVC0001", Status::Failed),
    ("SVC0003", Status::Invalid),
    ("SVC0004", Status::BadRecipient),
    ("SVC0005", Status::Duplicate),
    ("SVC0006", Status::BadRecipient),
    ("SVC0007", Status::ChargingRefused),
    ("SVC0008", Status::Overlap),
    ("SVC0280", Status::TooLarge),
    ("SVC0281", Status::ContentRefused),
    ("SVC0282", Status::Overlap),
    ("SVC0283", Status::ReportsUnsupported),
    ("SVC0900", Status::NotPermitted),
    ("SVC0901", Status::BadCredentials),
    ("SVC0902", Status::ContentRefused),
    ("SVC0903", Status::BadRecipient),
    ("SVC0904", Status::BadRecipient),
    ("SVC0905", Status::Invalid),
    ("POL0003", Status::TooManyRecipients),
    ("POL0006", Status::GroupsRefused),
    ("POL0007", Status::GroupsRefused),
    ("POL0008", Status::ChargingRefused),
    ("POL0900", Status::TooManyRecipients),
    ("POL0904", Status::Throttled),
    ("POL0905", Status::UnsupportedOperation),
    ("POL0907", Status::TooManyRecipients),
    ("POL0908", Status::TooLarge),
];

/// The names of the parts that a fault can blame, in the operation that it answers.
pub struct PartNames {
    pub sender: &'static str,
    pub id: &'static str,
    pub reference: &'static str,
}

/// Writes a refusal as a fault, and gives the HTTP status.
pub fn write(envelope: &mut Envelope<'_>, common: &str, refusal: &Refusal, parts: &PartNames) -> u16 {
    // A part that a carrier named is a part of its request, not of the caller's.
    let part = |usual: &'static str| refusal.part.as_deref().filter(|_| refusal.code.is_none()).unwrap_or(usual);
    let name = refusal.status.name();
    let reason = refusal.reason.as_str();
    let bad_value = |part| ("SVC0002", "The value of %1 cannot be used", vec![part]);
    let (id, text, variables) = match refusal.status {
        Status::BadRecipient => ("SVC0004", "No address in %1 can be used", vec![part("addresses")]),
        Status::BadSender => bad_value(parts.sender),
        Status::UnknownMessage => bad_value(part(parts.id)),
        Status::UnknownLink => bad_value("linkid"),
        Status::ContentRefused | Status::TooLarge => bad_value(part("content")),
        Status::Invalid if part("") == "registration" => bad_value("registrationIdentifier"),
        Status::Malformed | Status::Invalid | Status::UnsupportedFeature => bad_value(part("request")),
        Status::UnsupportedOperation => bad_value("operation"),
        Status::Duplicate => {
            ("SVC0005", "The correlator %1 in %2 is in use", vec![part("correlator"), parts.reference])
        }
        Status::Overlap => ("SVC0008", "Another subscription overlaps %1", vec![part("criteria")]),
        Status::ReportsUnsupported => ("SVC0283", "The network gives no delivery receipts", vec![]),
        Status::TooManyRecipients => ("POL0003", "There are too many addresses in %1", vec!["addresses"]),
        Status::GroupsRefused => ("POL0006", "Groups are not allowed in %1", vec!["addresses"]),
        Status::ChargingRefused => ("POL0008", "Charging is not offered", vec![]),
        Status::NotPermitted | Status::Refused | Status::Denied | Status::BadCredentials => {
            ("POL0001", "Refused by policy: %1", vec![name])
        }
        _ => ("SVC0001", "The service failed: %1", vec![name]),
    };
    let http = envelope.fault(Blame::of(refusal.status), None, reason);
    let xml =
        envelope.detail("common", common, if id.starts_with("POL") { "PolicyException" } else { "ServiceException" });
    xml.use_prefix("");
    xml.leaf("messageId", id).leaf("text", &format!("{text} ({})", reason.replace('%', "% ")));
    for variable in variables {
        xml.leaf("variables", variable);
    }
    if refusal.status == Status::BadCredentials { 401 } else { http }
}

/// The first fault id in a text.
pub fn find_id(text: &str) -> Option<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric()).find(|word| {
        word.len() == 7
            && (word.starts_with("SVC") || word.starts_with("POL"))
            && word[3..].bytes().all(|b| b.is_ascii_digit())
    })
}

pub fn read(fault: &Fault<'_>, request: Option<&Request>) -> Refusal {
    let in_detail = |name| fault.detail.and_then(|detail| detail.descendant(name)).and_then(Element::value);
    let Some(id) = in_detail("messageId").or_else(|| find_id(fault.code)).or_else(|| find_id(fault.reason)) else {
        return fault.refusal();
    };
    let exception =
        fault.detail.map(|detail| detail.children.first().filter(|first| !first.children.is_empty()).unwrap_or(detail));
    let variables: Vec<_> = exception
        .iter()
        .flat_map(|exception| exception.children_named("variables"))
        .filter_map(Element::value)
        .take(9)
        .collect();
    let text: String = in_detail("text").unwrap_or(fault.reason).chars().take(500).collect();
    let reason = variables.iter().zip(1..).fold(text, |text, (variable, number)| {
        text.replacen(&format!("%{number}"), &variable.chars().take(100).collect::<String>(), 2)
    });
    let status = match id {
        "SVC0002" => blamed(variables.first().copied().unwrap_or_default(), request),
        "SVC0001" if matches!(request, Some(Request::Cancel(_) | Request::Replace(_))) => Status::TooLate,
        _ => match MEANINGS.iter().find(|(known, _)| *known == id) {
            Some((_, status)) => *status,
            None if id.starts_with("POL") => Status::NotPermitted,
            None => Status::Failed,
        },
    };
    Refusal::new(status, reason).with_code(id)
}

/// SVC0002 means whatever the part that it names means.
fn blamed(part: &str, request: Option<&Request>) -> Status {
    let part = part.to_ascii_lowercase();
    let has = |words: &[&str]| words.iter().any(|word| part.contains(word));
    match request {
        Some(
            Request::Query(_)
            | Request::Cancel(_)
            | Request::Fetch { .. }
            | Request::FetchLinks { .. }
            | Request::Unsubscribe { .. },
        ) => Status::UnknownMessage,
        None if has(&["identifier"]) => Status::UnknownMessage,
        None | Some(Request::Submit(_)) if has(&["sender"]) => Status::BadSender,
        None | Some(Request::Submit(_)) if has(&["address", "tel:"]) => Status::BadRecipient,
        None | Some(Request::Submit(_)) if has(&["charging"]) => Status::ChargingRefused,
        None | Some(Request::Submit(_)) if !has(&["request", "priority", "endpoint", "correlator", "time"]) => {
            Status::ContentRefused
        }
        _ => Status::Invalid,
    }
}
