//! What applications are told.

use std::collections::BTreeMap;
use std::time::Duration;

use mmbridge_core::{DeliveryReports, DeliveryState, Status};

use super::{Case, Verdict, require};
use crate::simulation::fault::Fault;
use crate::simulation::ledger::{Call, Ledger, News};
use crate::simulation::run::Outcome;
use crate::simulation::script::{HEALTHY, Name, Reporting, STEADY, Script};

/// The longest that a report may take from the carrier to a healthy account's application.
const PROMPT: Duration = Duration::from_secs(2);

fn callbacks(ledger: &Ledger) -> impl Iterator<Item = (&Call, News)> {
    ledger.callbacks.iter().map(|(call, news)| (&ledger.calls[*call], *news))
}

/// Whether an application has had its news, or has refused it for good.
fn is_settled(call: &Call) -> bool {
    call.arrived() || call.fault == Some(Fault::Answer(Status::ContentRefused))
}

fn can_be_reached(outcome: &Outcome, account: Name) -> bool {
    !outcome.troubles.contains_key(account) && !outcome.edition.removed.contains(account)
}

impl Case<'_> {
    fn reports(&self) -> impl Iterator<Item = (&Call, DeliveryState)> {
        callbacks(self.ledger).filter_map(|(call, news)| match news {
            News::Report(target, state) if target == self.target => Some((call, state)),
            _ => None,
        })
    }
}

pub fn the_application_is_told_what_it_asked_for(case: &Case<'_>) -> Verdict {
    let Some(end) = case.delivery.map(|delivery| delivery.state) else { return Ok(()) };
    let is_wanted = |state: DeliveryState| match case.order.wanted {
        _ if case.is_accepted == Some(false) => false,
        DeliveryReports::All => !state.is_open(),
        DeliveryReports::Failures => state.is_final() && state != DeliveryState::Delivered,
        _ => false,
    };
    let mut has_had_the_end = false;
    for (call, state) in case.reports() {
        // A real report may replace "unknown", but nothing else is ever taken back.
        let is_true = state == end || (state == DeliveryState::Unknown && !has_had_the_end);
        let is_right = call.peer == case.order.account && is_wanted(state) && is_true;
        require(is_right, || format!("it is {}, and {call:?} told {}", end.name(), state.name()))?;
        has_had_the_end |= state == end && is_settled(call);
    }
    let is_owed = is_wanted(end) && case.is_accepted == Some(true) && case.order.report_poison.is_none();
    let is_missing = is_owed && can_be_reached(case.outcome, case.order.account) && !has_had_the_end;
    require(!is_missing, || format!("the application was never told that it is {}", end.name()))
}

pub fn no_report_precedes_the_answer(case: &Case<'_>) -> Verdict {
    let Some(answer) = &case.ledger.offers[&case.target.order].answer else { return Ok(()) };
    let early = case.reports().find(|(call, _)| call.started < answer.time);
    require(early.is_none(), || format!("a report came before the answer: {early:?}"))
}

pub fn a_healthy_account_is_told_at_once(case: &Case<'_>) -> Verdict {
    let is_plain = case.order.account == HEALTHY
        && case.script.carriers[STEADY].id_cycle.is_none()
        && !case.is_in_doubt()
        // The clock jumps over the reports that come hours later.
        && !matches!(case.order.reporting, Reporting::After(wait) if wait > PROMPT * 3)
        && case.order.delay.is_none();
    let reported = case.attempts.iter().filter_map(|(submit, _)| submit.reported).max().filter(|_| is_plain);
    let told = case.reports().find(|(_, state)| *state == case.order.fate).map(|(call, _)| call.started);
    let (Some(reported), Some(told)) = (reported, told) else { return Ok(()) };
    let offered = case.ledger.offers[&case.target.order].time;
    let is_prompt = told <= reported + PROMPT || case.ledger.is_disturbed(&(offered..told));
    require(is_prompt, || format!("its report waited {:?}", told - reported))
}

pub fn inbound_messages_reach_their_account(_: &Script, outcome: &Outcome) -> Verdict {
    for (number, (account, is_acknowledged)) in outcome.ledger.inbound.iter().enumerate() {
        let own = || callbacks(&outcome.ledger).filter(|(_, news)| *news == News::Inbound(number));
        require(own().all(|(call, _)| call.peer == *account), || format!("inbound message {number} went astray"))?;
        let is_owed = *is_acknowledged && can_be_reached(outcome, account);
        require(!is_owed || own().any(|(call, _)| is_settled(call)), || format!("inbound message {number} is lost"))?;
    }
    Ok(())
}

/// A repeat follows only a call whose end the bridge could not know, and has the same name.
pub fn nothing_is_told_twice(_: &Script, outcome: &Outcome) -> Verdict {
    let mut last_calls: BTreeMap<String, &Call> = BTreeMap::new();
    for (call, news) in callbacks(&outcome.ledger) {
        if let Some(before) = last_calls.insert(format!("{news:?}"), call) {
            let was_taken = before.fault.is_none() && !outcome.ledger.is_cut_off(before);
            require(!was_taken && before.name == call.name, || {
                format!("{news:?} was told in {before:?} and in {call:?}")
            })?;
        }
    }
    Ok(())
}
