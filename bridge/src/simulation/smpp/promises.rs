//! What must hold at the end of any script.

use mmbridge_core::segments::{self, Position};
use mmbridge_core::{DeliveryState, Message};

use super::run::Outcome;
use super::script::Script;

/// Whether a handset would get this text from these SMS, of which it keeps the first under each reference and number.
fn make_up(arrived: &[Message], text: &str) -> bool {
    arrived.iter().any(|first| {
        let Some(position) = Position::of(first) else { return first.text() == text };
        let is_sibling = |own: Position| (own.reference, own.total) == (position.reference, position.total);
        let is_part =
            |one: &Message, number| Position::of(one).is_some_and(|own| is_sibling(own) && own.number == number);
        let part = |number| arrived.iter().find(|one| is_part(one, number)).cloned();
        let parts: Option<Vec<_>> = (1..=position.total).map(part).collect();
        parts.and_then(segments::join).is_some_and(|whole| whole.text() == text)
    })
}

/// The promises that a run has broken, in words.
pub fn broken(script: &Script, outcome: &Outcome) -> Vec<String> {
    let ledger = &outcome.ledger;
    let mut broken = Vec::new();
    let mut require = |holds: bool, otherwise: String| broken.extend((!holds).then_some(otherwise));

    require(outcome.panics == 0, "a task has panicked".into());
    require(outcome.never_taken.is_empty(), format!("requests for {:?} were never taken", outcome.never_taken));
    for delivery in &outcome.deliveries {
        require(!delivery.state.is_open(), format!("{} is still {}", delivery.id, delivery.state.name()));
    }
    for order in 0..script.orders.len() {
        let arrived = ledger.arrived.get(&order).map_or(&[][..], Vec::as_slice);
        require(make_up(arrived, &script.text(order)), format!("order {order} was acknowledged, and is lost"));
    }

    for (id, order) in &ledger.ids {
        // A part that is sent again after its message was joined waits alone, and expires.
        let may_expire = script.orders[*order].is_long && ledger.repeated_orders.contains(order);
        let is_true = |state: &DeliveryState| {
            *state == DeliveryState::Delivered || (may_expire && *state == DeliveryState::Expired)
        };
        let told = ledger.told.get(id).map_or(&[][..], Vec::as_slice);
        require(!told.is_empty() && told.iter().all(is_true), format!("order {order} was told {told:?} under {id}"));
    }

    if !script.is_harmful() {
        let repeated = ledger.copies.iter().find(|(_, copies)| **copies > 1);
        require(repeated.is_none(), format!("an SMS was repeated with no cause: {repeated:?}"));
        let repeated = ledger.told.iter().find(|(_, states)| states.len() > 1);
        require(repeated.is_none(), format!("a receipt was repeated with no cause: {repeated:?}"));
    }

    let sessions = script.binds * if script.bind == "pair" { 2 } else { 1 };
    require(ledger.most_sessions <= sessions, format!("the carrier had {} sessions at once", ledger.most_sessions));
    require(
        ledger.most_outstanding <= script.concurrency,
        format!("{} submits were outstanding", ledger.most_outstanding),
    );
    broken
}
