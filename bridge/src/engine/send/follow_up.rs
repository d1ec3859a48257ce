//! What a sending job becomes: the next attempt, the wait for reports, or nothing.

use std::time::Duration;

use jiff::Timestamp;

use crate::clock;
use crate::config::{self, Reports};
use crate::engine::Engine;
use crate::engine::plan::Plan;
use crate::store::{Delivery, Job, LaneId, Queue, Stage, Task};

/// The job as it waits for its carrier to answer some other request, unless its expiry is near. That is the last tenth
/// of its message's life, but no less than a second and no more than an hour.
pub fn saving_last_try(job: &Job, now: Timestamp) -> Option<Job> {
    let deadline = job.deadline?;
    let life = clock::between(job.task.message()?.time(), deadline);
    let due = clock::before(deadline, (life / 10).clamp(Duration::from_secs(1), Duration::from_secs(3600)));
    (due > now).then(|| Job { queue: job.queue.clone().at(Stage::LastTry), due, ..job.clone() })
}

impl Engine {
    /// [`end_sending`], on the terms of the job's carrier; or on the usual ones, if that has been removed.
    pub(in crate::engine) fn end_sending(&self, job: &Job, deliveries: &[Delivery], plan: &mut Plan) {
        match self.carrier_of(job) {
            Some(carrier) => end_sending(job, &carrier.config, deliveries, plan),
            None => end_sending(job, &config::Carrier::default(), deliveries, plan),
        }
    }
}

/// Ends a job that has nothing left to send. It becomes the wait for reports, unless `deliveries` are all of its own
/// and none of them is open. So no open delivery is ever left without a job.
pub fn end_sending(job: &Job, config: &config::Carrier, deliveries: &[Delivery], plan: &mut Plan) {
    let Some(task) = job.task.as_send() else { return plan.batch.delete_job(job) };
    let is_open = |delivery: &Delivery| delivery.job == Some(job.id) && delivery.state.is_open();
    if deliveries.len() >= task.indexes.len() && !deliveries.iter().any(is_open) {
        return plan.batch.delete_job(job);
    }
    let (poll, now) = (config.reports == Reports::Poll || task.unreported, clock::now());
    let until = clock::after(now, config.report_timeout.0);
    let due = if poll { clock::after(now, config.poll_interval.0).min(until) } else { until };
    let (carrier, account) = (job.queue.lane.peer(), &job.queue.share);
    let queue =
        if poll { Queue::of_requests(carrier, "polls", account) } else { Queue::of(LaneId::Aftercare(carrier.into())) };
    let watch = Task::Watch { message: task.message, indexes: task.indexes.clone(), until, poll };
    plan.release(&Job { lease: job.lease, ..Job::new(job.id, queue, due, watch) });
}
