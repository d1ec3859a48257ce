//! Storing messages from handsets, and fetching those that a carrier only announces.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::segments::Position;
use mmbridge_core::{
    Address, AddressKind, Answer, DeliveryState, Disposition, Field, Inbound, Loss, Message, Part, Recipient, Refusal,
    Request, Role, Status,
};

use super::outcome::News;
use super::ownership::{Owner, Source, possible_owner};
use super::plan::Plan;
use super::ways::share_of;
use super::{Carrier, Engine, Exchange, Setup};
use crate::store::{Delivery, DeliveryId, Filter, Id, Job, LaneId, Origin, Queue, Result, Task};
use crate::{clock, config};

/// The record of an inbound message that is no account's yet. The message gets the bridge's id in the place of the
/// carrier's link id, since applications see only the bridge's ids.
fn new_delivery(id: Id, carrier: &Source, origin: Origin, message: &mut Message, now: Timestamp) -> Delivery {
    let nobody = || Recipient::new(Address::new(AddressKind::Invalid, ""), Role::Private);
    let recipient = message.targets().next().cloned().unwrap_or_else(nobody);
    let mut delivery = Delivery {
        inbound: true,
        sender: message.sender_address().cloned(),
        carrier: Some(carrier.name.clone()),
        link: message.linked_id.take(),
        ..Delivery::new(DeliveryId { message: id, index: 0 }, "", origin, recipient, now)
    };
    delivery.lose_unread(&message.extras);
    message.linked_id = delivery.link.as_ref().map(|_| id.to_string());
    message.timestamp.get_or_insert(now);
    delivery
}

impl Engine {
    /// Stores an inbound message. One that was `collected` by polling cannot be refused any more, so it is stored
    /// even if nobody owns it.
    pub(super) async fn receive(
        self: &Arc<Self>,
        carrier: &Carrier,
        origin: Origin,
        inbound: Inbound,
        collected: bool,
    ) -> Verdict {
        let (setup, source) = (self.setup(), &Source::from(carrier));
        match Position::of(&inbound.message).filter(|_| inbound.id.is_none()) {
            Some(position) => {
                let account = possible_owner(&setup, source, &inbound.message).map(|owner| owner.account);
                if account.is_none() && !collected {
                    return Err(self.unowned(source, &inbound.message, None));
                }
                let owners = source.owners(account.as_deref());
                Box::pin(self.receive_piece(carrier, origin, inbound.message, position, owners)).await
            }
            None => Ok(self
                .store_inbound(source, origin, inbound, collected, &[], Plan::default())
                .await?
                .map(|()| Answer::Done)?),
        }
    }

    /// Commits an inbound message together with what `plan` already holds.
    pub(super) async fn store_inbound(
        self: &Arc<Self>,
        carrier: &Source,
        origin: Origin,
        inbound: Inbound,
        collected: bool,
        losses: &[Loss],
        mut plan: Plan,
    ) -> Result<std::result::Result<(), Refusal>> {
        let Inbound { id: reference, mut message, .. } = inbound;
        let (setup, id, now) = (self.setup(), self.store.next_id(), clock::now());
        let owners = match reference {
            // The first word may be in content that has still to be fetched.
            Some(_) => possible_owner(&setup, carrier, &message).into_iter().collect(),
            None => self.owners(carrier, &message).await?,
        };
        if owners.is_empty() && !collected {
            return Ok(Err(self.unowned(carrier, &message, None)));
        }
        let mut delivery = new_delivery(id, carrier, origin, &mut message, now);
        delivery.lose(losses);
        let mut copies = Vec::new();
        match (owners.first(), reference) {
            (Some(Owner { account, recipient }), Some(reference)) => {
                let task = Task::Fetch { message: id, reference, owners: carrier.owners(Some(account)) };
                let job = Job::new(id, Queue::of_requests(&carrier.name, "fetches", account), now, task);
                delivery.recipient = recipient.clone().unwrap_or(delivery.recipient);
                delivery.job = Some(id);
                plan.add(Job { deadline: Some(clock::after(now, expiry_of(&setup, account))), ..job });
                copies.push((delivery, message));
            }
            (Some(_), None) => {
                copies = self.copies_for(&owners, &delivery, &message).await?;
                for (delivery, message) in &mut copies {
                    self.give_to_account(delivery, message, &mut plan);
                }
            }
            (None, _) => {
                plan.advance(&mut delivery, &News::refused(&self.unowned(carrier, &message, Some(id))), now);
                copies.push((delivery, message));
            }
        }
        for (delivery, message) in &mut copies {
            plan.batch.insert_message(delivery.id.message, delivery.id.message, message);
            plan.batch.insert_delivery(delivery);
        }
        self.commit(plan).await?;
        if !owners.is_empty() {
            for (delivery, _) in &copies {
                let (from, to) = (delivery.sender.as_ref().map(Address::as_str), delivery.address().as_str());
                tracing::info!(message_id = %delivery.id.message, carrier = carrier.name, from, to, "received");
            }
            self.metrics.count_inbound(&carrier.name, "received");
        }
        Ok(Ok(()))
    }

    /// Each owner's own copy of a message and its record. The first keeps the id of the original.
    async fn copies_for(
        &self,
        owners: &[Owner],
        original: &Delivery,
        message: &Message,
    ) -> Result<Vec<(Delivery, Message)>> {
        let mut copies = Vec::new();
        for owner in owners {
            let (mut delivery, mut message) = (original.clone(), owner.copy(message, owners));
            if !copies.is_empty() {
                let id = self.store.next_id();
                (delivery.id.message, delivery.revision, delivery.version) = (id, id, 0);
                message.linked_id = delivery.link.as_ref().map(|_| id.to_string());
            }
            delivery.account.clone_from(&owner.account);
            delivery.recipient = owner.recipient.clone().unwrap_or(delivery.recipient);
            self.translate_reply_charging(&mut message, &mut delivery).await?;
            copies.push((delivery, message));
        }
        Ok(copies)
    }

    fn unowned(&self, carrier: &Source, message: &Message, id: Option<Id>) -> Refusal {
        let to = message.targets().next().map_or("no recipient", |recipient| recipient.address().as_str());
        tracing::warn!(
            message_id = id.map(tracing::field::display),
            carrier = carrier.name,
            to,
            "no account owns an inbound message: see `numbers` and `default_account`"
        );
        self.metrics.count_inbound(&carrier.name, "unowned");
        Refusal::new(Status::BadRecipient, format!("no account takes this message to {to}"))
    }

    /// Makes a message its account's, to be polled for or brought to it.
    fn give_to_account(&self, delivery: &mut Delivery, message: &Message, plan: &mut Plan) {
        let job = self.delivery_job(delivery, message);
        plan.batch.insert_received(delivery, job.id);
        plan.add(job);
    }

    /// The job that will take an inbound message to its account. It waits for one that has been removed.
    pub(super) fn delivery_job(&self, delivery: &mut Delivery, message: &Message) -> Job {
        let (setup, now) = (self.setup(), clock::now());
        let target = setup.accounts.get(&delivery.account).and_then(|account| self.inbound_target(account, message, 0));
        let share = share_of(target.as_ref().and_then(|target| target.endpoint.as_ref()));
        let queue = Queue::new(LaneId::Account(delivery.account.clone()), share);
        let mut job = Job::new(self.store.next_id(), queue, now, Task::deliver(delivery.id.message));
        job.deadline = Some(clock::after(now, expiry_of(&setup, &delivery.account)));
        if target.is_none() {
            job.park();
        }
        delivery.job = Some(job.id);
        job
    }

    /// Replaces the carrier's id of the message that offered to pay for this one with the id that the account knows.
    async fn translate_reply_charging(&self, message: &mut Message, delivery: &mut Delivery) -> Result<()> {
        let Some(id) = message.charging.reply_to.take() else { return Ok(()) };
        let (carrier, account) = (delivery.carrier.clone().unwrap_or_default(), &delivery.account);
        for recipient_keys in [message.sender_address().map(Address::search_key).into_iter().collect(), Vec::new()] {
            let found = self
                .store
                .deliveries(Filter::CarrierId { carrier: carrier.clone(), id: id.clone(), recipient_keys })
                .await?;
            if let Some(original) = found.iter().find(|original| original.account == *account) {
                message.charging.reply_to = Some(original.public_id());
                return Ok(());
            }
        }
        delivery.lose(&[Loss::of(Field::ReplyChargingId, "it names no message that the account sent by this carrier")]);
        Ok(())
    }

    /// Gets the content of a message that the carrier has only announced.
    pub(super) async fn fetch(self: &Arc<Self>, mut job: Job, reference: &str) -> Result<()> {
        let (Some(carrier), Some(id)) = (self.carrier_of(&job), job.task.message()) else {
            return self.end_fetch(&job, Err("its carrier is no longer configured".into()), Vec::new()).await;
        };
        let throttle = self.throttle_of(&carrier);
        if !throttle.is_zero() {
            return self.postpone(&job, throttle).await;
        }
        let (deliveries, transaction) = (self.load(id, &[0]).await?, job.id.to_string());
        let exchange = Exchange {
            dialect: deliveries[0].origin.dialect.as_deref(),
            ..Exchange::new(&transaction, job.id.short())
        };
        let attempt = self.call_for_job(&carrier, &job, &Request::Fetch { id: reference.into() }, exchange).await;
        // A carrier may announce a message a moment before it can serve it.
        if let Err(cause) = &attempt.verdict
            && (cause.status.disposition() != Disposition::Final || job.attempts + 1 < carrier.config.retry.tries.get())
        {
            tracing::warn!(message_id = %id, carrier = carrier.name, %cause, "fetching the content will be tried again");
            job.back_off(carrier.config.retry.backoff(), &attempt, clock::now());
            return self.release(&job).await;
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
    pub(super) async fn end_fetch(
        self: &Arc<Self>,
        job: &Job,
        content: std::result::Result<Vec<Part>, String>,
        mut losses: Vec<Loss>,
    ) -> Result<()> {
        let Some(id) = job.task.message() else { return self.finish(job).await };
        let source = self.source_of(job);
        let (deliveries, mut message) = tokio::try_join!(self.load(id, &[0]), self.store.message(id))?;
        match content {
            Ok(parts) => message.content.extend(parts),
            Err(reason) => losses.push(Loss::of(Field::Content, reason)),
        }
        let owners = self.owners(&source, &message).await?;
        let unowned = owners.is_empty().then(|| self.unowned(&source, &message, Some(id)));
        let mut copies = self.copies_for(&owners, &deliveries[0], &message).await?.into_iter();
        let (first, mut message) = copies.next().unwrap_or_else(|| (deliveries[0].clone(), message));
        let (others, revision): (Vec<_>, _) = (copies.collect(), self.store.next_id());
        self.record(deliveries, |deliveries, plan| {
            let delivery = &mut deliveries[0];
            plan.batch.delete_job(job);
            plan.batch.insert_message(revision, id, &mut message);
            (delivery.account, delivery.recipient) = (first.account.clone(), first.recipient.clone());
            delivery.revision = revision;
            delivery.lose(&first.losses);
            delivery.lose(&losses);
            match &unowned {
                None => self.give_to_account(delivery, &message, plan),
                Some(refusal) => {
                    plan.advance(delivery, &News::verdict(DeliveryState::Rejected, &refusal.reason), clock::now());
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

/// How long an account's inbound messages wait. One that has been removed has the usual time.
fn expiry_of(setup: &Setup, account: &str) -> Duration {
    setup.accounts.get(account).map_or_else(|| config::Account::default().expiry.0, |account| account.config.expiry.0)
}
