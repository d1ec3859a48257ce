//! Applying a carrier's `status` table to its answers.

use mmbridge_adapters::Verdict;
use mmbridge_core::{Answer, Refusal};

use crate::config::Meaning;

/// Gives each refusal in a verdict the status that `meaning_of` finds for its code.
pub fn apply_meanings(mut verdict: Verdict, meaning_of: impl Fn(&str) -> Option<Meaning>) -> Verdict {
    let apply = |refusal: &mut Refusal| {
        if let Some(meaning) = refusal.code.as_deref().and_then(&meaning_of) {
            refusal.status = meaning.in_answer(refusal.status);
        }
    };
    match &mut verdict {
        Err(refusal) => apply(refusal),
        Ok(Answer::Accepted(acceptance)) => {
            for recipient in &mut acceptance.recipients {
                if let Err(refusal) = &mut recipient.result {
                    apply(refusal);
                }
            }
        }
        Ok(_) => {}
    }
    verdict
}
