//! The machinery that every job goes through: commit, claim, run, give back.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::Backoff;
use tokio::time::{sleep, timeout};

use super::lane::{Lane, Slot, Turn};
use super::send::Fresh;
use super::{Attempt, Carrier, Engine};
use crate::clock;
use crate::metrics::Ending;
use crate::store::{Batch, Delivery, Filter, Id, Job, LaneId, PARKED, Queue, Result, StoreError, Task};

/// How long a job may wait in the window before it goes back to disk, where it can be cancelled.
const PATIENCE: Duration = Duration::from_secs(1);
/// How often deadlines are looked at.
const SWEEP: Duration = Duration::from_millis(250);
/// How long to leave a failing store alone.
const STORE_REST: Duration = Duration::from_millis(500);

/// Writes, and the jobs that they start.
#[derive(Default)]
pub struct Plan {
    pub batch: Batch,
    new: Vec<(Job, Option<Fresh>)>,
    released: Vec<(Queue, Timestamp)>,
    /// The deliveries that it ends, to be counted once it is committed.
    pub endings: Vec<Ending>,
}

impl Plan {
    pub fn add(&mut self, job: Job) {
        self.new.push((job, None));
    }

    /// Adds a job with what it would otherwise read back, in case it can start at once.
    pub fn add_fresh(&mut self, job: Job, fresh: Fresh) {
        self.new.push((job, Some(fresh)));
    }

    /// Puts a job back in its queue, as it now is.
    pub fn release(&mut self, job: &Job) {
        self.batch.release_job(job);
        self.released.push((job.queue.clone(), job.due));
    }

    pub fn unpark(&mut self, lane: LaneId, now: Timestamp) {
        self.batch.unpark(&lane, now);
        self.released.push((Queue::of(lane), now));
    }
}

impl Job {
    /// Sets the next attempt after a failed one.
    pub(super) fn back_off(&mut self, backoff: Backoff, attempt: &Attempt, now: Timestamp) {
        self.attempts = self.attempts.saturating_add(1);
        self.repeat |= attempt.uncertain;
        self.due = clock::after(now, backoff.wait(self.attempts, fastrand::f64()));
    }
}

impl Engine {
    /// Commits a plan. A new job whose lane has room is stored under lease and starts at once. The future must run
    /// to its end, or such a job would wait for a restart.
    pub(super) async fn commit(self: &Arc<Self>, plan: Plan) -> Result<()> {
        let Plan { mut batch, new, mut released, endings } = plan;
        let (now, mut starting, mut busy) = (clock::now(), Vec::new(), Vec::new());
        for (mut job, fresh) in new {
            let lane = (job.due <= now && !self.is_stopping()).then(|| self.lane(&job.queue.lane));
            let slot = lane.as_ref().and_then(|lane| lane.admit(&job.queue.share, now));
            busy.extend(lane.filter(|lane| slot.is_none() && !lane.is_down()));
            job.lease = slot.as_ref().map(|_| self.store.lease());
            batch.insert_job(&job);
            match slot {
                Some(slot) => starting.push((slot, job, fresh)),
                None => released.push((job.queue, job.due)),
            }
        }
        self.store.commit(batch).await?;
        starting.into_iter().for_each(|(slot, job, fresh)| self.spawn(slot, job, fresh));
        for (queue, due) in released {
            if queue.share == PARKED {
                self.recheck_parked(queue.lane.peer())
            } else {
                self.lane(&queue.lane).expect(&queue.share, due)
            }
        }
        busy.iter().for_each(|lane| self.reroute_if_down(lane));
        endings.into_iter().for_each(|ending| self.metrics.count_ending(ending));
        Ok(())
    }

    /// Commits what `decide` makes of some deliveries of one message. If they have changed meanwhile it reads them
    /// and decides again; if the store fails it waits, because what it records has already happened.
    pub(super) async fn record<T>(
        self: &Arc<Self>,
        mut deliveries: Vec<Delivery>,
        mut decide: impl FnMut(&mut [Delivery], &mut Plan) -> T,
    ) -> Result<T> {
        let filter = deliveries
            .first()
            .map(|first| Filter::Some(first.id.message, deliveries.iter().map(|one| one.id.index).collect()));
        loop {
            let mut plan = Plan::default();
            let decision = decide(&mut deliveries, &mut plan);
            let mut result = self.commit(plan).await;
            loop {
                match result {
                    Ok(()) => return Ok(decision),
                    Err(StoreError::Stale) => {}
                    Err(StoreError::Unavailable(_)) if !self.stopping.is_cancelled() => sleep(STORE_REST).await,
                    Err(error) => return Err(error),
                }
                let Some(filter) = filter.clone() else { break };
                match self.store.deliveries(filter).await {
                    Ok(current) if current.len() < deliveries.len() => return Err(StoreError::Gone),
                    Ok(current) => break deliveries = current,
                    Err(error) => result = Err(error),
                }
            }
        }
    }

    pub(super) async fn release(self: &Arc<Self>, job: &Job) -> Result<()> {
        self.record(Vec::new(), |_, plan| plan.release(job)).await
    }

    pub(super) async fn finish(self: &Arc<Self>, job: &Job) -> Result<()> {
        self.record(Vec::new(), |_, plan| plan.batch.delete_job(job)).await
    }

    pub(super) async fn load(&self, message: Id, indexes: &[u32]) -> Result<Vec<Delivery>> {
        let deliveries = self.load_remaining(message, indexes).await?;
        if deliveries.len() < indexes.len() {
            return Err(StoreError::Damaged(format!("a delivery of {message} is missing")));
        }
        Ok(deliveries)
    }

    pub(super) fn carrier_of(&self, job: &Job) -> Option<Arc<Carrier>> {
        self.setup().carriers.get(job.queue.lane.peer()).cloned()
    }

    /// The deliveries of a job. Retention may have taken those that ended long ago.
    pub(super) async fn load_remaining(&self, message: Id, indexes: &[u32]) -> Result<Vec<Delivery>> {
        self.store.deliveries(Filter::Some(message, indexes.to_vec())).await
    }

    pub(super) fn judge_peer(&self, lane: &Lane, job: &Job, attempt: &Attempt, now: Timestamp) {
        if lane.record(job.id, attempt, now) && matches!(lane.id, LaneId::Carrier(_)) {
            self.rerouting.notify_one();
        }
    }

    /// Keeps a lane's window full.
    pub(super) async fn feed(self: Arc<Self>, lane: Arc<Lane>) {
        while !self.stopping.is_cancelled() {
            let now = clock::now();
            match lane.turn(now) {
                Turn::Claim(claims) => {
                    let mut running = tokio::task::JoinSet::new();
                    for (share, slots) in claims {
                        running.spawn(self.clone().claim(lane.clone(), share, slots));
                    }
                    running.join_all().await;
                }
                Turn::Wait(until) => {
                    // The wall clock may be set forward during a long wait.
                    let wait =
                        until.map_or(Duration::MAX, |until| clock::between(now, until)).min(Duration::from_secs(10));
                    self.stopping.run_until_cancelled(timeout(wait, lane.wake.notified())).await;
                }
            }
        }
    }

    async fn claim(self: Arc<Self>, lane: Arc<Lane>, share: String, slots: Vec<Slot>) {
        let (queue, now) = (Queue { lane: lane.id.clone(), share }, clock::now());
        let next_due = match self.store.claim(&queue, now, slots.len()).await {
            Ok(claim) => {
                claim.jobs.into_iter().zip(slots).for_each(|(job, slot)| self.spawn(slot, job, None));
                claim.next_due
            }
            Err(error) => {
                tracing::error!(peer = %lane.id, %error, "cannot claim work");
                Some(clock::after(now, STORE_REST))
            }
        };
        lane.claimed(queue.share, next_due);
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

    fn spawn(self: &Arc<Self>, mut slot: Slot, job: Job, fresh: Option<Fresh>) {
        let engine = self.clone();
        self.tasks.spawn(async move {
            let was_down = slot.lane().is_down();
            engine.recover(&job, engine.run(&mut slot, &job, fresh).await).await;
            if !was_down {
                engine.reroute_if_down(slot.lane());
            }
        });
    }

    /// A job that reaches the disk just as its carrier goes down may be too late for the pass that this starts.
    fn reroute_if_down(&self, lane: &Lane) {
        if matches!(lane.id, LaneId::Carrier(_)) && lane.is_down() {
            self.rerouting.notify_one();
        }
    }

    async fn run(self: &Arc<Self>, slot: &mut Slot, job: &Job, fresh: Option<Fresh>) -> Result<()> {
        let lane = &slot.lane().clone();
        // A permit is held until the result is on disk, so a crash repeats at most `concurrency` requests.
        let permit = match lane.permits.try_acquire() {
            Ok(permit) => Some(permit),
            Err(_) => timeout(PATIENCE, lane.permits.acquire()).await.ok().and_then(|permit| permit.ok()),
        };
        let now = clock::now();
        if job.deadline.is_some_and(|deadline| deadline <= now) {
            return Box::pin(self.give_up(job)).await;
        }
        if lane.is_quiet(now) && Box::pin(self.reroute(job)).await? {
            return Ok(());
        }
        // A node that has stalled must not send what another may have taken over.
        let is_ours = job.lease.is_some_and(|lease| self.store.holds(lease));
        if permit.is_none() || self.is_stopping() || lane.is_held(now) || !is_ours {
            if !is_ours {
                sleep(STORE_REST).await;
            }
            return Box::pin(self.release(job)).await;
        }
        if !matches!(job.task, Task::Send { .. }) {
            slot.start();
        }
        // Each is boxed, so that a job's task is not as large as the largest of them.
        match &job.task {
            Task::Send { .. } => return Box::pin(self.send(slot, job.clone(), fresh)).await,
            Task::Watch { .. } => Box::pin(self.watch(job.clone())).await,
            Task::Match { report, received } => Box::pin(self.match_again(job.clone(), report, *received)).await,
            Task::Fetch { message, reference } => Box::pin(self.fetch(job.clone(), *message, reference)).await,
            Task::Join { pieces } => Box::pin(self.join_late(job, pieces)).await,
            Task::Relay { report } => Box::pin(self.relay(job.clone(), report)).await,
            Task::Deliver { message } => Box::pin(self.deliver(lane, job.clone(), *message)).await,
            Task::Notify { .. } => Box::pin(self.notify(lane, job.clone())).await,
        }
        .inspect(|()| lane.progress(clock::now()))
    }

    /// Sees that a job that failed in the store is neither lost nor left under lease.
    async fn recover(self: &Arc<Self>, job: &Job, result: Result<()>) {
        let message_id = job.task.message().map(tracing::field::display);
        let next = match result {
            // With its lease gone, the job has been ended by a report, or is someone else's.
            Ok(()) | Err(StoreError::Leased) => return,
            Err(error @ (StoreError::Damaged(_) | StoreError::Gone)) => {
                tracing::error!(message_id, job = %job.id, %error, "a job is set aside");
                Job { queue: Queue::of(LaneId::SetAside), deadline: None, ..job.clone() }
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
