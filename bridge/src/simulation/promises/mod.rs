//! The design's promises, judged by what the peers saw and by what the store holds in the end.

mod ending;
mod leaving;
mod telling;

use std::collections::BTreeMap;

use super::ledger::{Call, Ledger, Submit, Target};
use super::run::Outcome;
use super::script::{Order, Script};
use super::world::handset;
use crate::store::Delivery;

/// `Err` says how a promise is broken.
type Verdict = Result<(), String>;

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise()) }
}

/// All that is known of one recipient of one order.
struct Case<'a> {
    script: &'a Script,
    outcome: &'a Outcome,
    ledger: &'a Ledger,
    target: Target,
    order: &'a Order,
    /// Whether its application was told that it is accepted; `None` if there was no answer.
    is_accepted: Option<bool>,
    delivery: Option<&'a Delivery>,
    /// The attempts to send it, in order.
    attempts: Vec<(&'a Submit, &'a Call)>,
}

impl Case<'_> {
    /// Whether the bridge may have sent it on without knowing what became of an attempt.
    fn is_in_doubt(&self) -> bool {
        self.attempts.iter().any(|(_, call)| self.leaves_doubt(call))
    }

    fn leaves_doubt(&self, call: &Call) -> bool {
        call.fault.is_some_and(|fault| fault.leaves_doubt()) || self.ledger.is_cut_off(call)
    }

    /// Whether a carrier that it was offered to has been removed at some time, which starts its way anew.
    fn has_lost_a_carrier(&self) -> bool {
        self.attempts.iter().any(|(_, call)| self.ledger.was_ever_removed(call.peer))
    }

    fn has_copy(&self) -> bool {
        self.attempts.iter().any(|(submit, _)| submit.id.is_some())
    }
}

const OF_EACH_RECIPIENT: [fn(&Case<'_>) -> Verdict; 13] = [
    ending::what_was_acknowledged_has_ended,
    ending::the_state_is_true,
    ending::nothing_expires_that_could_leave,
    leaving::copies_are_within_their_bound,
    leaving::copies_have_one_carrier_and_one_name,
    leaving::the_last_try_waits_for_a_sign_of_life,
    leaving::nothing_refused_leaves,
    leaving::nothing_cancelled_leaves,
    leaving::nothing_leaves_while_it_is_held,
    leaving::a_healthy_account_is_neither_delayed_nor_rerouted,
    telling::the_application_is_told_what_it_asked_for,
    telling::no_report_precedes_the_answer,
    telling::a_healthy_account_is_told_at_once,
];

const OF_THE_WHOLE: [fn(&Script, &Outcome) -> Verdict; 7] = [
    ending::no_task_has_panicked,
    ending::no_job_remains,
    ending::each_report_settles_a_delivery,
    leaving::retry_after_is_obeyed,
    leaving::a_cancel_touches_no_other_message,
    telling::inbound_messages_reach_their_account,
    telling::nothing_is_told_twice,
];

pub fn broken(script: &Script, outcome: &Outcome) -> Vec<String> {
    let mut broken: Vec<_> = OF_THE_WHOLE.iter().filter_map(|promise| promise(script, outcome).err()).collect();
    for case in cases(script, outcome) {
        let Target { order, handset } = case.target;
        let id = case.delivery.map(|delivery| delivery.id.to_string());
        for breach in OF_EACH_RECIPIENT.iter().filter_map(|promise| promise(&case).err()) {
            broken.push(format!(
                "order {order} to handset {handset} ({}): {breach}",
                id.as_deref().unwrap_or("not stored")
            ));
        }
    }
    broken
}

fn target_of(delivery: &Delivery) -> Option<Target> {
    let order = delivery.client_reference.as_ref()?.parse().ok()?;
    Some(Target { order, handset: handset(delivery.address()) })
}

fn cases<'a>(script: &'a Script, outcome: &'a Outcome) -> Vec<Case<'a>> {
    let ledger = &outcome.ledger;
    let deliveries: BTreeMap<_, _> = outcome.deliveries.iter().filter_map(|one| Some((target_of(one)?, one))).collect();
    let mut attempts: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for submit in &ledger.submits {
        attempts.entry(submit.target).or_default().push((submit, &ledger.calls[submit.call]));
    }
    let mut cases = Vec::new();
    for (number, offer) in &ledger.offers {
        let order = &script.orders[*number];
        for handset in &order.handsets {
            let target = Target { order: *number, handset: *handset };
            cases.push(Case {
                script,
                outcome,
                ledger,
                target,
                order,
                is_accepted: offer.answer.as_ref().map(|answer| answer.accepted.contains(handset)),
                delivery: deliveries.get(&target).copied(),
                attempts: attempts.remove(&target).unwrap_or_default(),
            });
        }
    }
    cases
}
