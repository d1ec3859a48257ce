//! Whose fault failures are, and so for whom a peer is down.
//!
//! Failures are counted in runs, by different messages, and a success ends every run at its peer. Each share of a lane
//! has a run of its own. The failures that no message can cause also go into a run of the whole carrier, which counts
//! only once two accounts have met them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use mmbridge_core::{Backoff, Refusal, Status};
use tokio::time::Instant;

use super::attempt::Finding;
use super::{Arrival, Attempt, Obstacle};
use crate::store::{Id, Stage};

/// The longest waits between probes, for each [`Probe`], whatever the back-off.
const LONGEST_PROBE_WAITS: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(1), Duration::from_secs(5)];
/// A probe that may have arrived cannot fail over. So where that is how probes end, a message that has another carrier
/// is sent as one ever more seldom, down to once in this time.
const LONGEST_OFFER_WAIT: Duration = Duration::from_secs(30);
/// How many failing messages are remembered, and for how long after their last failure.
const FAILING_MESSAGES: usize = 64;
const FAILING_TIME: Duration = Duration::from_secs(5);
/// A share is suspect for this many times as long as its failed attempt took.
const SUSPICION: u32 = 4;

#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub blame: Blame,
    /// The different messages that must fail in a row to mark the peer down.
    pub down_after: u32,
    pub backoff: Backoff,
}

/// What a lane's failures can mark down.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    /// The one peer, for some of its shares or for all.
    Carrier,
    /// Each share's own peer. What is for an application has nowhere else to go, so a failure that it could have
    /// caused marks nothing down.
    Application,
    Nobody,
}

/// The traffic that probes a peer, from the least likely to be at fault. A failed probe delays only its own kind and
/// those after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    /// A new message of a share that has met no failure.
    Bystander,
    New,
    Retry,
}

/// What made an attempt.
pub struct Trial<'a> {
    pub share: &'a str,
    pub stage: Stage,
    pub message: Id,
    pub earlier_failures: u32,
    pub started: Instant,
}

/// What an attempt has changed.
#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    DownForAll,
    DownForShare,
    Back,
}

/// Failures with no success between them.
#[derive(Debug)]
struct Run {
    messages: Vec<Id>,
    /// The last of them.
    cause: Refusal,
    finding: Finding,
    may_have_arrived: bool,
    /// Credentials have been refused, which takes no more evidence.
    is_locked_out: bool,
    outage: Option<Outage>,
}

#[derive(Debug)]
struct Outage {
    /// For each [`Probe`]: how many have failed, and when the next may go.
    probes: [(u32, Instant); 3],
    /// When a message that could go elsewhere may next be sent as a probe.
    next_offer: Instant,
}

/// One failed attempt, as a run takes it.
struct Failure<'a> {
    attempt: &'a Attempt,
    cause: &'a Refusal,
    /// The message, unless it has been seen to fail while others succeed.
    witness: Option<Id>,
    probe: Probe,
}

impl Run {
    fn new(cause: &Refusal) -> Self {
        Self {
            messages: Vec::new(),
            cause: cause.clone(),
            finding: Finding::Nothing,
            may_have_arrived: false,
            is_locked_out: false,
            outage: None,
        }
    }

    /// Adds a failure, and says whether it has begun an outage.
    fn add(&mut self, failure: &Failure<'_>, may_begin_outage: bool, policy: Policy, now: Instant) -> bool {
        self.cause.clone_from(failure.cause);
        self.finding = failure.attempt.finding();
        self.may_have_arrived = failure.attempt.may_have_arrived();
        if self.outage.is_some() {
            self.delay_probes(failure.probe, policy, now);
            return false;
        }
        let needed = policy.down_after as usize;
        if let Some(message) = failure.witness {
            self.is_locked_out |=
                failure.cause.status == Status::BadCredentials && self.finding == Finding::PeerAtFault;
            if self.messages.len() < needed && !self.messages.contains(&message) {
                self.messages.push(message);
            }
        }
        let begins = may_begin_outage && (self.is_locked_out || self.messages.len() >= needed);
        if begins {
            self.outage = Some(Outage { probes: [(0, now); 3], next_offer: now });
            self.delay_probes(Probe::New, policy, now);
        }
        begins
    }

    fn delay_probes(&mut self, failed: Probe, policy: Policy, now: Instant) {
        let Some(outage) = &mut self.outage else { return };
        for (kind, (failures, next)) in outage.probes.iter_mut().enumerate().skip(failed as usize) {
            // Requests that were in flight together fail together, and count as one probe.
            if *next > now {
                continue;
            }
            *failures = failures.saturating_add(1);
            let wait = policy.backoff.wait(*failures, 0.0);
            *next = now + wait.min(LONGEST_PROBE_WAITS[kind]);
            if kind == Probe::New as usize && self.may_have_arrived {
                outage.next_offer = now + wait.min(LONGEST_OFFER_WAIT);
            }
        }
    }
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
    carrier: Option<Run>,
    shares: BTreeMap<String, Run>,
    /// Until when each share's new jobs are suspected of failing slowly. A success does not end that.
    suspects: BTreeMap<String, Instant>,
    failing_messages: VecDeque<FailingMessage>,
    last_success: Option<Instant>,
}

impl Health {
    fn run_of_outage(&self, share: &str) -> Option<&Run> {
        let is_down = |run: &&Run| run.outage.is_some();
        self.carrier.as_ref().filter(is_down).or_else(|| self.shares.get(share).filter(is_down))
    }

    pub fn is_down_for(&self, share: &str) -> bool {
        self.run_of_outage(share).is_some()
    }

    pub fn is_down_for_all(&self) -> bool {
        self.carrier.as_ref().is_some_and(|run| run.outage.is_some())
    }

    /// Whether the peer is down, and the last attempt may have arrived.
    pub fn is_silent_to(&self, share: &str) -> bool {
        self.run_of_outage(share).is_some_and(|run| run.may_have_arrived)
    }

    /// Each share for which the peer is down by its own failures: its name, the cause, and whose fault that is.
    pub fn outages(&self) -> impl Iterator<Item = (&str, &Refusal, Finding)> {
        let down = self.shares.iter().filter(|(_, run)| run.outage.is_some());
        down.map(|(share, run)| (share.as_str(), &run.cause, run.finding))
    }

    /// The last failure of the whole carrier, unless it has answered since.
    pub fn cause(&self) -> Option<&Refusal> {
        self.carrier.as_ref().map(|run| &run.cause)
    }

    fn probe_kind(&self, share: &str, stage: Stage) -> Probe {
        match stage {
            Stage::New if self.shares.contains_key(share) => Probe::New,
            Stage::New => Probe::Bystander,
            _ => Probe::Retry,
        }
    }

    /// If the peer is down for a queue: what kind of probe its jobs are, and when the next may go.
    pub fn next_probe(&self, share: &str, stage: Stage) -> Option<(Probe, Instant)> {
        let outage = self.run_of_outage(share)?.outage.as_ref()?;
        let kind = self.probe_kind(share, stage);
        Some((kind, outage.probes[kind as usize].1))
    }

    pub fn takes_offer(&self, share: &str, now: Instant) -> bool {
        self.run_of_outage(share).and_then(|run| run.outage.as_ref()).is_some_and(|outage| outage.next_offer <= now)
    }

    /// Takes note that a message has been routed here as a probe, and is about to be queued.
    pub fn note_offer(&mut self, share: &str, until: Instant) {
        let runs = self.carrier.iter_mut().chain(self.shares.get_mut(share));
        for outage in runs.filter_map(|run| run.outage.as_mut()) {
            outage.next_offer = until;
        }
    }

    /// Lets the next probes go at once.
    pub fn hurry(&mut self, now: Instant) {
        for outage in self.carrier.iter_mut().chain(self.shares.values_mut()).filter_map(|run| run.outage.as_mut()) {
            outage.next_offer = now;
            outage.probes = outage.probes.map(|(failures, _)| (failures, now));
        }
    }

    pub fn is_suspect(&self, share: &str, now: Instant) -> bool {
        self.suspects.get(share).is_some_and(|until| *until > now)
    }

    fn failing(&self, message: Id, policy: Policy, now: Instant) -> Option<&FailingMessage> {
        let own = self.failing_messages.iter().find(|own| own.id == message);
        own.filter(|own| own.failures >= policy.down_after && own.until > now)
    }

    /// Whether a message has just failed for several recipients in a row.
    pub fn is_failing(&self, message: Id, policy: Policy, now: Instant) -> bool {
        self.failing(message, policy, now).is_some()
    }

    /// The same, for want of a connection, which no recipient causes.
    pub fn is_unreachable_for(&self, message: Id, policy: Policy, now: Instant) -> bool {
        self.failing(message, policy, now).is_some_and(|own| own.is_unreachable)
    }

    pub fn record(&mut self, trial: &Trial<'_>, attempt: &Attempt, policy: Policy, now: Instant) -> Option<Change> {
        match (attempt.finding(), &attempt.verdict) {
            (Finding::Works, _) => self.record_success(trial, policy, now),
            (Finding::PeerAtFault | Finding::EitherAtFault, Err(cause)) => {
                self.note_slowness(trial, attempt, now);
                self.record_failure(trial, attempt, cause, policy, now)
            }
            _ => None,
        }
    }

    fn record_success(&mut self, trial: &Trial<'_>, policy: Policy, now: Instant) -> Option<Change> {
        self.last_success = Some(now);
        self.failing_messages.retain(|own| own.id != trial.message && own.until > now);
        let was_down = match policy.blame {
            Blame::Carrier => {
                let was_down = self.is_down_for_all() || self.outages().next().is_some();
                self.carrier = None;
                self.shares.clear();
                was_down
            }
            _ => self.shares.remove(trial.share).is_some_and(|run| run.outage.is_some()),
        };
        was_down.then_some(Change::Back)
    }

    /// Marks the share and the message, so that their other jobs do not fill the lane with requests that hang.
    fn note_slowness(&mut self, trial: &Trial<'_>, attempt: &Attempt, now: Instant) {
        let suspect_until = now + (now - trial.started) * SUSPICION;
        let until = self.suspects.entry(trial.share.into()).or_insert(now);
        *until = suspect_until.max(*until);
        if trial.earlier_failures > 0 {
            return;
        }
        let known = self.failing_messages.iter().position(|own| own.id == trial.message);
        let earlier = known.and_then(|at| self.failing_messages.remove(at)).map_or(0, |own| own.failures);
        self.failing_messages.truncate(FAILING_MESSAGES - 1);
        self.failing_messages.push_front(FailingMessage {
            id: trial.message,
            failures: earlier.saturating_add(1),
            is_unreachable: attempt.arrival == Arrival::DidNotArrive(Obstacle::Unreachable),
            until: suspect_until + FAILING_TIME,
        });
    }

    fn record_failure(
        &mut self,
        trial: &Trial<'_>,
        attempt: &Attempt,
        cause: &Refusal,
        policy: Policy,
        now: Instant,
    ) -> Option<Change> {
        let is_peers_fault = attempt.finding() == Finding::PeerAtFault;
        // If something has succeeded since a job last failed, its failing again says nothing of the peer.
        let since_last_failure = policy.backoff.wait(trial.earlier_failures, 0.0).saturating_add(now - trial.started);
        let is_exposed =
            trial.earlier_failures > 0 && self.last_success.is_some_and(|time| now - time <= since_last_failure);
        let counts = match policy.blame {
            Blame::Carrier => !is_exposed,
            Blame::Application => !is_exposed && is_peers_fault,
            Blame::Nobody => return None,
        };
        let probe = self.probe_kind(trial.share, trial.stage);
        let failure = Failure { attempt, cause, witness: counts.then_some(trial.message), probe };

        let was_down = self.is_down_for(trial.share);
        let run = self.shares.entry(trial.share.into()).or_insert_with(|| Run::new(cause));
        let is_down_for_share = run.add(&failure, true, policy, now) && !was_down;
        if policy.blame == Blame::Carrier && (is_peers_fault || self.is_down_for_all()) {
            let has_met_it = |run: &&Run| run.finding == Finding::PeerAtFault && !run.messages.is_empty();
            let is_widespread = self.shares.values().filter(has_met_it).nth(1).is_some();
            if self.carrier.get_or_insert_with(|| Run::new(cause)).add(&failure, is_widespread, policy, now) {
                return Some(Change::DownForAll);
            }
        }
        is_down_for_share.then_some(Change::DownForShare)
    }
}

#[cfg(test)]
mod tests;
