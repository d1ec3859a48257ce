//! Giving a request that comes again its first answer, and not sending it twice.

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{DeliveryState, Message, Refusal, Status};
use tokio::time::sleep;

use super::SubmitStage;
use super::answer::{ApplicationAnswer, verdict};
use crate::clock;
use crate::config::Ack;
use crate::engine::common::{Caller, Plan};
use crate::store::{Delivery, Filter, Id, Key};

/// How long a caller's own request for idempotency holds, if its account sets no window.
const IDEMPOTENCY: Duration = Duration::from_secs(86_400);

pub struct Fingerprint {
    key: Key,
    content: Key,
    window: Duration,
}

impl Fingerprint {
    /// `None` if the account has no window, or the request no name.
    pub fn of(caller: &Caller, message: &Message) -> Option<Self> {
        let window =
            caller.account.config.resend_window.map(|window| window.0).or(caller.idempotent.then_some(IDEMPOTENCY))?;
        let correlator = message.reports.endpoint.as_ref().map(|endpoint| &endpoint.correlator);
        let name = caller.transaction.as_ref().or(correlator).filter(|name| !name.is_empty())?;
        let content = Key::new("content").with_digest([serde_json::to_vec(message).ok()?]);
        // Many applications use one transaction id for everything, so it takes the content too to make a resend.
        let parts = [caller.origin.protocol.as_str(), name, if caller.idempotent { "" } else { content.as_str() }];
        Some(Self { key: Key::new("resend").with(&caller.account.name).with_digest(parts), content, window })
    }

    pub fn keep(&self, id: Id, now: Timestamp, plan: &mut Plan) {
        plan.batch.put_new_record(&self.key, &(id, self.content.as_str()), now, clock::after(now, self.window));
    }
}

impl SubmitStage {
    /// The answer that the same request has had.
    pub async fn first_answer(
        &self,
        caller: &Caller,
        fingerprint: &Fingerprint,
    ) -> Result<Option<ApplicationAnswer>, Refusal> {
        let Some(record) = self.common.store.records(&fingerprint.key, clock::now()).await?.pop() else {
            return Ok(None);
        };
        let (id, content): (Id, String) = record.value()?;
        if content != fingerprint.content.as_str() {
            return Err(Refusal::new(Status::Duplicate, "the idempotency key has been used for another message"));
        }
        let config = &caller.account.config;
        let may_be_refused = |delivery: &Delivery| {
            let is_untried = delivery.state == DeliveryState::Queued && delivery.setback.is_none();
            let age = clock::now().duration_since(delivery.accepted).unsigned_abs();
            config.ack == Ack::Carrier && is_untried && age < config.ack_wait.0
        };
        let deliveries = loop {
            let is_answered = !self.notify.holds.awaits_answer(id);
            let deliveries = self.common.store.deliveries(Filter::Message(id)).await?;
            // Another node may still be waiting to give the first answer.
            if is_answered && !(self.common.store.is_shared() && deliveries.iter().any(may_be_refused)) {
                break deliveries;
            }
            sleep(Duration::from_millis(20)).await;
        };
        tracing::info!(message_id = %id, account = caller.account.name, "a resend gets the first answer again");
        let is_partial = deliveries.iter().any(|delivery| delivery.partial);
        let recipients = deliveries.into_iter().map(|delivery| (delivery.recipient.party.address, delivery.answered));
        Ok(Some(verdict(id, recipients.collect(), is_partial, caller.itemises).into()))
    }
}
