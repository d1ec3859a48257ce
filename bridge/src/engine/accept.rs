//! From an application's submit to its answer: authorise, route each recipient, commit, wait for the carrier.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::routing::Subject;
use mmbridge_core::{
    Acceptance, Address, AddressKind, Answer, Body, DeliveryReports, DeliveryState, Message, Part, Recipient,
    RecipientOutcome, Refusal, Status, TransferMode, When,
};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::outcome::News;
use super::queue::Plan;
use super::send::{FirstWord, Fresh};
use super::{Account, Answered, Caller, Carrier, Engine, Hold};
use crate::clock;
use crate::config::{Ack, Reports};
use crate::store::{Delivery, DeliveryId, Id, Job, LaneId, Origin, Queue, StoreError, Task};

/// How long a message in transaction mode may wait for room.
const TRANSACTION_GRACE: Duration = Duration::from_secs(1);

/// A message that is committed, or about to be, and not yet answered.
struct Pending {
    id: Id,
    /// Each recipient, and why it is refused.
    recipients: Vec<(Address, Option<Refusal>)>,
    /// The carrier's first word on each request that left at once.
    words: Vec<(Vec<u32>, oneshot::Receiver<FirstWord>)>,
    wait: Duration,
    is_transaction: bool,
    /// Whether anyone could want a report of it.
    is_reported: bool,
    hold: Hold,
}

impl Engine {
    pub(super) async fn accept(self: &Arc<Self>, caller: &Caller, message: Message) -> Answered {
        let correlator =
            message.reports.endpoint.as_ref().map(|endpoint| endpoint.correlator.clone()).unwrap_or_default();
        let (plan, pending) = match self.prepare(caller, message).await {
            Ok(prepared) => prepared,
            Err(refusal) => return self.refuse(caller, None, refusal),
        };
        match self.commit(plan).await {
            Ok(()) => self.conclude(caller, pending).await,
            Err(StoreError::Taken) => {
                let refusal =
                    Refusal::new(Status::Duplicate, "a message that still awaits its report has this correlator");
                self.refuse(caller, None, refusal.with_part(&correlator))
            }
            Err(error) => self.refuse(caller, None, error.into()),
        }
    }

    fn refuse(&self, caller: &Caller, id: Option<Id>, refusal: Refusal) -> Answered {
        tracing::info!(message_id = id.map(tracing::field::display), account = caller.account.name, cause = %refusal, "refused");
        self.metrics.count_submit(&caller.account.name, refusal.status.name());
        Err(refusal).into()
    }

    async fn prepare(&self, caller: &Caller, mut message: Message) -> Result<(Plan, Pending), Refusal> {
        let (account, now) = (&caller.account, clock::now());
        authorise(account, &message)?;
        message.fix_times(now);
        let (due, deadline) = window(account, &message, now)?;
        let is_transaction = message.sms.transfer_mode == Some(TransferMode::Transaction);
        let targets = targets(&message)?;
        let routed: Vec<_> =
            targets.iter().map(|recipient| self.route(account, &message, recipient.address())).collect();
        if let Some(Err(refusal)) = routed.first().filter(|_| routed.iter().all(Result::is_err)) {
            return Err(refusal.clone());
        }

        let (id, mut plan) = (self.store.next_id(), Plan::default());
        if let Some(endpoint) = message.reports.endpoint.as_ref().filter(|endpoint| !endpoint.correlator.is_empty()) {
            plan.batch.take_correlator(&account.name, &endpoint.correlator, id);
        }
        // Each delivery keeps its own recipient, so the message need keep only those that all of them see.
        message.recipients.retain(|recipient| recipient.role.is_visible());
        plan.batch.insert_message(id, &mut message);
        let mut pending = Pending {
            id,
            recipients: Vec::with_capacity(targets.len()),
            words: Vec::new(),
            wait: account.config.ack_wait.0,
            is_transaction,
            is_reported: message.reports.delivery != DeliveryReports::None
                || self.subscriptions.wants_reports(&account.name),
            hold: self.answering.hold(id),
        };

        let mut by_carrier: HashMap<&str, (&Carrier, Vec<Delivery>)> = HashMap::new();
        for ((recipient, route), index) in targets.into_iter().zip(routed).zip(0..) {
            pending.recipients.push((recipient.address().clone(), route.as_ref().err().cloned()));
            let mut delivery = new_delivery(DeliveryId { message: id, index }, caller, &message, recipient, now);
            match route {
                Ok((route, carrier)) => {
                    (delivery.route, delivery.carrier) = (Some(route.into()), Some(carrier.name.clone()));
                    by_carrier.entry(&carrier.name).or_insert((carrier, Vec::new())).1.push(delivery);
                }
                Err(refusal) => {
                    self.advance(&mut delivery, &News::refused(&refusal), now);
                    plan.batch.insert_delivery(&delivery);
                }
            }
        }

        let message = Arc::new(message);
        for (carrier, deliveries) in by_carrier.into_values() {
            let mut deliveries = deliveries.into_iter().peekable();
            while deliveries.peek().is_some() {
                let mut group: Vec<_> = deliveries.by_ref().take(carrier.config.max_recipients.get().into()).collect();
                let queue = Queue { lane: LaneId::Carrier(carrier.name.clone()), share: account.name.clone() };
                let mut job = self.sending_job(&mut group, queue, due);
                (job.priority, job.deadline) = (message.priority.unwrap_or_default(), Some(deadline));
                group.iter().for_each(|delivery| plan.batch.insert_delivery(delivery));
                let mut listener = None;
                if account.config.ack == Ack::Carrier || is_transaction {
                    let (sender, receiver) = oneshot::channel();
                    pending.words.push((group.iter().map(|delivery| delivery.id.index).collect(), receiver));
                    listener = Some(sender);
                }
                if is_transaction {
                    job.deadline = Some(clock::after(now, TRANSACTION_GRACE));
                    pending.wait = pending.wait.max(carrier.config.timeout.0 + TRANSACTION_GRACE * 2);
                }
                plan.add_fresh(job, Fresh { message: message.clone(), deliveries: group, listener });
            }
        }
        Ok((plan, pending))
    }

    /// A job that sends `group` in one request.
    pub(super) fn sending_job(&self, group: &mut [Delivery], queue: Queue, due: Timestamp) -> Job {
        let (id, indexes): (_, Vec<_>) =
            (self.store.next_id(), group.iter().map(|delivery| delivery.id.index).collect());
        for delivery in group.iter_mut() {
            (delivery.job, delivery.group) = (Some(id), if indexes.len() > 1 { indexes.clone() } else { Vec::new() });
        }
        Job::new(id, queue, due, Task::Send { message: group[0].id.message, indexes, strikes: 0, unreported: false })
    }

    /// The route for one recipient, and the first of its carriers that can carry the message.
    fn route(&self, account: &Account, message: &Message, to: &Address) -> Result<(&str, &Carrier), Refusal> {
        match to.kind() {
            AddressKind::Invalid => {
                return Err(Refusal::new(Status::BadRecipient, format!("{:?} is not an address", to.as_str())));
            }
            AddressKind::Group => return Err(Refusal::new(Status::GroupsRefused, "the account has no lists")),
            _ => {}
        }
        let no_route = || Refusal::new(Status::BadRecipient, format!("no route leads to {to}"));
        let route = self.setup.routes.find(&Subject::new(&account.name, to)).ok_or_else(no_route)?;
        let mut first_refusal = None;
        for carrier in route.via.iter().filter_map(|name| self.setup.carriers.get(name)) {
            match can_carry(carrier, message, to) {
                Ok(()) => return Ok((&route.name, carrier)),
                Err(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
        }
        Err(first_refusal.unwrap_or_else(no_route))
    }

    /// Waits for the carriers' first word where it may come soon, and makes the answer.
    async fn conclude(self: &Arc<Self>, caller: &Caller, mut pending: Pending) -> Answered {
        let (id, account, until) = (pending.id, &caller.account.name, Instant::now() + pending.wait);
        for (indexes, mut receiver) in std::mem::take(&mut pending.words) {
            let word = match timeout_at(until, &mut receiver).await {
                Ok(word) => word.ok(),
                Err(_) => {
                    // From here the sender knows that we no longer listen, and makes a report of any refusal.
                    receiver.close();
                    receiver.try_recv().ok()
                }
            };
            let refused = match word {
                Some(word) => word.once_recorded().await,
                None if pending.is_transaction => Box::pin(self.withdraw(id, &indexes)).await,
                None => Vec::new(),
            };
            refused.into_iter().for_each(|(index, refusal)| pending.recipients[index as usize].1 = Some(refusal));
        }

        let refused: Vec<u32> = (0..)
            .zip(&pending.recipients)
            .filter(|(_, (_, refusal))| refusal.is_some())
            .map(|(index, _)| index)
            .collect();
        if let Some((_, Some(refusal))) =
            pending.recipients.first().filter(|_| refused.len() == pending.recipients.len())
        {
            return self.refuse(caller, Some(id), refusal.clone());
        }
        // An answer with one id cannot be relied on to say who was refused, so they get reports like the others.
        if !refused.is_empty() && !caller.itemises && pending.is_reported {
            Box::pin(self.report_refused(id, &refused)).await;
        }
        tracing::info!(message_id = %id, account, protocol = caller.origin.protocol, recipients = pending.recipients.len(), "accepted");
        self.metrics.count_submit(account, "accepted");

        let mut acceptance = Acceptance::new(id.to_string());
        acceptance.partial = !refused.is_empty();
        if acceptance.partial || caller.itemises {
            let outcomes =
                pending.recipients.into_iter().zip(0..).map(|((address, refusal), index)| RecipientOutcome {
                    address,
                    result: refusal.map_or_else(|| Ok(DeliveryId { message: id, index }.to_string()), Err),
                });
            acceptance.recipients = outcomes.collect();
        }
        Answered { verdict: Ok(Answer::Accepted(acceptance)), hold: Some(pending.hold) }
    }

    async fn report_refused(self: &Arc<Self>, id: Id, indexes: &[u32]) {
        let report = async {
            let deliveries = self.load(id, indexes).await?;
            self.record(deliveries, |deliveries, plan| {
                for delivery in deliveries {
                    let text = delivery.history.last().and_then(|event| event.text.as_deref());
                    self.tell(delivery, &News::verdict(delivery.state, text.unwrap_or_default()), clock::now(), plan);
                }
            })
            .await
        };
        if let Err(error) = report.await {
            tracing::error!(message_id = %id, %error, "cannot queue the reports of refused recipients");
        }
    }

    /// Ends deliveries in transaction mode that could not leave at once, and says who is thereby refused.
    async fn withdraw(self: &Arc<Self>, id: Id, indexes: &[u32]) -> Vec<(u32, Refusal)> {
        let refusal =
            Refusal::new(Status::Unavailable, "the carrier cannot take it at once, and a transaction does not wait");
        loop {
            let attempt = async {
                let mut deliveries = self.load(id, indexes).await?;
                let job = match deliveries[0].job.filter(|_| deliveries[0].state == DeliveryState::Queued) {
                    Some(job) => self.store.job(job).await?,
                    None => return Ok(deliveries[0].pieces.is_empty()),
                };
                let mut plan = Plan::default();
                plan.batch.delete_job(&job.filter(|job| job.lease.is_none()).ok_or(StoreError::Leased)?);
                for delivery in &mut deliveries {
                    self.advance(delivery, &News::refused(&refusal), clock::now());
                    plan.batch.update_delivery(delivery);
                }
                self.commit(plan).await.map(|()| true)
            };
            match attempt.await {
                Ok(true) => return indexes.iter().map(|index| (*index, refusal.clone())).collect(),
                // It has found room after all, and its one attempt is under way.
                Err(StoreError::Leased | StoreError::Stale) => tokio::time::sleep(Duration::from_millis(20)).await,
                Ok(false) | Err(_) => return Vec::new(),
            }
        }
    }
}

fn authorise(account: &Account, message: &Message) -> Result<(), Refusal> {
    match message.sender_address() {
        Some(sender) if sender.kind() == AddressKind::Invalid => {
            return Err(Refusal::new(Status::BadSender, format!("the sender {:?} is not an address", sender.as_str())));
        }
        Some(sender) if !account.may_send_as(sender) => {
            return Err(Refusal::new(Status::NotPermitted, format!("{sender} is not among the account's `senders`")));
        }
        _ => {}
    }
    if message.charging.charge.is_some() && !account.config.charging {
        return Err(Refusal::new(
            Status::ChargingRefused,
            "the account may not bill subscribers: `charging` is not set",
        ));
    }
    message.reports.endpoint.iter().try_for_each(|endpoint| account.allow_url(&endpoint.url).map(drop))?;
    check_links(account, message)
}

pub(super) fn check_links(account: &Account, message: &Message) -> Result<(), Refusal> {
    Part::leaves(&message.content).try_for_each(|leaf| match &leaf.body {
        Body::Link(link) if link.starts_with("http") => account.allow_url(link).map(drop),
        Body::Link(link) => Err(Refusal::new(Status::ContentRefused, format!("the request has no attachment {link}"))),
        _ => Ok(()),
    })
}

/// When a message may first leave, and when it expires.
pub(super) fn window(account: &Account, message: &Message, now: Timestamp) -> Result<(Timestamp, Timestamp), Refusal> {
    let resolve = |when: When| when.resolve(now);
    let due = message.not_before.map_or(now, resolve).max(now);
    let lifetime = message.sms.time_to_live.map(|seconds| clock::after(due, Duration::from_secs(seconds.max(1))));
    let deadline = message
        .expires
        .map(resolve)
        .into_iter()
        .chain(lifetime)
        .min()
        .unwrap_or_else(|| clock::after(due, account.config.expiry.0));
    if deadline <= due {
        let reason = if deadline <= now {
            "has already passed".into()
        } else {
            format!("comes before its earliest delivery at {due}")
        };
        return Err(Refusal::new(Status::Invalid, format!("the message's expiry at {deadline} {reason}")));
    }
    Ok((due, deadline))
}

/// The recipients to deliver to, each once.
fn targets(message: &Message) -> Result<Vec<Recipient>, Refusal> {
    let mut seen = HashSet::new();
    let targets: Vec<_> = message.targets().filter(|recipient| seen.insert(recipient.address())).cloned().collect();
    if targets.is_empty() {
        return Err(Refusal::new(Status::BadRecipient, "the message has no recipient"));
    }
    Ok(targets)
}

pub(super) fn can_carry(carrier: &Carrier, message: &Message, to: &Address) -> Result<(), Refusal> {
    if message.reports.required && carrier.config.reports == Reports::None {
        return Err(Refusal::new(
            Status::ReportsUnsupported,
            "the carrier gives no delivery reports; send without asking for one",
        ));
    }
    if message.charging.charge.is_some() && !carrier.config.charging {
        return Err(Refusal::new(Status::ChargingRefused, "the carrier does not bill subscribers"));
    }
    carrier.link.abilities().check(message, to)
}

fn new_delivery(id: DeliveryId, caller: &Caller, message: &Message, recipient: Recipient, now: Timestamp) -> Delivery {
    let wants_reports = message.reports.delivery != DeliveryReports::None || message.reports.read;
    let origin = Origin {
        protocol: caller.origin.protocol.clone(),
        dialect: caller.origin.dialect.clone().filter(|_| wants_reports),
    };
    Delivery {
        sender: message.sender_address().cloned(),
        reports: message.reports.clone(),
        itemised: caller.itemises,
        client_reference: message.client_reference.clone(),
        service: message.sms.service_type.clone().or(message.sms.latest_only.then(String::new)),
        ..Delivery::new(id, &caller.account.name, origin, recipient, now)
    }
}
