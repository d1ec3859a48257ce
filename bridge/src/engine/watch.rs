//! The wait for the outcome of what a carrier has taken: polling, and giving up.

use std::collections::HashMap;
use std::sync::Arc;

use mmbridge_core::{Answer, DeliveryState, Query, RecipientState, Report, ReportEvent, Request};

use super::outcome::News;
use super::{Carrier, Engine};
use crate::clock;
use crate::store::{Delivery, Job, Result, Task};

impl Engine {
    pub(super) async fn watch(self: &Arc<Self>, job: Job) -> Result<()> {
        let Task::Watch { message, indexes, until, poll } = &job.task else { return Ok(()) };
        let carrier = self.carrier_of(&job);
        let deliveries = self.load_remaining(*message, indexes).await?;
        if deliveries.is_empty() {
            return self.finish(&job).await;
        }
        let interval = carrier.as_ref().filter(|_| *poll).map(|carrier| carrier.config.poll_interval.0);
        let is_watched = |delivery: &Delivery| delivery.job == Some(job.id) && delivery.state.is_open();
        let mut reports = Vec::new();
        let mut answers = HashMap::new();
        for delivery in deliveries.iter().filter(|delivery| *poll && is_watched(delivery)) {
            for (number, piece) in delivery.pieces.iter().enumerate().filter(|(_, piece)| piece.state.is_open()) {
                let (Some(id), Some(carrier)) = (&piece.id, &carrier) else { continue };
                reports.extend(
                    self.ask(carrier, delivery, id, &mut answers)
                        .await
                        .map(|report| (delivery.id.index, number, report)),
                );
            }
        }

        self.record(deliveries, |deliveries, plan| {
            // The job's own fate comes first, since applying a report may discard it.
            let now = clock::now();
            let age = clock::between(deliveries[0].updated, now);
            let due = interval.map_or(*until, |interval| clock::after(now, interval.max(age / 4)).min(*until));
            plan.release(&Job { due, ..job.clone() });
            for delivery in deliveries.iter_mut() {
                let index = delivery.id.index;
                for (_, piece, report) in reports.iter().filter(|(own, ..)| *own == index) {
                    self.apply_report(delivery, *piece, report, plan);
                }
                if now >= *until && is_watched(delivery) {
                    let (to, carrier) = (delivery.address().as_str(), job.queue.lane.peer());
                    tracing::info!(message_id = %message, to, carrier, "no report came in time");
                    let news = News::verdict(DeliveryState::Unknown, "the carrier sent no report in time");
                    self.conclude_delivery(delivery, &news, now, plan);
                    plan.batch.update_delivery(delivery);
                }
            }
            if !deliveries.iter().any(is_watched) {
                plan.batch.discard_job(job.id);
            }
        })
        .await
    }

    /// Asks the carrier where a piece stands. An answer that names its recipients is kept for the rest of the group.
    async fn ask<'d>(
        &self,
        carrier: &Carrier,
        delivery: &Delivery,
        id: &'d str,
        answers: &mut HashMap<&'d str, Vec<RecipientState>>,
    ) -> Option<Report> {
        let states = match answers.get(id) {
            Some(states) => states.clone(),
            None => {
                let mut query = Query::default();
                (query.id, query.sender) = (id.into(), delivery.carriers_sender().cloned().map(Into::into));
                query.recipient = Some(delivery.address().clone()).filter(|_| !delivery.group.is_empty());
                match self.call_about(carrier, delivery, &Request::Query(query)).await {
                    Ok(Answer::States(states)) => states,
                    Ok(_) => return None,
                    Err(cause) => {
                        tracing::warn!(message_id = %delivery.id.message, carrier = carrier.name, %cause, "polling for its state failed");
                        return None;
                    }
                }
            }
        };
        let is_own =
            |one: &&RecipientState| one.address.as_ref().is_none_or(|address| address.resembles(delivery.address()));
        let own = states.iter().find(is_own).cloned();
        if states.iter().all(|one| one.address.is_some()) {
            answers.insert(id, states);
        }
        // A carrier that does not know yet may know at the next poll.
        let own = own.filter(|own| own.state != DeliveryState::Unknown)?;
        let mut report = Report::new(ReportEvent::Delivery(own.state));
        (report.time, report.code) = (own.time, own.code);
        Some(report)
    }
}
