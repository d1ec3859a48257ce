use mmbridge_core::{Policy, Refusal, Status};
use schemars::JsonSchema;
use serde::Serialize;

use crate::Response;

/// Why a request was not carried out, as in RFC 9457.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Problem {
    /// `urn:mmbridge:problem:` and the code.
    #[serde(rename = "type")]
    pub kind: String,
    /// The code in words.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// The cause.
    pub detail: String,
    /// The name of the cause, such as `bad_recipient`.
    pub code: String,
    /// The operator's rule that refused it, where `code` does not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Policy>,
    /// The field at fault, such as `to` or `media[0].data`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// The carrier's own code, if a carrier refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub carrier_code: Option<String>,
}

/// The HTTP status of a refusal.
fn http_status(status: Status) -> u16 {
    match status {
        Status::Malformed => 400,
        Status::BadCredentials => 401,
        Status::NotPermitted | Status::Denied | Status::ChargingRefused => 403,
        Status::UnknownMessage => 404,
        Status::TooLate | Status::UnsupportedOperation => 409,
        Status::TooLarge => 413,
        Status::Throttled => 429,
        Status::Unavailable | Status::Failed => 503,
        _ => 422,
    }
}

impl Problem {
    /// A problem that is no refusal of a message, such as an unknown path.
    pub fn new(status: u16, code: &str, detail: impl Into<String>) -> Self {
        let mut title = code.replace('_', " ");
        if let Some(first) = title.get_mut(..1) {
            first.make_ascii_uppercase();
        }
        let kind = format!("urn:mmbridge:problem:{code}");
        Self {
            kind,
            title,
            status,
            detail: detail.into(),
            code: code.into(),
            reason: None,
            field: None,
            carrier_code: None,
        }
    }

    /// A refusal as a problem.
    pub fn of(refusal: &Refusal) -> Self {
        let usual = match refusal.status {
            Status::BadRecipient | Status::TooManyRecipients | Status::GroupsRefused => Some("to"),
            Status::BadSender => Some("from"),
            Status::ContentRefused => Some("media"),
            Status::UnknownLink => Some("reply_to"),
            Status::Duplicate => Some("Idempotency-Key"),
            _ => None,
        };
        // A part that a carrier names is one of its own protocol.
        let named = refusal.part.as_deref().filter(|part| refusal.code.is_none() && !part.is_empty());
        Self {
            reason: refusal.policy,
            field: named.or(usual).map(str::to_owned),
            carrier_code: refusal.code.clone(),
            ..Self::new(http_status(refusal.status), refusal.status.name(), &refusal.reason)
        }
    }

    /// The problem as an answer.
    pub fn response(&self) -> Response {
        Response { status: self.status, payload: super::payload("application/problem+json", self) }
    }
}
