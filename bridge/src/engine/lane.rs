//! The bounded window in memory over one peer's queues on disk.
//!
//! A job in the window is under lease, so it can be neither cancelled nor overtaken. The window is therefore only as
//! wide as the requests allowed in flight, plus what the peer has shown that it will take within a moment.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use mmbridge_core::Refusal;
use mmbridge_core::rate::{LastSecond, Rate};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::Attempt;
use super::health::{Health, Policy};
use crate::clock;
use crate::store::{Id, LaneId};

/// The span over which answers are counted to see how fast the lane moves.
const MOMENT: Duration = Duration::from_millis(125);
/// The room at which a fresh job need not wait for those that have only just gone to disk.
const AMPLE: usize = 16;
/// The most jobs that wait in the window for each request allowed in flight.
const READ_AHEAD: usize = 8;

/// How much of a carrier's rate may wait in the window.
const PACE_AHEAD: Duration = Duration::from_millis(100);
/// How long a message that is routed to a peer that is down has, to probe it, before another is.
const PROBE_TURN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Settings {
    pub concurrency: usize,
    pub policy: Policy,
    /// With its burst.
    pub rate: Option<(Rate, usize)>,
}

/// How a lane stands, for operators.
#[derive(Debug, Clone, Default)]
pub struct Condition {
    pub is_paused: bool,
    pub is_down: bool,
    /// The peer's last failure, unless it has answered since.
    pub cause: Option<Refusal>,
    pub quiet_until: Option<Timestamp>,
    pub in_flight: usize,
}

pub struct Lane {
    pub id: LaneId,
    /// One for each request allowed in flight.
    pub permits: Arc<Semaphore>,
    /// Tells the feeder that there may be work or room.
    pub wake: Notify,
    /// Held by the one job that is next to leave under the rate. Its times count from `made`.
    pub last_second: tokio::sync::Mutex<LastSecond>,
    pub made: Instant,
    state: Mutex<State>,
}

struct State {
    settings: Settings,
    is_paused: bool,
    /// Until when the rate is booked up.
    resting_until: Option<Timestamp>,
    probe_offered_until: Timestamp,
    /// Jobs in the window that have not left yet.
    unstarted: usize,
    /// Jobs in the window.
    held: usize,
    /// Each queue that has jobs on disk, with the due time of its first, in the order of their turns.
    queues: VecDeque<(String, Timestamp)>,
    /// Claims that are under way, whose queues may have more.
    claiming: Vec<(String, Timestamp)>,
    /// The start of this moment, and the answers in it and in the one before.
    answers: (Timestamp, usize, usize),
    health: Health,
}

impl State {
    fn roll(&mut self, now: Timestamp) {
        let (start, current, _) = self.answers;
        match clock::between(start, now) {
            age if age >= MOMENT * 2 || now < start => self.answers = (now, 0, 0),
            age if age >= MOMENT => self.answers = (now, 0, current),
            _ => {}
        }
    }

    fn quiet_until(&self, now: Timestamp) -> Option<Timestamp> {
        self.health.quiet_until(now).max(self.resting_until.filter(|until| *until > now))
    }

    fn room(&mut self, now: Timestamp) -> usize {
        self.roll(now);
        let Settings { concurrency, rate, .. } = self.settings;
        let width = match self.quiet_until(now) {
            _ if self.is_paused => 0,
            Some(_) => 0,
            // One job at a time is the probe.
            None if self.health.is_down() => 1,
            None => concurrency + self.answers.1.max(self.answers.2).min(concurrency * READ_AHEAD),
        };
        let paced = rate.map_or(usize::MAX, |(rate, burst)| rate.count_in(PACE_AHEAD).max(burst));
        width.saturating_sub(self.held).min(paced.saturating_sub(self.unstarted))
    }

    fn slot(&mut self, lane: &Arc<Lane>) -> Slot {
        (self.held, self.unstarted) = (self.held + 1, self.unstarted + 1);
        Slot { lane: lane.clone(), has_started: false }
    }

    fn has_due(&self, now: Timestamp) -> bool {
        self.queues.iter().any(|(_, due)| *due <= now)
    }
}

/// What the feeder should do.
pub enum Turn {
    /// Claim from each of these queues a job for each slot.
    Claim(Vec<(String, Vec<Slot>)>),
    /// Wait to be woken, or until then.
    Wait(Option<Timestamp>),
}

impl Lane {
    pub fn new(id: LaneId, settings: Settings) -> Self {
        let state = State {
            settings,
            is_paused: false,
            resting_until: None,
            probe_offered_until: Timestamp::MIN,
            unstarted: 0,
            held: 0,
            queues: VecDeque::new(),
            claiming: Vec::new(),
            answers: (Timestamp::UNIX_EPOCH, 0, 0),
            health: Health::default(),
        };
        let permits = Arc::new(Semaphore::new(settings.concurrency));
        Self {
            id,
            permits,
            wake: Notify::new(),
            last_second: Default::default(),
            made: Instant::now(),
            state: Mutex::new(state),
        }
    }

    /// Takes new settings. They may mend a peer that is down, so it is probed at once.
    pub fn configure(&self, settings: Settings) {
        let old = std::mem::replace(&mut self.state.lock().settings, settings).concurrency;
        self.permits.add_permits(settings.concurrency.saturating_sub(old));
        if let Ok(excess @ 1..) = u32::try_from(old.saturating_sub(settings.concurrency)) {
            let permits = self.permits.clone();
            tokio::spawn(async move { permits.acquire_many(excess).await.map(|permits| permits.forget()) });
        }
        self.hurry();
    }

    /// Lets the next probe go at once.
    pub fn hurry(&self) {
        self.state.lock().health.hurry();
        self.wake.notify_one();
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.state.lock().is_paused = is_paused;
        self.wake.notify_one();
    }

    /// Claims nothing until then, because the rate is booked up. The queue that found it so keeps its turn.
    pub fn rest(&self, share: &str, until: Timestamp) {
        let mut state = self.state.lock();
        state.resting_until = Some(until);
        if let Some(queue) =
            state.queues.iter().position(|(own, _)| own == share).and_then(|at| state.queues.remove(at))
        {
            state.queues.push_front(queue);
        }
    }

    /// Whether to route a message here. A peer that is down gets one now and then as a probe, unless it has its own
    /// to probe with. One that hangs would keep the probe, so it gets none while any of its own wait.
    pub fn is_worth_trying(&self, now: Timestamp) -> bool {
        let mut state = self.state.lock();
        if !state.health.is_down() {
            return true;
        }
        let has_own = state.held > 0 || state.has_due(now) || (state.health.hangs && !state.queues.is_empty());
        let is_probe =
            !has_own && !state.is_paused && state.quiet_until(now).is_none() && state.probe_offered_until <= now;
        if is_probe {
            state.probe_offered_until = clock::after(now, PROBE_TURN.min(state.settings.policy.backoff.wait(1, 0.0)));
        }
        is_probe
    }

    /// A place in the window for a fresh job, unless the peer is down or busy, or older jobs of its queue wait.
    pub fn admit(self: &Arc<Self>, share: &str, now: Timestamp) -> Option<Slot> {
        let mut state = self.state.lock();
        let oldest =
            state.claiming.iter().chain(&state.queues).filter(|(own, _)| own == share).map(|(_, due)| *due).min();
        // With ample room, those on disk are about to be claimed. Queuing behind them would keep a backlog alive for good.
        let is_next = |due: Timestamp, room| due > now || (room >= AMPLE && clock::between(due, now) < MOMENT / 2);
        let room = state.room(now);
        (room > 0 && !state.health.is_down() && oldest.is_none_or(|due| is_next(due, room))).then(|| state.slot(self))
    }

    /// Takes note that a queue on disk has a job that is due then.
    pub fn expect(&self, share: &str, due: Timestamp) {
        let mut state = self.state.lock();
        match state.queues.iter_mut().find(|(own, _)| own == share) {
            Some((_, first)) if *first <= due => return,
            Some((_, first)) => *first = due,
            // A queue that was idle goes first, so that a lone message does not wait behind others' backlogs.
            None => state.queues.push_front((share.into(), due)),
        }
        self.wake.notify_one();
    }

    /// Shares the room among the queues that have due jobs. Each claim must be followed by [`Lane::claimed`].
    pub fn turn(self: &Arc<Self>, now: Timestamp) -> Turn {
        let mut state = self.state.lock();
        let ready = state.queues.iter().filter(|(_, due)| *due <= now).count();
        let mut room = state.room(now);
        if ready == 0 {
            return Turn::Wait(state.queues.iter().map(|(_, due)| *due).min());
        }
        if room == 0 {
            return Turn::Wait(state.quiet_until(now));
        }
        // Half of a wide window is left for fresh jobs, unless a queue is really behind.
        if room >= AMPLE * 2 && state.queues.iter().all(|(_, due)| clock::between(*due, now) < MOMENT / 2) {
            room /= 2;
        }
        let (each, mut claims) = ((room / ready).max(1), Vec::new());
        while let Some(at) = state.queues.iter().position(|(_, due)| *due <= now && room > 0) {
            let Some((share, due)) = state.queues.remove(at) else { break };
            room -= each;
            state.claiming.push((share.clone(), due));
            claims.push((share, (0..each).map(|_| state.slot(self)).collect()));
        }
        Turn::Claim(claims)
    }

    /// Ends a claim, and sends its queue to the back.
    pub fn claimed(&self, share: String, next_due: Option<Timestamp>) {
        let mut state = self.state.lock();
        state.claiming.retain(|(own, _)| *own != share);
        let meanwhile = state.queues.iter().position(|(own, _)| *own == share).and_then(|at| state.queues.remove(at));
        if let Some(due) = next_due.into_iter().chain(meanwhile.map(|(_, due)| due)).min() {
            state.queues.push_back((share, due));
        }
    }

    /// Counts a job as done with the peer.
    pub fn progress(&self, now: Timestamp) {
        let mut state = self.state.lock();
        state.roll(now);
        state.answers.1 += 1;
    }

    /// Judges the peer by an attempt, and says whether it has thereby gone down or come back.
    pub fn record(&self, job: Id, attempt: &Attempt, now: Timestamp) -> bool {
        let mut state = self.state.lock();
        let (was_down, policy) = (state.health.is_down(), state.settings.policy);
        state.health.record(job, attempt, policy, now);
        match (was_down, state.health.is_down(), &attempt.verdict) {
            (false, true, Err(refusal)) => {
                tracing::warn!(peer = %self.id, cause = %refusal, "marked down; its work waits")
            }
            (true, false, _) => tracing::info!(peer = %self.id, "is back"),
            _ => {}
        }
        was_down != state.health.is_down()
    }

    pub fn is_down(&self) -> bool {
        self.state.lock().health.is_down()
    }

    /// Whether the peer is down, and not to be probed yet.
    pub fn is_quiet(&self, now: Timestamp) -> bool {
        let state = self.state.lock();
        state.health.is_down() && state.health.quiet_until(now).is_some()
    }

    /// Whether nothing may leave for now.
    pub fn is_held(&self, now: Timestamp) -> bool {
        let state = self.state.lock();
        state.is_paused || state.health.quiet_until(now).is_some()
    }

    pub fn condition(&self, now: Timestamp) -> Condition {
        let state = self.state.lock();
        Condition {
            is_paused: state.is_paused,
            is_down: state.health.is_down(),
            cause: state.health.cause.clone(),
            quiet_until: state.health.quiet_until(now),
            in_flight: state.held - state.unstarted,
        }
    }
}

/// A place in a lane's window.
pub struct Slot {
    lane: Arc<Lane>,
    has_started: bool,
}

impl Slot {
    pub fn lane(&self) -> &Arc<Lane> {
        &self.lane
    }

    /// Marks its job as having left.
    pub fn start(&mut self) {
        if !std::mem::replace(&mut self.has_started, true) {
            let mut state = self.lane.state.lock();
            state.unstarted -= 1;
            if state.settings.rate.is_some() {
                self.lane.wake.notify_one();
            }
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.lane.state.lock();
        (state.held, state.unstarted) = (state.held - 1, state.unstarted - usize::from(!self.has_started));
        if !state.queues.is_empty() && state.has_due(clock::now()) {
            self.lane.wake.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use mmbridge_core::Backoff;

    use super::*;

    #[test]
    fn queues_take_turns_and_one_that_finds_the_rate_booked_up_keeps_its_turn() {
        let (second, now) = (Duration::from_secs(1), Timestamp::UNIX_EPOCH);
        let policy = Policy { down_after: 3, backoff: Backoff::new(second, second) };
        let settings = Settings { concurrency: 32, policy, rate: Some((Rate::new(1, second * 3), 0)) };
        let lane = Arc::new(Lane::new(LaneId::Carrier("alpha".into()), settings));
        ["b", "a"].into_iter().for_each(|share| lane.expect(share, now));
        let next = || {
            let Turn::Claim(mut claims) = lane.turn(now) else { panic!("both queues are due") };
            let (share, _) = claims.remove(0);
            lane.claimed(share.clone(), Some(now));
            share
        };
        assert_eq!([next(), next()], ["a", "b"]);
        lane.rest("b", now);
        assert_eq!([next(), next()], ["b", "a"]);
    }
}
