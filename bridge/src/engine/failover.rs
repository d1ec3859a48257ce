//! Moving waiting messages away from a carrier that is down, or no longer configured.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use mmbridge_core::Message;
use tokio::time::sleep;

use super::outcome::News;
use super::plan::Plan;
use super::route::Choice;
use super::{Engine, Setup};
use crate::clock;
use crate::store::{Delivery, Job, LaneId, Queue, Result, Task};

const PAGE: usize = 256;

impl Engine {
    /// Gives a delivery to another carrier, in a job of its own that has the terms of `job` and starts after `rest`.
    pub(super) fn hand_over(
        &self,
        delivery: &mut Delivery,
        choice: &Choice<'_>,
        message: &Message,
        job: &Job,
        rest: Duration,
        plan: &mut Plan,
    ) {
        let now = clock::now();
        choice.assign(delivery, message, now);
        // The wait after a failure was for the old carrier; a schedule is for any.
        let due = message.not_before.map_or(now, |when| when.resolve(now)).max(clock::after(now, rest));
        let own = self.sending_job(std::slice::from_mut(delivery), due);
        plan.add(Job { priority: job.priority, deadline: job.deadline, repeat: job.repeat, ..own });
    }

    /// Moves what it can of a job that is not being sent. Returns whether that was the end of the job.
    pub(super) async fn reroute(self: &Arc<Self>, job: &Job) -> Result<bool> {
        let (setup, from, now) = (self.setup(), job.queue.lane.peer(), clock::now());
        let is_removed = !setup.carriers.contains_key(from);
        if !matches!(job.task, Task::Send { .. }) {
            return Ok(false);
        }
        let Some((message, mut deliveries)) = self.unsent(job).await? else { return Ok(false) };
        let (mut plan, mut staying) = (Plan::default(), 0);
        for delivery in &mut deliveries {
            let may_move = |choice: &Choice<'_>| {
                is_removed
                    || (choice.is_up && delivery.pieces.is_empty() && (!job.repeat || choice.route.after_timeout))
            };
            match self.choose_again(&setup, delivery, &message) {
                Ok(mut choice) if may_move(&choice) => {
                    choice
                        .passed
                        .insert(0, format!("{from} is {}", if is_removed { "no longer configured" } else { "down" }));
                    tracing::info!(message_id = %delivery.id.message, from, carrier = choice.carrier.name, "is routed again");
                    plan.batch.delete_carrier_ids(delivery);
                    delivery.pieces.clear();
                    self.hand_over(delivery, &choice, &message, job, Duration::ZERO, &mut plan);
                }
                Err(refusal) if is_removed => {
                    tracing::warn!(message_id = %delivery.id.message, from, cause = %refusal, "has lost its carrier");
                    self.conclude_delivery(delivery, &News::refused(&refusal), now, &mut plan);
                }
                _ => {
                    staying += 1;
                    continue;
                }
            }
            plan.batch.update_delivery(delivery);
        }
        match staying {
            _ if plan.batch.is_empty() => return Ok(false),
            0 => plan.batch.delete_job(job),
            _ => plan.batch.touch_job(job),
        }
        self.commit(plan).await.map(|()| staying == 0)
    }

    /// Whether a route that names a carrier also names one that is up.
    fn has_stand_in(self: &Arc<Self>, setup: &Setup, name: &str, now: Timestamp) -> bool {
        let is_up = |other: &str| other != name && !self.lane(&LaneId::Carrier(other.into())).is_quiet(now);
        setup.routing.routes.iter().any(|route| {
            let carriers = || route.tiers.iter().flat_map(|tier| tier.carriers());
            carriers().any(|own| own == name) && carriers().any(is_up)
        })
    }

    /// Goes through the queues of the carriers that cannot serve them, whenever that may have come to be worth while.
    pub(super) async fn keep_rerouting(self: Arc<Self>) {
        // Any queue may hold what older routes put there, so each is read once under each setup.
        let (mut read_under, mut read) = (Weak::new(), HashSet::new());
        while self.stopping.run_until_cancelled(self.rerouting.notified()).await.is_some() {
            let setup = Arc::downgrade(&self.setup());
            if !std::mem::replace(&mut read_under, setup).ptr_eq(&read_under) {
                read.clear();
            }
            let pass = async {
                for (queue, _) in self.store.queues().await? {
                    let key = (queue.lane.clone(), queue.share.clone());
                    if self.empty(&queue, read.contains(&key)).await? {
                        read.insert(key);
                    }
                }
                Result::Ok(())
            };
            if pass.await.is_err() {
                self.stopping.run_until_cancelled(sleep(Duration::from_secs(1))).await;
                self.rerouting.notify_one();
            }
        }
    }

    /// Moves what it can of a queue, for as long as its carrier cannot serve it. Returns whether it read to the end.
    async fn empty(self: &Arc<Self>, queue: &Queue, was_read: bool) -> Result<bool> {
        let (LaneId::Carrier(name), mut last) = (&queue.lane, None) else { return Ok(false) };
        loop {
            let setup = self.setup();
            let is_stuck =
                self.lane(&queue.lane).is_down() && (!was_read || self.has_stand_in(&setup, name, clock::now()));
            let is_served = !is_stuck && setup.carriers.contains_key(name);
            if is_served || self.is_stopping() {
                return Ok(false);
            }
            let mut page = self.store.waiting(queue, last.as_ref(), PAGE).await?;
            // A job that has been claimed meanwhile fails its guard, and whoever has it will move it.
            join_all(page.iter().map(|job| self.reroute(job))).await;
            last = page.pop();
            if last.is_none() {
                return Ok(true);
            }
        }
    }
}
