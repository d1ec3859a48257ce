//! Spellings, enumerations and error codes. The draft defines no error codes, so these are our own choice.

use mmbridge_core::{Alphabet, DeliveryReports, DeliveryState, Priority, Refusal, Status, TransferMode};

use crate::wire::values::Names;
use crate::wire::xml::Element;

pub const PRIORITIES: Names<Priority> =
    Names(&[("0", Priority::Low), ("1", Priority::Normal), ("2", Priority::High), ("3", Priority::Urgent)]);

pub const RECEIPTS: Names<DeliveryReports> =
    Names(&[("off", DeliveryReports::None), ("on", DeliveryReports::All), ("FailureOnly", DeliveryReports::Failures)]);

pub const ON: Names<bool> = Names(&[("on", true), ("off", false)]);

pub const LATEST_ONLY: Names<bool> = Names(&[("LatestOnly", true), ("StoreAll", false)]);

pub const TRANSFER_MODES: Names<TransferMode> = Names(&[
    ("Immediate", TransferMode::Transaction),
    ("Datagram", TransferMode::Datagram),
    ("StoreAndForward", TransferMode::StoreAndForward),
]);

pub const SERVICE_TYPES: &[&str] =
    &["CellularMessaging", "CellularPaging", "VoiceMailNotify", "VoiceMailAlert", "WAP", "WAP_WDP", "WAP_WCMP", "USSD"];

pub const FORMATS: &[&str] = &[
    "Bitmap_BW",
    "Bitmap_greyscale",
    "Bitmap_64colour",
    "Ringtone_iMelody",
    "Ringtone_SmartMessaging",
    "GIF",
    "PNG",
    "other",
];

pub const ALPHABETS: Names<Alphabet> = Names(&[
    ("DefaultAlphabet", Alphabet::Default),
    ("IA5", Alphabet::Ia5),
    ("OCTET", Alphabet::Octet),
    ("Latin1", Alphabet::Latin1),
    ("JIS", Alphabet::Jis),
    ("Cyrillic", Alphabet::Cyrillic),
    ("Latin-Hebrew", Alphabet::Hebrew),
    ("UCS2", Alphabet::Ucs2),
    ("Pictogram", Alphabet::Pictogram),
    ("ISO-2022-JP", Alphabet::Iso2022Jp),
    ("Extended-Kanji-JIS", Alphabet::ExtendedKanji),
    ("KCS-C-5601", Alphabet::Korean),
    ("binary", Alphabet::Octet),
]);

pub const STATES: Names<DeliveryState> = Names(&[
    ("Delivered", DeliveryState::Delivered),
    ("Accepted", DeliveryState::Sent),
    ("Enroute", DeliveryState::Waiting),
    ("Enroute", DeliveryState::Queued),
    ("Unknown", DeliveryState::Unknown),
    ("Rejected", DeliveryState::Rejected),
    ("Undeliverable", DeliveryState::Rejected),
    ("Deleted", DeliveryState::Cancelled),
    ("Expired", DeliveryState::Expired),
]);

/// The schema's spelling of a name that is one of `known` in any letter case.
pub fn spelled(known: &[&'static str], name: &str) -> Option<&'static str> {
    known.iter().copied().find(|spelling| spelling.eq_ignore_ascii_case(name))
}

/// The URL in an element, under either of its names.
pub fn link_of<'e>(element: &'e Element<'_>) -> Option<&'e str> {
    element.attribute("link").or_else(|| element.attribute("href"))
}

/// The value of a child, which stands in its `value` attribute or in its text.
pub fn value_in<'e>(parent: &'e Element<'_>, name: &str) -> Option<&'e str> {
    parent.child(name).and_then(|child| child.attribute("value").or_else(|| child.value()))
}

/// Which `ErrorResponse` carries a code: MMAP's for the framework, SMAP's for an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layer {
    Mmap,
    Smap,
}

/// The first row of a status is what we write for it; any row says what a peer's code means.
const ERRORS: &[(&str, Layer, Status)] = &[
    ("AuthenticationFailed", Layer::Mmap, Status::BadCredentials),
    ("UnknownService", Layer::Mmap, Status::BadCredentials),
    ("InvalidRequest", Layer::Mmap, Status::Invalid),
    ("InvalidRequest", Layer::Mmap, Status::Malformed),
    ("InvalidRequest", Layer::Mmap, Status::Duplicate),
    ("InvalidRequest", Layer::Mmap, Status::Overlap),
    ("UnsupportedOperation", Layer::Mmap, Status::UnsupportedOperation),
    ("Throttled", Layer::Mmap, Status::Throttled),
    ("WindowExceeded", Layer::Mmap, Status::Throttled),
    ("ServiceUnavailable", Layer::Smap, Status::Unavailable),
    ("InvalidSession", Layer::Mmap, Status::Unavailable),
    ("BindBackFailed", Layer::Mmap, Status::Unavailable),
    ("InvalidSource", Layer::Smap, Status::BadSender),
    ("InvalidDestination", Layer::Smap, Status::BadRecipient),
    ("InvalidDestination", Layer::Smap, Status::GroupsRefused),
    ("InvalidContent", Layer::Smap, Status::ContentRefused),
    ("MessageTooLong", Layer::Smap, Status::TooLarge),
    ("UnsupportedFeature", Layer::Smap, Status::UnsupportedFeature),
    ("UnsupportedFeature", Layer::Smap, Status::ReportsUnsupported),
    ("NotPermitted", Layer::Smap, Status::NotPermitted),
    ("NotPermitted", Layer::Smap, Status::Refused),
    ("NotPermitted", Layer::Smap, Status::Denied),
    ("NotPermitted", Layer::Smap, Status::ChargingRefused),
    ("NotPermitted", Layer::Smap, Status::TooManyRecipients),
    ("UnknownMessage", Layer::Smap, Status::UnknownMessage),
    ("UnknownMessage", Layer::Smap, Status::UnknownLink),
    ("MessageNotPending", Layer::Smap, Status::TooLate),
    ("SystemError", Layer::Smap, Status::Failed),
];

/// The first status of a reason is what a peer means by it.
pub const FAILURE_REASONS: Names<Status> = Names(&[
    ("DestAddressInvalid", Status::BadRecipient),
    ("PermNetworkError", Status::Refused),
    ("TempNetworkError", Status::Unavailable),
    ("DestUnavailable", Status::Failed),
]);

/// What a peer's code means. One that we do not know is permanent.
pub fn error_status(code: &str) -> Status {
    ERRORS.iter().find(|(known, ..)| known.eq_ignore_ascii_case(code)).map_or(Status::Refused, |(.., status)| *status)
}

pub fn error_code(refusal: &Refusal) -> (&'static str, Layer) {
    let of_status = || ERRORS.iter().filter(|(.., status)| *status == refusal.status);
    // A session error is about the caller's own session only if we raised it, and then it names the part.
    let exact = of_status().find(|(code, ..)| refusal.part.as_deref() == Some(code));
    exact.or_else(|| of_status().next()).map_or(("SystemError", Layer::Smap), |(code, layer, _)| (code, *layer))
}
