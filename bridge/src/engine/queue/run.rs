//! What every job goes through: it is claimed, waits for its turn, and is given to the worker.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::Backoff;
use tokio::time::{sleep, timeout};

use super::JobQueue;
use super::commit::{NewJob, STORE_REST};
use super::lane::{Lane, NextStep, Slot};
use super::worker::{JobInput, Worker};
use crate::clock;
use crate::engine::attempt::Attempt;
use crate::store::{Job, LaneId, Order, Phase, Queue, Result, StoreError};

/// How often deadlines are looked at.
const SWEEP: Duration = Duration::from_millis(250);
/// The longest that a feeder waits, since the wall clock may be set forward meanwhile.
const LONGEST_IDLE: Duration = Duration::from_secs(10);

impl Job {
    /// Sets the next attempt after a failed one.
    pub fn back_off(&mut self, backoff: Backoff, attempt: &Attempt, now: Timestamp) {
        self.attempts = self.attempts.saturating_add(1);
        self.repeat |= attempt.may_have_arrived();
        self.queue.phase = Phase::Retry;
        self.due = clock::after(now, backoff.wait(self.attempts, fastrand::f64()));
    }
}

impl<I: JobInput> JobQueue<I> {
    /// Keeps a lane's window full.
    pub async fn feed(self: Arc<Self>, lane: Arc<Lane>) {
        while !self.tasks.is_stopping() {
            match lane.turn(clock::now()) {
                NextStep::Claim(claims) => {
                    let mut running = tokio::task::JoinSet::new();
                    for (queue, slots) in claims {
                        running.spawn(self.clone().claim(lane.clone(), queue, slots));
                    }
                    running.join_all().await;
                }
                NextStep::Wait(wait) => {
                    let wait = wait.map_or(LONGEST_IDLE, |wait| wait.min(LONGEST_IDLE));
                    self.tasks.until_stopping(timeout(wait, lane.wake.notified())).await;
                }
            }
        }
    }

    async fn claim(self: Arc<Self>, lane: Arc<Lane>, queue: Queue, slots: Vec<Slot>) {
        let now = clock::now();
        // The newest message is the least likely to be one of those that have been failing.
        let is_fresh_probe = queue.phase == Phase::New && slots[0].is_probe();
        let order = if is_fresh_probe { Order::NewestFirst } else { Order::OldestFirst };
        let next_due = match self.store.claim(&queue, now, slots.len(), order).await {
            Ok(claim) => {
                for (job, slot) in claim.jobs.into_iter().zip(slots) {
                    self.start_job(slot, NewJob { job, input: I::default(), lead: Duration::ZERO });
                }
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
    pub async fn sweep(self: Arc<Self>) {
        const MAX: usize = 256;
        while !self.tasks.is_stopping() {
            let jobs = self.store.claim_overdue(clock::now(), MAX).await.unwrap_or_default();
            let rest = if jobs.len() < MAX { SWEEP } else { Duration::ZERO };
            let mut running = tokio::task::JoinSet::new();
            for job in jobs {
                let jobs = self.clone();
                running.spawn(async move { jobs.recover(&job, jobs.expire_job(&job).await).await });
            }
            running.join_all().await;
            self.tasks.until_stopping(sleep(rest)).await;
        }
    }

    pub fn start_job(self: &Arc<Self>, mut slot: Slot, NewJob { job, input, lead }: NewJob<I>) {
        let jobs = self.clone();
        self.tasks.spawn(async move {
            if !lead.is_zero() && job.due > clock::now() {
                sleep(clock::between(clock::now(), job.due).min(lead)).await;
            }
            let result = jobs.run(&mut slot, &job, input).await;
            jobs.recover(&job, result).await;
        });
    }

    fn worker(&self) -> Result<Arc<dyn Worker<I>>> {
        self.worker.upgrade().ok_or_else(|| StoreError::Unavailable("the bridge has stopped".into()))
    }

    async fn expire_job(&self, job: &Job) -> Result<()> {
        self.worker()?.expire(job).await
    }

    async fn run(self: &Arc<Self>, slot: &mut Slot, job: &Job, mut input: I) -> Result<()> {
        let worker = self.worker()?;
        let lane = &slot.lane().clone();
        // A campaign that is failing goes among the retries, out of the way of its account's other messages.
        if job.queue.phase == Phase::New && job.task.message().is_some_and(|message| lane.is_failing(message)) {
            return Box::pin(self.put_back(&Job { queue: job.queue.clone().at(Phase::Retry), ..job.clone() })).await;
        }
        // A permit is held until the result is on disk, so a crash repeats at most `concurrency` requests.
        let permit = match slot.try_permit(lane) {
            Some(permit) => Some(permit),
            None => tokio::join!(biased; slot.wait_for_permit(lane), worker.read_ahead(job, &mut input)).0,
        };
        let now = clock::now();
        if job.deadline.is_some_and(|deadline| deadline <= now) {
            return worker.expire(job).await;
        }
        // A node that has stalled must not send what another may have taken over.
        let is_ours = job.lease.is_some_and(|lease| self.store.holds(lease));
        if permit.is_none() || self.tasks.is_stopping() || !slot.may_start() || !is_ours {
            if !is_ours {
                sleep(STORE_REST).await;
            }
            return Box::pin(self.put_back(job)).await;
        }
        worker.run(slot, job, input).await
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
