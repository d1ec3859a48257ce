//! The wait for the outcome of what a carrier has taken: polling, and giving up.

use std::collections::{BTreeMap, HashMap};

use mmbridge_core::{Answer, DeliveryState, Query, RecipientState, Report, ReportEvent, Request, Status};

use super::ReceiveStage;
use super::apply_report::apply_meaning;
use crate::clock;
use crate::engine::attempt::Arrival;
use crate::engine::common::{ByRecipient, StatusUpdate};
use crate::engine::link::CallContext;
use crate::engine::setup::Carrier;
use crate::store::{Delivery, Job, Result, Task};

/// By the index of a delivery: what the carrier has said of its pieces.
type Polled = HashMap<u32, Vec<(usize, Report)>>;

/// The refusals of a query by which a carrier says that it will never tell a state.
const NO_RECEIPTS: [Status; 3] = [Status::ReportsUnsupported, Status::UnsupportedOperation, Status::UnsupportedFeature];

impl ReceiveStage {
    pub async fn watch(&self, job: Job) -> Result<()> {
        let Task::Watch { message, indexes, until, poll } = &job.task else { return Ok(()) };
        let polled_carrier = self.common.carrier_of(&job).filter(|_| *poll);
        let rest = clock::between(clock::now(), *until);
        let throttle =
            polled_carrier.as_ref().map(|carrier| self.common.throttle_of(carrier)).unwrap_or_default().min(rest);
        if !throttle.is_zero() {
            return self.common.queue.postpone(&job, throttle).await;
        }
        let deliveries = self.common.load_remaining(*message, indexes).await?;
        if deliveries.is_empty() {
            return self.common.queue.finish(&job).await;
        }
        let is_watched = |delivery: &Delivery| delivery.job == Some(job.id) && delivery.state.is_open();
        let polled = match &polled_carrier {
            Some(carrier) => self.poll_states(carrier, &job, deliveries.iter().filter(|one| is_watched(one))).await?,
            None => Polled::new(),
        };

        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                // The job is released first, since applying a report may discard it.
                let now = clock::now();
                let age = clock::between(deliveries[0].updated, now);
                let next_poll = polled_carrier.as_ref().map(|carrier| carrier.config.poll_interval.0.max(age / 4));
                let due = next_poll.map_or(*until, |wait| clock::after(now, wait).min(*until));
                plan.release(&Job { due, ..job.clone() });
                for delivery in deliveries.iter_mut() {
                    for (piece, report) in polled.get(&delivery.id.index).into_iter().flatten() {
                        self.apply_report(delivery, *piece, report, plan);
                    }
                    if now >= *until && is_watched(delivery) {
                        let to = delivery.address().as_str();
                        let carrier = job.queue.lane.peer();
                        tracing::info!(message_id = %message, to, carrier, "no report came in time");
                        let update =
                            StatusUpdate::with_text(DeliveryState::Unknown, "the carrier sent no report in time");
                        self.notify.update_and_report(delivery, &update, now, plan);
                        plan.batch.update_delivery(delivery);
                    }
                }
                if !deliveries.iter().any(is_watched) {
                    plan.batch.discard_job(job.id);
                }
            })
            .await
    }

    /// Asks the carrier where the open pieces stand. An answer that names its recipients serves for all that have its id.
    async fn poll_states<'d>(
        &self,
        carrier: &Carrier,
        job: &Job,
        deliveries: impl Iterator<Item = &'d Delivery>,
    ) -> Result<Polled> {
        let mut by_id: BTreeMap<&str, Vec<(&Delivery, usize)>> = BTreeMap::new();
        for delivery in deliveries {
            for (number, piece) in delivery.pieces.iter().enumerate().filter(|(_, piece)| piece.state.is_open()) {
                if let Some(id) = &piece.id {
                    by_id.entry(id).or_default().push((delivery, number));
                }
            }
        }
        let mut polled = Polled::new();
        for (id, mut holders) in by_id {
            if self.is_reused(&carrier.name, id, holders[0].0).await? {
                continue;
            }
            while let Some(&(asked, _)) = holders.first() {
                // What is left is asked for at the next poll.
                let Some(states) = self.ask(carrier, job, asked, id).await else { return Ok(polled) };
                let named = ByRecipient::new(states.iter().filter_map(|state| Some((state.address.as_ref()?, state))));
                let unnamed = states.iter().find(|state| state.address.is_none());
                let covers_all = unnamed.is_none() && !states.is_empty();
                for (delivery, number) in holders.drain(..if covers_all { holders.len() } else { 1 }) {
                    let report = named.of(delivery.address()).or(unnamed).and_then(|state| report_of(carrier, state));
                    polled.entry(delivery.id.index).or_default().extend(report.map(|report| (number, report)));
                }
            }
        }
        Ok(polled)
    }

    /// The states that the carrier gives for an id, or `None` if it is not to be asked any more for now.
    async fn ask(&self, carrier: &Carrier, job: &Job, delivery: &Delivery, id: &str) -> Option<Vec<RecipientState>> {
        if !self.common.throttle_of(carrier).is_zero() {
            return None;
        }
        let mut query = Query::default();
        query.id = id.into();
        query.sender = delivery.carriers_sender().cloned().map(Into::into);
        query.recipient = Some(delivery.address().clone()).filter(|_| !delivery.travels_alone());
        let name = self.common.store.next_id();
        let transaction = name.to_string();
        let call_context = CallContext {
            dialect: delivery.carrier_dialect.as_deref(),
            ..CallContext::new(&transaction, name.short())
        };
        let attempt = self.common.call_for_job(carrier, job, &Request::Query(query), call_context).await;
        // One id that it cannot look up says nothing of the others, but silence would only be repeated.
        let is_answered = attempt.arrival == Arrival::Answered;
        match attempt.verdict {
            Ok(Answer::States(states)) => Some(states),
            Ok(_) => Some(Vec::new()),
            Err(refusal) if NO_RECEIPTS.contains(&refusal.status) => {
                let mut state = RecipientState::new(None, DeliveryState::Unknown);
                state.code = refusal.code;
                state.is_last = true;
                Some(vec![state])
            }
            Err(cause) => {
                tracing::warn!(message_id = %delivery.id.message, carrier = carrier.name, %cause, "polling for its state failed");
                is_answered.then(Vec::new)
            }
        }
    }
}

/// A carrier that does not know yet may know at the next poll, unless it says that it never will.
fn report_of(carrier: &Carrier, state: &RecipientState) -> Option<Report> {
    let mut report = Report::new(ReportEvent::Delivery(state.state));
    report.time = state.time;
    report.code = state.code.clone();
    report.word = state.word.clone();
    apply_meaning(carrier, &mut report);
    if state.is_last || report.event != ReportEvent::Delivery(state.state) {
        report.code = report.code.or_else(|| state.word.clone());
    }
    if report.event != ReportEvent::Delivery(DeliveryState::Unknown) {
        return Some(report);
    }
    report.text = Some("the carrier says that its network gives no receipts".into());
    state.is_last.then_some(report)
}
