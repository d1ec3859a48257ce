//! Cancel and replace: in our queue if the message is still there, else at the carrier that took it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::{
    Acceptance, Answer, Cancel, CancelTarget, DeliveryState, Disposition, RecipientOutcome, Refusal, Replace, Status,
};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::authorise::{check_links, window};
use super::outcome::News;
use super::plan::Plan;
use super::query::narrow;
use super::setup::same_number;
use super::{Account, Carrier, Engine, gather, is_missed};
use crate::clock;
use crate::store::{Delivery, Filter, Id, Job, StoreError};

/// How long a change waits for a request in flight to be answered, so that it can follow it to the carrier.
const IN_FLIGHT_WAIT: Duration = Duration::from_secs(5);
/// The most requests' worth of recipients that are changed at once.
const AT_ONCE: usize = 32;

pub enum Change {
    /// The request, and who makes it.
    Cancel(Cancel, Canceller),
    /// The request, its account, and for each revision that it applies to, the id of the next.
    Replace(Box<Replace>, Arc<Account>, BTreeMap<Id, Id>),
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
    fn words(self) -> &'static str {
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
            Self::Replace(replace, ..) => replace.recall,
        }
    }

    fn is_by_operator(&self) -> bool {
        matches!(self, Self::Cancel(_, Canceller::Operator))
    }
}

/// What a change came to. A success may have a warning, of what it could not undo.
pub type Outcome = Result<Option<&'static str>, Refusal>;

pub const IN_PART: &str = "the carrier made the change only in part, and did not say which part";
const MAY_HAVE_ARRIVED: &str = "an earlier attempt may have reached the carrier";
const PARTLY_SENT: &str = "some of its SMS have reached the carrier";
const UNDER_WAY: &str = "an attempt is under way, and may reach the carrier";

pub fn too_late(why: &str) -> Refusal {
    Refusal::new(Status::TooLate, format!("too late: {why}"))
}

impl Engine {
    pub(super) async fn cancel(self: &Arc<Self>, account: &Arc<Account>, cancel: &Cancel) -> Verdict {
        if !account.config.cancel {
            return Err(Refusal::new(Status::NotPermitted, "the account may not cancel messages"));
        }
        let deliveries = match &cancel.target {
            CancelTarget::Id(id) => narrow(self.own(account, id, false).await?, &cancel.recipients)?,
            CancelTarget::Service(service) => self.of_service(account, cancel, service.clone()).await?,
            _ => Vec::new(),
        };
        if deliveries.is_empty() {
            return Err(Refusal::new(
                Status::UnknownMessage,
                "no pending message has that source, destination and service type",
            ));
        }
        sum_up(self.change_all(deliveries, Change::Cancel(cancel.clone(), Canceller::Sender)).await?)
    }

    /// Cancels for an operator, whatever the account may do, and even if it has been removed.
    pub async fn cancel_as_operator(
        self: &Arc<Self>,
        deliveries: Vec<Delivery>,
    ) -> Result<Vec<(Delivery, Outcome)>, Refusal> {
        if deliveries.iter().any(|delivery| delivery.inbound) {
            return Err(Refusal::new(Status::Invalid, "it is an inbound message"));
        }
        let cancel = Cancel::new(CancelTarget::Id(String::new()));
        self.change_all(deliveries, Change::Cancel(cancel, Canceller::Operator)).await
    }

    /// Cancels the earlier messages of the same service, sender and recipient that are still in our queue.
    pub(super) async fn supersede(self: &Arc<Self>, id: Id) -> Result<(), StoreError> {
        let change = Change::Cancel(Cancel::new(CancelTarget::Id(String::new())), Canceller::Successor);
        for later in
            self.store.deliveries(Filter::Message(id)).await?.into_iter().filter(|later| later.answered.is_none())
        {
            let (recipient_key, service) = (later.address().search_key(), later.service.clone());
            for earlier in
                self.store.deliveries(Filter::Open { account: later.account.clone(), recipient_key, service }).await?
            {
                let is_same = earlier.address() == later.address() && earlier.sender == later.sender;
                if is_same && earlier.id.message < id && earlier.state == DeliveryState::Queued {
                    // One that is on its way is left to the carrier, which gets the same wish.
                    _ = self.try_change(vec![earlier], &change).await;
                }
            }
        }
        Ok(())
    }

    /// The open deliveries from a cancel's sender to its recipient.
    pub(super) async fn of_service(
        &self,
        account: &Account,
        cancel: &Cancel,
        service: Option<String>,
    ) -> Result<Vec<Delivery>, Refusal> {
        let Some(recipient) = cancel.recipients.first() else { return Ok(Vec::new()) };
        let mut found = self
            .store
            .deliveries(Filter::Open { account: account.name.clone(), recipient_key: recipient.search_key(), service })
            .await?;
        found.retain(|delivery| {
            !delivery.inbound && delivery.address() == recipient && has_sender(delivery, cancel.sender.as_ref())
        });
        Ok(found)
    }

    pub(super) async fn replace(self: &Arc<Self>, account: &Arc<Account>, mut replace: Replace) -> Verdict {
        if !account.config.replace {
            return Err(Refusal::new(Status::NotPermitted, "the account may not replace messages"));
        }
        let (deliveries, now) = (self.own(account, &replace.id, false).await?, clock::now());
        if replace.check_sender && !has_sender(&deliveries[0], replace.changes.sender.as_ref()) {
            return Err(Refusal::new(Status::BadSender, "a replace must name the source of the original message"));
        }
        check_links(account, &replace.changes)?;
        if replace.changes.bills() {
            return Err(Refusal::new(Status::ChargingRefused, "a replace cannot change what the subscriber is billed"));
        }
        replace.changes.fix_times(now);
        let setup = self.setup();
        let mut carriers = deliveries.iter().filter_map(|delivery| setup.carriers.get(delivery.carrier.as_ref()?));
        if !gather::urls(&replace.changes).is_empty() && carriers.any(|carrier| carrier.fitter().needs_bytes()) {
            gather::content(&setup, account, &mut replace.changes).await?;
        }
        // The new revisions are stored first. Until a delivery points at one, it changes nothing.
        let (mut revisions, mut plan) = (BTreeMap::new(), Plan::default());
        for delivery in deliveries.iter().filter(|delivery| replace.recall || !delivery.state.is_final()) {
            if revisions.contains_key(&delivery.revision) {
                continue;
            }
            let mut message = self.store.message(delivery.revision).await?;
            replace.apply(&mut message);
            if replace.changes.not_before.or(replace.changes.expires).is_some() {
                window(account, &message, now)?;
            }
            plan.batch.insert_message(
                *revisions.entry(delivery.revision).or_insert(self.store.next_id()),
                delivery.id.message,
                &mut message,
            );
        }
        self.commit(plan).await?;
        sum_up(self.change_all(deliveries, Change::Replace(Box::new(replace), account.clone(), revisions)).await?)
    }

    /// Changes the deliveries request by request.
    async fn change_all(
        self: &Arc<Self>,
        deliveries: Vec<Delivery>,
        change: Change,
    ) -> Result<Vec<(Delivery, Outcome)>, Refusal> {
        let mut groups: BTreeMap<_, Vec<Delivery>> = BTreeMap::new();
        for delivery in deliveries {
            groups.entry((delivery.id.message, delivery.request().0)).or_default().push(delivery);
        }
        let (change, until, mut running) = (Arc::new(change), Instant::now() + IN_FLIGHT_WAIT, JoinSet::new());
        let (mut groups, mut outcomes) = (groups.into_values(), Vec::new());
        loop {
            for group in groups.by_ref().take(AT_ONCE - running.len()) {
                let (engine, change) = (self.clone(), change.clone());
                running.spawn(async move { engine.change_group(group, &change, until).await });
            }
            let Some(done) = running.join_next().await else { break };
            outcomes.extend(done.map_err(|_| Refusal::new(Status::Failed, "the change failed inside the bridge"))?);
        }
        outcomes.sort_by_key(|(delivery, _)| delivery.id);
        Ok(outcomes)
    }

    /// Changes some of the deliveries that share one request to a carrier.
    async fn change_group(
        self: &Arc<Self>,
        mut group: Vec<Delivery>,
        change: &Change,
        until: Instant,
    ) -> Vec<(Delivery, Outcome)> {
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
            let (job, is_queued, message) = (first.job, first.state == DeliveryState::Queued, first.id.message);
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
                    match self.load(message, &together.iter().map(|one| one.id.index).collect::<Vec<_>>()).await {
                        Ok(current) => {
                            group.extend(current);
                            continue;
                        }
                        Err(error) => Err(error.into()),
                    }
                }
                Err(error) => Err(error.into()),
            };
            for delivery in together {
                let (to, cause) = (delivery.address().as_str(), outcome.as_ref().err().map(tracing::field::display));
                tracing::info!(message_id = %message, to, account = delivery.account, cause, "{} {}", if is_cancel { "cancel" } else { "replace" }, if outcome.is_ok() { "done" } else { "refused" });
                outcomes.push((delivery, outcome.clone()));
            }
        }
    }

    /// Cancels deliveries whose job is running. It makes no further attempt, and ends when it finds them so.
    async fn force_cancel(
        self: &Arc<Self>,
        mut deliveries: Vec<Delivery>,
        change: &Change,
    ) -> Result<Outcome, StoreError> {
        let mut plan = Plan::default();
        for delivery in &mut deliveries {
            self.mark_changed(delivery, change, Some(UNDER_WAY), &mut plan);
        }
        self.commit(plan).await?;
        self.forced_cancels.fetch_add(1, Relaxed);
        Ok(Ok(Some(UNDER_WAY)))
    }

    async fn try_change(self: &Arc<Self>, deliveries: Vec<Delivery>, change: &Change) -> Result<Outcome, StoreError> {
        let first = &deliveries[0];
        let setup = self.setup();
        let carrier = first.carrier.as_ref().and_then(|name| setup.carriers.get(name));
        if change.recalls() && !carrier.is_some_and(|carrier| carrier.link.abilities().recalls()) {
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
        let job = self.store.job(job).await?;
        let job = job.filter(|job| job.lease.is_none() && job.task.as_send().is_some()).ok_or(StoreError::Leased)?;
        let warning = if first.pieces.is_empty() { job.repeat.then_some(MAY_HAVE_ARRIVED) } else { Some(PARTLY_SENT) };
        if warning.is_some() && !change.is_by_operator() {
            return Ok(Err(too_late("an attempt may have reached the carrier")));
        }
        self.change_in_queue(carrier, deliveries, job, change, warning).await
    }

    async fn change_in_queue(
        self: &Arc<Self>,
        carrier: Option<&Arc<Carrier>>,
        mut deliveries: Vec<Delivery>,
        mut job: Job,
        change: &Change,
        warning: Option<&'static str>,
    ) -> Result<Outcome, StoreError> {
        let (mut plan, now) = (Plan::default(), clock::now());
        let is_whole_request = job.task.as_send().is_some_and(|task| task.indexes.len() == deliveries.len());
        if let Change::Replace(replace, account, revisions) = change {
            let Some(revision) = revisions.get(&deliveries[0].revision) else {
                return Ok(Err(too_late("another replace came first")));
            };
            let message = self.store.message(*revision).await?;
            if let Some(Err(refusal)) = carrier.map(|carrier| carrier.fitter().check(&message, deliveries[0].address()))
            {
                return Ok(Err(refusal));
            }
            if let (Some(_), Ok((due, deadline))) =
                (replace.changes.not_before.or(replace.changes.expires), window(account, &message, now))
            {
                (job.due, job.deadline) = (due, Some(deadline));
            }
            if is_whole_request {
                plan.release(&job);
            } else {
                // The rest of the group keeps the old revision, and so cannot share a request with these.
                plan.batch.touch_job(&job);
                deliveries.iter_mut().for_each(|delivery| plan.leave_group(delivery));
                plan.add(self.successor(&job, &mut deliveries, &message, job.due));
            }
        } else if is_whole_request {
            plan.batch.delete_job(&job);
        } else {
            plan.batch.touch_job(&job);
        }
        deliveries.iter_mut().for_each(|delivery| self.mark_changed(delivery, change, warning, &mut plan));
        self.commit(plan).await.map(|()| Ok(warning))
    }

    pub(super) fn mark_changed(
        &self,
        delivery: &mut Delivery,
        change: &Change,
        warning: Option<&str>,
        plan: &mut Plan,
    ) {
        let now = clock::now();
        match change {
            Change::Cancel(_, canceller) => {
                let text =
                    warning.map_or(canceller.words().into(), |warning| format!("{}; {warning}", canceller.words()));
                self.conclude_delivery(delivery, &News::verdict(DeliveryState::Cancelled, &text), now, plan)
            }
            Change::Replace(replace, _, revisions) => {
                delivery.revision = revisions.get(&delivery.revision).copied().unwrap_or(delivery.revision);
                delivery.reports.delivery = replace.delivery_reports.unwrap_or(delivery.reports.delivery);
                delivery.reports.read = replace.read_reports.unwrap_or(delivery.reports.read);
                delivery.lose(&replace.losses().into_iter().filter(is_missed).collect::<Vec<_>>());
                delivery.note(now, None, Some("its sender replaced it"));
            }
        }
        plan.batch.update_delivery(delivery);
    }
}

/// The answer to an application: success if the change was made for any recipient.
fn sum_up(outcomes: Vec<(Delivery, Outcome)>) -> Verdict {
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

fn has_sender(delivery: &Delivery, named: Option<&mmbridge_core::Party>) -> bool {
    match (&delivery.sender, named) {
        (Some(own), Some(named)) => same_number(own, &named.address),
        (Some(_), None) => false,
        // The schema makes a request name a source even if the message had none.
        (None, _) => true,
    }
}
