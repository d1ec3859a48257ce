//! The bounded window in memory over one peer's queues on disk. Its waits run on the monotonic clock.

mod permits;
mod slot;
mod state;
#[cfg(test)]
mod tests;
mod turns;
mod window;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::rate::{LastSecond, Rate};
use mmbridge_core::{Refusal, Status};
use parking_lot::Mutex;
use permits::Permits;
pub use slot::Slot;
use state::State;
use tokio::sync::Notify;
use tokio::time::Instant;
use window::Place;

use super::attempt::Finding;
use super::health::{Blame, Change, Policy, Trial};
use super::{Arrival, Attempt};
use crate::clock;
use crate::store::{Id, LaneId, Queue, Stage};

/// How long a message that is routed to a peer that is down has, to probe it, before another is.
const PROBE_TURN: Duration = Duration::from_secs(1);
/// How long after its last request an account still counts as using a carrier.
const RECENT_USE: Duration = Duration::from_secs(600);
/// How many messages are remembered as having had an outage announced to them.
const ANNOUNCERS: usize = 64;

#[derive(Clone)]
pub struct Settings {
    /// A carrier that has been removed counts as not paused, so that its messages can leave it. Its pause holds again
    /// if it returns.
    pub is_removed: bool,
    pub concurrency: usize,
    /// Whether one of those requests is kept for a share that has none, in case all the others hang.
    pub keeps_spare: bool,
    pub policy: Policy,
    /// With its burst.
    pub rate: Option<(Rate, usize)>,
    /// If the shares are accounts: those that are configured. The jobs of any other are held.
    pub accounts: Option<Arc<BTreeSet<String>>>,
}

impl Settings {
    fn common_permits(&self) -> usize {
        self.concurrency - usize::from(self.keeps_spare)
    }
}

/// How a lane stands, for operators.
#[derive(Debug, Clone, Default)]
pub struct Condition {
    pub is_paused: bool,
    /// Why the peer is down, unless the fault may lie with some accounts' messages while others use it.
    pub outage: Option<Refusal>,
    /// The shares for which it is down by their own failures, each with the cause.
    pub down_for: Vec<(String, Refusal)>,
    pub is_down_for_all: bool,
    pub throttled_until: Option<Timestamp>,
    pub in_flight: usize,
}

impl Condition {
    /// Why the peer is down for a share, if it is.
    pub fn outage_for(&self, share: &str) -> Option<&Refusal> {
        let own = self.down_for.iter().find(|(own, _)| own == share).map(|(_, cause)| cause);
        own.or(self.outage.as_ref().filter(|_| self.is_down_for_all))
    }
}

/// Whether an account's messages can be routed to a carrier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Availability {
    Up,
    Paused,
    Down,
    /// It is down, and would take a new message as a probe.
    WantsProbe,
}

pub struct Lane {
    pub id: LaneId,
    permits: Permits,
    /// Tells the feeder that there may be work or room.
    pub wake: Notify,
    /// Held by the one job that is next to leave under the rate. Its times count from `made`.
    pub last_second: tokio::sync::Mutex<LastSecond>,
    pub made: Instant,
    state: Mutex<State>,
}

/// What the feeder should do.
pub enum Turn {
    /// Claim from each of these queues a job for each slot.
    Claim(Vec<(Queue, Vec<Slot>)>),
    /// Wait to be woken, or for this long.
    Wait(Option<Duration>),
}

impl Lane {
    pub fn new(id: LaneId, settings: Settings) -> Self {
        let made = Instant::now();
        Self {
            id,
            permits: Permits::new(settings.common_permits()),
            wake: Notify::new(),
            last_second: Default::default(),
            made,
            state: Mutex::new(State::new(settings, made)),
        }
    }

    /// Takes new settings. They may mend a peer that is down, so it is probed at once.
    pub fn configure(&self, settings: Settings) {
        let new = settings.common_permits();
        let old = std::mem::replace(&mut self.state.lock().settings, settings).common_permits();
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

    /// Claims nothing for a time, because the rate is booked up. The queue that found it so keeps its turn.
    pub fn rest(&self, queue: &Queue, time: Duration) {
        let mut state = self.state.lock();
        state.resting_until = Some(Instant::now() + time);
        state.turns.put_first(&queue.share, queue.stage);
    }

    /// Leaves a share's peer alone for a time, and says how long it was to be left alone already. For an outage, the
    /// peer also counts as down meanwhile.
    pub fn throttle(&self, share: &str, time: Duration, is_outage: bool) -> Duration {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let before = state.throttled_for(share, now);
        state.throttle(share, now + time);
        if is_outage {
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

    /// Takes note that the peer has announced an outage in its answer to a message, and says whether that is new.
    pub fn is_new_announcer(&self, message: Id) -> bool {
        let announcers = &mut self.state.lock().announcers;
        let is_new = !announcers.contains(&message);
        if is_new {
            announcers.truncate(ANNOUNCERS - 1);
            announcers.push_front(message);
        }
        is_new
    }

    pub fn throttled_for(&self, share: &str) -> Duration {
        self.state.lock().throttled_for(share, Instant::now())
    }

    pub fn policy(&self) -> Policy {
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

    fn slot(self: &Arc<Self>, place: Place) -> Slot {
        Slot::new(self.clone(), place)
    }

    /// A place in the window for a fresh job, unless it has to wait.
    pub fn admit(self: &Arc<Self>, share: &str, now: Timestamp) -> Option<Slot> {
        let place = self.state.lock().admit(share, now, Instant::now());
        place.map(|place| self.slot(place))
    }

    /// Takes note that a queue on disk has a job that is due then.
    pub fn expect(&self, queue: &Queue, due: Timestamp) {
        if self.state.lock().turns.expect(&queue.share, queue.stage, due) {
            self.wake.notify_one();
        }
    }

    /// Shares the room among the queues that have due jobs. Each claim must be followed by [`Lane::claimed`].
    pub fn turn(self: &Arc<Self>, wall: Timestamp) -> Turn {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let allotments = state.allot(wall, now);
        if allotments.is_empty() {
            return Turn::Wait(state.next_chance(wall, now));
        }
        let claims = allotments.into_iter().map(|allotment| {
            let slots = allotment.places.into_iter().map(|place| self.slot(place)).collect();
            (Queue::new(self.id.clone(), allotment.share).at(allotment.stage), slots)
        });
        Turn::Claim(claims.collect())
    }

    pub fn claimed(&self, queue: &Queue, next_due: Option<Timestamp>) {
        self.state.lock().turns.end_claim(&queue.share, queue.stage, next_due);
    }

    /// The queues that hold jobs and are not held, each with the due time of its first.
    pub fn queues(&self) -> Vec<(Queue, Timestamp)> {
        let state = self.state.lock();
        let free = state.turns.all().filter(|queue| !state.is_held(&queue.share));
        free.map(|queue| (Queue::new(self.id.clone(), &queue.share).at(queue.stage), queue.due)).collect()
    }

    /// Counts a job as done with the peer.
    pub fn progress(&self) {
        self.state.lock().window.count_answer(Instant::now());
    }

    /// Judges the peer by an attempt, and says whether it has thereby gone down or come back.
    pub fn record(&self, trial: &Trial<'_>, attempt: &Attempt) -> bool {
        let (change, blame) = {
            let mut state = self.state.lock();
            let policy = state.settings.policy;
            (state.health.record(trial, attempt, policy, Instant::now()), policy.blame)
        };
        let cause = attempt.verdict.as_ref().err().map(tracing::field::display);
        match change {
            None => return false,
            Some(Change::DownForShare) if blame == Blame::Carrier => {
                tracing::warn!(peer = %self.id, account = trial.share, cause, "marked down for an account");
            }
            Some(Change::DownForShare | Change::DownForAll) => {
                tracing::warn!(peer = %self.id, cause, "marked down; its work waits");
            }
            Some(Change::Back) => tracing::info!(peer = %self.id, "is back"),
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
        let shares = self.state.lock().turns.take_stage(Stage::LastTry);
        shares.into_iter().map(|share| Queue::new(self.id.clone(), share).at(Stage::LastTry)).collect()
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

    pub fn condition(&self, share: &str) -> Condition {
        let (state, now) = (self.state.lock(), Instant::now());
        let health = &state.health;
        let fails_every_user = state.window.users(RECENT_USE, now).all(|user| health.is_down_for(user));
        let outage = match health.is_down_for_all() {
            true => health.cause(),
            false => health
                .outages()
                .find(|(.., finding)| fails_every_user || *finding == Finding::PeerAtFault)
                .map(|(_, cause, _)| cause),
        };
        let announced = state.announced_outage.filter(|until| *until > now).map(|until| {
            let seconds = (until - now).as_secs();
            Refusal::new(Status::Unavailable, format!("it has said that it is out of service for {seconds} s more"))
        });
        let throttle = Some(state.throttled_for(share, now)).filter(|time| !time.is_zero());
        Condition {
            is_paused: state.is_paused(),
            is_down_for_all: health.is_down_for_all() || announced.is_some(),
            outage: announced.or_else(|| outage.cloned()),
            down_for: health.outages().map(|(share, cause, _)| (share.into(), cause.clone())).collect(),
            throttled_until: throttle.map(|time| clock::after(clock::now(), time)),
            in_flight: state.window.in_flight(),
        }
    }
}

fn availability(state: &State, share: &str) -> Availability {
    if state.is_paused() {
        return Availability::Paused;
    }
    if !state.is_down_for(share) {
        return Availability::Up;
    }
    let now = Instant::now();
    let wants_probe = state.health.takes_offer(share, now) && state.room(share, Stage::New, now) > 0;
    if wants_probe { Availability::WantsProbe } else { Availability::Down }
}
