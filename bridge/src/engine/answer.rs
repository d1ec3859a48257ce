//! From a submit's commit to its answer.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Acceptance, Address, Answer, DeliveryState, RecipientOutcome, Refusal, Status};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::allowance::{self, Room};
use super::outcome::News;
use super::plan::Plan;
use super::send::FirstWord;
use super::{Answered, Caller, Engine, Hold};
use crate::clock;
use crate::store::{DeliveryId, Id, StoreError};

/// How long an answer waits for a carrier's refusal to reach the disk.
const RECORD_WAIT: Duration = Duration::from_secs(5);

/// A message that is committed, or about to be, and not yet answered.
pub struct Pending {
    pub id: Id,
    pub accepted: Timestamp,
    /// Each recipient, and why it is refused.
    pub recipients: Vec<(Address, Option<Refusal>)>,
    /// The carrier's first word on each request that left at once.
    pub words: Vec<(Vec<u32>, oneshot::Receiver<FirstWord>)>,
    pub wait: Duration,
    pub is_transaction: bool,
    /// It takes the place of earlier messages of its service that still wait.
    pub supersedes: bool,
    /// Whether anyone could want a report of it.
    pub is_reported: bool,
    pub hold: Hold,
    pub room: Option<Room>,
}

/// Success if any recipient is not refused. It `is_partial` even with none refused, if a carrier has said so.
pub fn verdict(id: Id, recipients: Vec<(Address, Option<Refusal>)>, is_partial: bool, itemises: bool) -> Verdict {
    let refused = recipients.iter().filter(|(_, refusal)| refusal.is_some()).count();
    if let Some((_, Some(refusal))) = recipients.first().filter(|_| refused == recipients.len()) {
        return Err(refusal.clone());
    }
    let mut acceptance = Acceptance::new(id.to_string());
    acceptance.partial = is_partial || refused > 0;
    if acceptance.partial || itemises {
        let outcomes = recipients.into_iter().zip(0..).map(|((address, refusal), index)| {
            RecipientOutcome::new(
                address,
                refusal.map_or_else(|| Ok(DeliveryId { message: id, index }.to_string()), Err),
            )
        });
        acceptance.recipients = outcomes.collect();
    }
    Ok(Answer::Accepted(acceptance))
}

impl Engine {
    pub(super) fn refuse(&self, caller: &Caller, id: Option<Id>, refusal: Refusal) -> Answered {
        let (message_id, account) = (id.map(tracing::field::display), &caller.account.name);
        tracing::info!(message_id, account, cause = %refusal, "refused");
        self.metrics.count_submit(account, Some(&refusal).filter(|_| id.is_none()), refusal.status.name());
        Err(refusal).into()
    }

    /// Waits for the carriers' first word where it may come soon, and makes the answer.
    pub(super) async fn conclude(self: &Arc<Self>, caller: &Caller, mut pending: Pending) -> Answered {
        let (id, account, until) = (pending.id, &caller.account, Instant::now() + pending.wait);
        pending.room = None;
        if pending.supersedes
            && let Err(error) = Box::pin(self.supersede(id)).await
        {
            tracing::error!(message_id = %id, %error, "cannot withdraw the messages that it supersedes");
        }
        let (mut unsent, mut is_partial) = (0, false);
        for (indexes, mut receiver) in std::mem::take(&mut pending.words) {
            let word = match timeout_at(until, &mut receiver).await {
                Ok(word) => word.ok(),
                Err(_) => {
                    // From here the sender knows that we no longer listen, and makes a report of any refusal.
                    receiver.close();
                    receiver.try_recv().ok()
                }
            };
            is_partial |= word.as_ref().is_some_and(|word| word.is_partial);
            let refused = match word {
                Some(word) => self.once_recorded(id, word).await,
                None if pending.is_transaction => Box::pin(self.withdraw(id, &indexes)).await,
                None => Vec::new(),
            };
            unsent += refused.len() as i64;
            refused.into_iter().for_each(|(index, refusal)| pending.recipients[index as usize].1 = Some(refusal));
        }
        // What the answer refuses does not count against a quota.
        if unsent > 0 && allowance::quotas(account, pending.accepted).next().is_some() {
            let mut plan = Plan::default();
            allowance::spend(account, -unsent, pending.accepted, &mut plan);
            _ = Box::pin(self.commit(plan)).await;
        }

        let refused: Vec<u32> =
            (0..).zip(&pending.recipients).filter(|(_, one)| one.1.is_some()).map(|(at, _)| at).collect();
        let recipients = pending.recipients.len();
        let answer = match verdict(id, pending.recipients, is_partial, caller.itemises) {
            Ok(answer) => answer,
            Err(refusal) => return self.refuse(caller, Some(id), refusal),
        };
        // An answer with one id cannot be relied on to say who was refused, so they get reports like the others.
        if !refused.is_empty() && !caller.itemises && pending.is_reported {
            Box::pin(self.report_refused(id, &refused)).await;
        }
        tracing::info!(message_id = %id, account = account.name, protocol = caller.origin.protocol, recipients, "accepted");
        self.metrics.count_submit(&account.name, None, "accepted");
        Answered { verdict: Ok(answer), hold: Some(pending.hold) }
    }

    /// The recipients that the carrier has refused for good. An error answer promises that nothing will be sent, so
    /// this waits until that is on disk. If the store is stuck, the answer is success and reports follow.
    async fn once_recorded(self: &Arc<Self>, id: Id, word: FirstWord) -> Vec<(u32, Refusal)> {
        let FirstWord { refused, mut recorded, .. } = word;
        if refused.is_empty() {
            return refused;
        }
        match timeout(RECORD_WAIT, &mut recorded).await {
            Ok(Ok(())) => return refused,
            Ok(Err(_)) => {}
            Err(_) => {
                let (engine, indexes): (_, Vec<_>) = (self.clone(), refused.iter().map(|(index, _)| *index).collect());
                self.tasks.spawn(async move {
                    if recorded.await.is_ok() {
                        engine.report_refused(id, &indexes).await;
                    }
                });
            }
        }
        Vec::new()
    }

    async fn report_refused(self: &Arc<Self>, id: Id, indexes: &[u32]) {
        let report = async {
            let deliveries = self.load(id, indexes).await?;
            self.record(deliveries, |deliveries, plan| {
                for delivery in deliveries {
                    // The answer has left without the refusal.
                    delivery.answered = None;
                    plan.batch.update_delivery(delivery);
                    let text = delivery.history.last().and_then(|event| event.text.as_deref());
                    self.tell(delivery, &News::verdict(delivery.state, text.unwrap_or_default()), clock::now(), plan);
                }
            })
            .await
        };
        if let Err(error) = report.await {
            tracing::error!(message_id = %id, %error, "cannot queue the reports of refused recipients");
        }
    }

    /// Ends deliveries in transaction mode that could not leave at once, and says who is thereby refused.
    async fn withdraw(self: &Arc<Self>, id: Id, indexes: &[u32]) -> Vec<(u32, Refusal)> {
        let refusal =
            Refusal::new(Status::Unavailable, "the carrier cannot take it at once, and a transaction does not wait");
        loop {
            let attempt = async {
                let mut deliveries = self.load(id, indexes).await?;
                let job = match deliveries[0].job.filter(|_| deliveries[0].state == DeliveryState::Queued) {
                    Some(job) => self.store.job(job).await?,
                    None => return Ok(deliveries[0].pieces.is_empty()),
                };
                let mut plan = Plan::default();
                plan.batch.delete_job(&job.filter(|job| job.lease.is_none()).ok_or(StoreError::Leased)?);
                for delivery in &mut deliveries {
                    plan.advance(delivery, &News::refused(&refusal), clock::now());
                    delivery.answered = Some(refusal.clone());
                    plan.batch.update_delivery(delivery);
                }
                self.commit(plan).await.map(|()| true)
            };
            match attempt.await {
                Ok(true) => return indexes.iter().map(|index| (*index, refusal.clone())).collect(),
                // It has found room after all, and its one attempt is under way.
                Err(StoreError::Leased | StoreError::Stale) => tokio::time::sleep(Duration::from_millis(20)).await,
                Ok(false) | Err(_) => return Vec::new(),
            }
        }
    }
}
