//! Going through the queues of carriers that are down or no longer configured, to move what waits there.
//!
//! Each such queue is read a page at a time, in turn with the others, and one message at a time is in memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use mmbridge_core::Message;
use tokio::time::{Instant, timeout};

use super::SendStage;
use super::failover::FailoverReason;
use crate::clock;
use crate::engine::common::Plan;
use crate::engine::queue::Availability;
use crate::engine::setup::Setup;
use crate::store::{Id, Job, LaneId, Phase, Queue, Result};

const PAGE: usize = 256;
/// How often a queue is read again, for the jobs that have come to it or become due.
const RESCAN: Duration = Duration::from_millis(250);
/// A long queue that cannot be moved rests for this many times as long as it took to read.
const REST_FACTOR: u32 = 20;

/// How far the reading of one queue has come.
#[derive(Default)]
struct Scan {
    last: Option<Job>,
    /// The time spent on pages in which nothing could move.
    wasted: Duration,
    resting_until: Option<Instant>,
}

impl SendStage {
    pub async fn keep_rerouting(self: Arc<Self>) {
        let mut all: HashMap<Queue, Scan> = HashMap::new();
        while !self.common.tasks.is_stopping() {
            let mut earlier = std::mem::take(&mut all);
            for (queue, cause) in self.stuck_queues() {
                let mut progress = earlier.remove(&queue).unwrap_or_default();
                if progress.resting_until.is_none_or(|until| until <= Instant::now()) {
                    progress = self.scan_page(&queue, cause, progress).await;
                }
                all.insert(queue, progress);
            }
            let has_more = all.values().any(|progress| progress.last.is_some());
            let change = timeout(
                if has_more { Duration::ZERO } else { RESCAN },
                self.common.queue.availability_changed.notified(),
            );
            // A carrier has gone down or come back, or the configuration has changed.
            if let Some(Ok(())) = self.common.tasks.until_stopping(change).await {
                for progress in all.values_mut() {
                    progress.resting_until = None;
                }
            }
        }
    }

    /// The queues that their carrier cannot serve, while some other carrier could.
    fn stuck_queues(&self) -> Vec<(Queue, FailoverReason)> {
        let setup = self.common.setup();
        let now = clock::now();
        let lanes: Vec<_> =
            self.common.queue.all_lanes().into_iter().filter(|lane| matches!(lane.id, LaneId::Carrier(_))).collect();
        let has_stand_in = |account: &str, down: &str| {
            let mut others = setup.carriers.keys().filter(|name| *name != down);
            others.any(|name| {
                matches!(
                    self.common.queue.carrier_lane(name).availability(account),
                    Availability::Up | Availability::WantsProbe
                )
            })
        };
        let mut stuck = Vec::new();
        for lane in lanes {
            let name = lane.id.peer();
            for (queue, due) in lane.queues() {
                if !setup.carriers.contains_key(name) {
                    stuck.push((queue, FailoverReason::Removed));
                } else if (queue.phase != Phase::New || due <= now)
                    && lane.is_down_for(&queue.share)
                    && has_stand_in(&queue.share, name)
                {
                    stuck.push((queue, FailoverReason::Down));
                }
            }
        }
        stuck.dedup();
        stuck
    }

    async fn scan_page(&self, queue: &Queue, cause: FailoverReason, progress: Scan) -> Scan {
        let started = Instant::now();
        // A scheduled message waits for its time, when the outage may be over. One that backs off has no reason to.
        let due_by =
            if cause == FailoverReason::Down && queue.phase == Phase::New { clock::now() } else { Timestamp::MAX };
        let page = self.common.store.waiting(queue, Timestamp::MIN..=due_by, progress.last.as_ref(), PAGE).await;
        let mut page = page.unwrap_or_default();
        let setup = self.common.setup();
        let mut message = None;
        let mut plans = Vec::new();
        for job in &page {
            // Whoever claims a job that cannot be read will set it aside.
            plans.extend(self.plan_for(&setup, job, cause, &mut message).await.unwrap_or_default());
        }
        drop(message);
        let wasted = progress.wasted + if plans.is_empty() { started.elapsed() } else { Duration::ZERO };
        // A job that has been claimed meanwhile fails its guard, and is met again if it comes back.
        join_all(plans.into_iter().map(|plan| self.common.commit(plan))).await;
        if page.len() == PAGE {
            return Scan { last: page.pop(), wasted, resting_until: None };
        }
        Scan { resting_until: Some(Instant::now() + wasted * REST_FACTOR), ..Scan::default() }
    }

    /// `last_message` saves reading a campaign's message again for each of its jobs.
    async fn plan_for(
        &self,
        setup: &Setup,
        job: &Job,
        cause: FailoverReason,
        last_message: &mut Option<(Id, Message)>,
    ) -> Result<Option<Plan>> {
        let is_pinned = job.repeat && !setup.routing.routes.iter().any(|route| route.after_timeout);
        if cause == FailoverReason::Down && is_pinned {
            return Ok(None);
        }
        let mut deliveries = self.common.deliveries_of(job).await?;
        deliveries.retain(|delivery| delivery.is_unsent_by(job));
        let Some(revision) = deliveries.first().map(|first| first.revision) else { return Ok(None) };
        let message = match last_message.take().filter(|(cached, _)| *cached == revision) {
            Some((_, message)) => message,
            None => self.common.store.message(revision).await?,
        };
        let (_, message) = last_message.insert((revision, message));
        // The job may have had an attempt since the page was read. Any later one changes the deliveries' versions.
        let Some(job) = self
            .common
            .store
            .job(job.id)
            .await?
            .filter(|current| current.lease.is_none() && current.queue.lane == job.queue.lane)
        else {
            return Ok(None);
        };
        let is_stuck = match cause {
            FailoverReason::Removed => !setup.carriers.contains_key(job.queue.lane.peer()),
            _ => self.common.queue.lane(&job.queue.lane).is_down_for(&job.queue.share),
        };
        Ok(is_stuck.then(|| self.plan_failovers(setup, &job, message, deliveries, cause)).flatten())
    }
}
