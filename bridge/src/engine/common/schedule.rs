//! When a message may leave, and for how long it is tried.

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{Message, Refusal, Status, TransferMode, When};

use crate::clock;
use crate::engine::setup::Account;

/// When a message may first leave, and when it expires.
pub fn due_and_deadline(
    account: &Account,
    message: &Message,
    now: Timestamp,
) -> Result<(Timestamp, Timestamp), Refusal> {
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

/// Whether a message is in transaction mode, in which it gets one attempt and never waits in the queue.
pub fn is_transaction_mode(message: &Message) -> bool {
    message.sms.transfer_mode == Some(TransferMode::Transaction)
}
