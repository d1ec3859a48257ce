//! Reading a sending job back from the store.

use std::sync::Arc;

use mmbridge_core::Message;

use super::SendStage;
use crate::clock;
use crate::engine::common::{LoadedSend, Plan, Preloaded, StatusUpdate};
use crate::engine::setup::Setup;
use crate::store::{Delivery, Job, Result};

impl SendStage {
    /// Reads back a job that has waited, and ends the deliveries that a route has come to refuse meanwhile.
    pub async fn load_job(&self, setup: &Arc<Setup>, job: &Job) -> Result<Option<LoadedSend>> {
        let forced_cancels = self.forced_cancels();
        let Some((message, mut deliveries)) = self.unsent(job).await? else { return Ok(None) };
        // The carrier may have come to want links since it was chosen, or the message to have media.
        let hosts = setup.carriers.get(job.queue.lane.peer()).is_some_and(|carrier| carrier.fitter().hosts(&message));
        if hosts && deliveries[0].media_key.is_none() {
            let mut plan = Plan::default();
            deliveries[0].media_key = Some(crate::random::token());
            plan.batch.update_delivery(&mut deliveries[0]);
            self.common.commit(plan).await?;
        }
        let refusal = |delivery: &Delivery| {
            setup.routing.of(delivery, &message)?.refusal().filter(|_| delivery.pieces.is_empty())
        };
        let refused: Vec<_> = deliveries.extract_if(.., |delivery| refusal(delivery).is_some()).collect();
        if !refused.is_empty() {
            self.common.update_deliveries(refused, |refused, plan| {
                plan.batch.touch_job(job);
                for delivery in refused {
                    let Some(cause) = refusal(delivery) else { continue };
                    tracing::info!(message_id = %delivery.id.message, to = delivery.address().as_str(), %cause, "its route refuses it");
                    self.notify.update_and_report(delivery, &StatusUpdate::refused(&cause), clock::now(), plan);
                    plan.batch.update_delivery(delivery);
                }
            })
            .await?;
        }
        let loaded =
            LoadedSend { setup: setup.clone(), message: Arc::new(message), deliveries, listener: None, forced_cancels };
        Ok((!loaded.deliveries.is_empty()).then_some(loaded))
    }

    /// The message of a sending job, and those of its deliveries that it has still to send.
    async fn unsent(&self, job: &Job) -> Result<Option<(Message, Vec<Delivery>)>> {
        let Some(id) = job.task.message() else { return Ok(None) };
        let (deliveries, original) = tokio::join!(self.common.deliveries_of(job), self.common.store.message(id));
        let mut deliveries = deliveries?;
        deliveries.retain(|delivery| delivery.is_unsent_by(job));
        let message = match deliveries.first() {
            None => return Ok(None),
            Some(first) if first.revision == id => original?,
            Some(first) => self.common.store.message(first.revision).await?,
        };
        Ok(Some((message, deliveries)))
    }

    /// Reads a job back while it waits for a permit, so that the permit is not held meanwhile. If that comes to
    /// nothing, [`SendStage::send`] reads again and deals with it. A repeat is read last thing, since a report on the
    /// earlier attempt may yet spare it.
    pub async fn read_ahead(&self, job: &Job, preloaded: &mut Preloaded) {
        if matches!(preloaded, Preloaded::Nothing)
            && job.task.as_send().is_some_and(|task| !task.large)
            && !job.repeat
            && let Ok(Some(loaded)) = Box::pin(self.load_job(&self.common.setup(), job)).await
        {
            *preloaded = Preloaded::Message(loaded);
        }
    }
}
