//! The bounded window in memory over one peer's queues on disk.
//!
//! A job in the window is under lease, so it can be neither cancelled nor overtaken. The window is therefore only as
//! wide as the requests allowed in flight, plus what the peer has shown that it will take within a moment.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::Attempt;
use super::health::{Health, Policy};
use crate::clock;
use crate::store::{Id, LaneId};

/// The span over which answers are counted to see how fast the lane moves.
const MOMENT: Duration = Duration::from_millis(50);
/// The most jobs that wait in the window for each request allowed in flight.
const READ_AHEAD: usize = 8;

pub struct Lane {
    pub id: LaneId,
    /// One for each request allowed in flight.
    pub permits: Semaphore,
    /// Tells the feeder that there may be work or room.
    pub wake: Notify,
    state: Mutex<State>,
}

struct State {
    concurrency: usize,
    policy: Policy,
    /// Jobs in the window.
    held: usize,
    /// Each queue that has jobs on disk, with the due time of its first, in the order of their turns.
    queues: VecDeque<(String, Timestamp)>,
    /// Claims that are under way, whose queues may have more.
    claiming: Vec<String>,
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

    fn room(&mut self, now: Timestamp) -> usize {
        self.roll(now);
        let width = match self.health.quiet_until(now) {
            Some(_) => 0,
            // One job at a time is the probe.
            None if self.health.is_down() => 1,
            None => self.concurrency + self.answers.1.max(self.answers.2).min(self.concurrency * READ_AHEAD),
        };
        width.saturating_sub(self.held)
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
    pub fn new(id: LaneId, concurrency: usize, policy: Policy) -> Self {
        let state = State {
            concurrency,
            policy,
            held: 0,
            queues: VecDeque::new(),
            claiming: Vec::new(),
            answers: (Timestamp::UNIX_EPOCH, 0, 0),
            health: Health::default(),
        };
        Self { id, permits: Semaphore::new(concurrency), wake: Notify::new(), state: Mutex::new(state) }
    }

    /// A place in the window for a fresh job, unless the peer is down or busy, or older jobs of its queue wait.
    pub fn admit(self: &Arc<Self>, share: &str, now: Timestamp) -> Option<Slot> {
        let mut state = self.state.lock();
        let is_behind = state.claiming.iter().any(|own| own == share)
            || state.queues.iter().any(|(own, due)| own == share && *due <= now);
        (!is_behind && !state.health.is_down() && state.room(now) > 0).then(|| {
            state.held += 1;
            Slot(self.clone())
        })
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
            return Turn::Wait(state.health.quiet_until(now));
        }
        let (each, mut claims) = ((room / ready).max(1), Vec::new());
        while let Some(at) = state.queues.iter().position(|(_, due)| *due <= now && room > 0) {
            let Some((share, _)) = state.queues.remove(at) else { break };
            (room, state.held) = (room - each, state.held + each);
            state.claiming.push(share.clone());
            claims.push((share, (0..each).map(|_| Slot(self.clone())).collect()));
        }
        Turn::Claim(claims)
    }

    /// Ends a claim, and sends its queue to the back.
    pub fn claimed(&self, share: String, next_due: Option<Timestamp>) {
        let mut state = self.state.lock();
        state.claiming.retain(|own| *own != share);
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

    /// Judges the peer by an attempt.
    pub fn record(&self, job: Id, attempt: &Attempt, now: Timestamp) {
        let mut state = self.state.lock();
        let (was_down, policy) = (state.health.is_down(), state.policy);
        state.health.record(job, attempt, policy, now);
        match (was_down, state.health.is_down(), &attempt.verdict) {
            (false, true, Err(refusal)) => {
                tracing::warn!(peer = %self.id, cause = %refusal, "marked down; its work waits")
            }
            (true, false, _) => tracing::info!(peer = %self.id, "is back"),
            _ => {}
        }
    }

    pub fn is_down(&self) -> bool {
        self.state.lock().health.is_down()
    }

    /// Whether the peer is to be left alone for now.
    pub fn is_quiet(&self, now: Timestamp) -> bool {
        self.state.lock().health.quiet_until(now).is_some()
    }
}

/// A place in a lane's window.
pub struct Slot(Arc<Lane>);

impl Slot {
    pub fn lane(&self) -> &Arc<Lane> {
        &self.0
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.held -= 1;
        let now = clock::now();
        if state.queues.iter().any(|(_, due)| *due <= now) {
            self.0.wake.notify_one();
        }
    }
}
