//! What operators do: pause a carrier, and have a message tried again.

use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_core::routing::Subject;
use mmbridge_core::{DeliveryState, Refusal, Status};

use super::plan::Plan;
use super::{Condition, Engine};
use crate::clock;
use crate::store::{self, Delivery, Job, Key, LaneId, Queue, Record, Store, StoreError, Task};

const PAUSE: &str = "pause";

fn cannot(reason: &str) -> Refusal {
    Refusal::new(Status::TooLate, reason)
}

/// The lanes of the carriers that an operator has paused.
pub async fn paused_lanes(store: &dyn Store, now: Timestamp) -> store::Result<Vec<LaneId>> {
    let records = store.records(&Key::new(PAUSE), now).await?;
    Ok(Record::sound(&records).map(|(_, name)| LaneId::Carrier(name)).collect())
}

impl Engine {
    pub fn condition(self: &Arc<Self>, queue: &Queue) -> Condition {
        self.lane(&queue.lane).condition(&queue.share)
    }

    /// Holds or frees a carrier's messages, on every node and across restarts.
    pub async fn set_paused(self: &Arc<Self>, carrier: &str, is_paused: bool) -> store::Result<()> {
        let (key, mut plan) = (Key::new(PAUSE).with(carrier), Plan::default());
        if is_paused {
            plan.batch.put_record(&key, &carrier, Timestamp::MAX)
        } else {
            plan.batch.delete_record(&key)
        }
        plan.batch.announce();
        self.commit(plan).await?;
        self.refresh_pauses(clock::now()).await
    }

    pub(super) async fn refresh_pauses(self: &Arc<Self>, now: Timestamp) -> store::Result<()> {
        let paused = paused_lanes(&*self.store, now).await?;
        paused.iter().for_each(|id| self.lane(id).set_paused(true));
        for lane in self.lanes.read().values() {
            lane.set_paused(paused.contains(&lane.id));
        }
        self.rerouting.notify_one();
        Ok(())
    }

    /// Makes a delivery that is waiting after a failure due now, or sends one that has failed anew.
    pub async fn retry(self: &Arc<Self>, mut delivery: Delivery) -> Result<(), Refusal> {
        let (now, mut plan) = (clock::now(), Plan::default());
        let lane = match delivery.state {
            DeliveryState::Queued => self.hasten(&delivery, now, &mut plan).await?,
            _ if delivery.answered.is_some() => return Err(cannot("its sender was told that it would not be sent")),
            DeliveryState::Rejected | DeliveryState::Expired | DeliveryState::Unknown => {
                self.reopen(&mut delivery, now, &mut plan).await?
            }
            state => return Err(cannot(&format!("it is {}", state.name()))),
        };
        delivery.note(now, None, Some("an operator had it tried again"));
        plan.batch.update_delivery(&mut delivery);
        match self.commit(plan).await {
            Err(StoreError::Stale | StoreError::Leased) => Err(cannot("it is being tried now")),
            result => Ok(result.map(|()| self.lane(&lane).hurry())?),
        }
    }

    async fn hasten(&self, delivery: &Delivery, now: Timestamp, plan: &mut Plan) -> Result<LaneId, Refusal> {
        let job = if let Some(id) = delivery.job { self.store.job(id).await? } else { None };
        let mut job = job.filter(|job| job.lease.is_none()).ok_or_else(|| cannot("it is being tried now"))?;
        if job.task.as_send().is_some() && job.attempts == 0 && job.due > now {
            return Err(cannot("its sender scheduled it for later"));
        }
        let carrier = || delivery.carrier.clone().unwrap_or_default();
        job.queue = match job.task {
            Task::Send(_) => Queue::new(LaneId::Carrier(carrier()), &delivery.account),
            Task::Deliver { .. } => Queue::of(LaneId::Account(delivery.account.clone())),
            _ => Queue::new(LaneId::Aftercare(carrier()), &job.queue.share),
        };
        // The operator knows that the carrier is worth a last try.
        if let Some(task) = job.task.as_send_mut() {
            task.doubts.silent.clear();
        }
        job.due = job.due.min(now);
        plan.release(&job);
        Ok(job.queue.lane)
    }

    async fn reopen(
        self: &Arc<Self>,
        delivery: &mut Delivery,
        now: Timestamp,
        plan: &mut Plan,
    ) -> Result<LaneId, Refusal> {
        let setup = self.setup();
        let account = setup.accounts.get(&delivery.account).ok_or_else(|| cannot("no configured account owns it"))?;
        let mut message = self.store.message(delivery.revision).await?;
        plan.batch.delete_carrier_ids(delivery);
        (delivery.state, delivery.round) = (DeliveryState::Queued, delivery.round + 1);
        (delivery.pieces, delivery.refused_by) = (Vec::new(), Vec::new());
        let job = if delivery.inbound {
            self.delivery_job(delivery, &message)
        } else {
            if message.expires.take_if(|when| when.resolve(now) <= now).is_some() {
                delivery.revision = self.store.next_id();
                plan.batch.insert_message(delivery.revision, delivery.id.message, &mut message);
            }
            let subject = Subject::new(&account.name, &delivery.origin.protocol, &message, delivery.address());
            self.choose(&setup, &subject, &message, true, &[])?.assign(delivery, &message, now);
            let (due, deadline) = super::authorise::window(account, &message, now)?;
            let job = self.sending_job(std::slice::from_mut(delivery), &message, due);
            Job { deadline: Some(deadline), ..job }
        };
        let lane = job.queue.lane.clone();
        plan.add(job);
        Ok(lane)
    }
}
