//! What a sending job becomes when it has nothing left to send.

use super::Common;
use super::plan::Plan;
use crate::clock;
use crate::config::{self, Reports};
use crate::store::{Delivery, Job, LaneId, Queue, Task};

impl Common {
    /// [`end_sending`], on the terms of the job's carrier; or on the usual ones, if that has been removed.
    pub fn end_sending(&self, job: &Job, deliveries: &[Delivery], plan: &mut Plan) {
        match self.carrier_of(job) {
            Some(carrier) => end_sending(job, &carrier.config, deliveries, plan),
            None => end_sending(job, &config::Carrier::default(), deliveries, plan),
        }
    }
}

/// Ends a job that has nothing left to send. It becomes the wait for reports, unless `deliveries` are all of its own
/// and none of them is open. So no open delivery is ever left without a job.
pub fn end_sending(job: &Job, config: &config::Carrier, deliveries: &[Delivery], plan: &mut Plan) {
    let Some(task) = job.task.as_send() else {
        plan.batch.delete_job(job);
        return;
    };
    let is_open = |delivery: &Delivery| delivery.job == Some(job.id) && delivery.state.is_open();
    if deliveries.len() >= task.indexes.len() && !deliveries.iter().any(is_open) {
        plan.batch.delete_job(job);
        return;
    }
    let poll = config.reports == Reports::Poll || task.unreported;
    let now = clock::now();
    let until = clock::after(now, config.report_timeout.0);
    let due = if poll { clock::after(now, config.poll_interval.0).min(until) } else { until };
    let carrier = job.queue.lane.peer();
    let account = &job.queue.share;
    let queue =
        if poll { Queue::of_requests(carrier, "polls", account) } else { Queue::of(LaneId::FollowUp(carrier.into())) };
    let watch = Task::Watch { message: task.message, indexes: task.indexes.clone(), until, poll };
    plan.release(&Job { lease: job.lease, ..Job::new(job.id, queue, due, watch) });
}
