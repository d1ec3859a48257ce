//! What an account may ask for in a message.

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{AddressKind, Message, Refusal, Status, When};

use super::{Account, gather};
use crate::clock;

pub fn authorise(account: &Account, message: &Message) -> Result<(), Refusal> {
    match message.sender_address() {
        Some(sender) if sender.kind() == AddressKind::Invalid => {
            return Err(Refusal::new(Status::BadSender, format!("the sender {:?} is not an address", sender.as_str())));
        }
        Some(sender) if !account.may_send_as(sender) => {
            return Err(Refusal::new(Status::NotPermitted, format!("{sender} is not among the account's `senders`")));
        }
        _ => {}
    }
    if message.bills() {
        check_billing(account)?;
    }
    message.reports.endpoint.iter().try_for_each(|endpoint| account.urls.admit(&endpoint.url).map(drop))?;
    check_links(account, message)
}

/// Refuses an account that may not bill subscribers.
pub fn check_billing(account: &Account) -> Result<(), Refusal> {
    if account.config.charging {
        return Ok(());
    }
    Err(Refusal::new(Status::ChargingRefused, "the account may not bill subscribers: `charging` is not set"))
}

pub fn check_links(account: &Account, message: &Message) -> Result<(), Refusal> {
    check_attachments(message)?;
    gather::urls(message).into_iter().try_for_each(|url| account.urls.admit(url).map(drop))
}

/// Refuses a message that refers to content which is neither attached nor at a URL.
pub fn check_attachments(message: &Message) -> Result<(), Refusal> {
    match gather::urls(message).into_iter().find(|link| !link.starts_with("http")) {
        Some(link) => Err(Refusal::new(Status::ContentRefused, format!("the request has no attachment {link}"))),
        None => Ok(()),
    }
}

/// When a message may first leave, and when it expires.
pub fn window(account: &Account, message: &Message, now: Timestamp) -> Result<(Timestamp, Timestamp), Refusal> {
    let resolve = |when: When| when.resolve(now);
    let due = message.not_before.map_or(now, resolve).max(now);
    let lifetime = message.sms.time_to_live.map(|seconds| clock::after(due, Duration::from_secs(seconds.max(1))));
    let deadline = message
        .expires
        .map(resolve)
        .into_iter()
        .chain(lifetime)
        .min()
        .unwrap_or_else(|| clock::after(due, account.config.expiry.0));
    if deadline <= due {
        let reason = if deadline <= now {
            "has already passed".into()
        } else {
            format!("comes before its earliest delivery at {due}")
        };
        return Err(Refusal::new(Status::Invalid, format!("the message's expiry at {deadline} {reason}")));
    }
    Ok((due, deadline))
}
