//! The machinery that every job goes through: claim, run, give back.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::Backoff;
use tokio::time::{sleep, timeout};

use super::lane::{Lane, Slot, Turn};
use super::outcome::HEAD_START;
use super::plan::{Known, STORE_REST};
use super::{Attempt, Carrier, Engine};
use crate::clock;
use crate::store::{Job, LaneId, Order, Queue, Result, Stage, StoreError, Task};

/// How often deadlines are looked at.
const SWEEP: Duration = Duration::from_millis(250);
/// The longest that a feeder waits, since the wall clock may be set forward meanwhile.
const LONGEST_IDLE: Duration = Duration::from_secs(10);

impl Job {
    /// Sets the next attempt after a failed one.
    pub(super) fn back_off(&mut self, backoff: Backoff, attempt: &Attempt, now: Timestamp) {
        self.attempts = self.attempts.saturating_add(1);
        self.repeat |= attempt.may_have_arrived();
        self.queue.stage = Stage::Retry;
        self.due = clock::after(now, backoff.wait(self.attempts, fastrand::f64()));
    }
}

impl Engine {
    pub(super) fn carrier_of(&self, job: &Job) -> Option<Arc<Carrier>> {
        self.setup().carriers.get(job.queue.lane.peer()).cloned()
    }

    /// Keeps a lane's window full.
    pub(super) async fn feed(self: Arc<Self>, lane: Arc<Lane>) {
        while !self.stopping.is_cancelled() {
            match lane.turn(clock::now()) {
                Turn::Claim(claims) => {
                    let mut running = tokio::task::JoinSet::new();
                    for (queue, slots) in claims {
                        running.spawn(self.clone().claim(lane.clone(), queue, slots));
                    }
                    running.join_all().await;
                }
                Turn::Wait(wait) => {
                    let wait = wait.map_or(LONGEST_IDLE, |wait| wait.min(LONGEST_IDLE));
                    self.stopping.run_until_cancelled(timeout(wait, lane.wake.notified())).await;
                }
            }
        }
    }

    async fn claim(self: Arc<Self>, lane: Arc<Lane>, queue: Queue, slots: Vec<Slot>) {
        let now = clock::now();
        // The newest message is the least likely to be one of those that have been failing.
        let is_fresh_probe = queue.stage == Stage::New && slots[0].is_probe();
        let order = if is_fresh_probe { Order::NewestFirst } else { Order::OldestFirst };
        let next_due = match self.store.claim(&queue, now, slots.len(), order).await {
            Ok(claim) => {
                claim.jobs.into_iter().zip(slots).for_each(|(job, slot)| self.spawn(slot, job, Known::Nothing));
                claim.next_due
            }
            Err(error) => {
                tracing::error!(peer = %lane.id, %error, "cannot claim work");
                Some(clock::after(now, STORE_REST))
            }
        };
        lane.claimed(&queue, next_due);
    }

    /// Ends the jobs whose deadline has passed, in any lane: even one that is down, or no longer configured.
    pub(super) async fn sweep(self: Arc<Self>) {
        const MOST: usize = 256;
        while !self.stopping.is_cancelled() {
            let jobs = self.store.claim_overdue(clock::now(), MOST).await.unwrap_or_default();
            let rest = if jobs.len() < MOST { SWEEP } else { Duration::ZERO };
            let mut running = tokio::task::JoinSet::new();
            for job in jobs {
                let engine = self.clone();
                running.spawn(async move { engine.recover(&job, engine.give_up(&job).await).await });
            }
            running.join_all().await;
            self.stopping.run_until_cancelled(sleep(rest)).await;
        }
    }

    pub(super) fn spawn(self: &Arc<Self>, mut slot: Slot, job: Job, known: Known) {
        let engine = self.clone();
        self.tasks.spawn(async move { engine.recover(&job, engine.run(&mut slot, &job, known).await).await });
    }

    async fn run(self: &Arc<Self>, slot: &mut Slot, job: &Job, mut known: Known) -> Result<()> {
        let lane = &slot.lane().clone();
        if matches!(known, Known::Delivery(_)) && job.due > clock::now() {
            sleep(clock::between(clock::now(), job.due).min(HEAD_START)).await;
        }
        // A campaign that is failing goes among the retries, out of the way of its account's other messages.
        if job.queue.stage == Stage::New && job.task.message().is_some_and(|message| lane.is_failing(message)) {
            return Box::pin(self.put_back(&Job { queue: job.queue.clone().at(Stage::Retry), ..job.clone() })).await;
        }
        // A permit is held until the result is on disk, so a crash repeats at most `concurrency` requests.
        let permit = match slot.try_permit(lane) {
            Some(permit) => Some(permit),
            None => tokio::join!(biased; slot.wait_for_permit(lane), self.read_ahead(job, &mut known)).0,
        };
        let now = clock::now();
        if job.deadline.is_some_and(|deadline| deadline <= now) {
            return Box::pin(self.give_up(job)).await;
        }
        // A node that has stalled must not send what another may have taken over.
        let is_ours = job.lease.is_some_and(|lease| self.store.holds(lease));
        if permit.is_none() || self.is_stopping() || !slot.may_start() || !is_ours {
            if !is_ours {
                sleep(STORE_REST).await;
            }
            return Box::pin(self.put_back(job)).await;
        }
        if !matches!(job.task, Task::Send(_)) {
            slot.start();
        }
        // Each is boxed, so that a job's task is not as large as the largest of them.
        match &job.task {
            Task::Send(_) => return Box::pin(self.send(slot, job.clone(), known)).await,
            Task::Watch { .. } => Box::pin(self.watch(job.clone())).await,
            Task::Match { report, received } => Box::pin(self.match_again(job.clone(), report, *received)).await,
            Task::Fetch { reference, .. } => Box::pin(self.fetch(job.clone(), reference)).await,
            Task::Join { .. } => Box::pin(self.join_late(job)).await,
            Task::Relay { report, tries } => Box::pin(self.relay(job.clone(), report, *tries)).await,
            Task::Deliver { message, .. } => Box::pin(self.deliver(lane, job.clone(), *message)).await,
            Task::Notify { .. } => Box::pin(self.notify(lane, job.clone(), known)).await,
        }
        .inspect(|()| lane.progress())
    }

    /// Sees that a job that failed in the store is neither lost nor left under lease.
    async fn recover(self: &Arc<Self>, job: &Job, result: Result<()>) {
        let message_id = job.task.message().map(tracing::field::display);
        let next = match result {
            // With its lease gone, the job has been ended by a report, or is someone else's.
            Ok(()) | Err(StoreError::Leased) => return,
            Err(error @ (StoreError::Damaged(_) | StoreError::Gone)) => {
                tracing::error!(message_id, job = %job.id, %error, "a job is set aside");
                // If only the content is damaged, its deliveries can still expire.
                let deadline = job.deadline.filter(|deadline| *deadline > clock::now());
                Job { queue: Queue::of(LaneId::SetAside), deadline, ..job.clone() }
            }
            Err(error) => {
                tracing::error!(message_id, job = %job.id, %error, "a job will be run again");
                Job { due: clock::after(clock::now(), STORE_REST), repeat: true, ..job.clone() }
            }
        };
        // If even this fails, the bridge is stopping, and the next start frees the lease.
        _ = Box::pin(self.release(&next)).await;
    }
}
