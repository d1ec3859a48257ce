//! A scripted carrier: what it does with the bridge's requests, and the reports that it sends.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::Verdict;
use mmbridge_core::segments::Position;
use mmbridge_core::{
    Acceptance, Answer, Cancel, CancelTarget, DeliveryState, Message, Query, RecipientOutcome, RecipientState, Refusal,
    Report, ReportEvent, Request, Status,
};
use tokio::time::sleep;

use super::fault::Fault;
use super::ledger::{ForwardedCancel, Submit, Target};
use super::script::{BARRED_HANDSET, CarrierHabits, Name, Reporting};
use super::world::{PendingReport, State, World, address, handset};
use crate::clock;
use crate::engine::testing::{AnyMessage, test_origin};
use crate::engine::{Attempt, CallContext, Capabilities, Link};

/// How long a carrier waits before it sends again a report that the bridge could not take.
const REPORT_RETRY: Duration = Duration::from_millis(300);

pub struct ScriptedCarrier {
    pub world: Arc<World>,
    pub name: Name,
}

#[async_trait]
impl Link for ScriptedCarrier {
    fn capabilities(&self) -> &dyn Capabilities {
        &AnyMessage
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        let (call, verdict) = match request {
            Request::Submit(message) => self.submit(message, call_context.transaction).await,
            Request::Query(query) => self.query(query, call_context.transaction),
            Request::Cancel(cancel) => self.cancel(cancel, call_context.transaction),
            other => panic!("no script leads to a {} request", other.name()),
        };
        let fault = self.world.end_call(call, self.habits().timeout).await;
        fault.map_or_else(|| Attempt::answered(verdict), Fault::attempt)
    }
}

impl ScriptedCarrier {
    fn habits(&self) -> &CarrierHabits {
        &self.world.script.carriers[self.name]
    }

    async fn submit(&self, message: &Message, name: &str) -> (usize, Verdict) {
        let (call, verdict, early_reports) = self.take(&mut self.world.state.lock(), message, name);
        for number in early_reports {
            send_report(&self.world, number).await;
        }
        (call, verdict)
    }

    /// Makes the copies for the handsets, if the request arrives. It also gives the reports that precede the answer.
    fn take(&self, state: &mut State, message: &Message, name: &str) -> (usize, Verdict, Vec<usize>) {
        let order: usize = message.subject.as_ref().unwrap().parse().unwrap();
        let handsets: Vec<_> = message.targets().map(|recipient| handset(recipient.address())).collect();
        let call = state.begin_call(self.name, name, self.world.script.orders[order].poison);
        let is_repeat =
            self.habits().knows_names && self.copies(state).any(|copy| state.ledger.calls[copy.call].name == name);
        let refusal = if is_repeat {
            Some(Status::Duplicate)
        } else if self.habits().refuses_groups && handsets.len() > 1 {
            Some(Status::TooManyRecipients)
        } else {
            (handsets == [BARRED_HANDSET]).then_some(Status::BadRecipient)
        };
        let own = &mut state.ledger.calls[call];
        own.fault = own.fault.or(refusal.map(Fault::Answer));
        let id = (own.arrived() && refusal.is_none()).then(|| self.next_id(state));

        let mut acceptance = Acceptance::new(id.clone().unwrap_or_default());
        let mut early_reports = Vec::new();
        for handset in handsets {
            let id = id.clone().filter(|_| handset != BARRED_HANDSET);
            if id.is_none() {
                let refusal = Refusal::new(Status::BadRecipient, "it is barred");
                acceptance.recipients.push(RecipientOutcome::new(address(handset), Err(refusal)));
            }
            let piece = Position::of(message).map_or(0, |position| position.number);
            let target = Target { order, handset };
            state.ledger.submits.push(Submit { call, target, piece, wall_time: clock::now(), id, reported: None });
            early_reports.extend(self.plan_reports(state, name));
        }
        (call, Ok(Answer::Accepted(acceptance)), early_reports)
    }

    fn next_id(&self, state: &mut State) -> String {
        let given = state.ids_given.entry(self.name).or_default();
        *given += 1;
        format!("id-{}", *given % self.habits().id_cycle.unwrap_or(usize::MAX))
    }

    /// The copies that it has made, from the oldest.
    fn copies<'s>(&self, state: &'s State) -> impl DoubleEndedIterator<Item = &'s Submit> + use<'s> {
        let ledger = &state.ledger;
        let name = self.name;
        ledger.submits.iter().filter(move |submit| submit.id.is_some() && ledger.calls[submit.call].peer == name)
    }

    /// Plans the reports on the ledger's last submit, and gives the one that is to precede the answer.
    fn plan_reports(&self, state: &mut State, name: &str) -> Option<usize> {
        let submit = state.ledger.submits.len() - 1;
        let copy = state.ledger.submits.last()?.clone();
        let id = copy.id.filter(|_| !self.habits().is_polled)?;
        let order = &self.world.script.orders[copy.target.order];
        let soon = || Duration::from_millis(fastrand::u64(..1500));
        let steps = match order.reporting {
            Reporting::After(wait) => vec![(wait, order.fate)],
            Reporting::Early => vec![(Duration::ZERO, order.fate)],
            Reporting::Twice => vec![(soon(), order.fate), (soon(), order.fate)],
            Reporting::InTwoSteps => vec![(soon(), DeliveryState::Waiting), (soon(), order.fate)],
            Reporting::OnlyInterim => vec![(soon(), DeliveryState::Waiting)],
            Reporting::Never => Vec::new(),
        };
        for (wait, news) in steps {
            let mut report = Report::new(ReportEvent::Delivery(news));
            report.recipient = Some(address(copy.target.handset));
            if self.habits().knows_names {
                report.correlator = Some(name.into());
            } else {
                report.message_id = Some(id.clone());
            }
            let number = state.next_report;
            state.next_report += 1;
            state.reports.insert(number, PendingReport { carrier: self.name, submit, report, due: state.now() + wait });
            if order.reporting == Reporting::Early {
                return Some(number);
            }
            start_report(&self.world, number);
        }
        None
    }

    /// Gives the state of each recipient of the request to which it last gave the id.
    fn query(&self, query: &Query, name: &str) -> (usize, Verdict) {
        let mut state = self.world.state.lock();
        let call = state.begin_call(self.name, name, None);
        let holder = self.copies(&state).rfind(|copy| copy.id.as_ref() == Some(&query.id)).map(|copy| copy.call);
        let states = self.copies(&state).filter(|copy| Some(copy.call) == holder).map(|copy| {
            let order = &self.world.script.orders[copy.target.order];
            let is_over = !matches!(order.reporting, Reporting::Never | Reporting::OnlyInterim);
            RecipientState::new(
                Some(address(copy.target.handset)),
                if is_over { order.fate } else { DeliveryState::Waiting },
            )
        });
        (call, Ok(Answer::States(states.collect())))
    }

    fn cancel(&self, cancel: &Cancel, name: &str) -> (usize, Verdict) {
        let CancelTarget::Id(id) = &cancel.target else { panic!("a cancel names no id: {cancel:?}") };
        let mut state = self.world.state.lock();
        let call = state.begin_call(self.name, name, None);
        let now = state.now();
        let ledger = &state.ledger;
        let is_known = |copy: &Submit| {
            ledger.calls[copy.call].was_answered() && ledger.is_recorded_by(&ledger.calls[copy.call], now)
        };
        let holders = self.copies(&state).filter(|copy| copy.id.as_ref() == Some(id) && is_known(copy));
        let hits = holders.max_by_key(|copy| ledger.calls[copy.call].ended).map(|copy| copy.target.order);
        state.ledger.forwarded_cancels.push(ForwardedCancel { call, id: id.clone(), hits });
        (call, Ok(Answer::Changed(Acceptance::new(id.clone()))))
    }
}

/// Sends a pending report when it is due.
pub fn start_report(world: &Arc<World>, number: usize) {
    let world = world.clone();
    tokio::spawn(async move { send_report(&world, number).await });
}

async fn send_report(world: &World, number: usize) {
    let PendingReport { carrier, submit, report, due } = world.state.lock().reports[&number].clone();
    sleep(due.saturating_sub(world.now())).await;
    let engine = world.engine();
    // A carrier that has been removed cannot call, and gives its report up.
    while let Some(caller) = engine.setup().carriers.get(carrier) {
        if engine.for_carrier(caller, test_origin(), Request::Report(Box::new(report.clone()))).await.is_ok() {
            let mut state = world.state.lock();
            if report.event != ReportEvent::Delivery(DeliveryState::Waiting) {
                let now = state.now();
                state.ledger.submits[submit].reported.get_or_insert(now);
            }
            break;
        }
        sleep(REPORT_RETRY).await;
    }
    world.state.lock().reports.remove(&number);
}
