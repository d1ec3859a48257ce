//! Putting another protocol's extras into a writer's own terms, by their [meaning](Extra::meaning).

use std::borrow::Cow;

use mmbridge_core::{Extra, Message, SmsOption};

fn is_foreign(extra: &Extra, protocol: &str) -> bool {
    extra.protocol != protocol && !extra.meaning.is_empty()
}

/// The message after `restate` has changed it. It is copied only if it has such an extra.
pub(crate) fn restated<'m>(message: &'m Message, protocol: &str, restate: fn(&mut Message)) -> Cow<'m, Message> {
    let parties = message.sender.iter().chain(message.recipients.iter().map(|recipient| &recipient.party));
    let mut extras = message.extras.iter().chain(parties.flat_map(|party| &party.extras));
    if !extras.any(|extra| is_foreign(extra, protocol)) {
        return Cow::Borrowed(message);
    }
    let mut message = message.clone();
    restate(&mut message);
    Cow::Owned(message)
}

/// Removes the other protocols' extras whose whole meaning the writer `can_say`, and gives those meanings in order.
/// The rest stay, and become losses.
pub(crate) fn take_meanings(
    extras: &mut Vec<Extra>,
    protocol: &str,
    can_say: impl Fn(&SmsOption) -> bool,
) -> Vec<SmsOption> {
    let taken = extras.extract_if(.., |extra| is_foreign(extra, protocol) && extra.meaning.iter().all(&can_say));
    taken.flat_map(|extra| extra.meaning).collect()
}
