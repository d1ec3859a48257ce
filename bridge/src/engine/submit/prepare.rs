//! Checking and routing a new message, and planning its writes: a delivery for each recipient, and a job for each
//! request.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{DeliveryReports, Extra, Message, Recipient, Refusal};
use tokio::sync::oneshot;

use super::SubmitStage;
use super::allowance::count_against_quotas;
use super::answer::PendingAnswer;
use super::recipients::Routed;
use super::remote_result::RemoteRequest;
use crate::clock;
use crate::config::Ack;
use crate::engine::common::{
    Caller, LoadedSend, Plan, StatusUpdate, authorise_message, due_and_deadline, is_transaction_mode,
};
use crate::engine::queue::Availability;
use crate::engine::send::{RouteChoice, Timing, recipients_at_once};
use crate::engine::setup::{Carrier, Setup};
use crate::store::{ApplicationPart, Delivery, DeliveryId, Id, Job, Origin};

/// How long a message in transaction mode may wait for room.
const TRANSACTION_GRACE: Duration = Duration::from_secs(1);

/// The most requests of one message whose results are awaited from another node. The rest could not leave at once.
const MAX_REMOTE_REQUESTS: usize = 32;

/// A message that its application sent in parts.
pub struct Joined {
    /// The id of the part that came last, which becomes the message's.
    pub id: Id,
    pub parts: Vec<ApplicationPart>,
    /// The recipients that were counted against the account's allowance when the first part came.
    pub counted: usize,
}

/// Deliveries that take the same route and carrier, and so may share requests.
struct CarrierGroup<'s> {
    choice: RouteChoice<'s>,
    deliveries: Vec<Delivery>,
}

/// What all the sending jobs of a new message have in common.
struct NewMessage<'s> {
    setup: &'s Arc<Setup>,
    message: Arc<Message>,
    due: Timestamp,
    deadline: Timestamp,
    /// The answer waits for the carriers' first results.
    is_awaited: bool,
}

impl SubmitStage {
    /// Authorises and routes a message, and adds it to a plan. The plan is touched only once nothing can refuse it.
    pub async fn prepare(
        &self,
        caller: &Caller,
        mut message: Message,
        joined: Option<&Joined>,
        plan: &mut Plan,
    ) -> Result<PendingAnswer, Refusal> {
        let setup = self.common.setup();
        let account = &caller.account;
        let now = clock::now();
        authorise_message(account, &message)?;
        message.fix_times(now);
        let (due, deadline) = due_and_deadline(account, &message, now)?;
        let routed = self.route_recipients(&setup, caller, &mut message, Timing::of(due, now)).await?;
        let count = routed.iter().filter(|one| one.choice.is_ok()).count();
        let counted = joined.map_or(0, |joined| joined.counted);
        let room = if count > counted { self.check_allowance(account, count - counted).await? } else { None };
        let id = joined.map_or_else(|| self.common.store.next_id(), |joined| joined.id);
        count_against_quotas(account, count as i64 - counted as i64, now, plan);
        if let Some(endpoint) = message.reports.endpoint.as_ref().filter(|endpoint| !endpoint.correlator.is_empty()) {
            plan.batch.take_correlator(&account.name, &endpoint.correlator, id);
        }
        plan.batch.insert_message(id, id, &mut message);
        let mut pending = PendingAnswer {
            id,
            accepted: now,
            recipients: Vec::with_capacity(routed.len()),
            first_results: Vec::new(),
            remote_requests: Vec::new(),
            wait: account.config.ack_wait.0,
            in_transaction_mode: is_transaction_mode(&message),
            supersedes: message.sms.latest_only,
            is_reported: message.reports.delivery != DeliveryReports::None
                || self.notify.subscriptions.wants_reports(&account.name),
            hold: self.notify.holds.for_answer(id),
            room,
        };
        // The other parts of a long message have had their answers, so a refusal is reported for all alike.
        let is_awaited = (account.config.ack == Ack::Carrier || pending.in_transaction_mode) && joined.is_none();
        let answer_by =
            (is_awaited && count > 1 && self.common.store.is_shared()).then(|| clock::after(now, pending.wait));

        let mut groups = Vec::new();
        for (Routed { recipient, choice }, index) in routed.into_iter().zip(0..) {
            pending.recipients.push((recipient.address().clone(), choice.as_ref().err().cloned()));
            let mut delivery = new_delivery(
                DeliveryId { message: id, index },
                &account.name,
                &caller.origin,
                &message,
                recipient,
                now,
            );
            delivery.itemised = caller.itemises;
            delivery.answer_by = answer_by;
            delivery.application_parts = joined.map(|joined| joined.parts.clone()).unwrap_or_default();
            match choice {
                Ok(choice) => {
                    choice.assign(&mut delivery, &message, now);
                    delivery.sms_reference = self.references.next(delivery.address(), &message, choice.carrier);
                    add_to_group(&mut groups, choice, delivery);
                }
                Err(refusal) => {
                    plan.advance(&mut delivery, &StatusUpdate::refused(&refusal), now);
                    delivery.answered = Some(refusal);
                    plan.batch.insert_delivery(&delivery);
                }
            }
        }
        let new = NewMessage { setup: &setup, message: Arc::new(message), due, deadline, is_awaited };
        for group in groups {
            self.add_sending_jobs(&new, group, &mut pending, plan);
        }
        Ok(pending)
    }

    /// Whether a new job could leave at once, as far as this node knows, but not from here.
    fn would_leave_from_another_node(&self, carrier: &Carrier, job: &Job) -> bool {
        self.common.sessions.is_elsewhere(carrier)
            && job.due <= clock::now()
            && self.common.throttle_of(carrier).is_zero()
            && self.common.queue.lane(&job.queue.lane).availability(&job.queue.share) == Availability::Up
    }

    /// Adds a group's deliveries to the plan, with a job for each request that they need.
    fn add_sending_jobs(
        &self,
        new: &NewMessage<'_>,
        group: CarrierGroup<'_>,
        pending: &mut PendingAnswer,
        plan: &mut Plan,
    ) {
        let carrier = group.choice.carrier;
        let at_once = recipients_at_once(carrier, &new.message);
        let mut remaining = group.deliveries.into_iter().peekable();
        while remaining.peek().is_some() {
            let mut deliveries: Vec<_> = remaining.by_ref().take(at_once).collect();
            let mut job = self.send.sending_job(&mut deliveries, &new.message, new.due);
            job.deadline = Some(new.deadline);
            if let Some(task) = job.task.as_send_mut() {
                task.stand_in = group.choice.stands_in;
            }
            if pending.in_transaction_mode {
                job.deadline = Some(clock::after(clock::now(), TRANSACTION_GRACE));
                pending.wait = pending.wait.max(carrier.config.connection.timeout.0 + TRANSACTION_GRACE * 2);
            }
            let mut listener = None;
            if new.is_awaited {
                let (sender, receiver) = oneshot::channel();
                let indexes: Vec<_> = deliveries.iter().map(|delivery| delivery.id.index).collect();
                pending.first_results.push((indexes.clone(), receiver));
                if self.would_leave_from_another_node(carrier, &job)
                    && pending.remote_requests.len() < MAX_REMOTE_REQUESTS
                {
                    for delivery in &mut deliveries {
                        delivery.awaited_until = Some(clock::after(pending.accepted, pending.wait));
                    }
                    pending.remote_requests.push(RemoteRequest { job: job.id, indexes, listener: sender });
                } else {
                    listener = Some(sender);
                }
            }
            for delivery in &deliveries {
                plan.batch.insert_delivery(delivery);
            }
            let loaded = LoadedSend {
                setup: new.setup.clone(),
                message: new.message.clone(),
                deliveries,
                listener,
                forced_cancels: self.send.forced_cancels(),
            };
            plan.add_loaded(job, loaded);
        }
    }
}

/// Only the latest groups are searched, so that the time stays linear in the number of recipients.
fn add_to_group<'s>(groups: &mut Vec<CarrierGroup<'s>>, choice: RouteChoice<'s>, delivery: Delivery) {
    match groups.iter_mut().rev().take(64).find(|group| group.choice.is_like(&choice)) {
        Some(group) => group.deliveries.push(delivery),
        None => groups.push(CarrierGroup { choice, deliveries: vec![delivery] }),
    }
}

pub fn new_delivery(
    id: DeliveryId,
    account: &str,
    origin: &Origin,
    message: &Message,
    recipient: Recipient,
    now: Timestamp,
) -> Delivery {
    let wants_reports = message.reports.delivery != DeliveryReports::None || message.reports.read;
    let origin =
        Origin { protocol: origin.protocol.clone(), dialect: origin.dialect.clone().filter(|_| wants_reports) };
    Delivery {
        sender: message.sender_address().cloned(),
        reports: message.reports.clone(),
        wants_device_acknowledgement: Extra::find(&message.extras, &origin.protocol, Extra::DEVICE_ACKNOWLEDGEMENT)
            .is_some(),

        client_reference: message.client_reference.clone(),
        service: message.sms.service_type.clone().or(message.sms.latest_only.then(String::new)),
        ..Delivery::new(id, account, origin, recipient, now)
    }
}
