//! Waiting for a carrier's first result when another node holds its session, and so makes the attempt.
//!
//! The deliveries are marked as awaited. While they are, the sending node records a refusal as one that the answer
//! tells, and makes no report of it. The waiting node takes the mark away when it gives up. Both writes are guarded, so
//! a refusal is told either in the answer or in a report.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::DeliveryState;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::SubmitStage;
use crate::engine::common::FirstResult;
use crate::store::{Delivery, Id, Result};

/// How often the deliveries are read. It is well within the head start that an answer has over a report.
const RESULT_CHECK: Duration = Duration::from_millis(15);
/// A job that no node has taken by now cannot leave at once, because its carrier is down or has a backlog.
const PICKUP: Duration = Duration::from_millis(500);

fn is_awaited(delivery: &Delivery) -> bool {
    delivery.awaited_until.is_some() && delivery.state == DeliveryState::Queued
}

/// A request that another node will make.
pub struct RemoteRequest {
    pub job: Id,
    pub indexes: Vec<u32>,
    pub listener: oneshot::Sender<FirstResult>,
}

impl SubmitStage {
    /// Gives the listener the first result of a request, unless there is none by `until`.
    pub fn follow_remote_request(self: &Arc<Self>, message: Id, request: RemoteRequest, until: Instant) {
        let stage = self.clone();
        self.common.tasks.spawn(async move {
            let RemoteRequest { job, indexes, listener } = request;
            _ = stage.wait_for_attempt(message, &indexes, job, until).await;
            let deliveries = match stage.stop_awaiting(message, &indexes).await {
                Ok(deliveries) => deliveries,
                Err(error) => {
                    return tracing::error!(message_id = %message, %error, "cannot read another node's result");
                }
            };
            if deliveries.iter().all(|delivery| delivery.state == DeliveryState::Queued) {
                return;
            }
            let refused: Vec<_> =
                deliveries.iter().filter_map(|one| Some((one.id.index, one.answered.clone()?))).collect();
            let (is_recorded, recorded) = oneshot::channel();
            _ = is_recorded.send(());
            let result = FirstResult { refused, is_partial: deliveries.iter().any(|one| one.partial), recorded };
            if let Err(FirstResult { refused, .. }) = listener.send(result) {
                let indexes: Vec<_> = refused.iter().map(|(index, _)| *index).collect();
                stage.report_refused(message, &indexes).await;
            }
        });
    }

    async fn wait_for_attempt(&self, message: Id, indexes: &[u32], job: Id, until: Instant) -> Result<()> {
        let mut pickup = Some(Instant::now() + PICKUP);
        while Instant::now() < until {
            sleep(RESULT_CHECK).await;
            if !self.common.load(message, indexes).await?.iter().any(is_awaited) {
                break;
            }
            if pickup.take_if(|pickup| *pickup <= Instant::now()).is_some()
                && self.common.store.job(job).await?.is_none_or(|job| job.lease.is_none())
            {
                break;
            }
        }
        Ok(())
    }

    /// The deliveries as they are once no node will leave a refusal to the answer.
    async fn stop_awaiting(&self, message: Id, indexes: &[u32]) -> Result<Vec<Delivery>> {
        let deliveries = self.common.load(message, indexes).await?;
        if !deliveries.iter().any(is_awaited) {
            return Ok(deliveries);
        }
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                for delivery in deliveries.iter_mut().filter(|delivery| is_awaited(delivery)) {
                    delivery.awaited_until = None;
                    plan.batch.update_delivery(delivery);
                }
                deliveries.to_vec()
            })
            .await
    }
}
