//! Matching a carrier's reports to deliveries.
//!
//! A report that matches nothing is stored as a job and matched again, often at first and then seldom. So one that
//! outruns the carrier's own answer needs no lock, and costs the way out nothing.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Address, AddressKind, Answer, DeliveryState, Report, ReportEvent};

use super::outcome::News;
use super::plan::Plan;
use super::{Carrier, Engine};
use crate::clock;
use crate::store::{Delivery, Filter, Job, LaneId, Queue, Quoted, Result, StoreError, Task, carrier_key};

const FIRST_WAIT: Duration = Duration::from_millis(20);

impl Engine {
    pub(super) async fn receive_report(self: &Arc<Self>, carrier: &Carrier, report: Box<Report>) -> Verdict {
        // The record of the carrier's own answer is often just being committed, and an empty commit waits for that.
        let after_pending = async || {
            Result::Ok(self.commit(Plan::default()).await.is_ok() && self.try_match(carrier, &report, None).await?)
        };
        if !self.try_match(carrier, &report, None).await? && !Box::pin(after_pending()).await? {
            let (now, mut plan) = (clock::now(), Plan::default());
            let carrier_id = report.message_id.clone().or_else(|| report.correlator.clone());
            let queue = Queue::of(LaneId::Aftercare(carrier.name.clone()));
            plan.add(Job::new(
                self.store.next_id(),
                queue,
                clock::after(now, FIRST_WAIT),
                Task::Match { report, received: now },
            ));
            self.commit(plan).await?;
            tracing::info!(carrier = carrier.name, carrier_id, "a report matches no message yet, and is kept");
            self.metrics.count_unmatched(&carrier.name);
        }
        Ok(Answer::Done)
    }

    pub(super) async fn match_again(
        self: &Arc<Self>,
        mut job: Job,
        report: &Report,
        received: Timestamp,
    ) -> Result<()> {
        let Some(carrier) = &self.carrier_of(&job) else { return self.finish(&job).await };
        if self.try_match(carrier, report, Some(&job)).await? {
            self.metrics.count_matched_late(&carrier.name);
            return Ok(());
        }
        let (now, keep) = (clock::now(), carrier.config.keep_unmatched.0);
        let age = clock::between(received, now);
        if age >= keep {
            let carrier_id = report.message_id.as_ref().or(report.correlator.as_ref());
            tracing::warn!(carrier = carrier.name, carrier_id, "a report matched no message, and is dropped");
            return self.finish(&job).await;
        }
        // Once the time-out has passed, only a repeat of the message can bring the match.
        let wait =
            if age < carrier.config.timeout.0 { (age / 2).clamp(FIRST_WAIT, Duration::from_secs(1)) } else { age / 2 };
        job.due = clock::after(now, wait.min(keep - age));
        self.release(&job).await
    }

    /// Applies a report to the delivery that it is about, if that can be found, and ends the job that kept it.
    async fn try_match(self: &Arc<Self>, carrier: &Carrier, report: &Report, kept_by: Option<&Job>) -> Result<bool> {
        loop {
            let Some((mut delivery, piece)) = self.find_reported(carrier, report).await? else { return Ok(false) };
            let mut plan = Plan::default();
            let is_news = self.apply_report(&mut delivery, piece, report, &mut plan);
            plan.share(&delivery);
            kept_by.into_iter().for_each(|job| plan.batch.delete_job(job));
            match if is_news || kept_by.is_some() { self.commit(plan).await } else { Ok(()) } {
                Err(StoreError::Stale) => continue,
                result => result?,
            }
            let (to, code) = (delivery.address().as_str(), report.code.as_deref());
            tracing::info!(message_id = %delivery.id.message, to, carrier = carrier.name, code, state = delivery.state.name(), is_news, "reported");
            return Ok(true);
        }
    }

    /// Applies a report on one piece of a delivery, and says whether there is anything to commit.
    pub(super) fn apply_report(&self, delivery: &mut Delivery, piece: usize, report: &Report, plan: &mut Plan) -> bool {
        let (mut news, now, was_sent) = (News(report.clone()), clock::now(), delivery.state != DeliveryState::Queued);
        let mut is_news = false;
        if let (ReportEvent::Delivery(state), Some(own)) = (report.event, delivery.pieces.get_mut(piece)) {
            let Some(state) = own.state.after(state) else { return false };
            (own.state, is_news) = (state, true);
            news.0.event = ReportEvent::Delivery(merge(delivery, state));
        }
        if plan.advance(delivery, &news, now) {
            self.tell(delivery, &news, now, plan);
            is_news = true;
        }
        // A job that is still sending ends itself, and one that others share finds out when it is due.
        if was_sent && !delivery.state.is_open() && delivery.group.is_empty() {
            delivery.job.take().into_iter().for_each(|job| plan.batch.discard_job(job));
        }
        if is_news {
            plan.batch.update_delivery(delivery);
        }
        is_news
    }

    /// The delivery and piece that a report is about. A carrier can report only on what it has been sent.
    async fn find_reported(&self, carrier: &Carrier, report: &Report) -> Result<Option<(Delivery, usize)>> {
        // Some carriers swap the two, so either may be the recipient.
        let named: Vec<&Address> = [&report.recipient, &report.sender].into_iter().flatten().collect();
        let is_telling = |address: &Address| {
            !matches!(address.kind(), AddressKind::Opaque | AddressKind::Invalid | AddressKind::Uri)
        };
        let names_nobody = !report.recipient.as_ref().is_some_and(is_telling);

        let mut candidates: Vec<(Delivery, usize)> = Vec::new();
        if let Some(id) = &report.message_id {
            let recipient_keys =
                if names_nobody { Vec::new() } else { named.iter().map(|address| address.search_key()).collect() };
            let found = self
                .store
                .deliveries(Filter::CarrierId { carrier: carrier.name.clone(), id: id.clone(), recipient_keys })
                .await?;
            candidates.extend(found.into_iter().map(|delivery| {
                let piece = piece_named(&delivery, id);
                (delivery, piece)
            }));
            // Ids that differ only in letter case may really be two.
            let is_exact = |(delivery, piece): &(Delivery, usize)| {
                delivery.pieces.get(*piece).is_some_and(|piece| piece.id.as_ref() == Some(id))
            };
            if candidates.iter().any(is_exact) {
                candidates.retain(is_exact);
            }
        } else if let Some(Quoted { message, index: Some(index), piece, round }) =
            report.correlator.as_deref().and_then(Quoted::parse)
        {
            let mut found = self.store.deliveries(Filter::Some(message, vec![index])).await?;
            if let Some(first) = found.first().filter(|first| !first.group.is_empty()) {
                found = self.store.deliveries(Filter::Some(message, first.group.clone())).await?;
            }
            let piece = piece.unwrap_or(0);
            // Until the first attempt is recorded, the report waits like any other early one.
            let has_left = |delivery: &Delivery| {
                delivery.round == round
                    && (delivery.pieces.len() > piece || (delivery.setback.is_some() && delivery.split_by.is_none()))
            };
            let own = found.into_iter().filter(|delivery| {
                !delivery.inbound && delivery.carrier.as_ref() == Some(&carrier.name) && has_left(delivery)
            });
            candidates.extend(own.map(|delivery| (delivery, piece)));
        }

        let position = |address: &Address, exact: bool| {
            candidates.iter().position(|(delivery, _)| {
                if exact { delivery.address() == address } else { delivery.address().resembles(address) }
            })
        };
        let by_address = named.iter().find_map(|address| position(address, true).or_else(|| position(address, false)));
        let only = (names_nobody && candidates.len() == 1 && candidates[0].0.group.is_empty()).then_some(0);
        Ok(by_address.or(only).map(|at| candidates.swap_remove(at)))
    }
}

fn piece_named(delivery: &Delivery, id: &str) -> usize {
    let position =
        |same: &dyn Fn(&str) -> bool| delivery.pieces.iter().position(|piece| piece.id.as_deref().is_some_and(same));
    position(&|own| own == id).or_else(|| position(&|own| carrier_key(own) == carrier_key(id))).unwrap_or(0)
}

/// The state of a whole delivery, one of whose pieces has just reached `latest`.
fn merge(delivery: &Delivery, latest: DeliveryState) -> DeliveryState {
    let states = || delivery.pieces.iter().map(|piece| piece.state);
    match states().find(|state| state.is_final() && *state != DeliveryState::Delivered) {
        Some(failure) => failure,
        // Some pieces have still to be sent.
        None if delivery.state == DeliveryState::Queued => DeliveryState::Queued,
        None if states().any(DeliveryState::is_open) => {
            Some(latest).filter(|state| state.is_open()).unwrap_or(delivery.state)
        }
        None if states().all(|state| state == DeliveryState::Delivered) => DeliveryState::Delivered,
        None => DeliveryState::Unknown,
    }
}
