//! Whose fault failures are, and so for whom a peer is down.
//!
//! Failures are counted in streaks, by different messages, and a success ends every streak at its peer. Each share of a lane
//! has a streak of its own. The failures that no message can cause also go into a streak of the whole carrier, which counts
//! only once two accounts have met them.

mod policy;
mod streak;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use mmbridge_core::Refusal;
use tokio::time::Instant;

use self::streak::{Failure, FailureStreak};
use crate::engine::attempt::{Arrival, Attempt, HealthSignal, Obstacle};
use crate::store::{Id, Phase};

pub use self::policy::{Blame, HealthPolicy};
pub use self::streak::Probe;

/// How many failing messages are remembered, and for how long after their last failure.
const FAILING_MESSAGES: usize = 64;
const FAILING_TIME: Duration = Duration::from_secs(5);
/// A share is suspect for this many times as long as its failed attempt took.
const SUSPICION: u32 = 4;

/// What made an attempt.
pub struct AttemptInfo<'a> {
    pub share: &'a str,
    pub phase: Phase,
    pub message: Id,
    pub earlier_failures: u32,
    pub started: Instant,
}

/// What an attempt has changed.
#[derive(Debug, PartialEq, Eq)]
pub enum HealthChange {
    DownForAll,
    DownForShare,
    Back,
}

/// A message whose first attempts have failed for recipient after recipient.
#[derive(Debug)]
struct FailingMessage {
    id: Id,
    failures: u32,
    is_unreachable: bool,
    until: Instant,
}

#[derive(Debug, Default)]
pub struct Health {
    carrier: Option<FailureStreak>,
    shares: BTreeMap<String, FailureStreak>,
    /// Until when each share's new jobs are suspected of failing slowly. A success does not end that.
    suspects: BTreeMap<String, Instant>,
    failing_messages: VecDeque<FailingMessage>,
    last_success: Option<Instant>,
}

impl Health {
    fn streak_of_outage(&self, share: &str) -> Option<&FailureStreak> {
        let is_down = |streak: &&FailureStreak| streak.outage.is_some();
        self.carrier.as_ref().filter(is_down).or_else(|| self.shares.get(share).filter(is_down))
    }

    pub fn is_down_for(&self, share: &str) -> bool {
        self.streak_of_outage(share).is_some()
    }

    pub fn is_down_for_all(&self) -> bool {
        self.carrier.as_ref().is_some_and(|streak| streak.outage.is_some())
    }

    /// Whether the peer is down, and the last attempt may have arrived.
    pub fn is_silent_to(&self, share: &str) -> bool {
        self.streak_of_outage(share).is_some_and(|streak| streak.may_have_arrived)
    }

    /// Each share for which the peer is down by its own failures: its name, the cause, and whose fault that is.
    pub fn outages(&self) -> impl Iterator<Item = (&str, &Refusal, HealthSignal)> {
        let down = self.shares.iter().filter(|(_, streak)| streak.outage.is_some());
        down.map(|(share, streak)| (share.as_str(), &streak.cause, streak.health_signal))
    }

    /// The last failure of the whole carrier, unless it has answered since.
    pub fn cause(&self) -> Option<&Refusal> {
        self.carrier.as_ref().map(|streak| &streak.cause)
    }

    fn probe_kind(&self, share: &str, phase: Phase) -> Probe {
        match phase {
            Phase::New if self.shares.contains_key(share) => Probe::New,
            Phase::New => Probe::Bystander,
            _ => Probe::Retry,
        }
    }

    /// If the peer is down for a queue: what kind of probe its jobs are, and when the next may go.
    pub fn next_probe(&self, share: &str, phase: Phase) -> Option<(Probe, Instant)> {
        let outage = self.streak_of_outage(share)?.outage.as_ref()?;
        let kind = self.probe_kind(share, phase);
        Some((kind, outage.probes[kind as usize].1))
    }

    pub fn takes_offer(&self, share: &str, now: Instant) -> bool {
        self.streak_of_outage(share)
            .and_then(|streak| streak.outage.as_ref())
            .is_some_and(|outage| outage.next_offer <= now)
    }

    /// Takes note that a message has been routed here as a probe, and is about to be queued.
    pub fn note_offer(&mut self, share: &str, until: Instant) {
        let streaks = self.carrier.iter_mut().chain(self.shares.get_mut(share));
        for outage in streaks.filter_map(|streak| streak.outage.as_mut()) {
            outage.next_offer = until;
        }
    }

    /// Lets the next probes go at once.
    pub fn hurry(&mut self, now: Instant) {
        for outage in
            self.carrier.iter_mut().chain(self.shares.values_mut()).filter_map(|streak| streak.outage.as_mut())
        {
            outage.next_offer = now;
            outage.probes = outage.probes.map(|(failures, _)| (failures, now));
        }
    }

    pub fn is_suspect(&self, share: &str, now: Instant) -> bool {
        self.suspects.get(share).is_some_and(|until| *until > now)
    }

    fn failing(&self, message: Id, policy: HealthPolicy, now: Instant) -> Option<&FailingMessage> {
        let failing = self.failing_messages.iter().find(|failing| failing.id == message);
        failing.filter(|failing| failing.failures >= policy.down_after && failing.until > now)
    }

    /// Whether a message has just failed for several recipients in a row.
    pub fn is_failing(&self, message: Id, policy: HealthPolicy, now: Instant) -> bool {
        self.failing(message, policy, now).is_some()
    }

    /// The same, for want of a connection, which no recipient causes.
    pub fn is_unreachable_for(&self, message: Id, policy: HealthPolicy, now: Instant) -> bool {
        self.failing(message, policy, now).is_some_and(|failing| failing.is_unreachable)
    }

    pub fn record(
        &mut self,
        info: &AttemptInfo<'_>,
        attempt: &Attempt,
        policy: HealthPolicy,
        now: Instant,
    ) -> Option<HealthChange> {
        match (attempt.health_signal(), &attempt.verdict) {
            (HealthSignal::Works, _) => self.record_success(info, policy, now),
            (HealthSignal::PeerAtFault | HealthSignal::EitherAtFault, Err(cause)) => {
                self.note_slowness(info, attempt, now);
                self.record_failure(info, attempt, cause, policy, now)
            }
            _ => None,
        }
    }

    fn record_success(&mut self, info: &AttemptInfo<'_>, policy: HealthPolicy, now: Instant) -> Option<HealthChange> {
        self.last_success = Some(now);
        self.failing_messages.retain(|failing| failing.id != info.message && failing.until > now);
        let was_down = match policy.blame {
            Blame::Carrier => {
                let was_down = self.is_down_for_all() || self.outages().next().is_some();
                self.carrier = None;
                self.shares.clear();
                was_down
            }
            _ => self.shares.remove(info.share).is_some_and(|streak| streak.outage.is_some()),
        };
        was_down.then_some(HealthChange::Back)
    }

    /// Marks the share and the message, so that their other jobs do not fill the lane with requests that hang.
    fn note_slowness(&mut self, info: &AttemptInfo<'_>, attempt: &Attempt, now: Instant) {
        let suspect_until = now + (now - info.started) * SUSPICION;
        let until = self.suspects.entry(info.share.into()).or_insert(now);
        *until = suspect_until.max(*until);
        if info.earlier_failures > 0 {
            return;
        }
        let known = self.failing_messages.iter().position(|failing| failing.id == info.message);
        let earlier = known.and_then(|at| self.failing_messages.remove(at)).map_or(0, |failing| failing.failures);
        self.failing_messages.truncate(FAILING_MESSAGES - 1);
        self.failing_messages.push_front(FailingMessage {
            id: info.message,
            failures: earlier.saturating_add(1),
            is_unreachable: attempt.arrival == Arrival::DidNotArrive(Obstacle::Unreachable),
            until: suspect_until + FAILING_TIME,
        });
    }

    fn record_failure(
        &mut self,
        info: &AttemptInfo<'_>,
        attempt: &Attempt,
        cause: &Refusal,
        policy: HealthPolicy,
        now: Instant,
    ) -> Option<HealthChange> {
        let is_peers_fault = attempt.health_signal() == HealthSignal::PeerAtFault;
        // If something has succeeded since a job last failed, its failing again says nothing of the peer.
        let since_last_failure = policy.backoff.wait(info.earlier_failures, 0.0).saturating_add(now - info.started);
        let is_exposed =
            info.earlier_failures > 0 && self.last_success.is_some_and(|time| now - time <= since_last_failure);
        let counts = match policy.blame {
            Blame::Carrier => !is_exposed,
            Blame::Application => !is_exposed && is_peers_fault,
            Blame::Nobody => return None,
        };
        let probe = self.probe_kind(info.share, info.phase);
        let failure = Failure { attempt, cause, witness: counts.then_some(info.message), probe };

        let was_down = self.is_down_for(info.share);
        let streak = self.shares.entry(info.share.into()).or_insert_with(|| FailureStreak::new(cause));
        streak.add(&failure, policy, now);
        let is_down_for_share = streak.begin_outage(policy, now) && !was_down;
        if policy.blame == Blame::Carrier && (is_peers_fault || self.is_down_for_all()) {
            let has_met_it = |streak: &&FailureStreak| {
                streak.health_signal == HealthSignal::PeerAtFault && !streak.messages.is_empty()
            };
            let is_widespread = self.shares.values().filter(has_met_it).nth(1).is_some();
            let streak = self.carrier.get_or_insert_with(|| FailureStreak::new(cause));
            streak.add(&failure, policy, now);
            if is_widespread && streak.begin_outage(policy, now) {
                return Some(HealthChange::DownForAll);
            }
        }
        is_down_for_share.then_some(HealthChange::DownForShare)
    }
}
