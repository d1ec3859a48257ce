//! Whether a peer is worth calling.

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{Backoff, Refusal, Status};

use super::Attempt;
use crate::clock;
use crate::store::Id;

/// A peer that is down is tried at least this often, whatever the back-off.
const LONGEST_PROBE_WAIT: Duration = Duration::from_secs(5);
/// The most that a `Retry-After` is obeyed for.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy)]
pub struct Policy {
    /// The failures in a row that mark the peer down.
    pub down_after: u32,
    pub backoff: Backoff,
}

#[derive(Debug, Default)]
pub struct Health {
    failures: u32,
    /// The jobs that were denied, or failed with no cause, since the last success. One that fails many times says
    /// nothing about the others.
    denied: Vec<Id>,
    /// The failed probes since it was marked down.
    probes: Option<u32>,
    quiet_until: Option<Timestamp>,
    /// The last failure.
    pub cause: Option<Refusal>,
    /// The last request may have arrived unanswered.
    pub hangs: bool,
}

impl Health {
    pub fn is_down(&self) -> bool {
        self.probes.is_some()
    }

    /// The time before which nothing may be sent, if that is still to come.
    pub fn quiet_until(&self, now: Timestamp) -> Option<Timestamp> {
        self.quiet_until.filter(|until| *until > now)
    }

    /// Lets the next probe go at once.
    pub fn hurry(&mut self) {
        self.quiet_until.take_if(|_| self.probes.is_some());
    }

    pub fn record(&mut self, job: Id, attempt: &Attempt, policy: Policy, now: Timestamp) {
        let status = attempt.verdict.as_ref().err().map(|refusal| refusal.status);
        let is_down = match status {
            Some(Status::BadCredentials) => true,
            Some(Status::Unavailable) => {
                self.failures += 1;
                self.failures >= policy.down_after
            }
            Some(Status::Denied | Status::Failed) => {
                if !self.denied.contains(&job) && !self.is_down() {
                    self.denied.push(job);
                }
                self.denied.len() >= policy.down_after as usize
            }
            // This says nothing either way.
            Some(Status::Throttled) => false,
            // Even a refusal shows that the peer is there.
            _ => {
                let asked = attempt.retry_after.map(|wait| clock::after(now, wait.min(LONGEST_PAUSE)));
                *self =
                    Self { quiet_until: self.quiet_until.filter(|_| !self.is_down()).max(asked), ..Self::default() };
                return;
            }
        };
        (self.cause, self.hangs) = (attempt.verdict.clone().err(), attempt.may_have_arrived());
        let mut pause = attempt.retry_after.map(|wait| wait.min(LONGEST_PAUSE));
        if status == Some(Status::Throttled) {
            pause.get_or_insert(policy.backoff.wait(1, 0.0));
        }
        // Requests that were in flight together fail together, and count as one probe.
        let is_news = if self.is_down() { self.quiet_until(now).is_none() } else { is_down };
        if is_news {
            let probes = *self.probes.insert(self.probes.map_or(1, |probes| probes.saturating_add(1)));
            pause = pause.max(Some(policy.backoff.wait(probes, 0.0).min(LONGEST_PROBE_WAIT)));
        }
        self.quiet_until = self.quiet_until.max(pause.map(|pause| clock::after(now, pause)));
    }
}

#[cfg(test)]
mod tests {
    use mmbridge_core::Answer;

    use super::*;

    const POLICY: Policy =
        Policy { down_after: 3, backoff: Backoff::new(Duration::from_secs(1), Duration::from_secs(300)) };

    fn after(steps: &[(i64, Option<Status>)]) -> Health {
        let mut health = Health::default();
        for (job, status) in steps {
            let verdict = status.map_or(Ok(Answer::Done), |status| Err(Refusal::new(status, "")));
            health.record(Id(*job), &Attempt::answered(verdict), POLICY, Timestamp::UNIX_EPOCH);
        }
        health
    }

    #[test]
    fn a_run_of_failures_marks_a_peer_down_and_any_answer_ends_it() {
        let failure = (1, Some(Status::Unavailable));
        assert!(!after(&[failure, failure, (2, Some(Status::BadRecipient)), failure]).is_down());
        let down = after(&[failure; 9]);
        assert!(down.is_down());
        assert_eq!(down.quiet_until(Timestamp::UNIX_EPOCH).unwrap().as_second(), 1);
        assert!(!after(&[failure, failure, failure, (2, None)]).is_down());
    }

    #[test]
    fn failures_count_during_a_pause_that_the_peer_asked_for() {
        let (throttled, failure) = ((1, Some(Status::Throttled)), (2, Some(Status::Unavailable)));
        assert!(!after(&[throttled; 9]).is_down());
        assert!(after(&[throttled, failure, failure, failure]).is_down());
        assert!(after(&[throttled, (2, Some(Status::BadCredentials))]).is_down());
    }

    #[test]
    fn wrong_credentials_count_at_once_and_denials_only_of_different_messages() {
        let denied = |job| (job, Some(Status::Denied));
        assert!(after(&[(1, Some(Status::BadCredentials))]).is_down());
        assert!(!after(&[denied(1); 5]).is_down());
        assert!(after(&[denied(1), denied(2), denied(3)]).is_down());
    }
}
