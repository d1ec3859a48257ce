//! Messages from handsets: finding the account that owns one, and storing it.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::segments::Position;
use mmbridge_core::{
    Address, AddressKind, Answer, DeliveryState, Disposition, Field, Inbound, Loss, Message, Part, Recipient, Refusal,
    Request, Role, Status,
};

use super::outcome::News;
use super::plan::Plan;
use super::setup::{first_words, same_number};
use super::ways::share_of;
use super::{Account, Carrier, Engine, Exchange, Setup};
use crate::store::{Delivery, DeliveryId, Filter, Id, Job, LaneId, Origin, Owners, Queue, Result, Task};
use crate::{clock, config};

/// The carrier that an inbound message came from, which may have been removed since.
pub struct Source {
    pub name: String,
    default_account: Option<String>,
    /// The account for which the message was taken, if that has been removed since.
    removed_account: Option<String>,
}

impl From<&Carrier> for Source {
    fn from(carrier: &Carrier) -> Self {
        let default_account = carrier.config.default_account.clone();
        Self { name: carrier.name.clone(), default_account, removed_account: None }
    }
}

impl Source {
    fn owners(&self, account: Option<&str>) -> Owners {
        Owners { account: account.map(str::to_owned), default_account: self.default_account.clone() }
    }
}

impl Engine {
    /// The carrier of a job as it is now, or else as it was when the job was made.
    pub(super) fn source_of(&self, job: &Job) -> Source {
        let (setup, name) = (self.setup(), job.queue.lane.peer());
        let owners = match &job.task {
            Task::Fetch { owners, .. } | Task::Join { owners, .. } => owners.clone(),
            _ => Owners::default(),
        };
        let default_account = match setup.carriers.get(name) {
            Some(carrier) => carrier.config.default_account.clone(),
            None => owners.default_account,
        };
        let removed_account = owners.account.filter(|account| !setup.accounts.contains_key(account));
        Source { name: name.into(), default_account, removed_account }
    }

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
                let account = owner(&setup, source, &inbound.message, true).map(|(account, _)| account);
                if account.is_none() && !collected {
                    return Err(self.unowned(source, &inbound.message, None));
                }
                Box::pin(self.receive_piece(carrier, origin, inbound.message, position, source.owners(account))).await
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
        // The first word may be in content that has still to be fetched.
        let owner = owner(&setup, carrier, &message, reference.is_some());
        if owner.is_none() && !collected {
            return Ok(Err(self.unowned(carrier, &message, None)));
        }
        let recipient = owner.as_ref().and_then(|(_, recipient)| *recipient).or(message.targets().next()).cloned();
        let recipient =
            recipient.unwrap_or_else(|| Recipient::new(Address::new(AddressKind::Invalid, ""), Role::Private));
        let owner = owner.map(|(account, _)| account);
        let mut delivery = Delivery {
            inbound: true,
            sender: message.sender_address().cloned(),
            carrier: Some(carrier.name.clone()),
            link: message.linked_id.take(),
            ..Delivery::new(DeliveryId { message: id, index: 0 }, "", origin, recipient, now)
        };
        delivery.lose(losses);
        // Applications see only the bridge's ids.
        message.linked_id = delivery.link.as_ref().map(|_| id.to_string());
        message.timestamp.get_or_insert(now);
        match (owner, reference) {
            (Some(account), Some(reference)) => {
                let job = Job::new(
                    id,
                    Queue::of_requests(&carrier.name, "fetches", account),
                    now,
                    Task::Fetch { message: id, reference, owners: carrier.owners(Some(account)) },
                );
                delivery.job = Some(id);
                plan.add(Job { deadline: Some(clock::after(now, expiry_of(&setup, account))), ..job });
            }
            (Some(account), None) => {
                self.translate_reply_charging(carrier, account, &mut message, &mut delivery).await?;
                self.give_to(account, &mut delivery, &message, &mut plan);
            }
            (None, _) => {
                _ = plan.advance(&mut delivery, &News::refused(&self.unowned(carrier, &message, Some(id))), now)
            }
        }
        plan.batch.insert_message(id, id, &mut message);
        plan.batch.insert_delivery(&delivery);
        self.commit(plan).await?;
        if owner.is_some() {
            let (from, to) = (delivery.sender.as_ref().map(Address::as_str), delivery.address().as_str());
            tracing::info!(message_id = %id, carrier = carrier.name, from, to, "received");
            self.metrics.count_inbound(&carrier.name, "received");
        }
        Ok(Ok(()))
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
    fn give_to(&self, account: &str, delivery: &mut Delivery, message: &Message, plan: &mut Plan) {
        delivery.account = account.into();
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
        let mut job = Job::new(self.store.next_id(), queue, now, Task::Deliver { message: delivery.id.message });
        job.deadline = Some(clock::after(now, expiry_of(&setup, &delivery.account)));
        if target.is_none() {
            job.park();
        }
        delivery.job = Some(job.id);
        job
    }

    /// Replaces the carrier's id of the message that offered to pay for this one with the id that the account knows.
    async fn translate_reply_charging(
        &self,
        carrier: &Source,
        account: &str,
        message: &mut Message,
        delivery: &mut Delivery,
    ) -> Result<()> {
        let Some(id) = message.charging.reply_to.take() else { return Ok(()) };
        for recipient_keys in [message.sender_address().map(Address::search_key).into_iter().collect(), Vec::new()] {
            let found = self
                .store
                .deliveries(Filter::CarrierId { carrier: carrier.name.clone(), id: id.clone(), recipient_keys })
                .await?;
            if let Some(original) = found.iter().find(|original| original.account == account) {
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
            return self.end_fetch(&job, Err("its carrier is no longer configured".into())).await;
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
        self.end_fetch(&job, content).await
    }

    /// Passes on an announced message with its content, or with the reason why it has none. What was announced is
    /// still worth delivering.
    pub(super) async fn end_fetch(
        self: &Arc<Self>,
        job: &Job,
        content: std::result::Result<Vec<Part>, String>,
    ) -> Result<()> {
        let Some(id) = job.task.message() else { return self.finish(job).await };
        let (setup, source) = (self.setup(), self.source_of(job));
        let (deliveries, mut message) = tokio::try_join!(self.load(id, &[0]), self.store.message(id))?;
        let mut losses = Vec::new();
        match content {
            Ok(parts) => message.content.extend(parts),
            Err(reason) => losses.push(Loss::of(Field::Content, reason)),
        }
        let owner = owner(&setup, &source, &message, false)
            .map(|(account, _)| account)
            .ok_or_else(|| self.unowned(&source, &message, Some(id)));
        let revision = self.store.next_id();
        self.record(deliveries, |deliveries, plan| {
            let delivery = &mut deliveries[0];
            plan.batch.delete_job(job);
            plan.batch.insert_message(revision, id, &mut message);
            delivery.revision = revision;
            delivery.lose(&losses);
            match &owner {
                Ok(account) => self.give_to(account, delivery, &message, plan),
                Err(refusal) => {
                    _ = plan.advance(delivery, &News::verdict(DeliveryState::Rejected, &refusal.reason), clock::now())
                }
            }
            plan.batch.update_delivery(delivery);
        })
        .await
    }
}

/// How long an account's inbound messages wait. One that has been removed has the usual time.
fn expiry_of(setup: &Setup, account: &str) -> Duration {
    setup.accounts.get(account).map_or_else(|| config::Account::default().expiry.0, |account| account.config.expiry.0)
}

/// The name of the account with the most exact claim, and the recipient that it claims. Without a claim, it is the
/// removed account for which the message was taken, or else the carrier's default.
fn owner<'s, 'm>(
    setup: &'s Setup,
    carrier: &'s Source,
    message: &'m Message,
    any_word: bool,
) -> Option<(&'s str, Option<&'m Recipient>)> {
    let claimant = |word: Option<&String>| {
        message.targets().find_map(|recipient| {
            let claims = |account: &&Arc<Account>| {
                account.claims.iter().any(|claim| {
                    same_number(&claim.number, recipient.address()) && (any_word || claim.word.as_ref() == word)
                })
            };
            Some((setup.accounts.values().find(claims)?.name.as_str(), Some(recipient)))
        })
    };
    let by_default = || Some((carrier.removed_account.as_deref().or(carrier.default_account.as_deref())?, None));
    first_words(message).iter().find_map(|word| claimant(Some(word))).or_else(|| claimant(None)).or_else(by_default)
}
