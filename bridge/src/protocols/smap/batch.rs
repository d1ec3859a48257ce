//! Carrying out the entries of a batch that a peer has posted.

use mmbridge_adapters::Verdict;
use mmbridge_adapters::smap::Replier;
use mmbridge_core::{Refusal, Request};

use super::dialect::origin;
use crate::auth::Principal;
use crate::engine::{ApplicationAnswer, Caller, Engine, ReportHold};

/// The entries run in order. Submits that follow one another share one commit, and a carrier's entries run together.
pub async fn run_batch(
    engine: &Engine,
    principal: &Principal,
    reference: &str,
    entries: Vec<(u32, Result<Request, Refusal>)>,
    replier: &Replier,
    holds: &mut Vec<ReportHold>,
) -> Vec<(u32, Verdict)> {
    let (numbers, entries): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
    let account = match principal {
        Principal::Account(account) => account,
        Principal::Carrier(carrier) => {
            let all = entries.into_iter().map(async |entry| engine.for_carrier(carrier, origin(), entry?).await);
            return numbers.into_iter().zip(futures_util::future::join_all(all.collect::<Vec<_>>()).await).collect();
        }
    };
    let caller = |index: usize| Caller {
        account: account.clone(),
        origin: origin(),
        itemises: replier.itemises_entry(index),
        transaction: Some(format!("{reference}/{}", numbers[index])),
        idempotent: false,
    };
    let mut answers: Vec<(usize, ApplicationAnswer)> = Vec::new();
    let mut submits: Vec<_> = Vec::new();
    let mut entries = entries.into_iter().enumerate();
    loop {
        let other = match entries.next() {
            Some((index, Ok(Request::Submit(message)))) => {
                submits.push((index, (caller(index), *message)));
                continue;
            }
            Some((index, Err(refusal))) => {
                answers.push((index, Err(refusal).into()));
                continue;
            }
            Some((index, Ok(request))) => Some((index, request)),
            None => None,
        };
        let (indexes, all): (Vec<_>, Vec<_>) = std::mem::take(&mut submits).into_iter().unzip();
        if !all.is_empty() {
            answers.extend(indexes.into_iter().zip(engine.accept_all(all).await));
        }
        let Some((index, request)) = other else { break };
        answers.push((index, engine.for_application(&caller(index), request).await));
    }
    answers.sort_by_key(|(index, _)| *index);
    let results = answers.into_iter().map(|(index, ApplicationAnswer { verdict, hold })| {
        holds.extend(hold);
        (numbers[index], verdict)
    });
    results.collect()
}
