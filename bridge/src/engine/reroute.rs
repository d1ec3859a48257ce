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

use super::failover::Cause;
use super::lane::Availability;
use super::plan::Plan;
use super::{Engine, Setup};
use crate::clock;
use crate::store::{Id, Job, LaneId, Queue, Result, Stage};

const PAGE: usize = 256;
/// How often a queue is read again, for the jobs that have come to it or become due.
const LOOK: Duration = Duration::from_millis(250);
/// A long queue that cannot be moved rests for this many times as long as it took to read.
const REST: u32 = 20;

/// How far the reading of one queue has come.
#[derive(Default)]
struct Progress {
    last: Option<Job>,
    /// The time spent on pages in which nothing could move.
    wasted: Duration,
    resting_until: Option<Instant>,
}

impl Engine {
    pub(super) async fn keep_rerouting(self: Arc<Self>) {
        let mut all: HashMap<Queue, Progress> = HashMap::new();
        while !self.is_stopping() {
            let mut earlier = std::mem::take(&mut all);
            for (queue, cause) in self.stuck_queues() {
                let mut progress = earlier.remove(&queue).unwrap_or_default();
                if progress.resting_until.is_none_or(|until| until <= Instant::now()) {
                    progress = self.read_on(&queue, cause, progress).await;
                }
                all.insert(queue, progress);
            }
            let has_more = all.values().any(|progress| progress.last.is_some());
            let news = timeout(if has_more { Duration::ZERO } else { LOOK }, self.rerouting.notified());
            // A carrier has gone down or come back, or the configuration has changed.
            if let Some(Ok(())) = self.stopping.run_until_cancelled(news).await {
                all.values_mut().for_each(|progress| progress.resting_until = None);
            }
        }
    }

    /// The queues that their carrier cannot serve, while some other carrier could.
    fn stuck_queues(self: &Arc<Self>) -> Vec<(Queue, Cause)> {
        let (setup, now) = (self.setup(), clock::now());
        let lanes: Vec<_> =
            self.lanes.read().values().filter(|lane| matches!(lane.id, LaneId::Carrier(_))).cloned().collect();
        let has_stand_in = |account: &str, down: &str| {
            let mut others = setup.carriers.keys().filter(|name| *name != down);
            others.any(|name| {
                matches!(self.carrier_lane(name).availability(account), Availability::Up | Availability::WantsProbe)
            })
        };
        let mut stuck = Vec::new();
        for lane in lanes {
            let name = lane.id.peer();
            for (queue, due) in lane.queues() {
                if !setup.carriers.contains_key(name) {
                    stuck.push((queue, Cause::Removed));
                } else if (queue.stage != Stage::New || due <= now)
                    && lane.is_down_for(&queue.share)
                    && has_stand_in(&queue.share, name)
                {
                    stuck.push((queue, Cause::Down));
                }
            }
        }
        stuck.dedup();
        stuck
    }

    async fn read_on(self: &Arc<Self>, queue: &Queue, cause: Cause, progress: Progress) -> Progress {
        let started = Instant::now();
        // A scheduled message waits for its time, when the outage may be over. One that backs off has no reason to.
        let due_by = if cause == Cause::Down && queue.stage == Stage::New { clock::now() } else { Timestamp::MAX };
        let page = self.store.waiting(queue, Timestamp::MIN..=due_by, progress.last.as_ref(), PAGE).await;
        let mut page = page.unwrap_or_default();
        let (setup, mut message, mut plans) = (self.setup(), None, Vec::new());
        for job in &page {
            // Whoever claims a job that cannot be read will set it aside.
            plans.extend(self.plan_for(&setup, job, cause, &mut message).await.unwrap_or_default());
        }
        drop(message);
        let wasted = progress.wasted + if plans.is_empty() { started.elapsed() } else { Duration::ZERO };
        // A job that has been claimed meanwhile fails its guard, and is met again if it comes back.
        join_all(plans.into_iter().map(|plan| self.commit(plan))).await;
        if page.len() == PAGE {
            return Progress { last: page.pop(), wasted, resting_until: None };
        }
        Progress { resting_until: Some(Instant::now() + wasted * REST), ..Progress::default() }
    }

    /// `last_message` saves reading a campaign's message again for each of its jobs.
    async fn plan_for(
        self: &Arc<Self>,
        setup: &Setup,
        job: &Job,
        cause: Cause,
        last_message: &mut Option<(Id, Message)>,
    ) -> Result<Option<Plan>> {
        let is_pinned = job.repeat && !setup.routing.routes.iter().any(|route| route.after_timeout);
        if cause == Cause::Down && is_pinned {
            return Ok(None);
        }
        let mut deliveries = self.deliveries_of(job).await?;
        deliveries.retain(|delivery| delivery.is_unsent_by(job));
        let Some(revision) = deliveries.first().map(|first| first.revision) else { return Ok(None) };
        let message = match last_message.take().filter(|(own, _)| *own == revision) {
            Some((_, message)) => message,
            None => self.store.message(revision).await?,
        };
        let (_, message) = last_message.insert((revision, message));
        // The job may have had an attempt since the page was read. Any later one changes the deliveries' versions.
        let Some(job) =
            self.store.job(job.id).await?.filter(|own| own.lease.is_none() && own.queue.lane == job.queue.lane)
        else {
            return Ok(None);
        };
        let is_stuck = match cause {
            Cause::Removed => !setup.carriers.contains_key(job.queue.lane.peer()),
            _ => self.lane(&job.queue.lane).is_down_for(&job.queue.share),
        };
        Ok(is_stuck.then(|| self.plan_moves(setup, &job, message, deliveries, cause)).flatten())
    }
}
