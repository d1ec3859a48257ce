//! Getting the content of an inbound message that a carrier has only announced.

use mmbridge_core::{Answer, DeliveryState, Disposition, Field, Loss, Part, Request};

use super::ReceiveStage;
use crate::clock;
use crate::engine::common::StatusUpdate;
use crate::engine::link::CallContext;
use crate::store::{Job, Result};

impl ReceiveStage {
    /// Gets the content of a message that the carrier has only announced.
    pub async fn fetch(&self, mut job: Job, reference: &str) -> Result<()> {
        let (Some(carrier), Some(id)) = (self.common.carrier_of(&job), job.task.message()) else {
            return self.end_fetch(&job, Err("its carrier is no longer configured".into()), Vec::new()).await;
        };
        let throttle = self.common.throttle_of(&carrier);
        if !throttle.is_zero() {
            return self.common.queue.postpone(&job, throttle).await;
        }
        let deliveries = self.common.load(id, &[0]).await?;
        let transaction = job.id.to_string();
        let call_context = CallContext {
            dialect: deliveries[0].origin.dialect.as_deref(),
            ..CallContext::new(&transaction, job.id.short())
        };
        let attempt =
            self.common.call_for_job(&carrier, &job, &Request::Fetch { id: reference.into() }, call_context).await;
        // A carrier may announce a message a moment before it can serve it.
        if let Err(cause) = &attempt.verdict
            && (cause.status.disposition() != Disposition::Final
                || job.attempts + 1 < carrier.config.connection.retry.tries.get())
        {
            tracing::warn!(message_id = %id, carrier = carrier.name, %cause, "fetching the content will be tried again");
            job.back_off(carrier.config.connection.retry.backoff(), &attempt, clock::now());
            return self.common.queue.release(&job).await;
        }
        let content = match attempt.verdict {
            Ok(Answer::Content(parts)) => Ok(parts),
            Ok(_) => Err("the carrier's answer holds none".into()),
            Err(cause) => Err(format!("the carrier would not give it: {cause}")),
        };
        self.end_fetch(&job, content, attempt.losses).await
    }

    /// Passes on an announced message with its content, or with the reason why it has none. What was announced is
    /// still worth delivering.
    pub async fn end_fetch(
        &self,
        job: &Job,
        content: std::result::Result<Vec<Part>, String>,
        mut losses: Vec<Loss>,
    ) -> Result<()> {
        let Some(id) = job.task.message() else { return self.common.queue.finish(job).await };
        let source = self.inbound_carrier_of(job);
        let (deliveries, mut message) = tokio::try_join!(self.common.load(id, &[0]), self.common.store.message(id))?;
        match content {
            Ok(parts) => message.content.extend(parts),
            Err(reason) => losses.push(Loss::of(Field::Content, reason)),
        }
        let owners = self.owners(&source, &message).await?;
        let unowned = owners.is_empty().then(|| self.unowned(&source, &message, Some(id)));
        let mut copies = self.copies_for(&owners, &deliveries[0], &message).await?.into_iter();
        let (first, mut message) = copies.next().unwrap_or_else(|| (deliveries[0].clone(), message));
        let others: Vec<_> = copies.collect();
        let revision = self.common.store.next_id();
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                let delivery = &mut deliveries[0];
                plan.batch.delete_job(job);
                plan.batch.insert_message(revision, id, &mut message);
                delivery.account = first.account.clone();
                delivery.recipient = first.recipient.clone();
                delivery.revision = revision;
                delivery.lose(&first.losses);
                delivery.lose(&losses);
                match &unowned {
                    None => self.give_to_account(delivery, &message, plan),
                    Some(refusal) => {
                        plan.advance(
                            delivery,
                            &StatusUpdate::with_text(DeliveryState::Rejected, &refusal.reason),
                            clock::now(),
                        );
                    }
                }
                plan.batch.update_delivery(delivery);
                for (mut delivery, mut message) in others.iter().cloned() {
                    delivery.lose(&losses);
                    self.give_to_account(&mut delivery, &message, plan);
                    plan.batch.insert_message(delivery.id.message, delivery.id.message, &mut message);
                    plan.batch.insert_delivery(&delivery);
                }
            })
            .await
    }
}
