//! What one attempt means for each of its deliveries.

use mmbridge_core::{Address, Answer, Disposition, Refusal, Status};

use super::route::Choice;
use super::{Attempt, Carrier};
use crate::store::{Delivery, Job, Task};

pub enum Fate<'s> {
    Taken(Option<String>),
    Refused(Refusal),
    Again(Refusal),
    /// It goes again at once, in a request of its own.
    Alone(Refusal),
    /// It goes to another carrier. The flag says that this one has refused it for good.
    Elsewhere(Refusal, Choice<'s>, bool),
}

impl Fate<'_> {
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Taken(_) => None,
            Self::Refused(refusal) | Self::Again(refusal) | Self::Alone(refusal) | Self::Elsewhere(refusal, ..) => {
                Some(refusal)
            }
        }
    }
}

/// The fate of each delivery. The job is told what its next attempt must know.
pub fn judge<'s>(
    job: &mut Job,
    attempt: &Attempt,
    deliveries: &[Delivery],
    carrier: &Carrier,
    is_transaction: bool,
    is_down: bool,
) -> Vec<Fate<'s>> {
    let Task::Send { strikes, unreported, .. } = &mut job.task else { return Vec::new() };
    let (strike, was_unreported, repeat) = (*strikes + 1, *unreported, job.repeat);
    let mut fate_of = |result: Result<Option<&String>, &Refusal>| {
        let refusal = match result {
            Ok(id) => return Fate::Taken(id.filter(|id| !id.is_empty()).cloned()),
            // Our correlators are unique, so only an earlier attempt can have used this one.
            Err(refusal) if refusal.status == Status::Duplicate && repeat => return Fate::Taken(None),
            Err(refusal) => refusal.clone(),
        };
        match refusal.status.disposition() {
            _ if is_transaction => Fate::Refused(refusal),
            _ if refusal.status == Status::ReportsUnsupported && !was_unreported => {
                tracing::warn!(message_id = %deliveries[0].id.message, carrier = carrier.name, "the carrier pushes no reports, so it is polled; set its `reports` to \"poll\" or \"none\"");
                *unreported = true;
                Fate::Again(refusal)
            }
            Disposition::Split if deliveries.len() > 1 => Fate::Alone(refusal),
            Disposition::Retry => Fate::Again(refusal),
            // While the carrier denies everything, no one message is to blame.
            Disposition::RetryFew if is_down && refusal.status == Status::Denied => Fate::Again(refusal),
            Disposition::RetryFew if strike < carrier.config.retry.tries.get() => {
                *strikes = strike;
                Fate::Again(refusal)
            }
            Disposition::RetryFew | Disposition::Split | Disposition::Final => Fate::Refused(refusal),
        }
    };
    let fates = deliveries.iter().map(|delivery| {
        fate_of(match &attempt.verdict {
            Ok(Answer::Accepted(acceptance)) => {
                let named = |same: &dyn Fn(&Address) -> bool| {
                    acceptance.recipients.iter().find(|outcome| same(&outcome.address))
                };
                let outcome = named(&|address| address == delivery.address())
                    .or_else(|| named(&|address| address.resembles(delivery.address())));
                outcome.map_or(Ok(acceptance.id.as_ref()), |outcome| outcome.result.as_ref().map(Some))
            }
            Ok(_) => Ok(None),
            Err(refusal) => Err(refusal),
        })
    });
    let mut fates: Vec<_> = fates.collect();
    // Those that must go again after the others were taken are a new request, which needs a name of its own.
    if attempt.verdict.is_ok() && fates.len() > 1 {
        for fate in &mut fates {
            if let Fate::Again(refusal) = fate {
                *fate = Fate::Alone(refusal.clone());
            }
        }
    }
    fates
}
