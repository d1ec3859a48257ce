//! Ending what has waited in the queue until its deadline.

use mmbridge_core::DeliveryState;

use super::NotifyStage;
use crate::clock;
use crate::engine::common::{Plan, StatusUpdate};
use crate::store::{Delivery, DeliveryId, Id, Job, Result};

impl NotifyStage {
    /// Ends the deliveries that a job has not sent, and queues their reports.
    pub fn mark_expired(&self, job: &Job, deliveries: &mut [Delivery], plan: &mut Plan) {
        for delivery in deliveries.iter_mut().filter(|delivery| delivery.is_unsent_by(job)) {
            let cause = delivery.setback.as_ref().map(|refusal| format!("; the last attempt met {refusal}"));
            let doubt = if job.repeat { "; an attempt that got no answer may have arrived" } else { "" };
            let text = format!("it expired in the bridge's queue{}{doubt}", cause.unwrap_or_default());
            let to = delivery.address().as_str();
            let account = &delivery.account;
            tracing::warn!(message_id = %delivery.id.message, to, account, "{text}");
            self.update_and_report(
                delivery,
                &StatusUpdate::with_text(DeliveryState::Expired, &text),
                clock::now(),
                plan,
            );
            plan.batch.update_delivery(delivery);
        }
    }

    pub async fn expire_inbound(&self, job: &Job, message: Id) -> Result<()> {
        let deliveries = self.common.load(message, &[0]).await?;
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                self.mark_expired(job, deliveries, plan);
                plan.batch.delete_job(job);
            })
            .await
    }

    pub async fn expire_report(&self, job: &Job, id: DeliveryId) -> Result<()> {
        tracing::warn!(message_id = %id.message, account = job.queue.lane.peer(), "a report expired before the application took it");
        let deliveries = self.common.load_remaining(id.message, &[id.index]).await?;
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                for delivery in deliveries {
                    delivery.remark(
                        clock::now(),
                        "the report was given up: the application did not take it before its expiry",
                    );
                    plan.batch.update_delivery(delivery);
                }
                plan.batch.delete_job(job);
            })
            .await
    }
}
