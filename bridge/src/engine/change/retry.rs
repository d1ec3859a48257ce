//! An operator's retry.

use jiff::Timestamp;
use mmbridge_core::routing::Subject;
use mmbridge_core::{DeliveryState, Refusal, Status};

use super::ChangeStage;
use crate::clock;
use crate::engine::common::{Plan, due_and_deadline};
use crate::engine::send::Timing;
use crate::store::{Delivery, Job, LaneId, Queue, StoreError, Task};

fn cannot(reason: &str) -> Refusal {
    Refusal::new(Status::TooLate, reason)
}

impl ChangeStage {
    /// Makes a delivery that is waiting after a failure due now, or sends one that has failed anew.
    pub async fn retry(&self, mut delivery: Delivery) -> Result<(), Refusal> {
        let now = clock::now();
        let mut plan = Plan::default();
        let lane = match delivery.state {
            DeliveryState::Queued => self.hasten(&delivery, now, &mut plan).await?,
            _ if delivery.answered.is_some() => return Err(cannot("its sender was told that it would not be sent")),
            _ if delivery.lacks_parts => return Err(cannot("some of its parts never came")),
            DeliveryState::Rejected | DeliveryState::Expired | DeliveryState::Unknown => {
                self.reopen(&mut delivery, now, &mut plan).await?
            }
            state => return Err(cannot(&format!("it is {}", state.name()))),
        };
        delivery.note(now, None, Some("an operator had it tried again"));
        plan.batch.update_delivery(&mut delivery);
        match self.common.commit(plan).await {
            Err(StoreError::Stale | StoreError::Leased) => Err(cannot("it is being tried now")),
            Err(error) => Err(error.into()),
            Ok(()) => {
                self.common.queue.lane(&lane).hurry();
                Ok(())
            }
        }
    }

    async fn hasten(&self, delivery: &Delivery, now: Timestamp, plan: &mut Plan) -> Result<LaneId, Refusal> {
        let job = if let Some(id) = delivery.job { self.common.store.job(id).await? } else { None };
        let mut job = job.filter(|job| job.lease.is_none()).ok_or_else(|| cannot("it is being tried now"))?;
        if job.task.as_send().is_some() && job.attempts == 0 && job.due > now {
            return Err(cannot("its sender scheduled it for later"));
        }
        let carrier = || delivery.carrier.clone().unwrap_or_default();
        job.queue = match job.task {
            Task::Send(_) => Queue::new(LaneId::Carrier(carrier()), &delivery.account),
            Task::Deliver { .. } => Queue::of(LaneId::Account(delivery.account.clone())),
            _ => Queue::new(LaneId::FollowUp(carrier()), &job.queue.share),
        };
        // The operator knows that the carrier is worth a last try.
        if let Some(task) = job.task.as_send_mut() {
            task.uncertain.silent.clear();
        }
        job.due = job.due.min(now);
        plan.release(&job);
        Ok(job.queue.lane)
    }

    async fn reopen(&self, delivery: &mut Delivery, now: Timestamp, plan: &mut Plan) -> Result<LaneId, Refusal> {
        let setup = self.common.setup();
        let account = setup.accounts.get(&delivery.account).ok_or_else(|| cannot("no configured account owns it"))?;
        let mut message = self.common.store.message(delivery.revision).await?;
        plan.batch.delete_carrier_ids(delivery);
        delivery.state = DeliveryState::Queued;
        delivery.round += 1;
        delivery.pieces = Vec::new();
        delivery.refused_by = Vec::new();
        let job = if delivery.inbound {
            self.notify.inbound_job(delivery, &message)
        } else {
            if message.expires.take_if(|when| when.resolve(now) <= now).is_some() {
                delivery.revision = self.common.store.next_id();
                plan.batch.insert_message(delivery.revision, delivery.id.message, &mut message);
            }
            let subject = Subject::new(&account.name, &delivery.origin.protocol, &message, delivery.address());
            self.send.choose(&setup, &subject, &message, Timing::Due, &[])?.assign(delivery, &message, now);
            let (due, deadline) = due_and_deadline(account, &message, now)?;
            let job = self.send.sending_job(std::slice::from_mut(delivery), &message, due);
            Job { deadline: Some(deadline), ..job }
        };
        let lane = job.queue.lane.clone();
        plan.add(job);
        Ok(lane)
    }
}
