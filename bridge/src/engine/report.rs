//! Applying a carrier's reports to deliveries.
//!
//! A report that matches nothing is stored as a job and matched again, often at first and then seldom. So one that
//! outruns the carrier's own answer needs no lock, and costs the way out nothing.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Acknowledgement, Answer, DeliveryState, Extra, Report, ReportEvent};

use super::matching::Reported;
use super::outcome::News;
use super::plan::Plan;
use super::{Carrier, Engine};
use crate::store::{Delivery, Job, LaneId, Queue, Result, Stage, StoreError, Task};
use crate::{clock, config};

const FIRST_WAIT: Duration = Duration::from_millis(20);

impl Engine {
    pub(super) async fn receive_report(self: &Arc<Self>, carrier: &Carrier, mut report: Box<Report>) -> Verdict {
        apply_meaning(carrier, &mut report);
        let try_match = || self.try_match(&carrier.name, &report, true, None);
        // The record of the carrier's own answer is often just being committed, and an empty commit waits for that.
        let after_pending = async || Result::Ok(self.commit(Plan::default()).await.is_ok() && try_match().await?);
        if !try_match().await? && !Box::pin(after_pending()).await? {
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
        let (name, now) = (job.queue.lane.peer().to_owned(), clock::now());
        let limits = |config: &config::Carrier| (config.timeout.0, config.keep_unmatched.0);
        let (timeout, keep) =
            self.carrier_of(&job).map_or_else(|| limits(&Default::default()), |carrier| limits(&carrier.config));
        let age = clock::between(received, now);
        // An attempt that was in flight when the report came has been recorded by the time that this is over.
        let may_be_early = age < (timeout * 2).min(keep);
        if self.try_match(&name, report, may_be_early, Some(&job)).await? {
            self.metrics.count_matched_late(&name);
            return Ok(());
        }
        if age >= keep {
            let carrier_id = report.message_id.as_ref().or(report.correlator.as_ref());
            tracing::warn!(carrier = name, carrier_id, "a report matched no message, and is dropped");
            return self.finish(&job).await;
        }
        // If the clock has been set back, its age counts from now.
        job.task = Task::Match { report: Box::new(report.clone()), received: received.min(now) };
        // Once the time-out has passed, only a repeat of the message can bring the match.
        let wait = if age < timeout { (age / 2).clamp(FIRST_WAIT, Duration::from_secs(1)) } else { age / 2 };
        self.postpone(&job, wait.min(keep - age)).await
    }

    /// Applies a report to the delivery that it is about, if that can be found, and ends the job that kept it.
    async fn try_match(
        self: &Arc<Self>,
        carrier: &str,
        report: &Report,
        may_be_early: bool,
        kept_by: Option<&Job>,
    ) -> Result<bool> {
        loop {
            let Some(Reported { mut delivery, piece }) = self.find_reported(carrier, report, may_be_early).await?
            else {
                return Ok(false);
            };
            let (mut plan, was_unsent) = (Plan::default(), delivery.state == DeliveryState::Queued);
            let is_news = self.apply_report(&mut delivery, piece, report, &mut plan);
            plan.share(&delivery);
            let spares_repeat = was_unsent && delivery.state != DeliveryState::Queued;
            if spares_repeat {
                Box::pin(self.spare_repeat(&delivery, &mut plan)).await?;
            }
            kept_by.into_iter().for_each(|job| plan.batch.delete_job(job));
            match if is_news || kept_by.is_some() { self.commit(plan).await } else { Ok(()) } {
                Err(StoreError::Stale) => continue,
                // The job that was to repeat it has been claimed meanwhile.
                Err(StoreError::Leased) if spares_repeat && kept_by.is_none() => continue,
                Err(StoreError::Leased) if spares_repeat => return Ok(false),
                result => result?,
            }
            let (to, code) = (delivery.address().as_str(), report.code.as_deref());
            tracing::info!(message_id = %delivery.id.message, to, carrier, code, state = delivery.state.name(), is_news, "reported");
            return Ok(true);
        }
    }

    /// Follows a report on an attempt that got no answer. A job that is running finds out by itself.
    async fn spare_repeat(&self, delivery: &Delivery, plan: &mut Plan) -> Result<()> {
        let Some(id) = delivery.job else { return Ok(()) };
        match self.store.job(id).await?.filter(|job| job.lease.is_none() && job.task.as_send().is_some()) {
            Some(job) if delivery.travels_alone() => self.end_sending(&job, std::slice::from_ref(delivery), plan),
            // The carrier is evidently at work, so the other recipients need not wait for a sign of that.
            Some(job) if job.queue.stage == Stage::LastTry => plan.requeue(&job.queue, Stage::Retry, clock::now()),
            _ => {}
        }
        Ok(())
    }

    /// Applies a report on one piece of a delivery, and says whether there is anything to commit.
    pub(super) fn apply_report(&self, delivery: &mut Delivery, piece: usize, report: &Report, plan: &mut Plan) -> bool {
        let (mut news, now, was_sent) = (News(report.clone()), clock::now(), delivery.state != DeliveryState::Queued);
        let (mut is_news, mut is_repeat) = (delivery.lose_unread(&report.extras), false);
        if let (ReportEvent::Delivery(state), Some(own)) = (report.event, delivery.pieces.get_mut(piece)) {
            match own.state.after(state) {
                Some(state) => {
                    (own.state, is_news) = (state, true);
                    news.0.event = ReportEvent::Delivery(merge(delivery, state));
                }
                None => is_repeat = true,
            }
        }
        let has_advanced = !is_repeat && plan.advance(delivery, &news, now);
        let owed = owed_acknowledgement(delivery, report);
        // A user's acknowledgement is itself the read report, but the handset's goes beside the delivery report.
        if has_advanced && owed != Some(Acknowledgement::User) {
            if report.acknowledgement() == Some(Acknowledgement::Device) {
                news.0.extras.retain(|extra| extra.name != Extra::REPORT_KIND);
            }
            self.tell(delivery, &news, now, plan);
        }
        if let Some(acknowledgement) = owed {
            delivery.acknowledged.push(acknowledgement);
            self.tell_if(delivery, report, now, plan, |_, _| true);
        }
        is_news |= has_advanced || owed.is_some();
        // A job that is still sending ends itself, and one that others share finds out when it is due.
        if is_news && was_sent && !delivery.state.is_open() && delivery.travels_alone() {
            delivery.job.take().into_iter().for_each(|job| plan.batch.discard_job(job));
        }
        if is_news {
            plan.batch.update_delivery(delivery);
        }
        is_news
    }
}

/// Gives a report the state that the carrier's `status` table gives to its code or its word.
pub fn apply_meaning(carrier: &Carrier, report: &mut Report) {
    let ReportEvent::Delivery(state) = report.event else { return };
    let meaning_of = |word: &String| {
        let mut table = carrier.config.status.iter();
        table.find(|(own, _)| own.eq_ignore_ascii_case(word)).map(|(_, meaning)| *meaning)
    };
    if let Some(meaning) = report.code.iter().chain(&report.word).find_map(meaning_of) {
        report.event = ReportEvent::Delivery(meaning.in_report(state));
    }
}

/// The acknowledgement that a report is, if the delivery's sender has asked for it and has not had it yet.
fn owed_acknowledgement(delivery: &Delivery, report: &Report) -> Option<Acknowledgement> {
    let acknowledgement = report.acknowledgement().filter(|own| !delivery.acknowledged.contains(own))?;
    let is_owed = match (acknowledgement, report.event) {
        // It must not contradict how the delivery has ended, nor speak for the other pieces of a long text.
        (Acknowledgement::Device, ReportEvent::Delivery(state)) => {
            let agrees = state == delivery.state || (state.is_open() && delivery.pieces.len() <= 1);
            delivery.wants_device_acknowledgement && agrees
        }
        // To a sender in another protocol it is one more read report.
        (Acknowledgement::User, _) => {
            delivery.reports.read
                && Extra::find(&report.extras, &delivery.origin.protocol, Extra::REPORT_KIND).is_some()
        }
        _ => false,
    };
    is_owed.then_some(acknowledgement)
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
