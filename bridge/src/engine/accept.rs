//! From an application's submit to its commit: authorise, route each recipient, store.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jiff::Timestamp;
use mmbridge_core::routing::Subject;
use mmbridge_core::{DeliveryReports, Extra, Message, Recipient, Refusal, Status, TransferMode, segments};
use tokio::sync::oneshot;

use super::answer::Pending;
use super::authorise::{authorise, window};
use super::outcome::News;
use super::plan::Plan;
use super::resend::Fingerprint;
use super::route::Choice;
use super::send::Fresh;
use super::{Answered, Caller, Carrier, Engine, allowance, gather};
use crate::clock;
use crate::config::Ack;
use crate::store::{Delivery, DeliveryId, Id, Origin, StoreError};

/// How long a message in transaction mode may wait for room.
const TRANSACTION_GRACE: Duration = Duration::from_secs(1);

impl Engine {
    pub(super) async fn accept(self: &Arc<Self>, caller: &Caller, message: Message) -> Answered {
        let (print, mut plan) = (Fingerprint::of(caller, &message), Plan::default());
        let correlator = message.reports.endpoint.as_ref().map(|endpoint| endpoint.correlator.clone());
        let pending = match self.admit(caller, message, print.as_ref(), &mut plan).await {
            Ok(pending) => pending,
            Err(answered) => return answered,
        };
        let error = match self.commit(plan).await {
            Ok(()) => return self.conclude(caller, pending).await,
            Err(error) => error,
        };
        drop(pending);
        let refusal = match error {
            // Of two identical requests at once, this was the second.
            StoreError::Taken if let Some(answered) = Box::pin(self.repeat(caller, print.as_ref())).await => {
                return answered;
            }
            StoreError::Taken => {
                Refusal::new(Status::Duplicate, "a message that still awaits its report has this correlator")
                    .with_part(&correlator.unwrap_or_default())
            }
            StoreError::Spent(counter) => allowance::over_quota(&caller.account, &counter),
            error => error.into(),
        };
        self.refuse(caller, None, refusal)
    }

    /// Accepts many messages in one commit, each with an answer of its own. The future must run to its end.
    pub async fn accept_all(self: &Arc<Self>, all: Vec<(Caller, Message)>) -> Vec<Answered> {
        let (mut plan, mut admitted, started) = (Plan::default(), Vec::new(), Instant::now());
        for (caller, message) in &all {
            let print = Fingerprint::of(caller, message);
            admitted.push(self.admit(caller, message.clone(), print.as_ref(), &mut plan).await);
        }
        let committed = self.commit(plan).await;
        let answers =
            all.iter().zip(admitted).map(async |((caller, message), admitted)| match (admitted, &committed) {
                (Err(answered), _) => answered,
                (Ok(pending), Ok(())) => self.conclude(caller, pending).await,
                (Ok(_), Err(error @ StoreError::Unavailable(_))) => self.refuse(caller, None, error.clone().into()),
                // Some of them may fit within the quota, so each is tried by itself.
                (Ok(pending), Err(_)) => {
                    drop(pending);
                    self.accept(caller, message.clone()).await
                }
            });
        let answers = join_all(answers.collect::<Vec<_>>()).await;
        all.iter().for_each(|(caller, _)| self.metrics.time_submit(&caller.account.name, started.elapsed()));
        answers
    }

    async fn repeat(self: &Arc<Self>, caller: &Caller, print: Option<&Fingerprint>) -> Option<Answered> {
        self.first_answer(caller, print?).await.unwrap_or_else(|refusal| Some(self.refuse(caller, None, refusal)))
    }

    /// Adds a message to a plan, or gives the answer that it gets instead.
    async fn admit(
        self: &Arc<Self>,
        caller: &Caller,
        message: Message,
        print: Option<&Fingerprint>,
        plan: &mut Plan,
    ) -> Result<Pending, Answered> {
        if print.is_some()
            && let Some(answered) = Box::pin(self.repeat(caller, print)).await
        {
            return Err(answered);
        }
        let pending =
            self.prepare(caller, message, plan).await.map_err(|refusal| self.refuse(caller, None, refusal))?;
        print.iter().for_each(|print| print.keep(pending.id, pending.accepted, plan));
        Ok(pending)
    }

    /// The plan is touched only once nothing can refuse the message.
    async fn prepare(
        self: &Arc<Self>,
        caller: &Caller,
        mut message: Message,
        plan: &mut Plan,
    ) -> Result<Pending, Refusal> {
        let (setup, account, now) = (self.setup(), &caller.account, clock::now());
        authorise(account, &message)?;
        message.fix_times(now);
        let (due, deadline) = window(account, &message, now)?;
        let targets = gather::targets(&setup, account, &mut message).await?;
        let unfetched = match gather::needs_content(&setup, caller, &message, &targets) {
            true => Box::pin(gather::content(&setup, account, &mut message)).await.err(),
            false => None,
        };
        let choose = |(recipient, refusal): &gather::Target| {
            refusal.clone().map_or(Ok(()), Err)?;
            let subject = Subject::new(&account.name, &caller.origin.protocol, &message, recipient.address());
            let choice = self.choose(&setup, &subject, &message, due <= now, &[]);
            choice.map_err(|refusal| {
                unfetched.clone().filter(|_| refusal.status == Status::ContentRefused).unwrap_or(refusal)
            })
        };
        let choices: Vec<_> = targets.iter().map(choose).collect();
        let count = choices.iter().flatten().count();
        if let (0, Some(Err(refusal))) = (count, choices.first()) {
            return Err(refusal.clone());
        }
        let room = self.allow(account, count).await?;
        // The other recipients would still see a refused address, as one for display only.
        if count < targets.len() {
            let refused = targets.iter().zip(&choices).filter(|(_, choice)| choice.is_err());
            let refused: HashSet<_> = refused.map(|((recipient, _), _)| recipient.address()).collect();
            message.recipients.retain(|recipient| !refused.contains(recipient.address()));
        }

        let id = self.store.next_id();
        allowance::spend(account, count as i64, now, plan);
        if let Some(endpoint) = message.reports.endpoint.as_ref().filter(|endpoint| !endpoint.correlator.is_empty()) {
            plan.batch.take_correlator(&account.name, &endpoint.correlator, id);
        }
        plan.batch.insert_message(id, id, &mut message);
        let is_transaction = message.sms.transfer_mode == Some(TransferMode::Transaction);
        let mut pending = Pending {
            id,
            accepted: now,
            recipients: Vec::with_capacity(targets.len()),
            words: Vec::new(),
            wait: account.config.ack_wait.0,
            is_transaction,
            supersedes: message.sms.latest_only,
            is_reported: message.reports.delivery != DeliveryReports::None
                || self.subscriptions.wants_reports(&account.name),
            hold: self.holds.for_answer(id),
            room,
        };
        let is_awaited = account.config.ack == Ack::Carrier || is_transaction;
        let answer_by = (is_awaited && count > 1 && self.store.is_shared()).then(|| clock::after(now, pending.wait));
        let mut ways: Vec<(Choice<'_>, Vec<Delivery>)> = Vec::new();
        for (((recipient, _), choice), index) in targets.into_iter().zip(choices).zip(0..) {
            pending.recipients.push((recipient.address().clone(), choice.as_ref().err().cloned()));
            let mut delivery = new_delivery(DeliveryId { message: id, index }, caller, &message, recipient, now);
            delivery.answer_by = answer_by;
            match choice {
                Ok(choice) => {
                    choice.assign(&mut delivery, &message, now);
                    match ways.iter_mut().rev().take(64).find(|(own, _)| own.is_like(&choice)) {
                        Some((_, deliveries)) => deliveries.push(delivery),
                        None => ways.push((choice, vec![delivery])),
                    }
                }
                Err(refusal) => {
                    plan.advance(&mut delivery, &News::refused(&refusal), now);
                    delivery.answered = Some(refusal);
                    plan.batch.insert_delivery(&delivery);
                }
            }
        }

        let message = Arc::new(message);
        for (Choice { carrier, stands_in, .. }, deliveries) in ways {
            let (mut deliveries, at_once) = (deliveries.into_iter().peekable(), recipients_at_once(carrier, &message));
            while deliveries.peek().is_some() {
                let mut group: Vec<_> = deliveries.by_ref().take(at_once).collect();
                let mut job = self.sending_job(&mut group, &message, due);
                job.deadline = Some(deadline);
                if let Some(task) = job.task.as_send_mut() {
                    task.stand_in = stands_in;
                }
                group.iter().for_each(|delivery| plan.batch.insert_delivery(delivery));
                let listener = is_awaited.then(|| {
                    let (sender, receiver) = oneshot::channel();
                    pending.words.push((group.iter().map(|delivery| delivery.id.index).collect(), receiver));
                    sender
                });
                if is_transaction {
                    job.deadline = Some(clock::after(clock::now(), TRANSACTION_GRACE));
                    pending.wait = pending.wait.max(carrier.config.timeout.0 + TRANSACTION_GRACE * 2);
                }
                let (setup, message) = (setup.clone(), message.clone());
                let forced_cancels = self.forced_cancels.load(Relaxed);
                plan.add_fresh(job, Fresh { setup, message, deliveries: group, listener, forced_cancels });
            }
        }
        Ok(pending)
    }
}

/// The carrier's rate counts each SMS of each recipient, and one request must not hold more than a second's worth.
pub(super) fn recipients_at_once(carrier: &Carrier, message: &Message) -> usize {
    // The link to an inbound message goes only to the subscriber who sent that.
    let is_reply = message.linked_id.as_deref().and_then(Id::parse).is_some();
    let most = if is_reply { 1 } else { carrier.recipients_at_once() };
    match carrier.config.rate.filter(|_| most > 1 && carrier.link.abilities().sends_sms(message)) {
        Some(rate) => {
            let parts = segments::count(message, segments::SMS_SIZE).max(1);
            (rate.0.count_in(Duration::from_secs(1)) / parts).clamp(1, most)
        }
        None => most,
    }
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
        wants_device_acknowledgement: Extra::find(
            &message.extras,
            &caller.origin.protocol,
            Extra::DEVICE_ACKNOWLEDGEMENT,
        )
        .is_some(),
        itemised: caller.itemises,
        client_reference: message.client_reference.clone(),
        service: message.sms.service_type.clone().or(message.sms.latest_only.then(String::new)),
        ..Delivery::new(id, &caller.account.name, origin, recipient, now)
    }
}
