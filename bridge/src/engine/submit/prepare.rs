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
use crate::clock;
use crate::config::Ack;
use crate::engine::common::{
    Caller, LoadedSend, Plan, StatusUpdate, authorise_message, due_and_deadline, is_transaction_mode,
};
use crate::engine::send::{RouteChoice, Timing, recipients_at_once};
use crate::engine::setup::Setup;
use crate::store::{Delivery, DeliveryId, Origin};

/// How long a message in transaction mode may wait for room.
const TRANSACTION_GRACE: Duration = Duration::from_secs(1);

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
        let room = self.check_allowance(account, count).await?;

        let id = self.common.store.next_id();
        count_against_quotas(account, count as i64, now, plan);
        if let Some(endpoint) = message.reports.endpoint.as_ref().filter(|endpoint| !endpoint.correlator.is_empty()) {
            plan.batch.take_correlator(&account.name, &endpoint.correlator, id);
        }
        plan.batch.insert_message(id, id, &mut message);
        let mut pending = PendingAnswer {
            id,
            accepted: now,
            recipients: Vec::with_capacity(routed.len()),
            first_results: Vec::new(),
            wait: account.config.ack_wait.0,
            in_transaction_mode: is_transaction_mode(&message),
            supersedes: message.sms.latest_only,
            is_reported: message.reports.delivery != DeliveryReports::None
                || self.notify.subscriptions.wants_reports(&account.name),
            hold: self.notify.holds.for_answer(id),
            room,
        };
        let is_awaited = account.config.ack == Ack::Carrier || pending.in_transaction_mode;
        let answer_by =
            (is_awaited && count > 1 && self.common.store.is_shared()).then(|| clock::after(now, pending.wait));

        let mut groups = Vec::new();
        for (Routed { recipient, choice }, index) in routed.into_iter().zip(0..) {
            pending.recipients.push((recipient.address().clone(), choice.as_ref().err().cloned()));
            let mut delivery = new_delivery(DeliveryId { message: id, index }, caller, &message, recipient, now);
            delivery.answer_by = answer_by;
            match choice {
                Ok(choice) => {
                    choice.assign(&mut delivery, &message, now);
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
            for delivery in &deliveries {
                plan.batch.insert_delivery(delivery);
            }
            let mut listener = None;
            if new.is_awaited {
                let (sender, receiver) = oneshot::channel();
                pending.first_results.push((deliveries.iter().map(|delivery| delivery.id.index).collect(), receiver));
                listener = Some(sender);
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
