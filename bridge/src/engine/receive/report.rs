//! Taking a carrier's report: it is matched to a delivery, and applied to that.
//!
//! A report that matches nothing is stored as a job and matched again, often at first and then seldom. So one that
//! outruns the carrier's own answer needs no lock, and costs the way out nothing.

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Answer, DeliveryState, Report};

use super::ReceiveStage;
use super::apply_report::apply_meaning;
use super::matching::MatchedDelivery;
use crate::engine::common::Plan;
use crate::engine::link::IdReading;
use crate::engine::setup::Carrier;
use crate::store::{Delivery, Job, LaneId, Phase, Queue, Result, StoreError, Task};
use crate::{clock, config};

const FIRST_WAIT: Duration = Duration::from_millis(20);

/// How long a report goes unmatched before other readings of its id are tried, for the log.
const ADVICE_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
struct MatchAttempt<'a> {
    /// The report may be about a request whose answer has not been recorded yet.
    may_be_early: bool,
    /// The job that has kept the report, unless it has just come.
    kept_by: Option<&'a Job>,
}

impl ReceiveStage {
    pub async fn receive_report(&self, carrier: &Carrier, mut report: Box<Report>) -> Verdict {
        apply_meaning(carrier, &mut report);
        let first = MatchAttempt { may_be_early: true, kept_by: None };
        let mut is_matched = self.try_match(&carrier.name, &report, first).await?;
        // The record of the carrier's own answer is often just being committed, and an empty commit waits for that.
        if !is_matched && Box::pin(self.common.commit(Plan::default())).await.is_ok() {
            is_matched = Box::pin(self.try_match(&carrier.name, &report, first)).await?;
        }
        if !is_matched {
            let now = clock::now();
            let mut plan = Plan::default();
            let carrier_id = report.message_id.clone().or_else(|| report.correlator.clone());
            let queue = Queue::of(LaneId::FollowUp(carrier.name.clone()));
            plan.add(Job::new(
                self.common.store.next_id(),
                queue,
                clock::after(now, FIRST_WAIT),
                Task::Match { report, received: now },
            ));
            self.common.commit(plan).await?;
            tracing::info!(carrier = carrier.name, carrier_id, "a report matches no message yet, and is kept");
            self.common.metrics.count_unmatched(&carrier.name);
        }
        Ok(Answer::Done)
    }

    pub async fn match_again(&self, mut job: Job, report: &Report, received: Timestamp) -> Result<()> {
        let name = job.queue.lane.peer().to_owned();
        let now = clock::now();
        let limits = |config: &config::Carrier| (config.connection.timeout.0, config.keep_unmatched.0);
        let (timeout, keep) =
            self.common.carrier_of(&job).map_or_else(|| limits(&Default::default()), |carrier| limits(&carrier.config));
        let age = clock::between(received, now);
        let readings = self.common.carrier_of(&job).map(|carrier| carrier.link.readings_of(report)).unwrap_or_default();
        // The carrier's settings may have been corrected since the report came.
        let mut report = report.clone();
        if let Some(current) = readings.iter().find(|reading| reading.advice.is_none()) {
            report.message_id = Some(current.id.clone());
        }
        let report = &report;
        // An attempt that was in flight when the report came has been recorded by the time that this is over.
        let may_be_early = age < (timeout * 2).min(keep);
        if self.try_match(&name, report, MatchAttempt { may_be_early, kept_by: Some(&job) }).await? {
            self.common.metrics.count_matched_late(&name);
            return Ok(());
        }
        if job.attempts == 0 && age >= ADVICE_AFTER.min(keep) {
            job.attempts = 1;
            self.advise(&name, report, readings).await?;
        }
        if age >= keep {
            let carrier_id = report.message_id.as_ref().or(report.correlator.as_ref());
            tracing::warn!(carrier = name, carrier_id, "a report matched no message, and is dropped");
            return self.common.queue.finish(&job).await;
        }
        // If the clock has been set back, its age counts from now.
        job.task = Task::Match { report: Box::new(report.clone()), received: received.min(now) };
        // Once the time-out has passed, only a repeat of the message can bring the match.
        let wait = if age < timeout { (age / 2).clamp(FIRST_WAIT, Duration::from_secs(1)) } else { age / 2 };
        self.common.queue.postpone(&job, wait.min(keep - age)).await
    }

    /// Logs the change of settings under which a report would find a delivery that awaits it.
    async fn advise(&self, carrier: &str, report: &Report, readings: Vec<IdReading>) -> Result<()> {
        for IdReading { id, advice } in readings {
            let Some(advice) = advice.filter(|_| report.message_id.as_ref() != Some(&id)) else { continue };
            let mut reread = report.clone();
            reread.message_id = Some(id);
            if let Some(found) =
                self.find_reported(carrier, &reread, false).await?.filter(|found| found.awaits(report.event))
            {
                let message_id = found.delivery.id.message;
                let carrier_id = report.message_id.as_deref();
                tracing::warn!(%message_id, carrier, carrier_id, "a report would match if its id were read in another way: {advice}");
                break;
            }
        }
        Ok(())
    }

    /// Applies a report to the delivery that it is about, if that can be found, and ends the job that kept it.
    async fn try_match(
        &self,
        carrier: &str,
        report: &Report,
        MatchAttempt { may_be_early, kept_by }: MatchAttempt<'_>,
    ) -> Result<bool> {
        loop {
            let Some(MatchedDelivery { mut delivery, piece }) =
                self.find_reported(carrier, report, may_be_early).await?
            else {
                return Ok(false);
            };
            let mut plan = Plan::default();
            let was_unsent = delivery.state == DeliveryState::Queued;
            let has_changed = self.apply_report(&mut delivery, piece, report, &mut plan);
            plan.preload_report(&delivery);
            let spares_resend = was_unsent && delivery.state != DeliveryState::Queued;
            if spares_resend {
                Box::pin(self.cancel_needless_resend(&delivery, &mut plan)).await?;
            }
            if let Some(job) = kept_by {
                plan.batch.delete_job(job);
            }
            let committed = if has_changed || kept_by.is_some() { self.common.commit(plan).await } else { Ok(()) };
            match committed {
                Err(StoreError::Stale) => continue,
                // The job that was to repeat it has been claimed meanwhile.
                Err(StoreError::Leased) if spares_resend && kept_by.is_none() => continue,
                Err(StoreError::Leased) if spares_resend => return Ok(false),
                result => result?,
            }
            let to = delivery.address().as_str();
            let code = report.code.as_deref();
            tracing::info!(message_id = %delivery.id.message, to, carrier, code, state = delivery.state.name(), is_news = has_changed, "reported");
            return Ok(true);
        }
    }

    /// Follows a report on an attempt that got no answer. A job that is running finds out by itself.
    async fn cancel_needless_resend(&self, delivery: &Delivery, plan: &mut Plan) -> Result<()> {
        let Some(id) = delivery.job else { return Ok(()) };
        match self.common.store.job(id).await?.filter(|job| job.lease.is_none() && job.task.as_send().is_some()) {
            Some(job) if delivery.travels_alone() => {
                self.common.end_sending(&job, std::slice::from_ref(delivery), plan)
            }
            // The carrier is evidently at work, so the other recipients need not wait for a sign of that.
            Some(job) if job.queue.phase == Phase::LastTry => plan.requeue(&job.queue, Phase::Retry, clock::now()),
            _ => {}
        }
        Ok(())
    }
}
