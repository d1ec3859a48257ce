//! A cancel or replace, and what it can come to.

use std::collections::BTreeMap;
use std::sync::Arc;

use mmbridge_adapters::Verdict;
use mmbridge_core::{Acceptance, Answer, Cancel, Disposition, RecipientOutcome, Refusal, Replace, Status};

use crate::engine::setup::{Account, same_number};
use crate::store::{Delivery, Id};

pub enum Change {
    /// The request, and who makes it.
    Cancel(Cancel, Canceller),

    Replace {
        replace: Box<Replace>,
        account: Arc<Account>,
        /// For each revision that it applies to, the id of the next.
        revisions: BTreeMap<Id, Id>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Canceller {
    Sender,
    /// A later message of the same service.
    Successor,
    /// An operator's cancel ends all further attempts, even if an earlier one may have arrived.
    Operator,
}

impl Canceller {
    pub fn words(self) -> &'static str {
        match self {
            Self::Sender => "its sender cancelled it",
            Self::Successor => "a later message of its service took its place",
            Self::Operator => "an operator cancelled it",
        }
    }
}

impl Change {
    pub fn recalls(&self) -> bool {
        match self {
            Self::Cancel(cancel, _) => cancel.recall,
            Self::Replace { replace, .. } => replace.recall,
        }
    }

    pub fn is_by_operator(&self) -> bool {
        matches!(self, Self::Cancel(_, Canceller::Operator))
    }
}

/// What a change came to. A success may have a warning, of what it could not undo.
pub type ChangeResult = Result<Option<&'static str>, Refusal>;

pub const IN_PART: &str = "the carrier made the change only in part, and did not say which part";

pub fn too_late(why: &str) -> Refusal {
    Refusal::new(Status::TooLate, format!("too late: {why}"))
}

/// The answer to an application: success if the change was made for any recipient.
pub fn sum_up(outcomes: Vec<(Delivery, ChangeResult)>) -> Verdict {
    let mut acceptance = outcomes.first().map(|(first, _)| Acceptance::new(first.public_id())).unwrap_or_default();
    acceptance.partial = outcomes.iter().any(|(_, outcome)| outcome.is_err() || *outcome == Ok(Some(IN_PART)));
    acceptance.recipients.extend(outcomes.into_iter().map(|(delivery, outcome)| {
        RecipientOutcome::new(delivery.address().clone(), outcome.map(|_| delivery.public_id()))
    }));
    if acceptance.recipients.iter().any(|outcome| outcome.result.is_ok()) {
        return Ok(Answer::Changed(acceptance));
    }
    // A failure that may pass is worth more to the caller than one that will not.
    let refusal = acceptance
        .refused()
        .map(|(_, refusal)| refusal)
        .min_by_key(|refusal| refusal.status.disposition() == Disposition::Final);
    Err(refusal.cloned().unwrap_or_else(|| too_late("nothing is pending")))
}

pub fn has_sender(delivery: &Delivery, named: Option<&mmbridge_core::Party>) -> bool {
    match (&delivery.sender, named) {
        (Some(sender), Some(named)) => same_number(sender, &named.address),
        (Some(_), None) => false,
        // The schema makes a request name a source even if the message had none.
        (None, _) => true,
    }
}
