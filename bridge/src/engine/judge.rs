//! What one attempt means for each of its deliveries.

use std::collections::HashMap;

use mmbridge_core::{Acceptance, Address, Answer, Disposition, RecipientOutcome, Refusal, Status};

use super::failover::Move;
use super::{Arrival, Attempt, Carrier, Likelihood, Obstacle};
use crate::store::{Delivery, SendTask};

pub enum Fate<'s> {
    Taken(Option<String>),
    Refused(Refusal),
    /// It has had all the attempts that may have arrived. Only a report can now say what became of it.
    Unknown(Refusal),
    Again(Refusal),
    /// It goes again at once, in a request of its own.
    Alone(Refusal),
    /// It goes to another carrier.
    Elsewhere(Refusal, Move<'s>),
}

impl Fate<'_> {
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Taken(_) => None,
            Self::Refused(refusal)
            | Self::Unknown(refusal)
            | Self::Again(refusal)
            | Self::Alone(refusal)
            | Self::Elsewhere(refusal, _) => Some(refusal),
        }
    }
}

/// What a judgement depends on, besides the attempt.
pub struct Circumstances<'a> {
    pub carrier: &'a Carrier,
    /// The message gets one attempt, whatever comes of it.
    pub is_transaction: bool,
    /// The carrier is down for the message's account.
    pub is_down: bool,
}

impl SendTask {
    /// Counts an attempt that may have arrived, or one that could not be served.
    fn count(&mut self, attempt: &Attempt, carrier: &str) {
        match attempt.arrival {
            Arrival::MayHaveArrived(likelihood) => {
                self.doubts.count += 1;
                self.doubts.silent.retain(|name| name != carrier);
                self.doubts.silent.extend((likelihood == Likelihood::Possible).then(|| carrier.into()));
            }
            Arrival::DidNotArrive(Obstacle::NotSent) => {}
            Arrival::DidNotArrive(_) => self.misses += 1,
            Arrival::Answered => {
                self.misses +=
                    u32::from(matches!(attempt.status(), Some(Status::Unavailable | Status::BadCredentials)));
            }
        }
    }

    /// Whether the next attempt is the last, and would be wasted if this carrier has an outage.
    pub fn is_last_try_at(&self, carrier: &Carrier) -> bool {
        self.doubts.count + 1 >= carrier.config.retry.tries.get() && self.doubts.silent.contains(&carrier.name)
    }
}

/// The fate of each delivery. The task is told what its next attempt must know.
pub fn judge<'s>(
    task: &mut SendTask,
    attempt: &Attempt,
    deliveries: &[Delivery],
    Circumstances { carrier, is_transaction, is_down }: Circumstances<'_>,
) -> Vec<Fate<'s>> {
    task.count(attempt, &carrier.name);
    let (tries, strike, was_unreported) = (carrier.config.retry.tries.get(), task.strikes + 1, task.unreported);
    let mut fate_of = |result: Result<Option<&String>, &Refusal>| {
        let refusal = match result {
            Ok(id) => return Fate::Taken(id.filter(|id| !id.is_empty()).cloned()),
            // Our correlators are unique, so only an earlier attempt can have used this one, even if we know of none.
            Err(refusal) if refusal.status == Status::Duplicate => return Fate::Taken(None),
            Err(refusal) => refusal.clone(),
        };
        match refusal.status.disposition() {
            _ if is_transaction => Fate::Refused(refusal),
            _ if refusal.status == Status::ReportsUnsupported && !was_unreported => {
                tracing::warn!(message_id = %deliveries[0].id.message, carrier = carrier.name, "the carrier pushes no reports, so it is polled; set its `reports` to \"poll\" or \"none\"");
                task.unreported = true;
                Fate::Again(refusal)
            }
            Disposition::Split if deliveries.len() > 1 => Fate::Alone(refusal),
            Disposition::Split | Disposition::Final => Fate::Refused(refusal),
            _ if attempt.may_have_arrived() && task.doubts.count >= tries => Fate::Unknown(refusal),
            _ if attempt.may_have_arrived() => Fate::Again(refusal),
            Disposition::Retry => Fate::Again(refusal),
            // While the carrier denies everything, no one message is to blame.
            Disposition::RetryFew if is_down && refusal.status == Status::Denied => Fate::Again(refusal),
            Disposition::RetryFew if strike < tries => {
                task.strikes = strike;
                Fate::Again(refusal)
            }
            Disposition::RetryFew => Fate::Refused(refusal),
        }
    };
    match &attempt.verdict {
        Ok(Answer::Accepted(acceptance)) => {
            let outcomes = outcomes_by_recipient(acceptance);
            let fates = deliveries.iter().map(|delivery| {
                let own = outcomes.of(delivery.address());
                match fate_of(own.map_or(Ok(acceptance.id.as_ref()), |outcome| outcome.result.as_ref().map(Some))) {
                    // Those that must go again after others were taken are a new request, with a name of its own.
                    Fate::Again(refusal) if deliveries.len() > 1 => Fate::Alone(refusal),
                    fate => fate,
                }
            });
            fates.collect()
        }
        verdict => deliveries.iter().map(|_| fate_of(verdict.as_ref().map(|_| None))).collect(),
    }
}

fn outcomes_by_recipient(acceptance: &Acceptance) -> ByRecipient<'_, RecipientOutcome> {
    ByRecipient::new(acceptance.recipients.iter().map(|outcome| (&outcome.address, outcome)))
}

/// What a carrier has said of each recipient of a request, to be found however it spells their addresses.
pub struct ByRecipient<'a, T>(HashMap<String, Vec<(&'a Address, &'a T)>>);

impl<'a, T> ByRecipient<'a, T> {
    pub fn new(all: impl Iterator<Item = (&'a Address, &'a T)>) -> Self {
        let mut by_key: HashMap<_, Vec<_>> = HashMap::new();
        for (address, value) in all {
            by_key.entry(address.search_key()).or_default().push((address, value));
        }
        Self(by_key)
    }

    pub fn of(&self, recipient: &Address) -> Option<&'a T> {
        if self.0.is_empty() {
            return None;
        }
        let alike = self.0.get(&recipient.search_key())?;
        let exact = alike.iter().find(|(address, _)| *address == recipient);
        exact.or_else(|| alike.iter().find(|(address, _)| address.resembles(recipient))).map(|(_, value)| *value)
    }
}
