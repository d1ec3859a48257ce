//! Judging an attempt, failed or not: each of its deliveries is accepted, refused, retried or unknown.
//!
//! [`super::handle_attempt`] may then turn a refusal or a retry into a failover.

use mmbridge_core::{Acceptance, Answer, Disposition, RecipientOutcome, Refusal, Status};

use super::failover::Failover;
use crate::engine::attempt::{Arrival, Attempt, Likelihood, Obstacle};
use crate::engine::common::ByRecipient;
use crate::engine::setup::Carrier;
use crate::store::{Delivery, SendTask};

pub enum Decision<'s> {
    Accepted(Option<String>),
    Refused(Refusal),
    /// It has had all the attempts that may have arrived. Only a report can now say what became of it.
    Unknown(Refusal),
    Retry(Refusal),
    /// It goes again at once, in a request of its own.
    RetryAlone(Refusal),
    /// It goes to another carrier.
    FailOver(Refusal, Failover<'s>),
}

impl Decision<'_> {
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Accepted(_) => None,
            Self::Refused(refusal)
            | Self::Unknown(refusal)
            | Self::Retry(refusal)
            | Self::RetryAlone(refusal)
            | Self::FailOver(refusal, _) => Some(refusal),
        }
    }
}

/// What a judgement depends on, besides the attempt.
pub struct Circumstances<'a> {
    pub carrier: &'a Carrier,
    /// The message gets one attempt, whatever comes of it.
    pub in_transaction_mode: bool,
    /// The carrier is down for the message's account.
    pub is_down: bool,
}

impl SendTask {
    /// Counts an attempt that may have arrived, or one that could not be served.
    fn count(&mut self, attempt: &Attempt, carrier: &str) {
        match attempt.arrival {
            Arrival::MayHaveArrived(likelihood) => {
                self.uncertain.count += 1;
                self.uncertain.silent.retain(|name| name != carrier);
                self.uncertain.silent.extend((likelihood == Likelihood::Possible).then(|| carrier.into()));
            }
            Arrival::DidNotArrive(Obstacle::NotSent) => {}
            Arrival::DidNotArrive(_) => self.failures_to_arrive += 1,
            Arrival::Answered => {
                self.failures_to_arrive +=
                    u32::from(matches!(attempt.status(), Some(Status::Unavailable | Status::BadCredentials)));
            }
        }
    }
}

/// The decision on each delivery. The task is told what its next attempt must know.
pub fn judge<'s>(
    task: &mut SendTask,
    attempt: &Attempt,
    deliveries: &[Delivery],
    Circumstances { carrier, in_transaction_mode, is_down }: Circumstances<'_>,
) -> Vec<Decision<'s>> {
    task.count(attempt, &carrier.name);
    let tries = carrier.config.connection.retry.tries.get();
    let limited_failure_count = task.limited_failures + 1;
    let was_unreported = task.unreported;
    let mut decide = |result: Result<Option<&String>, &Refusal>| {
        let refusal = match result {
            Ok(id) => return Decision::Accepted(id.filter(|id| !id.is_empty()).cloned()),
            // Our correlators are unique, so only an earlier attempt can have used this one, even if we know of none.
            Err(refusal) if refusal.status == Status::Duplicate => return Decision::Accepted(None),
            Err(refusal) => refusal.clone(),
        };
        match refusal.status.disposition() {
            _ if in_transaction_mode => Decision::Refused(refusal),
            _ if refusal.status == Status::ReportsUnsupported && !was_unreported => {
                tracing::warn!(message_id = %deliveries[0].id.message, carrier = carrier.name, "the carrier pushes no reports, so it is polled; set its `reports` to \"poll\" or \"none\"");
                task.unreported = true;
                Decision::Retry(refusal)
            }
            Disposition::Split if deliveries.len() > 1 => Decision::RetryAlone(refusal),
            Disposition::Split | Disposition::Final => Decision::Refused(refusal),
            _ if attempt.may_have_arrived() && task.uncertain.count >= tries => Decision::Unknown(refusal),
            _ if attempt.may_have_arrived() => Decision::Retry(refusal),
            Disposition::Retry => Decision::Retry(refusal),
            // While the carrier denies everything, no one message is to blame.
            Disposition::RetryFew if is_down && refusal.status == Status::Denied => Decision::Retry(refusal),
            Disposition::RetryFew if limited_failure_count < tries => {
                task.limited_failures = limited_failure_count;
                Decision::Retry(refusal)
            }
            Disposition::RetryFew => Decision::Refused(refusal),
        }
    };
    match &attempt.verdict {
        Ok(Answer::Accepted(acceptance)) => {
            let outcomes = outcomes_by_recipient(acceptance);
            let decisions = deliveries.iter().map(|delivery| {
                let result = match outcomes.of(delivery.address()) {
                    Some(outcome) => outcome.result.as_ref().map(Some),
                    None => Ok(acceptance.id.as_ref()),
                };
                match decide(result) {
                    // Those that must go again after others were taken are a new request, with a name of its own.
                    Decision::Retry(refusal) if deliveries.len() > 1 => Decision::RetryAlone(refusal),
                    decision => decision,
                }
            });
            decisions.collect()
        }
        verdict => deliveries.iter().map(|_| decide(verdict.as_ref().map(|_| None))).collect(),
    }
}

fn outcomes_by_recipient(acceptance: &Acceptance) -> ByRecipient<'_, RecipientOutcome> {
    ByRecipient::new(acceptance.recipients.iter().map(|outcome| (&outcome.address, outcome)))
}
