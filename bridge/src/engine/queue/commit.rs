//! Committing changes to jobs, and starting the new jobs that have room.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::sleep;

use super::JobQueue;
use super::worker::JobInput;
use crate::clock;
use crate::store::{Batch, Job, Phase, Queue, Result, StoreError};

/// How long to leave a failing store alone.
pub const STORE_REST: Duration = Duration::from_millis(500);

/// What a batch does to jobs. The queue acts on it when the batch has been committed.
#[derive(Default)]
pub struct JobChanges<I> {
    added: Vec<NewJob<I>>,
    /// The queues that gain a job, each with the time at which that is due.
    released: Vec<(Queue, Timestamp)>,
}

pub struct NewJob<I> {
    pub job: Job,
    /// What it would otherwise read back from the store. It is dropped unless the job starts at once.
    pub input: I,
    /// How long before it is due the job may take a place in its lane's window, and wait there.
    pub lead: Duration,
}

impl<I> JobChanges<I> {
    pub fn add(&mut self, job: Job, input: I) {
        self.added.push(NewJob { job, input, lead: Duration::ZERO });
    }

    pub fn last_added(&mut self) -> Option<&mut NewJob<I>> {
        self.added.last_mut()
    }

    /// Puts a job back in its queue, as it now is.
    pub fn release(&mut self, batch: &mut Batch, job: &Job) {
        batch.release_job(job);
        self.released.push((job.queue.clone(), job.due));
    }

    pub fn reschedule(&mut self, batch: &mut Batch, job: &Job, due: Timestamp) {
        batch.reschedule(job, due);
        self.released.push((job.queue.clone(), due));
    }

    /// Moves all the jobs that wait in a queue to another phase, and makes them due.
    pub fn requeue(&mut self, batch: &mut Batch, queue: &Queue, phase: Phase, now: Timestamp) {
        batch.requeue(queue, phase, now);
        self.released.push((queue.clone().at(phase), now));
    }
}

impl<I: JobInput> JobQueue<I> {
    /// Commits a batch. A new job whose lane has room is stored under lease and starts at once. The future must run to
    /// its end, or such a job would wait for a restart.
    pub async fn commit_jobs(self: &Arc<Self>, mut batch: Batch, changes: JobChanges<I>) -> Result<()> {
        let JobChanges { added, mut released } = changes;
        let now = clock::now();
        let mut starting = Vec::new();
        for mut new in added {
            let job = &mut new.job;
            let is_ready =
                job.due <= clock::after(now, new.lead) && job.queue.phase == Phase::New && !self.tasks.is_stopping();
            let slot = if is_ready { self.lane(&job.queue.lane).try_enter(&job.queue.share, now) } else { None };
            job.lease = slot.as_ref().map(|_| self.store.lease());
            batch.insert_job(job);
            match slot {
                Some(slot) => starting.push((slot, new)),
                None => released.push((new.job.queue, new.job.due)),
            }
        }
        self.store.commit(batch).await?;
        self.has_written.store(true, Relaxed);
        for (slot, new) in starting {
            self.start_job(slot, new);
        }
        for (queue, due) in released {
            if queue.phase == Phase::Parked {
                self.recheck_parked(&queue.lane);
            } else {
                self.lane(&queue.lane).expect(&queue, due);
            }
        }
        Ok(())
    }

    /// Commits a change that touches only jobs. While the store is unavailable it waits, and tries again.
    pub async fn commit_patiently(self: &Arc<Self>, change: impl Fn(&mut Batch, &mut JobChanges<I>)) -> Result<()> {
        loop {
            let mut batch = Batch::default();
            let mut changes = JobChanges::default();
            change(&mut batch, &mut changes);
            match self.commit_jobs(batch, changes).await {
                Err(StoreError::Unavailable(_)) if !self.tasks.is_stopping() => sleep(STORE_REST).await,
                result => return result,
            }
        }
    }

    pub async fn release(self: &Arc<Self>, job: &Job) -> Result<()> {
        self.commit_patiently(|batch, changes| changes.release(batch, job)).await
    }

    pub async fn finish(self: &Arc<Self>, job: &Job) -> Result<()> {
        self.commit_patiently(|batch, _| batch.delete_job(job)).await
    }

    /// Moves all the jobs that wait in a queue to another phase, and makes them due.
    pub async fn requeue(self: &Arc<Self>, queue: &Queue, phase: Phase) -> Result<()> {
        self.commit_patiently(|batch, changes| changes.requeue(batch, queue, phase, clock::now())).await
    }

    /// Releases a job that has not had its attempt. It stays due, whatever the clock has done meanwhile.
    pub async fn put_back(self: &Arc<Self>, job: &Job) -> Result<()> {
        self.release(&Job { due: job.due.min(clock::now()), ..job.clone() }).await
    }

    /// Releases a job that is to run again after a time.
    pub async fn postpone(self: &Arc<Self>, job: &Job, wait: Duration) -> Result<()> {
        self.release(&Job { due: clock::after(clock::now(), wait), ..job.clone() }).await
    }
}
