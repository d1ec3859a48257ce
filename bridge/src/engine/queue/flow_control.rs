//! What follows for a peer from any attempt at it: its health, the throttle that it asks for, and the last tries
//! that have waited for it to answer.

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{Policy, Status};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::JobQueue;
use super::commit::JobChanges;
use super::health::AttemptInfo;
use super::lane::{Lane, ThrottleKind};
use super::worker::JobInput;
use crate::clock;
use crate::engine::attempt::{Arrival, Attempt, Obstacle};
use crate::store::{Batch, Id, Job, Key, LaneId, Phase, Record, Result};

/// The most that a `Retry-After` is obeyed for.
const LONGEST_THROTTLE: Duration = Duration::from_secs(3600);
/// A carrier that says that it is unavailable for longer than this is taken at its word, and is down for that long.
const LONGEST_WITHOUT_OUTAGE: Duration = Duration::from_secs(10);
const THROTTLE: &str = "throttle";

/// A throttle that a peer has asked of one node, as the store has it for the others.
#[derive(Serialize, Deserialize)]
struct Throttle {
    id: Id,
    lane: String,
    share: String,
    length: Duration,
    is_outage: bool,
}

/// The stored throttles that this node has applied. Each is applied once, so that the wall clock cannot renew it.
#[derive(Default)]
pub struct AppliedThrottles(Mutex<HashSet<Id>>);

impl<I: JobInput> JobQueue<I> {
    /// Judges a lane's peer by a job's attempt.
    pub fn record_health(&self, lane: &Lane, job: &Job, attempt: &Attempt, started: Instant) {
        let info = AttemptInfo {
            share: &job.queue.share,
            phase: job.queue.phase,
            message: job.task.message().unwrap_or(job.id),
            earlier_failures: job.attempts,
            started,
        };
        if lane.record(&info, attempt) && matches!(lane.id, LaneId::Carrier(_)) {
            self.availability_changed.notify_one();
        }
    }

    /// Obeys what a peer has asked for in an attempt, and lets go the last tries that waited for an answer.
    pub fn apply_flow_control(self: &Arc<Self>, lane: &Lane, share: &str, attempt: &Attempt) {
        if attempt.arrival == Arrival::DidNotArrive(Obstacle::NotSent) {
            return;
        }
        let is_throttled = attempt.status() == Some(Status::Throttled);
        if let Some(length) = attempt.retry_after.or_else(|| is_throttled.then(|| lane.policy().backoff.wait(1, 0.0))) {
            self.throttle(lane, share, length, ThrottleKind::Busy);
        }
        self.note_arrival(lane, attempt.arrival);
    }

    /// The same for an attempt to send, which a carrier may answer by announcing an outage. One message can cause that
    /// only once: if it gets such an answer again, this gives the time for which it must wait alone.
    ///
    /// Likewise a full queue holds up the others only once for each `recipient`, since it may be that one's own.
    pub fn apply_send_flow_control(
        self: &Arc<Self>,
        lane: &Lane,
        job: &Job,
        attempt: &Attempt,
        recipient: impl Hash,
    ) -> Duration {
        let is_queue_full = attempt.verdict.as_ref().is_err_and(|refusal| refusal.policy == Some(Policy::Backlog));
        if is_queue_full && !lane.is_new_announcer(recipient) {
            self.note_arrival(lane, attempt.arrival);
            return Duration::ZERO;
        }

        let Some(length) = attempt.retry_after.filter(|_| attempt.status() == Some(Status::Unavailable)) else {
            self.apply_flow_control(lane, &job.queue.share, attempt);
            return Duration::ZERO;
        };
        self.note_arrival(lane, attempt.arrival);
        if !lane.is_new_announcer(job.task.message().unwrap_or(job.id)) {
            return length.min(LONGEST_THROTTLE);
        }
        let kind = if length > LONGEST_WITHOUT_OUTAGE { ThrottleKind::Outage } else { ThrottleKind::Busy };
        self.throttle(lane, &job.queue.share, length, kind);
        Duration::ZERO
    }

    fn throttle(self: &Arc<Self>, lane: &Lane, share: &str, length: Duration, kind: ThrottleKind) {
        let length = length.min(LONGEST_THROTTLE);
        let before = lane.throttle(share, length, kind);
        // Requests that were in flight together are throttled together, and the other nodes are told once.
        if self.store.is_shared() && before < length.mul_f64(0.9) {
            let id = self.store.next_id();
            let lane = lane.id.to_string();
            let share = share.into();
            self.publish_throttle(&Throttle { id, lane, share, length, is_outage: kind == ThrottleKind::Outage });
        }
    }

    fn note_arrival(self: &Arc<Self>, lane: &Lane, arrival: Arrival) {
        lane.note_arrival(arrival);
        if arrival == Arrival::Answered {
            self.wake_last_tries(lane);
        }
    }

    pub fn wake_last_tries(self: &Arc<Self>, lane: &Lane) {
        for queue in lane.take_last_tries() {
            let jobs = self.clone();
            self.tasks.spawn(async move { jobs.requeue(&queue, Phase::Retry).await });
        }
    }

    fn publish_throttle(self: &Arc<Self>, throttle: &Throttle) {
        let mut batch = Batch::default();
        let until = clock::after(clock::now(), throttle.length);
        batch.put_record(&Key::new(THROTTLE).with(throttle.id), throttle, until);
        batch.announce();
        let jobs = self.clone();
        // If this fails, each node hears it from the peer itself.
        self.tasks.spawn(async move { jobs.commit_jobs(batch, JobChanges::default()).await });
    }

    pub async fn refresh_throttles(self: &Arc<Self>, now: Timestamp) -> Result<()> {
        let records = self.store.records(&Key::new(THROTTLE), now).await?;
        let mut applied = self.applied_throttles.0.lock();
        let earlier = std::mem::take(&mut *applied);
        for (record, throttle) in Record::readable::<Throttle>(&records) {
            applied.insert(throttle.id);
            // This node has applied its own already, and a reload may have ended it since.
            if !earlier.contains(&throttle.id) && !self.store.holds(throttle.id.0) {
                let rest = clock::between(now, record.until).min(throttle.length);
                let kind = if throttle.is_outage { ThrottleKind::Outage } else { ThrottleKind::Busy };
                self.lane(&LaneId::parse(&throttle.lane)).throttle(&throttle.share, rest, kind);
            }
        }
        Ok(())
    }
}
