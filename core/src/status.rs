use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::is_default;

/// Why a request was not carried out. Each protocol has one table from this to its own codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// A recipient is bad or has no route.
    BadRecipient,
    /// The sender is no usable address.
    BadSender,
    /// The content is refused.
    ContentRefused,
    /// The request or its content is over a limit of size.
    TooLarge,
    /// The caller may not do this.
    NotPermitted,
    /// Refused, and not to be sent again.
    Refused,
    /// Too many recipients in one request.
    TooManyRecipients,
    /// No message has that id.
    UnknownMessage,
    /// No message has that linked id.
    UnknownLink,
    /// Too late to cancel or replace.
    TooLate,
    /// The request is not well-formed.
    Malformed,
    /// A field is missing or has a bad value.
    Invalid,
    /// The operation is not offered.
    UnsupportedOperation,
    /// Something that the request asks for is not offered.
    UnsupportedFeature,
    /// The message would bill the subscriber, and that is not allowed or not possible.
    ChargingRefused,
    /// A recipient is a list, and lists are not offered.
    GroupsRefused,
    /// The request insists on a report, and there can be none.
    ReportsUnsupported,
    /// The correlator is in use.
    Duplicate,
    /// Another subscription covers the same messages.
    Overlap,
    /// The peer is out of service for now, or gave no answer.
    Unavailable,
    /// The caller is going too fast.
    Throttled,
    /// It failed, and no cause was given.
    Failed,
    /// No permission or funds.
    Denied,
    /// The credentials are wrong.
    BadCredentials,
}

/// What to do with a message that a peer has refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Disposition {
    /// Give up.
    Final,
    /// Send again, one recipient a request.
    Split,
    /// Try again until the message expires.
    Retry,
    /// Try again a bounded number of times.
    RetryFew,
}

impl Status {
    /// Every status with its name, which is also its serialised form.
    pub const ALL: &[(Self, &str)] = &[
        (Self::BadRecipient, "bad_recipient"),
        (Self::BadSender, "bad_sender"),
        (Self::ContentRefused, "content_refused"),
        (Self::TooLarge, "too_large"),
        (Self::NotPermitted, "not_permitted"),
        (Self::Refused, "refused"),
        (Self::TooManyRecipients, "too_many_recipients"),
        (Self::UnknownMessage, "unknown_message"),
        (Self::UnknownLink, "unknown_link"),
        (Self::TooLate, "too_late"),
        (Self::Malformed, "malformed"),
        (Self::Invalid, "invalid"),
        (Self::UnsupportedOperation, "unsupported_operation"),
        (Self::UnsupportedFeature, "unsupported_feature"),
        (Self::ChargingRefused, "charging_refused"),
        (Self::GroupsRefused, "groups_refused"),
        (Self::ReportsUnsupported, "reports_unsupported"),
        (Self::Duplicate, "duplicate"),
        (Self::Overlap, "overlap"),
        (Self::Unavailable, "unavailable"),
        (Self::Throttled, "throttled"),
        (Self::Failed, "failed"),
        (Self::Denied, "denied"),
        (Self::BadCredentials, "bad_credentials"),
    ];

    /// Its name in configuration, logs and metrics.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// The status of that name.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().find(|(_, known)| *known == name).map(|(status, _)| *status)
    }

    /// What to do when a peer answers a message with this.
    pub fn disposition(self) -> Disposition {
        match self {
            Self::TooManyRecipients => Disposition::Split,
            // Wrong credentials are the bridge's fault, not the sender's.
            Self::Unavailable | Self::Throttled | Self::BadCredentials => Disposition::Retry,
            Self::Failed | Self::Denied => Disposition::RetryFew,
            _ => Disposition::Final,
        }
    }
}

/// Which of the operator's rules refused a request, where its [`Status`] does not tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Policy {
    /// A route refuses the recipient, as a stop list does. Trying again will not help.
    OptOut,
    /// The account has used up its quota for the day or month.
    Quota,
    /// The account is over its rate.
    Rate,
    /// The account has too many messages waiting.
    Backlog,
}

/// A request that was not carried out, and why.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}{}: {reason}", status.name(), code.as_ref().map(|code| format!(" ({code})")).unwrap_or_default())]
#[non_exhaustive]
pub struct Refusal {
    /// The cause.
    pub status: Status,
    /// The cause in words: ours, or the peer's own.
    pub reason: String,
    /// The peer's own code, if a peer refused.
    #[serde(default, skip_serializing_if = "is_default")]
    pub code: Option<String>,
    /// The element at fault, by its name in the request.
    #[serde(default, skip_serializing_if = "is_default")]
    pub part: Option<String>,
    /// The rule that refused it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub policy: Option<Policy>,
    /// The seconds after which the same request could succeed, if that is known.
    #[serde(default, skip_serializing_if = "is_default")]
    pub retry_after: Option<u32>,
}

impl Refusal {
    /// The [`part`](Self::part) of a refusal that is about the sender, whatever its status is.
    pub const SENDER: &str = "from";

    /// A refusal for this reason. A reason can quote a peer, so it is cut to 500 characters on one line.
    pub fn new(status: Status, reason: impl AsRef<str>) -> Self {
        Self { status, reason: one_line(reason.as_ref(), 500), code: None, part: None, policy: None, retry_after: None }
    }

    /// The same, with the peer's own code.
    #[must_use]
    pub fn with_code(self, code: &str) -> Self {
        Self { code: Some(one_line(code, 64)), ..self }
    }

    /// The same, naming the rule that refused it.
    #[must_use]
    pub fn with_policy(self, policy: Policy) -> Self {
        Self { policy: Some(policy), ..self }
    }

    /// The same, with the wait after which it could succeed, rounded up.
    #[must_use]
    pub fn with_retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait.as_secs_f64().ceil() as u32), ..self }
    }

    /// The same, naming the element at fault.
    #[must_use]
    pub fn with_part(self, part: &str) -> Self {
        Self { part: Some(one_line(part, 64)), ..self }
    }
}

fn one_line(text: &str, max_length: usize) -> String {
    text.trim().chars().take(max_length).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_the_serialised_forms() {
        for (status, name) in Status::ALL {
            assert_eq!(status.name(), *name);
            assert_eq!(serde_json::to_value(status).unwrap(), *name);
        }
    }
}
