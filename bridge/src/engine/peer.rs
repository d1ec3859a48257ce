//! What follows for a peer from any attempt at it: its health, the pause that it asks for, and the last tries that
//! have waited for it to answer.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{Request, Status};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::health::Trial;
use super::lane::Lane;
use super::plan::Plan;
use super::{Arrival, Attempt, Carrier, Engine, Exchange, Obstacle, log_losses};
use crate::clock;
use crate::store::{Id, Job, Key, LaneId, Record, Result, Stage};

/// The most that a `Retry-After` is obeyed for.
const LONGEST_THROTTLE: Duration = Duration::from_secs(3600);
/// A carrier that says that it is unavailable for longer than this is taken at its word, and is down for that long.
const LONGEST_HICCUP: Duration = Duration::from_secs(10);
const THROTTLE: &str = "throttle";

/// A pause that a peer has asked of one node, as the store has it for the others.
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

impl Engine {
    pub(super) fn carrier_lane(self: &Arc<Self>, name: &str) -> Arc<Lane> {
        self.lane(&LaneId::Carrier(name.into()))
    }

    /// Judges a lane's peer by a job's attempt.
    pub(super) fn judge_peer(&self, lane: &Lane, job: &Job, attempt: &Attempt, started: Instant) {
        let trial = Trial {
            share: &job.queue.share,
            stage: job.queue.stage,
            message: job.task.message().unwrap_or(job.id),
            earlier_failures: job.attempts,
            started,
        };
        if lane.record(&trial, attempt) && matches!(lane.id, LaneId::Carrier(_)) {
            self.rerouting.notify_one();
        }
    }

    /// Obeys what a peer has asked for in an attempt, and lets go the last tries that waited for an answer.
    pub(super) fn heed(self: &Arc<Self>, lane: &Lane, share: &str, attempt: &Attempt) {
        if attempt.arrival == Arrival::DidNotArrive(Obstacle::NotSent) {
            return;
        }
        let is_throttled = attempt.status() == Some(Status::Throttled);
        if let Some(length) = attempt.retry_after.or_else(|| is_throttled.then(|| lane.policy().backoff.wait(1, 0.0))) {
            self.throttle(lane, share, length, false);
        }
        self.note_arrival(lane, attempt.arrival);
    }

    /// The same for an attempt to send, which a carrier may answer by announcing an outage. One message can cause that
    /// only once: if it gets such an answer again, this gives the time for which it must wait alone.
    pub(super) fn heed_sending(self: &Arc<Self>, lane: &Lane, job: &Job, attempt: &Attempt) -> Duration {
        let Some(length) = attempt.retry_after.filter(|_| attempt.status() == Some(Status::Unavailable)) else {
            self.heed(lane, &job.queue.share, attempt);
            return Duration::ZERO;
        };
        self.note_arrival(lane, attempt.arrival);
        if !lane.is_new_announcer(job.task.message().unwrap_or(job.id)) {
            return length.min(LONGEST_THROTTLE);
        }
        self.throttle(lane, &job.queue.share, length, length > LONGEST_HICCUP);
        Duration::ZERO
    }

    fn throttle(self: &Arc<Self>, lane: &Lane, share: &str, length: Duration, is_outage: bool) {
        let length = length.min(LONGEST_THROTTLE);
        let before = lane.throttle(share, length, is_outage);
        // Requests that were in flight together are throttled together, and the other nodes are told once.
        if self.store.is_shared() && before < length.mul_f64(0.9) {
            let (id, lane, share) = (self.store.next_id(), lane.id.to_string(), share.into());
            self.publish_throttle(&Throttle { id, lane, share, length, is_outage });
        }
    }

    fn note_arrival(self: &Arc<Self>, lane: &Lane, arrival: Arrival) {
        lane.note_arrival(arrival);
        if arrival == Arrival::Answered {
            self.wake_last_tries(lane);
        }
    }

    pub(super) fn wake_last_tries(self: &Arc<Self>, lane: &Lane) {
        for queue in lane.take_last_tries() {
            let engine = self.clone();
            self.tasks.spawn(async move {
                engine.record(Vec::new(), |_, plan| plan.requeue(&queue, Stage::Retry, clock::now())).await
            });
        }
    }

    fn publish_throttle(self: &Arc<Self>, throttle: &Throttle) {
        let (mut plan, until) = (Plan::default(), clock::after(clock::now(), throttle.length));
        plan.batch.put_record(&Key::new(THROTTLE).with(throttle.id), throttle, until);
        plan.batch.announce();
        let engine = self.clone();
        // If this fails, each node hears it from the peer itself.
        self.tasks.spawn(async move { engine.commit(plan).await });
    }

    pub(super) async fn refresh_throttles(self: &Arc<Self>, now: Timestamp) -> Result<()> {
        let records = self.store.records(&Key::new(THROTTLE), now).await?;
        let mut applied = self.applied_throttles.0.lock();
        let earlier = std::mem::take(&mut *applied);
        for (record, throttle) in Record::sound::<Throttle>(&records) {
            applied.insert(throttle.id);
            if !earlier.contains(&throttle.id) {
                let rest = clock::between(now, record.until).min(throttle.length);
                self.lane(&LaneId::parse(&throttle.lane)).throttle(&throttle.share, rest, throttle.is_outage);
            }
        }
        Ok(())
    }

    /// How long a carrier has asked to be left alone.
    pub(super) fn throttle_of(self: &Arc<Self>, carrier: &Carrier) -> Duration {
        self.carrier_lane(&carrier.name).throttled_for("")
    }

    /// Makes a request of a carrier that is no submit, for a job of its aftercare.
    pub(super) async fn call_for_job(
        self: &Arc<Self>,
        carrier: &Carrier,
        job: &Job,
        request: &Request,
        exchange: Exchange<'_>,
    ) -> Attempt {
        let started = Instant::now();
        let attempt = carrier.link.call(request, exchange.of(job)).await;
        self.judge_peer(&self.lane(&job.queue.lane), job, &attempt, started);
        self.heed(&self.carrier_lane(&carrier.name), "", &attempt);
        log_losses(&carrier.name, request.name(), &attempt.losses);
        attempt
    }

    /// Makes one request of a carrier, outside any job.
    pub(super) async fn call(self: &Arc<Self>, carrier: &Carrier, request: &Request, dialect: Option<&str>) -> Attempt {
        let id = self.store.next_id();
        let attempt =
            carrier.link.call(request, Exchange { dialect, ..Exchange::new(&id.to_string(), id.short()) }).await;
        self.heed(&self.carrier_lane(&carrier.name), "", &attempt);
        log_losses(&carrier.name, request.name(), &attempt.losses);
        attempt
    }
}
