//! The writes of one commit, and the jobs that they start.

use std::time::Duration;

use jiff::Timestamp;

use super::preloaded::{LoadedSend, Preloaded};
use crate::engine::queue::JobChanges;
use crate::metrics::Ending;
use crate::store::{Batch, Delivery, Job, Phase, Queue, Task};

/// The time that an application has to take in its answer before a report can follow.
pub const HEAD_START: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Plan {
    pub batch: Batch,
    pub(super) jobs: JobChanges<Preloaded>,
    /// The deliveries that it ends, to be counted once it is committed.
    pub(super) endings: Vec<Ending>,
}

impl Plan {
    pub fn add(&mut self, job: Job) {
        self.jobs.add(job, Preloaded::Nothing);
    }

    /// Adds a sending job with what it would otherwise read back, in case it can start at once.
    pub fn add_loaded(&mut self, job: Job, loaded: LoadedSend) {
        self.jobs.add(job, Preloaded::Message(loaded));
    }

    /// Gives a delivery, as this plan leaves it, to the job that reports its end. That job can then wait out the
    /// application's head start in memory.
    pub fn preload_report(&mut self, delivery: &Delivery) {
        if let Some(new) = self.jobs.last_added()
            && matches!(new.job.task, Task::Notify { delivery: id, .. } if id == delivery.id)
            && delivery.state.is_final()
        {
            new.input = Preloaded::Delivery(Box::new(delivery.clone()));
            new.lead = HEAD_START;
        }
    }

    /// Puts a job back in its queue, as it now is.
    pub fn release(&mut self, job: &Job) {
        self.jobs.release(&mut self.batch, job);
    }

    /// Moves all the jobs that wait in a queue to another phase, and makes them due.
    pub fn requeue(&mut self, queue: &Queue, phase: Phase, now: Timestamp) {
        self.jobs.requeue(&mut self.batch, queue, phase, now);
    }
}
