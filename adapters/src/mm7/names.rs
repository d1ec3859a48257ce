//! The enumerations of the schemas.

use mmbridge_core::{ChargedParty, DeliveryState, MessageClass, Priority, ReadState, Role};

use super::Release;
use crate::wire::values::Names;

pub const ROLES: Names<Role> = Names(&[("To", Role::To), ("Cc", Role::Cc), ("Bcc", Role::Bcc)]);

pub const PRIORITIES: Names<Priority> =
    Names(&[("Low", Priority::Low), ("Normal", Priority::Normal), ("High", Priority::High)]);

pub const CLASSES: Names<MessageClass> = Names(&[
    ("Personal", MessageClass::Personal),
    ("Informational", MessageClass::Informational),
    ("Advertisement", MessageClass::Advertisement),
    ("Auto", MessageClass::Auto),
]);

pub const CHARGED_PARTIES: Names<ChargedParty> = Names(&[
    ("Sender", ChargedParty::Sender),
    ("Recipient", ChargedParty::Recipient),
    ("Both", ChargedParty::Both),
    ("Neither", ChargedParty::Neither),
    ("ThirdParty", ChargedParty::ThirdParty),
]);

pub const CONTENT_CLASSES: &[&str] =
    &["text", "image-basic", "image-rich", "video-basic", "video-rich", "megapixel", "content-basic", "content-rich"];

pub const DELIVERY_STATES: Names<DeliveryState> = Names(&[
    ("Retrieved", DeliveryState::Delivered),
    ("Rejected", DeliveryState::Rejected),
    ("Rejected", DeliveryState::Cancelled),
    ("Expired", DeliveryState::Expired),
    ("Indeterminate", DeliveryState::Unknown),
    ("Forwarded", DeliveryState::Sent),
    ("Deferred", DeliveryState::Waiting),
    ("Deferred", DeliveryState::Queued),
    ("Unrecognised", DeliveryState::Rejected),
    ("DeliveryConditionNotMet", DeliveryState::Rejected),
    // In no schema, but in use.
    ("Unrecognized", DeliveryState::Rejected),
    ("NotSupported", DeliveryState::Rejected),
    ("Unreachable", DeliveryState::Rejected),
    ("Delivered", DeliveryState::Delivered),
    ("1000", DeliveryState::Delivered),
]);

/// The `MMStatus` for a state. An MM7 carrier's own word is kept where the release has it.
pub fn delivery_state(state: DeliveryState, code: Option<&str>, release: Release) -> &'static str {
    match (code, DELIVERY_STATES.name(state)) {
        (Some("Unrecognised"), Some("Rejected")) if release >= Release::R6_1 => "Unrecognised",
        (Some("DeliveryConditionNotMet"), Some("Rejected")) if release >= Release::R6_3 => "DeliveryConditionNotMet",
        // The only interim state of the older releases.
        (_, Some("Deferred")) if release < Release::R6_1 => "Forwarded",
        (_, name) => name.unwrap_or("Indeterminate"),
    }
}

pub const READ_STATES: Names<ReadState> = Names(&[
    ("Read", ReadState::Read),
    ("Deleted", ReadState::Deleted),
    ("Indeterminate", ReadState::Unknown),
    ("Deleted without Read", ReadState::Deleted),
    ("1000", ReadState::Read),
]);
