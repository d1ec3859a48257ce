//! A streak of failures, the outage that it may become, and the probes that end that.

use std::time::Duration;

use mmbridge_core::{Refusal, Status};
use tokio::time::Instant;

use super::policy::HealthPolicy;
use crate::engine::attempt::{Attempt, HealthSignal};
use crate::store::Id;

/// The longest waits between probes, for each [`Probe`], whatever the back-off.
const LONGEST_PROBE_WAITS: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(1), Duration::from_secs(5)];

/// A probe that may have arrived cannot fail over. So where that is how probes end, a message that has another carrier
/// is sent as one ever more seldom, down to once in this time.
const LONGEST_OFFER_WAIT: Duration = Duration::from_secs(30);

/// The traffic that probes a peer, from the least likely to be at fault. A failed probe delays only its own kind and
/// those after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    /// A new message of a share that has met no failure.
    Bystander,
    New,
    Retry,
}

/// Failures with no success between them.
#[derive(Debug)]
pub struct FailureStreak {
    pub messages: Vec<Id>,
    /// The last of them.
    pub cause: Refusal,
    pub health_signal: HealthSignal,
    pub may_have_arrived: bool,
    /// Credentials have been refused, which takes no more evidence.
    pub is_locked_out: bool,
    pub outage: Option<Outage>,
}

#[derive(Debug)]
pub struct Outage {
    /// For each [`Probe`]: how many have failed, and when the next may go.
    pub probes: [(u32, Instant); 3],
    /// When a message that could go elsewhere may next be sent as a probe.
    pub next_offer: Instant,
}

/// One failed attempt, as a streak takes it.
pub struct Failure<'a> {
    pub attempt: &'a Attempt,
    pub cause: &'a Refusal,
    /// The message, unless it has been seen to fail while others succeed.
    pub witness: Option<Id>,
    pub probe: Probe,
}

impl FailureStreak {
    pub fn new(cause: &Refusal) -> Self {
        Self {
            messages: Vec::new(),
            cause: cause.clone(),
            health_signal: HealthSignal::Nothing,
            may_have_arrived: false,
            is_locked_out: false,
            outage: None,
        }
    }

    pub fn add(&mut self, failure: &Failure<'_>, policy: HealthPolicy, now: Instant) {
        self.cause.clone_from(failure.cause);
        self.health_signal = failure.attempt.health_signal();
        self.may_have_arrived = failure.attempt.may_have_arrived();
        if self.outage.is_some() {
            self.delay_probes(failure.probe, policy, now);
            return;
        }
        let needed = policy.down_after as usize;
        if let Some(message) = failure.witness {
            self.is_locked_out |=
                failure.cause.status == Status::BadCredentials && self.health_signal == HealthSignal::PeerAtFault;
            if self.messages.len() < needed && !self.messages.contains(&message) {
                self.messages.push(message);
            }
        }
    }

    /// Begins an outage if the failures are enough for one, and says whether it has.
    pub fn begin_outage(&mut self, policy: HealthPolicy, now: Instant) -> bool {
        let is_enough = self.is_locked_out || self.messages.len() >= policy.down_after as usize;
        let begins = self.outage.is_none() && is_enough;
        if begins {
            self.outage = Some(Outage { probes: [(0, now); 3], next_offer: now });
            self.delay_probes(Probe::New, policy, now);
        }
        begins
    }

    fn delay_probes(&mut self, failed: Probe, policy: HealthPolicy, now: Instant) {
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
