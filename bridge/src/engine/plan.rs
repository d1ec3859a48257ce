//! The engine's writes, and what follows once they are on disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::sleep;

use super::Engine;
use super::outcome::HEAD_START;
use super::send::Fresh;
use crate::clock;
use crate::metrics::Ending;
use crate::store::{Batch, Delivery, Filter, Id, Job, Queue, Result, Stage, StoreError, Task};

/// How long to leave a failing store alone.
pub const STORE_REST: Duration = Duration::from_millis(500);

/// What a job that starts at once has no need to read back.
pub enum Known {
    Nothing,
    Message(Fresh),
    /// The delivery that a report is about.
    Delivery(Box<Delivery>),
}

/// Writes, and the jobs that they start.
#[derive(Default)]
pub struct Plan {
    pub batch: Batch,
    new: Vec<(Job, Known)>,
    released: Vec<(Queue, Timestamp)>,
    /// The deliveries that it ends, to be counted once it is committed.
    pub endings: Vec<Ending>,
}

impl Plan {
    pub fn add(&mut self, job: Job) {
        self.new.push((job, Known::Nothing));
    }

    /// Adds a job with what it would otherwise read back, in case it can start at once.
    pub fn add_fresh(&mut self, job: Job, fresh: Fresh) {
        self.new.push((job, Known::Message(fresh)));
    }

    /// Gives a delivery, as this plan leaves it, to the job that reports its end.
    pub fn share(&mut self, delivery: &Delivery) {
        if let Some((Job { task: Task::Notify { delivery: id, .. }, .. }, known)) = self.new.last_mut()
            && *id == delivery.id
            && delivery.state.is_final()
        {
            *known = Known::Delivery(Box::new(delivery.clone()));
        }
    }

    /// Puts a job back in its queue, as it now is.
    pub fn release(&mut self, job: &Job) {
        self.batch.release_job(job);
        self.released.push((job.queue.clone(), job.due));
    }

    pub fn reschedule(&mut self, job: &Job, due: Timestamp) {
        self.batch.reschedule(job, due);
        self.released.push((job.queue.clone(), due));
    }

    /// Moves all the jobs that wait in a queue to another stage, and makes them due.
    pub fn requeue(&mut self, queue: &Queue, stage: Stage, now: Timestamp) {
        self.batch.requeue(queue, stage, now);
        self.released.push((queue.clone().at(stage), now));
    }
}

impl Engine {
    /// Commits a plan. A new job whose lane has room is stored under lease and starts at once, or if it is a
    /// report after its head start. The future must run to its end, or such a job would wait for a restart.
    pub(super) async fn commit(self: &Arc<Self>, plan: Plan) -> Result<()> {
        let Plan { mut batch, new, mut released, endings } = plan;
        let (now, mut starting) = (clock::now(), Vec::new());
        for (mut job, known) in new {
            let soon = if matches!(known, Known::Delivery(_)) { clock::after(now, HEAD_START) } else { now };
            let is_ready = job.due <= soon && job.queue.stage == Stage::New && !self.is_stopping();
            let slot = is_ready.then(|| self.lane(&job.queue.lane).admit(&job.queue.share, now)).flatten();
            job.lease = slot.as_ref().map(|_| self.store.lease());
            batch.insert_job(&job);
            match slot {
                Some(slot) => starting.push((slot, job, known)),
                None => released.push((job.queue, job.due)),
            }
        }
        self.store.commit(batch).await?;
        self.has_written.store(true, Relaxed);
        starting.into_iter().for_each(|(slot, job, known)| self.spawn(slot, job, known));
        for (queue, due) in released {
            if queue.stage == Stage::Parked {
                self.recheck_parked(queue.lane.peer())
            } else {
                self.lane(&queue.lane).expect(&queue, due)
            }
        }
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

    /// Releases a job that has not had its attempt. It stays due, whatever the clock has done meanwhile.
    pub(super) async fn put_back(self: &Arc<Self>, job: &Job) -> Result<()> {
        self.release(&Job { due: job.due.min(clock::now()), ..job.clone() }).await
    }

    /// Releases a job that is to run again after a time.
    pub(super) async fn postpone(self: &Arc<Self>, job: &Job, wait: Duration) -> Result<()> {
        self.release(&Job { due: clock::after(clock::now(), wait), ..job.clone() }).await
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

    /// The deliveries of a job. Retention may have taken those that ended long ago.
    pub(super) async fn load_remaining(&self, message: Id, indexes: &[u32]) -> Result<Vec<Delivery>> {
        self.store.deliveries(Filter::Some(message, indexes.to_vec())).await
    }
}
