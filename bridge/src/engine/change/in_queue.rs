//! Changing deliveries that are still in the bridge's queue.

use std::sync::Arc;

use mmbridge_core::DeliveryState;

use super::ChangeStage;
use super::request::{Change, ChangeResult, too_late};
use crate::clock;
use crate::engine::common::{Plan, StatusUpdate, due_and_deadline};
use crate::engine::content::matters_to_sender;
use crate::engine::setup::Carrier;
use crate::store::{Delivery, Job, StoreError};

impl ChangeStage {
    pub async fn change_in_queue(
        &self,
        carrier: Option<&Arc<Carrier>>,
        mut deliveries: Vec<Delivery>,
        mut job: Job,
        change: &Change,
        warning: Option<&'static str>,
    ) -> Result<ChangeResult, StoreError> {
        let mut plan = Plan::default();
        let now = clock::now();
        let is_whole_request = job.task.as_send().is_some_and(|task| task.indexes.len() == deliveries.len());
        if let Change::Replace { replace, account, revisions } = change {
            let Some(revision) = revisions.get(&deliveries[0].revision) else {
                return Ok(Err(too_late("another replace came first")));
            };
            let message = self.common.store.message(*revision).await?;
            if let Some(Err(refusal)) = carrier.map(|carrier| carrier.fitter().check(&message, deliveries[0].address()))
            {
                return Ok(Err(refusal));
            }
            if let (Some(_), Ok((due, deadline))) =
                (replace.changes.not_before.or(replace.changes.expires), due_and_deadline(account, &message, now))
            {
                job.due = due;
                job.deadline = Some(deadline);
            }
            if is_whole_request {
                plan.release(&job);
            } else {
                // The rest of the group keeps the old revision, and so cannot share a request with these.
                plan.batch.touch_job(&job);
                for delivery in &mut deliveries {
                    plan.leave_group(delivery);
                }
                plan.add(self.send.successor(&job, &mut deliveries, &message, job.due));
            }
        } else if is_whole_request {
            plan.batch.delete_job(&job);
        } else {
            plan.batch.touch_job(&job);
        }
        for delivery in &mut deliveries {
            self.mark_changed(delivery, change, warning, &mut plan);
        }
        self.common.commit(plan).await.map(|()| Ok(warning))
    }

    pub fn mark_changed(&self, delivery: &mut Delivery, change: &Change, warning: Option<&str>, plan: &mut Plan) {
        let now = clock::now();
        match change {
            Change::Cancel(_, canceller) => {
                let text =
                    warning.map_or(canceller.words().into(), |warning| format!("{}; {warning}", canceller.words()));
                self.notify.update_and_report(
                    delivery,
                    &StatusUpdate::with_text(DeliveryState::Cancelled, &text),
                    now,
                    plan,
                )
            }
            Change::Replace { replace, revisions, .. } => {
                delivery.revision = revisions.get(&delivery.revision).copied().unwrap_or(delivery.revision);
                delivery.reports.delivery = replace.delivery_reports.unwrap_or(delivery.reports.delivery);
                for part in &mut delivery.application_parts {
                    part.reports = replace.delivery_reports.unwrap_or(part.reports);
                }
                delivery.reports.read = replace.read_reports.unwrap_or(delivery.reports.read);
                delivery.lose(&replace.losses().into_iter().filter(matters_to_sender).collect::<Vec<_>>());
                delivery.note(now, None, Some("its sender replaced it"));
            }
        }
        plan.batch.update_delivery(delivery);
    }
}
