//! Giving a report to its application.

use std::time::Duration;

use mmbridge_core::{DeliveryReports, DeliveryState, ReportEvent, Request};

use super::NotifyStage;
use super::callback::CallbackResult;
use crate::clock;
use crate::engine::common::Preloaded;
use crate::engine::queue::{Lane, SESSIONS_SHARE};
use crate::store::{Delivery, DeliveryId, Filter, Id, Job, Result, Search, Task};

/// How soon to look again whether what a report must follow has left.
const HOLD_WAIT: Duration = Duration::from_millis(50);

/// How far the clocks of two nodes may differ. A message that is further in the future has seen the clock set back.
const SKEW: Duration = Duration::from_secs(5);

impl NotifyStage {
    pub async fn deliver_report(&self, lane: &Lane, mut job: Job, preloaded: Preloaded) -> Result<()> {
        let Task::Notify { delivery, report, origin, endpoint } = job.task.clone() else { return Ok(()) };
        let Some(account) = &self.common.setup().accounts.get(job.queue.lane.peer()).cloned() else {
            return self.common.queue.park(job).await;
        };
        // The delivery is read under the hold, so a report that has been replaced meanwhile is seen to be so.
        let Some(_hold) = self.holds.for_report(delivery, report.message_id.as_deref().and_then(Id::parse)) else {
            return self.common.queue.postpone(&job, HOLD_WAIT).await;
        };
        let deliveries = match preloaded {
            Preloaded::Delivery(delivery) => vec![*delivery],
            _ => self.common.load_remaining(delivery.message, &[delivery.index]).await?,
        };
        if self.holds.awaits_answer(delivery.message) || self.is_answer_pending_elsewhere(deliveries.first()).await? {
            return self.common.queue.postpone(&job, HOLD_WAIT).await;
        }
        // An early report on one SMS of a long text may have come before the refusal that the answer has told.
        if deliveries.iter().any(|current| current.answered.is_some()) {
            return self.common.queue.finish(&job).await;
        }
        let number =
            deliveries.first().and_then(|first| first.sender.as_ref()).filter(|sender| account.claims_number(sender));
        let destination = self.report_destination(account, &origin, endpoint.as_ref(), number, &job);
        if destination.is_none() && self.common.setup().is_session_only(&origin.protocol) {
            job.queue.share = SESSIONS_SHARE.into();
        }
        let Some(target) = self.target_or_requeue(destination, &mut job).await? else { return Ok(()) };
        // A report that is not final must not follow the one that replaced it.
        if let ReportEvent::Delivery(state) = report.event
            && !state.is_final()
            && report.acknowledgement().is_none()
            && deliveries.iter().any(|current| current.state != state && !current.state.is_open())
        {
            return self.common.queue.finish(&job).await;
        }
        // The parts of a long message each get the same report, and one note of it is enough.
        let is_for_later_part = deliveries.first().is_some_and(|delivery| {
            let mut later =
                delivery.application_parts.iter().filter(|part| part.reports != DeliveryReports::None).skip(1);
            let id = report.message_id.as_deref().and_then(Id::parse);
            later.any(|part| Some(part.id) == id)
        });
        let CallbackResult { attempt, is_last } =
            self.call_application(lane, account, &mut job, &target, &Request::Report(report), 0).await;
        let text = match &attempt.verdict {
            Ok(_) => (!is_for_later_part).then(|| "the application took the report".into()),
            Err(cause) if is_last => Some(format!("the application refused the report: {}", cause.reason)),
            Err(cause) => (job.attempts == 1).then(|| format!("the report will be given again: {}", cause.reason)),
        };
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                if let (Some(delivery), Some(text)) = (deliveries.first_mut(), &text) {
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

    /// Whether another node's answer may still be waiting for the carrier of another recipient.
    async fn is_answer_pending_elsewhere(&self, delivery: Option<&Delivery>) -> Result<bool> {
        let now = clock::now();
        let awaited = delivery.filter(|delivery| {
            delivery.answer_by.is_some_and(|time| delivery.accepted <= clock::after(now, SKEW) && now < time)
        });
        let Some(Id(message)) = awaited.map(|delivery| delivery.id.message) else { return Ok(false) };
        let after = DeliveryId { message: Id(message - 1), index: u32::MAX };
        let before = DeliveryId { message: Id(message), index: u32::MAX };
        let search = Search { state: Some(DeliveryState::Queued), after, before, max: 1, ..Search::default() };
        Ok(!self.common.store.deliveries(Filter::Search(search)).await?.is_empty())
    }
}
