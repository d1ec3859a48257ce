//! Giving reports and inbound messages to applications.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::{
    Backoff, DeliveryState, Disposition, Inbound, Message, Refusal, ReportEvent, Request, Status, segments,
};
use tokio::time::Instant;

use super::lane::Lane;
use super::outcome::News;
use super::plan::Known;
use super::ways::{Target, share_of};
use super::{Account, Attempt, Engine, Exchange, Line};
use crate::clock;
use crate::store::{Delivery, DeliveryId, Filter, Id, Job, Progress, Result, Search, Task};

/// How soon to look again whether what a report must follow has left.
const HOLD_WAIT: Duration = Duration::from_millis(50);
/// How far the clocks of two nodes may differ. A message that is further in the future has seen the clock set back.
const SKEW: Duration = Duration::from_secs(5);
/// A session that fails is soon replaced, and what waits should follow at once.
const LINE_BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(2));

impl Job {
    /// Puts the job in the share of its target, and says whether it was in another, as one that was parked may be.
    fn take_share_of(&mut self, target: &Target) -> bool {
        let share = share_of(target.endpoint.as_ref());
        std::mem::replace(&mut self.queue.share, share) != self.queue.share
    }
}

impl Engine {
    /// Whether another node's answer may still be waiting for the carrier of another recipient.
    async fn is_answered_elsewhere(&self, delivery: Option<&Delivery>) -> Result<bool> {
        let now = clock::now();
        let awaited = delivery
            .filter(|own| own.answer_by.is_some_and(|time| own.accepted <= clock::after(now, SKEW) && now < time));
        let Some(Id(message)) = awaited.map(|own| own.id.message) else { return Ok(false) };
        let [after, before] = [message - 1, message].map(|id| DeliveryId { message: Id(id), index: u32::MAX });
        let search = Search { state: Some(DeliveryState::Queued), after, before, most: 1, ..Search::default() };
        Ok(!self.store.deliveries(Filter::Search(search)).await?.is_empty())
    }

    pub(super) async fn notify(self: &Arc<Self>, lane: &Lane, mut job: Job, known: Known) -> Result<()> {
        let Task::Notify { delivery, report, origin, endpoint } = job.task.clone() else { return Ok(()) };
        let Some(account) = &self.setup().accounts.get(job.queue.lane.peer()).cloned() else {
            return self.park(job).await;
        };
        // The delivery is read under the hold, so a report that has been replaced meanwhile is seen to be so.
        let Some(_hold) = self.holds.for_report(delivery) else { return self.postpone(&job, HOLD_WAIT).await };
        let deliveries = match known {
            Known::Delivery(known) => vec![*known],
            _ => self.load_remaining(delivery.message, &[delivery.index]).await?,
        };
        if self.holds.awaits_answer(delivery.message) || self.is_answered_elsewhere(deliveries.first()).await? {
            return self.postpone(&job, HOLD_WAIT).await;
        }
        // An early report on one SMS of a long text may have come before the refusal that the answer has told.
        if deliveries.iter().any(|current| current.answered.is_some()) {
            return self.finish(&job).await;
        }
        let number = deliveries.first().and_then(|own| own.sender.as_ref()).filter(|own| account.claims_number(own));
        let wants = |line: &Line| line.interest.takes(number);
        let Some(target) = self.target(account, Some(&origin), endpoint.as_ref(), job.attempts, wants) else {
            return self.park(job).await;
        };
        if job.take_share_of(&target) {
            return self.put_back(&job).await;
        }
        // A report that is not final must not follow the one that replaced it.
        if let ReportEvent::Delivery(state) = report.event
            && !state.is_final()
            && report.acknowledgement().is_none()
            && deliveries.iter().any(|current| current.state != state && !current.state.is_open())
        {
            return self.finish(&job).await;
        }
        let (attempt, is_last) = self.call_back(lane, account, &mut job, &target, &Request::Report(report), 0).await;
        let text = match &attempt.verdict {
            Ok(_) => Some("the application took the report".into()),
            Err(cause) if is_last => Some(format!("the application refused the report: {}", cause.reason)),
            Err(cause) => (job.attempts == 1).then(|| format!("the report will be given again: {}", cause.reason)),
        };
        self.record(deliveries, |deliveries, plan| {
            for (delivery, text) in deliveries.iter_mut().zip(&text) {
                delivery.remark(clock::now(), text);
                if attempt.verdict.is_ok() {
                    delivery.lose(&attempt.losses);
                }
                plan.batch.update_delivery(delivery);
            }
            if is_last { plan.batch.delete_job(&job) } else { plan.release(&job) }
        })
        .await
    }

    pub(super) async fn deliver(self: &Arc<Self>, lane: &Lane, mut job: Job, id: Id) -> Result<()> {
        let Some(account) = &self.setup().accounts.get(job.queue.lane.peer()).cloned() else {
            return self.park(job).await;
        };
        let deliveries = self.load(id, &[0]).await?;
        let message = self.store.message(deliveries[0].revision).await?;
        let Some(target) = self.inbound_target(account, &message, job.attempts) else { return self.park(job).await };
        if job.take_share_of(&target) {
            return self.put_back(&job).await;
        }
        let timestamp = message.timestamp;
        let (attempt, is_last) = self.hand_in(lane, account, &mut job, &target, message).await;
        let news = attempt.verdict.as_ref().map_or_else(News::refused, |_| News::plain(DeliveryState::Delivered));
        self.record(deliveries, |deliveries, plan| {
            let delivery = &mut deliveries[0];
            delivery.setback = attempt.verdict.clone().err().filter(|_| !is_last);
            if is_last {
                delivery.lose_at_application(&attempt.losses, timestamp);
                plan.advance(delivery, &news, clock::now());
                plan.batch.delete_job(&job);
            } else {
                delivery.note(clock::now(), news.0.code.as_deref(), news.0.text.as_deref());
                plan.release(&job);
            }
            plan.batch.update_delivery(delivery);
        })
        .await
    }

    /// Gives an inbound message to a target, as several SMS if that takes none so long. Like [`Engine::call_back`], it
    /// says whether the attempt was the last. Pieces that were taken are not given again.
    async fn hand_in(
        self: &Arc<Self>,
        lane: &Lane,
        account: &Account,
        job: &mut Job,
        target: &Target,
        message: Message,
    ) -> (Attempt, bool) {
        let Task::Deliver { message: id, progress } = job.task else { unreachable!("only `deliver` calls this") };
        let size = if target.is_line { target.link.sms_size().await } else { Ok(None) };
        let split = |size: u16| segments::split(message.clone(), size.into(), u8::MAX, id.short() as u8);
        let (pieces, split_by) = match size {
            Ok(None) => (vec![message], 0),
            Ok(Some(size)) => match split(size) {
                Ok(pieces) => (pieces, size),
                // It stays for another session, or for a poll.
                Err(refusal) => return wait_for_line(job, Attempt::unreachable(&refusal.reason)),
            },
            Err(attempt) => return wait_for_line(job, *attempt),
        };
        let taken = progress.filter(|progress| progress.split_by == split_by).map_or(0, |progress| progress.taken);
        let (count, mut losses) = (pieces.len(), Vec::new());
        let mut pieces = pieces.into_iter().enumerate().skip(taken.min(count - 1));
        loop {
            let (number, piece) = pieces.next().expect("the loop ends with the last piece");
            let mut inbound = Inbound::from(piece);
            inbound.id = Some(id.to_string());
            inbound.correlator =
                Some(target.endpoint.as_ref().map_or(&account.name, |endpoint| &endpoint.correlator).clone());
            let request = Request::Inbound(Box::new(inbound));
            let (mut attempt, is_last) = self.call_back(lane, account, job, target, &request, number).await;
            losses.append(&mut attempt.losses);
            if attempt.verdict.is_err() || number + 1 == count {
                return (Attempt { losses, ..attempt }, is_last);
            }
            job.task = Task::Deliver { message: id, progress: Some(Progress { taken: number + 1, split_by }) };
        }
    }

    /// Makes one attempt, and says whether it was the last. If not, it sets the job's next.
    async fn call_back(
        self: &Arc<Self>,
        lane: &Lane,
        account: &Account,
        job: &mut Job,
        target: &Target,
        request: &Request,
        piece: usize,
    ) -> (Attempt, bool) {
        let transaction = if piece == 0 { job.id.to_string() } else { format!("{}-{piece}", job.id) };
        let reference = job.id.short() ^ ((piece as u32) << 24);
        let url = target.endpoint.as_ref().map(|endpoint| endpoint.url.as_str());
        let exchange =
            Exchange { dialect: target.dialect.as_deref(), url, ..Exchange::new(&transaction, reference).of(job) };
        let started = Instant::now();
        let attempt = target.link.call(request, exchange).await;
        let now = clock::now();
        // One session that fails says nothing of the others, or of the callback.
        if !target.is_line || attempt.verdict.is_ok() {
            self.judge_peer(lane, job, &attempt, started);
            self.heed(lane, &job.queue.share, &attempt);
        }
        self.metrics.count_callback(&account.name, attempt.verdict.as_ref().err());
        let (message_id, what) = (job.task.message().map(tracing::field::display), request.name());
        match &attempt.verdict {
            Ok(_) => tracing::info!(message_id, account = account.name, what, "given to the application"),
            Err(cause) if is_for_good(cause) => {
                tracing::warn!(message_id, account = account.name, what, %cause, "the application refused it")
            }
            Err(cause) => {
                tracing::warn!(message_id, account = account.name, what, %cause, "the callback will be tried again");
                let backoff = if target.is_line { LINE_BACKOFF } else { account.config.callback.retry.backoff() };
                job.back_off(backoff, &attempt, now);
                return (attempt, false);
            }
        }
        (attempt, true)
    }
}

/// Follows a failure that came before any call on a line.
fn wait_for_line(job: &mut Job, attempt: Attempt) -> (Attempt, bool) {
    let message_id = job.task.message().map(tracing::field::display);
    tracing::warn!(
        message_id,
        account = job.queue.lane.peer(),
        cause = attempt.reason(),
        "the callback will be tried again"
    );
    job.back_off(LINE_BACKOFF, &attempt, clock::now());
    (attempt, false)
}

/// A bare client fault is what a half-deployed application gives for anything, so it is no verdict on the message.
fn is_for_good(refusal: &Refusal) -> bool {
    refusal.status.disposition() == Disposition::Final && refusal.status != Status::Malformed
}
