//! What an account may ask for in a message.

use mmbridge_core::{AddressKind, Message, Refusal, Status};

use super::linked_content::content_urls;
use crate::engine::setup::Account;

pub fn authorise_message(account: &Account, message: &Message) -> Result<(), Refusal> {
    match message.sender_address() {
        Some(sender) if sender.kind() == AddressKind::Invalid => {
            return Err(Refusal::new(Status::BadSender, format!("the sender {:?} is not an address", sender.as_str())));
        }
        Some(sender) if !account.may_send_as(sender) => {
            let reason = format!("{sender} is not among the account's `senders`");
            return Err(Refusal::new(Status::NotPermitted, reason).with_part(Refusal::SENDER));
        }
        _ => {}
    }
    if message.bills() {
        check_billing(account)?;
    }
    if let Some(endpoint) = &message.reports.endpoint {
        account.urls.check(&endpoint.url)?;
    }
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
    for url in content_urls(message) {
        account.urls.check(url)?;
    }
    Ok(())
}

/// Refuses a message that refers to content which is neither attached nor at a URL.
pub fn check_attachments(message: &Message) -> Result<(), Refusal> {
    match content_urls(message).into_iter().find(|link| !link.starts_with("http")) {
        Some(link) => Err(Refusal::new(Status::ContentRefused, format!("the request has no attachment {link}"))),
        None => Ok(()),
    }
}
