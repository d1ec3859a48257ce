//! Inbound messages for applications that come to get them.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::{Answer, DeliveryState, Inbound, Links, Loss, Message, Part, Poll, Refusal, Status, Topic};

use super::NotifyStage;
use super::destination::Destination;
use crate::clock;
use crate::engine::common::{Direction, Plan, StatusUpdate};
use crate::engine::setup::{Account, same_number};
use crate::store::{Delivery, Filter, Id, Job, StoreError};

/// The most messages in the answer to one poll.
const PAGE: usize = 100;

impl NotifyStage {
    /// Hands over waiting messages. The registration is one of the account's numbers, or for all of them its name
    /// or nothing.
    pub async fn poll(self: &Arc<Self>, account: &Account, poll: &Poll) -> Verdict {
        let number = Some(&poll.registration)
            .filter(|name| !name.is_empty() && **name != account.name)
            .map(|name| account.numbering.read(name));
        if number.as_ref().is_some_and(|number| !self.common.setup().may_receive(account, number)) {
            let reason = "the registration must be one of the account's `numbers`, the account's name, or empty";
            return Err(Refusal::new(Status::Invalid, reason).with_part("registration"));
        }
        let mut taken = Vec::new();
        let mut after = Id(0);
        while taken.len() < PAGE {
            // What is already taken must reach the application, whatever fails afterwards.
            let page = match self.common.store.deliveries(Filter::Inbox { account: account.name.clone(), after }).await
            {
                Err(error) if taken.is_empty() => return Err(error.into()),
                page => page.unwrap_or_default(),
            };
            let Some(last) = page.last() else { break };
            after = last.id.message;
            let mut taking = tokio::task::JoinSet::new();
            for delivery in page
                .into_iter()
                .filter(|delivery| number.as_ref().is_none_or(|number| same_number(number, delivery.address())))
            {
                taking.spawn(self.clone().take(delivery, poll.clone()));
            }
            taken.extend(taking.join_all().await.into_iter().filter_map(|result| result.ok().flatten()));
        }
        taken.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(Answer::Messages(taken))
    }

    /// Records what the answer to a poll could not carry of a message that it hands over.
    pub async fn record_polled_losses(&self, inbound: &Inbound, losses: &[Loss]) -> Result<(), StoreError> {
        let Some(id) = inbound.id.as_deref().and_then(Id::parse) else { return Ok(()) };
        // It has been handed over, so the answer must not wait for a store that fails.
        let mut delivery = self.common.load(id, &[0]).await?.remove(0);
        let known = delivery.losses.len();
        delivery.lose_at_application(losses, inbound.message.timestamp);
        if delivery.losses.len() == known {
            return Ok(());
        }
        let mut plan = Plan::default();
        plan.batch.update_delivery(&mut delivery);
        self.common.commit(plan).await
    }

    /// Marks a message as handed over, unless the poll does not cover it, or a callback or another poll has it.
    async fn take(self: Arc<Self>, delivery: Delivery, poll: Poll) -> Result<Option<Inbound>, StoreError> {
        let message = self.common.store.message(delivery.revision).await?;
        if (poll.topic == Topic::Texts && message.has_media())
            || poll.priority.is_some_and(|least| message.priority.unwrap_or_default() < least)
        {
            return Ok(None);
        }
        // A job with nowhere to go is leased for a moment whenever the parked ones are looked at again.
        let account = self.common.setup().accounts.get(&delivery.account).cloned();
        let is_only_passing = account.is_some_and(|account| {
            !matches!(self.inbound_destination(&account, &message, None), Some(Destination::Here(_)))
        });
        let mut tries = if is_only_passing { 100 } else { 1 };
        loop {
            let job = if let Some(job) = delivery.job { self.common.store.job(job).await? } else { None };
            let Some(job) = job else { return Ok(None) };
            let mut plan = Plan::default();
            let mut taken = delivery.clone();
            plan.advance(
                &mut taken,
                &StatusUpdate::with_text(DeliveryState::Delivered, "the application polled for it"),
                clock::now(),
            );
            plan.batch.update_delivery(&mut taken);
            plan.batch.delete_job(&Job { lease: None, ..job });
            tries -= 1;
            match self.common.commit(plan).await {
                Err(StoreError::Leased) if tries > 0 => tokio::time::sleep(Duration::from_millis(10)).await,
                result => break result?,
            }
        }
        tracing::info!(message_id = %delivery.id.message, account = delivery.account, "given to the application by poll");
        let mut inbound = Inbound::from(message);
        inbound.id = Some(delivery.public_id());
        Ok(Some(inbound))
    }

    /// One of the account's inbound messages.
    async fn inbound_message(&self, account: &Account, id: &str) -> Result<Message, Refusal> {
        let deliveries = self.common.owned_deliveries(account, id, Direction::Inbound).await?;
        Ok(self.common.store.message(deliveries[0].revision).await?)
    }

    pub async fn content(&self, account: &Account, id: &str) -> Verdict {
        Ok(Answer::Content(self.inbound_message(account, id).await?.content))
    }

    pub async fn links(&self, account: &Account, id: &str) -> Verdict {
        let message = self.inbound_message(account, id).await?;
        let media =
            Part::leaves(&message.content).enumerate().filter(|(_, leaf)| !leaf.is_text() && leaf.bytes().is_some());
        let mut links = Links::default();
        links.text = Some(message.text()).filter(|text| !text.is_empty());
        links.urls = media
            .map(|(number, _)| format!("{}/{}/media/{number}", self.common.setup().inbound_url, id.trim()))
            .collect();
        Ok(Answer::Links(links))
    }
}
