//! The bounded window in memory over one peer's queues on disk. Its waits run on the monotonic clock.

mod permits;
mod round_robin;
mod settings;
mod slot;
mod state;
mod status;
#[cfg(test)]
mod tests;

mod window;

use std::collections::BTreeSet;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::rate::LastSecond;
use mmbridge_core::{Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use self::permits::Permits;
use self::state::LaneState;
use self::window::WindowPlace;
use super::health::{AttemptInfo, Blame, Health, HealthChange, HealthPolicy};
use crate::clock;
use crate::engine::attempt::{Arrival, Attempt, HealthSignal};
use crate::random::hash_of;
use crate::store::{Id, LaneId, Phase, Queue};

pub use self::settings::{LaneSettings, RateLimit};
pub use self::slot::Slot;
pub use self::status::{Availability, LaneStatus};

/// How long a message that is routed to a peer that is down has, to probe it, before another is.
const PROBE_TURN: Duration = Duration::from_secs(1);
/// How long after its last request an account still counts as using a carrier.
const RECENT_USE: Duration = Duration::from_secs(600);
/// How many messages and recipients are remembered as having met an outage or a full queue.
const ANNOUNCERS: usize = 64;

/// Why a peer has asked to be left alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ThrottleKind {
    Busy,
    /// It is out of service, and counts as down meanwhile.
    Outage,
}

pub struct Lane {
    pub id: LaneId,
    permits: Permits,
    /// Tells the feeder that there may be work or room.
    pub wake: Notify,
    /// Held by the one job that is next to leave under the rate. Its times count from `made`.
    pub last_second: tokio::sync::Mutex<LastSecond>,
    pub made: Instant,
    state: Mutex<LaneState>,
}

/// What the feeder should do.
pub enum NextStep {
    /// Claim from each of these queues a job for each slot.
    Claim(Vec<(Queue, Vec<Slot>)>),
    /// Wait to be woken, or for this long.
    Wait(Option<Duration>),
}

impl Lane {
    pub fn new(id: LaneId, settings: LaneSettings) -> Self {
        let made = Instant::now();
        Self {
            id,
            permits: Permits::new(settings.common_permits()),
            wake: Notify::new(),
            last_second: Default::default(),
            made,
            state: Mutex::new(LaneState::new(settings, made)),
        }
    }

    /// Takes new settings. They may mend a peer that is down, so it is probed at once.
    pub fn configure(&self, settings: LaneSettings) {
        let new = settings.common_permits();
        let mut state = self.state.lock();
        // This node will make no attempt that could show the peer to be back.
        if settings.is_elsewhere {
            state.health = Health::default();
        }
        let old = std::mem::replace(&mut state.settings, settings).common_permits();
        drop(state);
        self.permits.resize(old, new);
        self.hurry();
    }

    /// Lets the next probe go at once.
    pub fn hurry(&self) {
        self.state.lock().health.hurry(Instant::now());
        self.wake.notify_one();
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.state.lock().has_pause = is_paused;
        self.wake.notify_one();
    }

    /// Names the shares whose jobs only another node may claim.
    pub fn set_foreign_shares(&self, shares: Arc<BTreeSet<String>>) {
        self.state.lock().foreign_shares = shares;
        self.wake.notify_one();
    }

    /// Claims nothing for a time, because the rate is booked up. The queue that found it so keeps its turn.
    pub fn rest(&self, queue: &Queue, time: Duration) {
        let mut state = self.state.lock();
        state.resting_until = Some(Instant::now() + time);
        state.round_robin.put_first(&queue.share, queue.phase);
    }

    /// Leaves a share's peer alone for a time, and says how long it was to be left alone already.
    pub fn throttle(&self, share: &str, time: Duration, kind: ThrottleKind) -> Duration {
        let mut state = self.state.lock();
        let now = Instant::now();
        let before = state.throttled_for(share, now);
        state.throttle(share, now + time);
        if kind == ThrottleKind::Outage {
            if !state.is_in_announced_outage() {
                tracing::warn!(peer = %self.id, seconds = time.as_secs(), "marked down for as long as it has asked");
            }
            state.announced_outage = state.announced_outage.max(Some(now + time));
        }
        before
    }

    /// Forgets what the peer has asked for, since it is another peer now.
    pub fn end_throttles(&self) {
        self.state.lock().end_throttles();
        self.wake.notify_one();
    }

    /// Takes note that the peer has asked for a wait in its answer about a message or a recipient, and says whether
    /// that is new.
    pub fn is_new_announcer(&self, subject: impl Hash) -> bool {
        let subject = hash_of(subject);
        let announcers = &mut self.state.lock().announcers;
        let is_new = !announcers.contains(&subject);
        if is_new {
            announcers.truncate(ANNOUNCERS - 1);
            announcers.push_front(subject);
        }
        is_new
    }

    pub fn throttled_for(&self, share: &str) -> Duration {
        self.state.lock().throttled_for(share, Instant::now())
    }

    pub fn policy(&self) -> HealthPolicy {
        self.state.lock().settings.policy
    }

    pub fn availability(&self, share: &str) -> Availability {
        availability(&self.state.lock(), share)
    }

    /// The same, for a message that will be sent here if a probe is wanted. No other is offered that turn.
    pub fn offer(&self, share: &str) -> Availability {
        let mut state = self.state.lock();
        let availability = availability(&state, share);
        if availability == Availability::WantsProbe {
            let turn = PROBE_TURN.min(state.settings.policy.backoff.wait(1, 0.0));
            state.health.note_offer(share, Instant::now() + turn);
        }
        availability
    }

    fn slot(self: &Arc<Self>, place: WindowPlace) -> Slot {
        Slot::new(self.clone(), place)
    }

    /// A place in the window for a fresh job, unless it has to wait.
    pub fn try_enter(self: &Arc<Self>, share: &str, now: Timestamp) -> Option<Slot> {
        let place = self.state.lock().try_enter(share, now, Instant::now());
        place.map(|place| self.slot(place))
    }

    /// Takes note that a queue on disk has a job that is due then.
    pub fn expect(&self, queue: &Queue, due: Timestamp) {
        if self.state.lock().round_robin.expect(&queue.share, queue.phase, due) {
            self.wake.notify_one();
        }
    }

    /// Shares the room among the queues that have due jobs. Each claim must be followed by [`Lane::claimed`].
    pub fn turn(self: &Arc<Self>, wall: Timestamp) -> NextStep {
        let mut state = self.state.lock();
        let now = Instant::now();
        let allotments = state.allot(wall, now);
        if allotments.is_empty() {
            return NextStep::Wait(state.next_chance(wall, now));
        }
        let claims = allotments.into_iter().map(|allotment| {
            let slots = allotment.places.into_iter().map(|place| self.slot(place)).collect();
            (Queue::new(self.id.clone(), allotment.share).at(allotment.phase), slots)
        });
        NextStep::Claim(claims.collect())
    }

    pub fn claimed(&self, queue: &Queue, next_due: Option<Timestamp>) {
        self.state.lock().round_robin.end_claim(&queue.share, queue.phase, next_due);
    }

    /// The queues that hold jobs and are not held, each with the due time of its first.
    pub fn queues(&self) -> Vec<(Queue, Timestamp)> {
        let state = self.state.lock();
        let free = state.round_robin.all().filter(|queue| !state.is_held(&queue.share));
        free.map(|queue| (Queue::new(self.id.clone(), &queue.share).at(queue.phase), queue.due)).collect()
    }

    /// Counts a job as done with the peer.
    pub fn progress(&self) {
        self.state.lock().window.count_answer(Instant::now());
    }

    /// Judges the peer by an attempt, and says whether it has thereby gone down or come back.
    pub fn record(&self, info: &AttemptInfo<'_>, attempt: &Attempt) -> bool {
        let (change, blame) = {
            let mut state = self.state.lock();
            let policy = state.settings.policy;
            (state.health.record(info, attempt, policy, Instant::now()), policy.blame)
        };
        let cause = attempt.verdict.as_ref().err().map(tracing::field::display);
        match change {
            None => return false,
            Some(HealthChange::DownForShare) if blame == Blame::Carrier => {
                tracing::warn!(peer = %self.id, account = info.share, cause, "marked down for an account");
            }
            Some(HealthChange::DownForShare | HealthChange::DownForAll) => {
                tracing::warn!(peer = %self.id, cause, "marked down; its work waits");
            }
            Some(HealthChange::Back) => tracing::info!(peer = %self.id, "is back"),
        }
        self.wake.notify_one();
        true
    }

    pub fn note_arrival(&self, arrival: Arrival) {
        let mut state = self.state.lock();
        state.has_fallen_silent = arrival != Arrival::Answered;
        if !state.has_fallen_silent {
            state.last_answer = Some(Instant::now());
        }
    }

    /// Gives the queues of the last tries that wait for the peer to answer, and forgets them.
    pub fn take_last_tries(&self) -> Vec<Queue> {
        let shares = self.state.lock().round_robin.take_phase(Phase::LastTry);
        shares.into_iter().map(|share| Queue::new(self.id.clone(), share).at(Phase::LastTry)).collect()
    }

    pub fn has_answered_since(&self, time: Instant) -> bool {
        self.state.lock().last_answer.is_some_and(|answered| answered > time)
    }

    /// Whether the last attempt at the peer was answered.
    pub fn is_answering(&self) -> bool {
        let state = self.state.lock();
        state.last_answer.is_some() && !state.has_fallen_silent
    }

    pub fn is_down_for(&self, share: &str) -> bool {
        self.state.lock().is_down_for(share)
    }

    /// Whether the peer is down, and the last attempt may have arrived.
    pub fn is_silent_to(&self, share: &str) -> bool {
        self.state.lock().health.is_silent_to(share)
    }

    /// Whether a message has just failed for several recipients in a row.
    pub fn is_failing(&self, message: Id) -> bool {
        let state = self.state.lock();
        state.health.is_failing(message, state.settings.policy, Instant::now())
    }

    /// The same, for want of a connection.
    pub fn is_unreachable_for(&self, message: Id) -> bool {
        let state = self.state.lock();
        state.health.is_unreachable_for(message, state.settings.policy, Instant::now())
    }

    pub fn status(&self, share: &str) -> LaneStatus {
        let state = self.state.lock();
        let now = Instant::now();
        let health = &state.health;
        let fails_every_user = state.window.users(RECENT_USE, now).all(|user| health.is_down_for(user));
        let outage = if health.is_down_for_all() {
            health.cause()
        } else {
            health
                .outages()
                .find(|(.., health_signal)| fails_every_user || *health_signal == HealthSignal::PeerAtFault)
                .map(|(_, cause, _)| cause)
        };
        let announced = state.announced_outage.filter(|until| *until > now).map(|until| {
            let seconds = (until - now).as_secs();
            Refusal::new(Status::Unavailable, format!("it has said that it is out of service for {seconds} s more"))
        });
        let throttle = Some(state.throttled_for(share, now)).filter(|time| !time.is_zero());
        LaneStatus {
            is_paused: state.is_paused(),
            is_down_for_all: health.is_down_for_all() || announced.is_some(),
            outage: announced.or_else(|| outage.cloned()),
            down_for: health.outages().map(|(share, cause, _)| (share.into(), cause.clone())).collect(),
            throttled_until: throttle.map(|time| clock::after(clock::now(), time)),
            in_flight: state.window.in_flight(),
        }
    }
}

fn availability(state: &LaneState, share: &str) -> Availability {
    if state.is_paused() {
        return Availability::Paused;
    }
    if !state.is_down_for(share) {
        return Availability::Up;
    }
    let now = Instant::now();
    let wants_probe = state.health.takes_offer(share, now) && state.room(share, Phase::New, now) > 0;
    if wants_probe { Availability::WantsProbe } else { Availability::Down }
}
