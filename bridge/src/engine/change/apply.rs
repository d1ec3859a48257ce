//! Making a change request by request: in the queue if the request is still there, else at the carrier that took it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::{DeliveryState, Refusal, Status};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::ChangeStage;
use super::request::{Change, ChangeResult, too_late};
use crate::engine::common::Plan;
use crate::store::{Delivery, StoreError};

/// How long a change waits for a request in flight to be answered, so that it can follow it to the carrier.
const IN_FLIGHT_WAIT: Duration = Duration::from_secs(5);
/// The most requests' worth of recipients that are changed at once.
const AT_ONCE: usize = 32;

const MAY_HAVE_ARRIVED: &str = "an earlier attempt may have reached the carrier";
const PARTLY_SENT: &str = "some of its SMS have reached the carrier";
const UNDER_WAY: &str = "an attempt is under way, and may reach the carrier";

impl ChangeStage {
    /// Changes the deliveries request by request.
    pub async fn change_all(
        self: &Arc<Self>,
        deliveries: Vec<Delivery>,
        change: Change,
    ) -> Result<Vec<(Delivery, ChangeResult)>, Refusal> {
        let mut groups: BTreeMap<_, Vec<Delivery>> = BTreeMap::new();
        for delivery in deliveries {
            groups.entry((delivery.id.message, delivery.request().0)).or_default().push(delivery);
        }
        let change = Arc::new(change);
        let until = Instant::now() + IN_FLIGHT_WAIT;
        let mut running = JoinSet::new();
        let mut groups = groups.into_values();
        let mut outcomes = Vec::new();
        loop {
            for group in groups.by_ref().take(AT_ONCE - running.len()) {
                let stage = self.clone();
                let change = change.clone();
                running.spawn(async move { stage.change_group(group, &change, until).await });
            }
            let Some(done) = running.join_next().await else { break };
            outcomes.extend(done.map_err(|_| Refusal::new(Status::Failed, "the change failed inside the bridge"))?);
        }
        outcomes.sort_by_key(|(delivery, _)| delivery.id);
        Ok(outcomes)
    }

    /// Changes some of the deliveries that share one request to a carrier.
    async fn change_group(
        &self,
        mut group: Vec<Delivery>,
        change: &Change,
        until: Instant,
    ) -> Vec<(Delivery, ChangeResult)> {
        let mut outcomes = Vec::new();
        let is_cancel = matches!(change, Change::Cancel(..));
        loop {
            let is_over = |one: &mut Delivery| {
                one.state.is_final() && !(change.recalls() && one.state == DeliveryState::Delivered)
            };
            for over in group.extract_if(.., is_over) {
                let is_done = is_cancel && over.state == DeliveryState::Cancelled;
                let outcome = if is_done { Ok(None) } else { Err(too_late(&format!("it is {}", over.state.name()))) };
                outcomes.push((over, outcome));
            }
            let Some(first) = group.first() else { return outcomes };
            // A group may have been split, or partly reported on, so each pass takes those that still travel together.
            let job = first.job;
            let is_queued = first.state == DeliveryState::Queued;
            let message = first.id.message;
            let together: Vec<_> = group
                .extract_if(.., |one| one.job == job && (one.state == DeliveryState::Queued) == is_queued)
                .collect();
            let result = match self.try_change(together.clone(), change).await {
                Err(StoreError::Leased | StoreError::Stale) if Instant::now() < until => {
                    sleep(Duration::from_millis(10)).await;
                    Err(StoreError::Stale)
                }
                Err(StoreError::Leased | StoreError::Damaged(_)) if is_queued && change.is_by_operator() => {
                    self.force_cancel(together.clone(), change).await
                }
                Err(StoreError::Stale) if change.is_by_operator() => Err(StoreError::Stale),
                Err(StoreError::Leased | StoreError::Stale) => Ok(Err(too_late("it is on its way to the carrier"))),
                result => result,
            };
            let outcome = match result {
                Ok(outcome) => outcome,
                Err(StoreError::Stale) => {
                    match self.common.load(message, &together.iter().map(|one| one.id.index).collect::<Vec<_>>()).await
                    {
                        Ok(current) => {
                            group.extend(current);
                            continue;
                        }
                        Err(error) => Err(error.into()),
                    }
                }
                Err(error) => Err(error.into()),
            };
            let what = if is_cancel { "cancel" } else { "replace" };
            let how = if outcome.is_ok() { "done" } else { "refused" };
            for delivery in together {
                let to = delivery.address().as_str();
                let cause = outcome.as_ref().err().map(tracing::field::display);
                tracing::info!(message_id = %message, to, account = delivery.account, cause, "{what} {how}");
                outcomes.push((delivery, outcome.clone()));
            }
        }
    }

    /// Cancels deliveries whose job is running. It makes no further attempt, and ends when it finds them so.
    async fn force_cancel(&self, mut deliveries: Vec<Delivery>, change: &Change) -> Result<ChangeResult, StoreError> {
        let mut plan = Plan::default();
        for delivery in &mut deliveries {
            self.mark_changed(delivery, change, Some(UNDER_WAY), &mut plan);
        }
        self.common.commit(plan).await?;
        self.send.note_forced_cancel();
        Ok(Ok(Some(UNDER_WAY)))
    }

    pub async fn try_change(&self, deliveries: Vec<Delivery>, change: &Change) -> Result<ChangeResult, StoreError> {
        let first = &deliveries[0];
        let setup = self.common.setup();
        let carrier = first.carrier.as_ref().and_then(|name| setup.carriers.get(name));
        if change.recalls() && !carrier.is_some_and(|carrier| carrier.link.capabilities().recalls()) {
            return Ok(Err(Refusal::new(
                Status::UnsupportedOperation,
                "the message's carrier has no extended cancel or replace",
            )));
        }
        let (Some(job), DeliveryState::Queued) = (first.job, first.state) else {
            return match carrier {
                Some(carrier) => self.forward(carrier, deliveries, change).await,
                None => Ok(Err(too_late("it has left, by a carrier that is no longer configured"))),
            };
        };
        // The commit is guarded by this absence of a lease, so either it or the sender's claim comes first.
        let job = self.common.store.job(job).await?;
        let job = job.filter(|job| job.lease.is_none() && job.task.as_send().is_some()).ok_or(StoreError::Leased)?;
        let warning = if first.pieces.is_empty() { job.repeat.then_some(MAY_HAVE_ARRIVED) } else { Some(PARTLY_SENT) };
        if warning.is_some() && !change.is_by_operator() {
            return Ok(Err(too_late("an attempt may have reached the carrier")));
        }
        self.change_in_queue(carrier, deliveries, job, change, warning).await
    }
}
