//! From a submit's commit to its answer.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Acceptance, Address, Answer, DeliveryState, RecipientOutcome, Refusal, Status};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::SubmitStage;
use super::allowance::{BacklogReservation, count_against_quotas, quotas};
use super::remote_result::RemoteRequest;
use crate::clock;
use crate::engine::common::{Caller, FirstResult, Plan, StatusUpdate};
use crate::engine::notify::ReportHold;
use crate::store::{DeliveryId, Id, StoreError};

/// How long an answer waits for a carrier's refusal to reach the disk.
const RECORD_WAIT: Duration = Duration::from_secs(5);

/// A message that is committed, or about to be, and not yet answered.
pub struct PendingAnswer {
    pub id: Id,
    pub accepted: Timestamp,
    /// Each recipient, and why it is refused.
    pub recipients: Vec<(Address, Option<Refusal>)>,
    /// The carrier's first result on each request that left at once.
    pub first_results: Vec<(Vec<u32>, oneshot::Receiver<FirstResult>)>,
    /// Those of these requests that another node will make.
    pub remote_requests: Vec<RemoteRequest>,
    pub wait: Duration,
    pub in_transaction_mode: bool,
    /// It takes the place of earlier messages of its service that still wait.
    pub supersedes: bool,
    /// Whether anyone could want a report of it.
    pub is_reported: bool,
    pub hold: ReportHold,
    pub room: Option<BacklogReservation>,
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

impl SubmitStage {
    pub fn refuse(&self, caller: &Caller, id: Option<Id>, refusal: Refusal) -> ApplicationAnswer {
        let message_id = id.map(tracing::field::display);
        let account = &caller.account.name;
        tracing::info!(message_id, account, cause = %refusal, "refused");
        self.common.metrics.count_submit(account, Some(&refusal).filter(|_| id.is_none()), refusal.status.name());
        Err(refusal).into()
    }

    /// Waits for the carriers' first results where they may come soon, and makes the answer.
    pub async fn answer(self: &Arc<Self>, caller: &Caller, mut pending: PendingAnswer) -> ApplicationAnswer {
        let id = pending.id;
        let account = &caller.account;
        let until = Instant::now() + pending.wait;
        pending.room = None;
        if pending.supersedes
            && let Err(error) = Box::pin(self.change.supersede(id)).await
        {
            tracing::error!(message_id = %id, %error, "cannot withdraw the messages that it supersedes");
        }
        for request in std::mem::take(&mut pending.remote_requests) {
            self.follow_remote_request(id, request, until);
        }
        let mut unsent = 0;
        let mut is_partial = false;
        for (indexes, mut receiver) in std::mem::take(&mut pending.first_results) {
            let result = match timeout_at(until, &mut receiver).await {
                Ok(result) => result.ok(),
                Err(_) => {
                    // From here the sender knows that we no longer listen, and makes a report of any refusal.
                    receiver.close();
                    receiver.try_recv().ok()
                }
            };
            is_partial |= result.as_ref().is_some_and(|result| result.is_partial);
            let refused = match result {
                Some(result) => self.once_recorded(id, result).await,
                None if pending.in_transaction_mode => Box::pin(self.withdraw(id, &indexes)).await,
                None => Vec::new(),
            };
            unsent += refused.len() as i64;
            for (index, refusal) in refused {
                pending.recipients[index as usize].1 = Some(refusal);
            }
        }
        // What the answer refuses does not count against a quota.
        if unsent > 0 && quotas(account, pending.accepted).next().is_some() {
            let mut plan = Plan::default();
            count_against_quotas(account, -unsent, pending.accepted, &mut plan);
            _ = Box::pin(self.common.commit(plan)).await;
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
        self.common.metrics.count_submit(&account.name, None, "accepted");
        ApplicationAnswer { verdict: Ok(answer), hold: Some(pending.hold) }
    }

    /// The recipients that the carrier has refused for good. An error answer promises that nothing will be sent, so
    /// this waits until that is on disk. If the store is stuck, the answer is success and reports follow.
    async fn once_recorded(self: &Arc<Self>, id: Id, result: FirstResult) -> Vec<(u32, Refusal)> {
        let FirstResult { refused, mut recorded, .. } = result;
        if refused.is_empty() {
            return refused;
        }
        match timeout(RECORD_WAIT, &mut recorded).await {
            Ok(Ok(())) => return refused,
            Ok(Err(_)) => {}
            Err(_) => {
                let stage = self.clone();
                let indexes: Vec<_> = refused.iter().map(|(index, _)| *index).collect();
                self.common.tasks.spawn(async move {
                    if recorded.await.is_ok() {
                        stage.report_refused(id, &indexes).await;
                    }
                });
            }
        }
        Vec::new()
    }

    pub async fn report_refused(&self, id: Id, indexes: &[u32]) {
        let report = async {
            let deliveries = self.common.load(id, indexes).await?;
            self.common
                .update_deliveries(deliveries, |deliveries, plan| {
                    for delivery in deliveries {
                        // The answer has left without the refusal.
                        delivery.answered = None;
                        plan.batch.update_delivery(delivery);
                        let text = delivery.history.last().and_then(|event| event.text.as_deref());
                        self.notify.queue_report(
                            delivery,
                            &StatusUpdate::with_text(delivery.state, text.unwrap_or_default()),
                            clock::now(),
                            plan,
                        );
                    }
                })
                .await
        };
        if let Err(error) = report.await {
            tracing::error!(message_id = %id, %error, "cannot queue the reports of refused recipients");
        }
    }

    /// Ends deliveries in transaction mode that could not leave at once, and says who is thereby refused.
    async fn withdraw(&self, id: Id, indexes: &[u32]) -> Vec<(u32, Refusal)> {
        let refusal =
            Refusal::new(Status::Unavailable, "the carrier cannot take it at once, and a transaction does not wait");
        loop {
            let attempt = async {
                let mut deliveries = self.common.load(id, indexes).await?;
                let job = match deliveries[0].job.filter(|_| deliveries[0].state == DeliveryState::Queued) {
                    Some(job) => self.common.store.job(job).await?,
                    None => return Ok(deliveries[0].pieces.is_empty()),
                };
                let mut plan = Plan::default();
                plan.batch.delete_job(&job.filter(|job| job.lease.is_none()).ok_or(StoreError::Leased)?);
                for delivery in &mut deliveries {
                    plan.advance(delivery, &StatusUpdate::refused(&refusal), clock::now());
                    delivery.answered = Some(refusal.clone());
                    plan.batch.update_delivery(delivery);
                }
                self.common.commit(plan).await.map(|()| true)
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

/// A verdict for an application.
pub struct ApplicationAnswer {
    pub verdict: Verdict,
    /// To be dropped when the answer has left: until then no report of the message goes out.
    pub hold: Option<ReportHold>,
}

impl From<Verdict> for ApplicationAnswer {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, hold: None }
    }
}
