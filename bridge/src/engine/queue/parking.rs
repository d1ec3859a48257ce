//! Jobs that have no destination yet, and wait outside their lane's turns until they get one.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::JobQueue;
use super::worker::JobInput;
use crate::store::{Job, LaneId, Phase, Queue, Result};

/// The share of an account's lane for what goes to a session on this node, so that a callback that is down does not
/// hold it up. A job that is parked keeps this share, and loses any other.
pub const SESSIONS_SHARE: &str = "sessions";

/// Longer than it takes to park a job once it has found no destination.
const RECENT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Parking {
    /// When each lane was last told to unpark its jobs.
    unparked: Mutex<HashMap<LaneId, Instant>>,
    /// The lanes that may have parked jobs.
    parked: Mutex<HashSet<LaneId>>,
    /// The lanes whose parked jobs are about to be looked at again.
    rechecking: Mutex<HashSet<LaneId>>,
}

impl Parking {
    pub fn note_parked(&self, lane: &LaneId) {
        self.parked.lock().insert(lane.clone());
    }
}

impl Job {
    /// Takes a job out of its lane's turns until it may have a destination, or its deadline comes.
    pub fn park(&mut self) {
        let share = if self.queue.share == SESSIONS_SHARE { SESSIONS_SHARE } else { "" };
        self.queue = Queue::new(self.queue.lane.clone(), share).at(Phase::Parked);
        self.due = jiff::Timestamp::MAX;
    }
}

impl<I: JobInput> JobQueue<I> {
    pub async fn park(self: &Arc<Self>, mut job: Job) -> Result<()> {
        job.park();
        self.release(&job).await
    }

    /// Makes a lane's parked jobs due, because they may now have a destination.
    pub fn unpark(self: &Arc<Self>, id: LaneId) {
        self.parking.unparked.lock().insert(id.clone(), Instant::now());
        if let Some(lane) = self.lanes.read().get(&id) {
            lane.hurry();
        }
        if self.parking.parked.lock().remove(&id) || self.store.is_shared() {
            let jobs = self.clone();
            self.tasks.spawn(async move { jobs.requeue_parked(id).await });
        }
    }

    /// Follows the parking of a job, which may have missed a call to [`JobQueue::unpark`] that came meanwhile.
    pub fn recheck_parked(self: &Arc<Self>, id: &LaneId) {
        self.parking.note_parked(id);
        let is_recent = self.parking.unparked.lock().get(id).is_some_and(|time| time.elapsed() < RECENT);
        if is_recent && self.parking.rechecking.lock().insert(id.clone()) {
            let jobs = self.clone();
            let id = id.clone();
            self.tasks.spawn(async move {
                if jobs.tasks.until_stopping(tokio::time::sleep(RECENT / 10)).await.is_some() {
                    jobs.parking.rechecking.lock().remove(&id);
                    _ = jobs.requeue_parked(id).await;
                }
            });
        }
    }

    async fn requeue_parked(self: &Arc<Self>, lane: LaneId) -> Result<()> {
        let queues = ["", SESSIONS_SHARE].map(|share| Queue::new(lane.clone(), share).at(Phase::Parked));
        self.commit_patiently(|batch, changes| {
            for queue in &queues {
                changes.requeue(batch, queue, Phase::New, crate::clock::now());
            }
        })
        .await
    }
}
