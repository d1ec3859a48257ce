//! What goes to carriers, how often, and when.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mmbridge_core::Status;

use super::{Case, Verdict, require};
use crate::clock;
use crate::simulation::fault::Fault;
use crate::simulation::ledger::{Call, Ledger, Submit, covers};
use crate::simulation::run::Outcome;
use crate::simulation::script::{HEALTHY, STEADY, STOPPED_HANDSET, Script};

/// The longest that a healthy account's message may take to reach its carrier.
const PROMPT: Duration = Duration::from_secs(1);
/// How long a job that was made ready before a reload may wait for its carrier's rate.
const RELOAD_LAG: Duration = Duration::from_secs(3);
/// How long after a peer's answer a request may still leave that was being made ready.
const UNDER_WAY: Duration = Duration::from_millis(20);

impl<'a> Case<'a> {
    /// The attempts at each SMS of a long text, or at the whole message.
    fn attempts_by_piece(&self) -> impl Iterator<Item = Vec<(&'a Submit, &'a Call)>> {
        let mut by_piece: BTreeMap<u8, Vec<_>> = BTreeMap::new();
        for (submit, call) in &self.attempts {
            by_piece.entry(submit.piece).or_default().push((*submit, *call));
        }
        by_piece.into_values()
    }

    fn counts_as_a_try(&self, call: &Call) -> bool {
        call.fault.is_some_and(Fault::leaves_doubt) && !self.ledger.is_cut_off(call)
    }

    /// How many accounts have a request that hangs at the healthy account's carrier at a time.
    fn accounts_that_hang(&self, time: Duration) -> usize {
        let hangs = |submit: &&Submit| {
            let call = &self.ledger.calls[submit.call];
            let is_open = call.ended.is_some_and(|ended| (call.started..=ended).contains(&time));
            call.peer == STEADY && is_open && matches!(call.fault, Some(Fault::Hang { .. }))
        };
        let hanging = self.ledger.submits.iter().filter(hangs);
        hanging.map(|submit| self.script.orders[submit.target.order].account).collect::<BTreeSet<_>>().len()
    }

    fn may_fail_over_in_doubt(&self) -> bool {
        self.script.accounts[self.order.account].fails_over_after_timeout || self.has_lost_a_carrier()
    }
}

pub fn copies_are_within_their_bound(case: &Case<'_>) -> Verdict {
    for attempts in case.attempts_by_piece() {
        let tries = attempts.iter().filter(|(_, call)| case.counts_as_a_try(call)).count();
        require(tries <= case.script.tries as usize, || format!("{tries} attempts may have arrived"))?;
        let is_taken = |(submit, call): &(&Submit, &Call)| {
            (submit.id.is_some() || call.fault == Some(Fault::Answer(Status::Duplicate)))
                && call.was_answered()
                && !case.ledger.is_cut_off(call)
        };
        // A long text whose carrier is removed before it has had all of it starts again.
        let may_start_again = attempts[0].0.piece > 0 && case.has_lost_a_carrier();
        let again = attempts.iter().skip_while(|attempt| !is_taken(attempt)).nth(1).filter(|_| !may_start_again);
        require(again.is_none(), || format!("it was sent again after a carrier took it: {again:?}"))?;
    }
    Ok(())
}

pub fn copies_have_one_carrier_and_one_name(case: &Case<'_>) -> Verdict {
    for attempts in case.attempts_by_piece().filter(|_| !case.may_fail_over_in_doubt()) {
        let mut since_first_copy = attempts.iter().skip_while(|(submit, _)| submit.id.is_none());
        let Some((_, first)) = since_first_copy.next() else { continue };
        let other = since_first_copy.find(|(_, call)| (call.peer, &call.name) != (first.peer, &first.name));
        require(other.is_none(), || format!("a copy came of {first:?}, and then came {other:?}"))?;
    }
    Ok(())
}

pub fn the_last_try_waits_for_a_sign_of_life(case: &Case<'_>) -> Verdict {
    for attempts in case.attempts_by_piece().filter(|_| !case.may_fail_over_in_doubt() && case.order.validity.is_none())
    {
        let tries: Vec<_> = attempts.iter().filter(|(_, call)| case.counts_as_a_try(call)).collect();
        let [.., (_, before), (submit, last)] = tries[..] else { continue };
        let has_crashed = attempts.iter().any(|(_, call)| case.ledger.is_cut_off(call));
        if tries.len() < case.script.tries as usize || before.fault == Some(Fault::Unreadable) || has_crashed {
            continue;
        }
        let is_between =
            |time: Option<Duration>| time.is_some_and(|time| (before.started..=last.started).contains(&time));
        let has_answered = case
            .ledger
            .calls
            .iter()
            .any(|call| call.peer == last.peer && call.was_answered() && is_between(call.ended));
        // A report on another recipient of such a request shows as well that the carrier is at work.
        let has_reported = case.script.carriers[last.peer].knows_names
            && case.ledger.submits.iter().any(|own| own.id.is_some() && case.ledger.calls[own.call].peer == last.peer);
        let offer = &case.ledger.offers[&case.target.order];
        let age = clock::between(offer.not_before.unwrap_or(offer.wall_time), submit.wall_time);
        let is_near_expiry = age + Duration::from_secs(3600) >= case.script.accounts[case.order.account].expiry;
        require(has_answered || has_reported || is_near_expiry, || {
            format!("its last try was spent in an outage: {last:?}")
        })?;
    }
    Ok(())
}

pub fn nothing_refused_leaves(case: &Case<'_>) -> Verdict {
    if case.is_accepted == Some(false) {
        let answered = case.ledger.offers[&case.target.order].answer.as_ref().unwrap().time;
        // A carrier may take the start of a long text, and refuse the rest.
        let is_whole = |submit: &Submit| submit.id.is_some() && matches!(submit.piece, 0 | 3);
        let left = case.attempts.iter().find(|(submit, call)| is_whole(submit) || call.started > answered);
        require(left.is_none(), || format!("it was refused, and left: {left:?}"))?;
    }
    // The rest of a long text that has begun to leave is not held back.
    for (_, call) in
        case.attempts.iter().filter(|(submit, _)| case.target.handset == STOPPED_HANDSET && submit.piece <= 1)
    {
        let is_stopped =
            case.ledger.stop_lists.iter().any(|list| (list.start + RELOAD_LAG..list.end).contains(&call.started));
        require(!is_stopped, || format!("it is on the stop list, and left: {call:?}"))?;
    }
    Ok(())
}

pub fn nothing_cancelled_leaves(case: &Case<'_>) -> Verdict {
    let cancels: Vec<_> = case.ledger.cancels.iter().filter(|cancel| cancel.target == case.target).collect();
    for cancel in &cancels {
        // An operator's cancel ends all attempts, even if it comes too late for one.
        let must_end =
            cancel.is_done || (cancel.by_operator && !case.ledger.is_disturbed(&(Duration::ZERO..cancel.time)));
        let later = case.attempts.iter().find(|(_, call)| must_end && call.started > cancel.time);
        require(later.is_none(), || format!("it left after {cancel:?}: {later:?}"))?;
    }
    // A cancel that was cut off by a crash may have had the warning.
    let asked = case.ledger.cancels_asked.iter().filter(|(order, _)| *order == case.target.order).count();
    if asked != cancels.len()
        || !cancels.iter().any(|cancel| cancel.is_done)
        || cancels.iter().any(|cancel| cancel.has_warning)
    {
        return Ok(());
    }
    let is_withdrawn = |(submit, call): &(&Submit, &Call)| {
        let mut forwarded = case.ledger.forwarded_cancels.iter();
        forwarded
            .any(|cancel| Some(&cancel.id) == submit.id.as_ref() && case.ledger.calls[cancel.call].peer == call.peer)
    };
    let is_clean = !case.has_copy() || case.attempts.iter().any(is_withdrawn) || case.has_lost_a_carrier();
    require(is_clean, || "it was cancelled with no warning, and a carrier still has it".into())
}

pub fn nothing_leaves_while_it_is_held(case: &Case<'_>) -> Verdict {
    let offer = &case.ledger.offers[&case.target.order];
    // One that was already due when the clock was set back may still leave.
    let was_due = |step| step > offer.time && offer.time + case.order.delay.unwrap_or_default() <= step;
    let not_before = offer.not_before.filter(|_| !case.ledger.clock_step.is_some_and(was_due));
    if let Some((submit, call)) = case.attempts.first() {
        require(not_before.is_none_or(|time| time <= submit.wall_time), || format!("it left early: {call:?}"))?;
    }
    for (_, call) in &case.attempts {
        let at = call.started..call.started;
        require(!covers(&case.ledger.pauses, call.peer, at.clone()), || format!("it left in a pause: {call:?}"))?;
        require(!covers(&case.ledger.removals, case.order.account, at), || {
            format!("its account was removed: {call:?}")
        })?;
    }
    for pair in case.attempts.windows(2).filter(|_| !case.has_lost_a_carrier()) {
        let [(_, from), (_, to)] = pair else { continue };
        let was_paused = covers(&case.ledger.pauses, from.peer, from.ended.unwrap_or(from.started)..to.started);
        let may_move = from.peer == to.peer || !was_paused || matches!(from.fault, None | Some(Fault::Answer(_)));
        require(may_move, || format!("it was moved away from a paused carrier: {from:?}, then {to:?}"))?;
    }
    Ok(())
}

pub fn a_healthy_account_is_neither_delayed_nor_rerouted(case: &Case<'_>) -> Verdict {
    let offer = &case.ledger.offers[&case.target.order];
    if case.order.account != HEALTHY || case.is_accepted != Some(true) {
        return Ok(());
    }
    let elsewhere = case.attempts.iter().find(|(_, call)| call.peer != STEADY);
    require(elsewhere.is_none(), || format!("it was rerouted: {elsewhere:?}"))?;
    let Some((_, first)) = case.attempts.first() else {
        let was_cancelled = case.ledger.cancels_asked.iter().any(|(order, _)| *order == case.target.order);
        return require(was_cancelled, || "it never left".into());
    };
    let wait = first.started - offer.time;
    let late = offer.time + PROMPT;
    let is_excused = offer.not_before.is_some() || case.ledger.is_disturbed(&(offer.time..first.started));
    // A carrier has one spare request, so it is promised only against one account at a time.
    require(is_excused || wait <= PROMPT || case.accounts_that_hang(late) > 1, || format!("it waited {wait:?}"))
}

/// Whether a call was answered with an outage that had been announced to its message before. It then waits alone.
fn is_announced_again(ledger: &Ledger, at: usize) -> bool {
    let call = &ledger.calls[at];
    let is_announcement = |own: &Call| own.peer == call.peer && matches!(own.fault, Some(Fault::Maintenance(_)));
    let Some(submit) = ledger.submits.iter().find(|own| own.call == at && is_announcement(call)) else { return false };
    let others = ledger.submits.iter().filter(|own| own.call != at && own.target.order == submit.target.order);
    let mut others = others.map(|own| &ledger.calls[own.call]);
    others.any(|own| is_announcement(own) && own.ended.is_some() && own.ended <= call.ended)
}

/// Each pause holds until the bridge is started again. An application that cancels needs its answer at once.
pub fn retry_after_is_obeyed(_: &Script, outcome: &Outcome) -> Verdict {
    let ledger = &outcome.ledger;
    for (at, call) in ledger.calls.iter().enumerate() {
        let (Some(Fault::Throttle(seconds) | Fault::Maintenance(seconds)), Some(ended)) = (call.fault, call.ended)
        else {
            continue;
        };
        if is_announced_again(ledger, at) {
            continue;
        }
        let restart = ledger.restarts.iter().find(|restart| restart.end > ended).map_or(Duration::MAX, |own| own.start);
        let until = restart.min(ended + Duration::from_secs(seconds));
        for (at, later) in ledger.calls.iter().enumerate().skip(at).take_while(|(_, later)| later.started < until) {
            let is_cancel = ledger.forwarded_cancels.iter().any(|cancel| cancel.call == at);
            let is_fine = later.peer != call.peer || later.started <= ended + UNDER_WAY || is_cancel;
            require(is_fine, || format!("a pause was asked for in {call:?}, and then came {later:?}"))?;
        }
    }
    Ok(())
}

pub fn a_cancel_touches_no_other_message(_: &Script, outcome: &Outcome) -> Verdict {
    let ledger = &outcome.ledger;
    for cancel in &ledger.forwarded_cancels {
        let call = &ledger.calls[cancel.call];
        let was_asked = |order| ledger.cancels_asked.iter().any(|(own, time)| *own == order && *time <= call.started);
        // It is also right if it was for a later holder of the id, whose answer had only just come.
        let is_for_later = |order| {
            let holders = ledger.submits.iter().filter(|submit| submit.id.as_ref() == Some(&cancel.id));
            let own = holders.filter(|submit| ledger.calls[submit.call].peer == call.peer && submit.call < cancel.call);
            own.skip_while(|submit| submit.target.order != order).any(|submit| was_asked(submit.target.order))
        };
        require(cancel.hits.is_none_or(is_for_later), || format!("{cancel:?} in {call:?} hit another message"))?;
    }
    Ok(())
}
