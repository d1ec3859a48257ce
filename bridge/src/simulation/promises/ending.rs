//! How deliveries end.

use std::collections::BTreeMap;
use std::time::Duration;

use mmbridge_core::DeliveryState;

use super::{Case, Verdict, require, target_of};
use crate::clock;
use crate::simulation::ledger::{Submit, covers};
use crate::simulation::run::{BEFORE_EXPIRY, Outcome};
use crate::simulation::script::{BARRED_HANDSET, Name, Script};
use crate::store::LaneId;

pub fn no_task_has_panicked(_: &Script, outcome: &Outcome) -> Verdict {
    require(outcome.panics == 0, || "a task has panicked".into())
}

/// Only the reports of an account that is still removed may outlast the run.
pub fn no_job_remains(_: &Script, outcome: &Outcome) -> Verdict {
    let is_excused = |lane: &LaneId| matches!(lane, LaneId::Account(name) if outcome.edition.removed.contains(&**name));
    let stuck = outcome.queues.iter().find(|queue| !is_excused(&queue.lane));
    require(stuck.is_none(), || format!("jobs remain in {stuck:?}"))
}

pub fn what_was_acknowledged_has_ended(case: &Case<'_>) -> Verdict {
    match case.delivery {
        Some(delivery) => require(!delivery.state.is_open(), || format!("it is still {}", delivery.state.name())),
        None => require(case.is_accepted != Some(true), || "it was acknowledged, and is lost".into()),
    }
}

pub fn the_state_is_true(case: &Case<'_>) -> Verdict {
    let Some(delivery) = case.delivery else { return Ok(()) };
    let is_said_to_be_taken = delivery.pieces.iter().any(|piece| piece.state != DeliveryState::Unknown);
    let is_unaccounted_for = delivery.state == DeliveryState::Unknown && !case.is_in_doubt();
    // If the answer that refused one recipient of a request is lost, that to the repeat says only "taken".
    let is_unknowable = case.target.handset == BARRED_HANDSET && case.is_in_doubt();
    if (is_said_to_be_taken && !is_unknowable) || is_unaccounted_for || delivery.state == DeliveryState::Delivered {
        require(case.has_copy(), || format!("it is {}, and no carrier has it", delivery.state.name()))?;
    }
    // Where ids are reused, a report may fit another message as well as its own.
    let is_sure = case.attempts.iter().all(|(_, call)| case.script.carriers[call.peer].id_cycle.is_none());
    let was_reported = |piece: u8| {
        let mut own = case.attempts.iter().filter(|(submit, call)| submit.piece == piece && call.was_answered());
        own.any(|(submit, call)| submit.reported.is_some() && !case.ledger.is_cut_off(call))
    };
    let is_reported = was_reported(0) || [1, 2, 3].into_iter().all(was_reported);
    let is_false = match delivery.state {
        DeliveryState::Cancelled => false,
        DeliveryState::Delivered => case.order.fate != DeliveryState::Delivered,
        state => is_reported && state != case.order.fate && !case.has_lost_a_carrier(),
    };
    require(!(is_sure && is_false), || {
        format!("it is {}, and its fate was {:?}", delivery.state.name(), case.order.fate)
    })
}

/// However a carrier reuses an id, its reports for one handset must settle as many of the id's holders.
pub fn each_report_settles_a_delivery(_: &Script, outcome: &Outcome) -> Verdict {
    let ledger = &outcome.ledger;
    let deliveries: BTreeMap<_, _> = outcome.deliveries.iter().filter_map(|one| Some((target_of(one)?, one))).collect();
    // By carrier, id and handset: the copies that were reported on, and those that are settled.
    let mut counts: BTreeMap<(Name, &str, usize), (usize, usize)> = BTreeMap::new();
    for submit in &ledger.submits {
        let (call, Some(id)) = (&ledger.calls[submit.call], &submit.id) else { continue };
        if !call.was_answered() || ledger.was_ever_removed(call.peer) {
            continue;
        }
        let delivery = deliveries[&submit.target];
        let piece = delivery.pieces.get(usize::from(submit.piece.saturating_sub(1)));
        let (reported, settled) = counts.entry((call.peer, id, submit.target.handset)).or_default();
        *reported += usize::from(submit.reported.is_some() && !ledger.is_cut_off(call));
        *settled += usize::from(delivery.state.is_final() || piece.is_some_and(|piece| piece.state.is_final()));
    }
    let short = counts.iter().find(|(_, (reported, settled))| settled < reported);
    require(short.is_none(), || format!("a report is lost: (carrier, id, handset), (reported, settled) = {short:?}"))
}

/// All trouble that ends does so within minutes, and every account's `expiry` is hours.
pub fn nothing_expires_that_could_leave(case: &Case<'_>) -> Verdict {
    let Some(delivery) = case.delivery.filter(|delivery| delivery.state == DeliveryState::Expired) else {
        return Ok(());
    };
    let outcome = case.outcome;
    let account = case.order.account;
    if case.order.poison.is_some() || case.order.validity.is_some() || outcome.edition.removed.contains(account) {
        return Ok(());
    }
    let end = Duration::MAX / 2;
    let is_paused = |carrier: Name| covers(&case.ledger.pauses, carrier, end..end);
    let works = |carrier: Name| {
        !outcome.troubles.contains_key(carrier) && !outcome.edition.removed.contains(carrier) && !is_paused(carrier)
    };
    let own = *case.script.carriers.keys().find(|name| delivery.carrier.as_deref() == Some(name)).unwrap();
    require(!works(own) || case.has_had_too_few_turns(own), || format!("it expired, though {own} works"))?;

    let is_down = outcome.troubles.get(own).is_some_and(|trouble| trouble.percent == 100 && trouble.fault.is_outage());
    let is_free = !case.is_in_doubt() && !case.has_copy() && !is_paused(own);
    let mut others =
        outcome.edition.routes[account].iter().filter(|name| !delivery.refused_by.contains(&name.to_string()));
    let other = others.find(|carrier| works(carrier)).filter(|_| is_down && is_free);
    require(other.is_none(), || format!("it expired at {own}, though {other:?} works"))
}

impl Case<'_> {
    /// A carrier that is down gets only a probe or two between two jumps of the clock, where it would really get
    /// hundreds. So at the last stop before its expiry, a message that has failed may only just have moved, or may still
    /// be behind its account's failing messages.
    fn has_had_too_few_turns(&self, carrier: Name) -> bool {
        let Some((last, last_call)) = self.attempts.last() else { return false };
        let offer = &self.ledger.offers[&self.target.order];
        let account = self.order.account;
        let expiry = clock::after(offer.not_before.unwrap_or(offer.wall_time), self.script.accounts[account].expiry);
        let is_at_last_stop = |submit: &Submit| clock::between(submit.wall_time, expiry) <= BEFORE_EXPIRY;
        let is_failing_sibling = |submit: &Submit| {
            let order = &self.script.orders[submit.target.order];
            order.account == account && order.poison.is_some() && self.ledger.calls[submit.call].peer == carrier
        };
        (last_call.peer != carrier && is_at_last_stop(last))
            || self.ledger.submits.iter().any(|submit| is_failing_sibling(submit) && is_at_last_stop(submit))
    }
}
