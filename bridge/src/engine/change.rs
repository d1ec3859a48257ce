//! Cancel and replace: in our queue if the message is still there, else at the carrier that took it.

use std::collections::BTreeMap;
use std::sync::Arc;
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
use super::{Account, Carrier, Engine};
use crate::clock;
use crate::store::{Delivery, Filter, Id, Job, StoreError, Task};

/// How long a change waits for a request in flight to be answered, so that it can follow it to the carrier.
const IN_FLIGHT_WAIT: Duration = Duration::from_secs(5);
/// The most requests' worth of recipients that are changed at once.
const AT_ONCE: usize = 32;

pub enum Change {
    /// The request, and who makes it.
    Cancel(Cancel, &'static str),
    /// The request, and for each revision that it applies to, the id of the next.
    Replace(Box<Replace>, BTreeMap<Id, Id>),
}

impl Change {
    pub fn recalls(&self) -> bool {
        match self {
            Self::Cancel(cancel, _) => cancel.recall,
            Self::Replace(replace, _) => replace.recall,
        }
    }
}

pub type Outcome = Result<(), Refusal>;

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
        self.change_all(account, deliveries, Change::Cancel(cancel.clone(), "its sender cancelled it")).await
    }

    /// Cancels for an operator, whatever the account may do.
    pub async fn cancel_as_operator(self: &Arc<Self>, deliveries: Vec<Delivery>) -> Verdict {
        let setup = self.setup();
        let account =
            deliveries.first().filter(|first| !first.inbound).and_then(|first| setup.accounts.get(&first.account));
        let account = account
            .ok_or_else(|| Refusal::new(Status::Invalid, "it is no message of a configured account to a carrier"))?;
        let cancel = Cancel::new(CancelTarget::Id(String::new()));
        self.change_all(account, deliveries, Change::Cancel(cancel, "an operator cancelled it")).await
    }

    /// Cancels the earlier messages of the same service, sender and recipient that are still in our queue.
    pub(super) async fn supersede(self: &Arc<Self>, id: Id) -> Result<(), StoreError> {
        let change = Change::Cancel(
            Cancel::new(CancelTarget::Id(String::new())),
            "a later message of its service took its place",
        );
        for later in
            self.store.deliveries(Filter::Message(id)).await?.into_iter().filter(|later| later.answered.is_none())
        {
            let Some(account) = self.setup().accounts.get(&later.account).cloned() else { break };
            let (recipient_key, service) = (later.address().search_key(), later.service.clone());
            for earlier in
                self.store.deliveries(Filter::Open { account: account.name.clone(), recipient_key, service }).await?
            {
                let is_same = earlier.address() == later.address() && earlier.sender == later.sender;
                if is_same && earlier.id.message < id && earlier.state == DeliveryState::Queued {
                    // One that is on its way is left to the carrier, which gets the same wish.
                    _ = self.try_change(&account, vec![earlier], &change).await;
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
        replace.changes.fix_times(now);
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
        self.change_all(account, deliveries, Change::Replace(Box::new(replace), revisions)).await
    }

    /// Changes the deliveries request by request, and sums up.
    async fn change_all(
        self: &Arc<Self>,
        account: &Arc<Account>,
        deliveries: Vec<Delivery>,
        change: Change,
    ) -> Verdict {
        let mut groups: BTreeMap<_, Vec<Delivery>> = BTreeMap::new();
        for delivery in deliveries {
            groups
                .entry((delivery.id.message, delivery.group.first().copied().unwrap_or(delivery.id.index)))
                .or_default()
                .push(delivery);
        }
        let mut acceptance =
            groups.values().next().map(|group| Acceptance::new(group[0].public_id())).unwrap_or_default();
        let (change, until, mut running) = (Arc::new(change), Instant::now() + IN_FLIGHT_WAIT, JoinSet::new());
        let mut groups = groups.into_values();
        loop {
            for group in groups.by_ref().take(AT_ONCE - running.len()) {
                let (engine, account, change) = (self.clone(), account.clone(), change.clone());
                running.spawn(async move { engine.change_group(&account, group, &change, until).await });
            }
            let Some(done) = running.join_next().await else { break };
            acceptance
                .recipients
                .extend(done.map_err(|_| Refusal::new(Status::Failed, "the change failed inside the bridge"))?);
        }
        acceptance.partial = acceptance.recipients.iter().any(|outcome| outcome.result.is_err());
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

    /// Changes some of the deliveries that share one request to a carrier.
    async fn change_group(
        self: &Arc<Self>,
        account: &Account,
        mut group: Vec<Delivery>,
        change: &Change,
        until: Instant,
    ) -> Vec<RecipientOutcome> {
        let mut outcomes = Vec::new();
        let is_cancel = matches!(change, Change::Cancel(..));
        loop {
            let is_over = |one: &mut Delivery| {
                one.state.is_final() && !(change.recalls() && one.state == DeliveryState::Delivered)
            };
            for over in group.extract_if(.., is_over) {
                let is_done = is_cancel && over.state == DeliveryState::Cancelled;
                outcomes.push(outcome_for(
                    &over,
                    if is_done { Ok(()) } else { Err(too_late(&format!("it is {}", over.state.name()))) },
                ));
            }
            let Some(first) = group.first() else { return outcomes };
            // A group may have been split since it was read, so each pass takes those that still travel together.
            let (job, message) = (first.job, first.id.message);
            let together: Vec<_> = group.extract_if(.., |one| one.job == job).collect();
            let outcome = match self.try_change(account, together.clone(), change).await {
                Ok(outcome) => outcome,
                Err(StoreError::Leased | StoreError::Stale) if Instant::now() < until => {
                    sleep(Duration::from_millis(10)).await;
                    match self.load(message, &together.iter().map(|one| one.id.index).collect::<Vec<_>>()).await {
                        Ok(current) => {
                            group.extend(current);
                            continue;
                        }
                        Err(error) => Err(error.into()),
                    }
                }
                Err(StoreError::Leased | StoreError::Stale) => Err(too_late("it is on its way to the carrier")),
                Err(error) => Err(error.into()),
            };
            for delivery in &together {
                let (to, cause) = (delivery.address().as_str(), outcome.as_ref().err().map(tracing::field::display));
                tracing::info!(message_id = %message, to, account = account.name, cause, "{} {}", if is_cancel { "cancel" } else { "replace" }, if outcome.is_ok() { "done" } else { "refused" });
                outcomes.push(outcome_for(delivery, outcome.clone()));
            }
        }
    }

    async fn try_change(
        self: &Arc<Self>,
        account: &Account,
        deliveries: Vec<Delivery>,
        change: &Change,
    ) -> Result<Outcome, StoreError> {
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
        let job = self.store.job(job).await?.filter(|job| job.lease.is_none()).ok_or(StoreError::Leased)?;
        if !matches!(job.task, Task::Send { .. }) {
            return Err(StoreError::Stale);
        }
        if job.repeat || !first.pieces.is_empty() {
            return Ok(Err(too_late("an attempt may have reached the carrier")));
        }
        self.change_in_queue(account, carrier, deliveries, job, change).await
    }

    async fn change_in_queue(
        self: &Arc<Self>,
        account: &Account,
        carrier: Option<&Arc<Carrier>>,
        mut deliveries: Vec<Delivery>,
        mut job: Job,
        change: &Change,
    ) -> Result<Outcome, StoreError> {
        let (mut plan, now) = (Plan::default(), clock::now());
        if let Change::Replace(replace, revisions) = change {
            let Some(revision) = revisions.get(&deliveries[0].revision) else {
                return Ok(Err(too_late("another replace came first")));
            };
            let message = self.store.message(*revision).await?;
            if let Some(Err(refusal)) =
                carrier.map(|carrier| super::fit::check(carrier, &message, deliveries[0].address()))
            {
                return Ok(Err(refusal));
            }
            if let (Some(_), Ok((due, deadline))) =
                (replace.changes.not_before.or(replace.changes.expires), window(account, &message, now))
            {
                (job.due, job.deadline) = (due, Some(deadline));
            }
            // The rest of the group keeps the old revision, and so cannot share a request with these.
            if deliveries.len() < deliveries[0].group.len() {
                plan.batch.touch_job(&job);
                let own = self.sending_job(&mut deliveries, job.due);
                plan.add(Job { priority: job.priority, deadline: job.deadline, ..own });
            } else {
                plan.release(&job);
            }
        } else if deliveries[0].group.is_empty() {
            plan.batch.delete_job(&job);
        } else {
            plan.batch.touch_job(&job);
        }
        deliveries.iter_mut().for_each(|delivery| self.mark_changed(delivery, change, &mut plan));
        self.commit(plan).await.map(Ok)
    }

    pub(super) fn mark_changed(&self, delivery: &mut Delivery, change: &Change, plan: &mut Plan) {
        let now = clock::now();
        match change {
            Change::Cancel(_, cause) => {
                self.conclude_delivery(delivery, &News::verdict(DeliveryState::Cancelled, cause), now, plan)
            }
            Change::Replace(replace, revisions) => {
                delivery.revision = revisions.get(&delivery.revision).copied().unwrap_or(delivery.revision);
                delivery.reports.delivery = replace.delivery_reports.unwrap_or(delivery.reports.delivery);
                delivery.reports.read = replace.read_reports.unwrap_or(delivery.reports.read);
                delivery.note(now, None, Some("its sender replaced it"));
            }
        }
        plan.batch.update_delivery(delivery);
    }
}

fn has_sender(delivery: &Delivery, named: Option<&mmbridge_core::Party>) -> bool {
    match (&delivery.sender, named) {
        (Some(own), Some(named)) => same_number(own, &named.address),
        (Some(_), None) => false,
        // The schema makes a request name a source even if the message had none.
        (None, _) => true,
    }
}

fn outcome_for(delivery: &Delivery, outcome: Outcome) -> RecipientOutcome {
    RecipientOutcome::new(delivery.address().clone(), outcome.map(|()| delivery.public_id()))
}
