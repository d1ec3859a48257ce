//! The status codes of 8.7.8.3.1, with those that release 6 added.

use mmbridge_core::{Refusal, Status};

/// Each error code, its text, and what it means when a peer says it.
const CODES: &[(u16, &str, Status)] = &[
    (2000, "Client error", Status::Invalid),
    (2001, "Operation restricted", Status::NotPermitted),
    (2002, "Address Error", Status::BadRecipient),
    (2003, "Address Not Found", Status::BadRecipient),
    (2004, "Multimedia content refused", Status::ContentRefused),
    (2005, "Message ID Not found", Status::UnknownMessage),
    (2006, "LinkedID not found", Status::UnknownLink),
    (2007, "Message format corrupt", Status::Invalid),
    (2008, "Application ID not found", Status::Invalid),
    (2009, "Reply Application ID not found", Status::Invalid),
    (3000, "Server Error", Status::Failed),
    (3001, "Not Possible", Status::TooLate),
    (3002, "Message rejected", Status::Refused),
    (3003, "Multiple addresses not supported", Status::TooManyRecipients),
    (3004, "Application Addressing not supported", Status::UnsupportedFeature),
    (4000, "General service error", Status::Refused),
    (4001, "Improper identification", Status::BadCredentials),
    (4002, "Unsupported version", Status::UnsupportedOperation),
    (4003, "Unsupported operation", Status::UnsupportedOperation),
    (4004, "Validation error", Status::Malformed),
    (4005, "Service error", Status::Refused),
    (4006, "Service unavailable", Status::Unavailable),
    (4007, "Service denied", Status::Denied),
    (4008, "Application denied", Status::NotPermitted),
];

/// The row by which an error code is understood: its own, or else the x000 of its class, or else 3000.
fn row(code: u16) -> (u16, &'static str, Status) {
    let find = |code| CODES.iter().find(|(known, ..)| *known == code).copied();
    find(code).or_else(|| find(code / 1000 * 1000)).unwrap_or((3000, "Server Error", Status::Failed))
}

pub fn read(code: &str) -> Status {
    row(code.parse().unwrap_or(0)).2
}

/// The code and text for a refusal. An MM7 carrier's own code is kept where it means the same.
pub fn write(refusal: &Refusal) -> (u16, &'static str) {
    let carrier_code =
        refusal.code.as_deref().and_then(|code| code.parse().ok()).filter(|code| (2000..5000).contains(code));
    let (code, text, _) = carrier_code.map(row).filter(|(.., status)| *status == refusal.status).unwrap_or_else(|| {
        row(match refusal.status {
            Status::NotPermitted | Status::ChargingRefused => 2001,
            Status::BadRecipient | Status::BadSender | Status::GroupsRefused => 2002,
            Status::ContentRefused | Status::TooLarge => 2004,
            Status::UnknownMessage => 2005,
            Status::UnknownLink => 2006,
            Status::Invalid | Status::Duplicate | Status::Overlap => 2007,
            Status::TooLate => 3001,
            Status::Refused | Status::UnsupportedFeature | Status::ReportsUnsupported => 3002,
            Status::TooManyRecipients => 3003,
            Status::BadCredentials => 4001,
            Status::UnsupportedOperation => 4003,
            Status::Malformed => 4004,
            Status::Unavailable | Status::Throttled => 4006,
            Status::Denied => 4007,
            _ => 3000,
        })
    });
    (code, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_code_counts_as_the_first_of_its_class_or_as_3000() {
        for (code, like) in
            [("2150", "2000"), ("3510", "3000"), ("4999", "4000"), ("5001", "3000"), ("17", "3000"), ("x", "3000")]
        {
            assert_eq!(read(code), read(like), "{code}");
        }
        assert_eq!(read("3000"), Status::Failed);
    }
}
