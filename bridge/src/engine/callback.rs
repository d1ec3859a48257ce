//! Giving reports and inbound messages to applications.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::{DeliveryState, Disposition, Endpoint, Inbound, Message, Refusal, ReportEvent, Request, Status};

use super::lane::Lane;
use super::outcome::News;
use super::queue::Plan;
use super::{Account, Attempt, Engine, Exchange, Link};
use crate::clock;
use crate::store::{Id, Job, LaneId, Origin, PARKED, Result, StoreError, Task};

/// How soon to look again whether the answer to a submit has left.
const ANSWER_WAIT: Duration = Duration::from_millis(50);

/// Where something for an application goes.
pub struct Target {
    link: Arc<dyn Link>,
    /// The address that the application itself gave, if it is not the configured one.
    endpoint: Option<Endpoint>,
    dialect: Option<String>,
}

impl Job {
    /// Takes a job out of its lane's turns until the application can be reached, or the deadline comes.
    pub(super) fn park(&mut self) {
        self.queue.share = PARKED.into();
        self.due = jiff::Timestamp::MAX;
    }
}

impl Engine {
    /// An address that the application gave is checked again, since the configuration may have changed.
    fn target(&self, account: &Account, origin: Option<&Origin>, endpoint: Option<&Endpoint>) -> Option<Target> {
        let link = match (endpoint, origin) {
            (Some(endpoint), Some(origin)) => {
                account.allow_url(&endpoint.url).ok().and(account.endpoints.get(origin.protocol.as_str()))?
            }
            _ => account.callback.as_ref()?,
        };
        let dialect = origin
            .filter(|origin| origin.protocol == link.abilities().protocol())
            .and_then(|origin| origin.dialect.clone());
        Some(Target { link: link.clone(), endpoint: endpoint.cloned(), dialect })
    }

    /// A subscription that covers the message, else the account's callback.
    pub(super) fn inbound_target(&self, account: &Account, message: &Message) -> Option<Target> {
        let standing = self.subscriptions.for_inbound(&account.name, message);
        standing
            .and_then(|standing| self.target(account, Some(&standing.origin), Some(&standing.subscription.endpoint)))
            .or_else(|| self.target(account, None, None))
    }

    /// Wakes the account's parked jobs if a way to it has opened while a message was being parked.
    pub(super) async fn recheck_parked(self: &Arc<Self>, account: &Account, message: &Message) -> Result<()> {
        if account.callback.is_some()
            || !self.subscriptions.is_recent(&account.name)
            || self.inbound_target(account, message).is_none()
        {
            return Ok(());
        }
        let mut plan = Plan::default();
        plan.unpark(LaneId::Account(account.name.clone()), clock::now());
        self.commit(plan).await
    }

    fn account_of(&self, job: &Job) -> Result<&Arc<Account>> {
        self.setup
            .accounts
            .get(job.queue.lane.peer())
            .ok_or_else(|| StoreError::Damaged("its account is not configured".into()))
    }

    pub(super) async fn notify(self: &Arc<Self>, lane: &Lane, mut job: Job) -> Result<()> {
        let Task::Notify { delivery, report, origin, endpoint } = job.task.clone() else { return Ok(()) };
        let account = self.account_of(&job)?;
        if self.answering.holds(delivery.message) {
            job.due = clock::after(clock::now(), ANSWER_WAIT);
            return self.release(&job).await;
        }
        // A report that is not final must not follow the one that replaced it.
        if let ReportEvent::Delivery(state) = report.event
            && !state.is_final()
            && let current = self.load(delivery.message, &[delivery.index]).await?[0].state
            && current != state
            && !current.is_open()
        {
            return self.finish(&job).await;
        }
        let Some(target) = self.target(account, Some(&origin), endpoint.as_ref()) else {
            job.park();
            return self.release(&job).await;
        };
        match self.call_back(lane, account, &mut job, &target, &Request::Report(report)).await {
            Some(_) => self.finish(&job).await,
            None => self.release(&job).await,
        }
    }

    pub(super) async fn deliver(self: &Arc<Self>, lane: &Lane, mut job: Job, id: Id) -> Result<()> {
        let account = self.account_of(&job)?;
        let deliveries = self.load(id, &[0]).await?;
        let message = self.store.message(deliveries[0].revision).await?;
        let Some(target) = self.inbound_target(account, &message) else {
            job.park();
            self.release(&job).await?;
            return self.recheck_parked(account, &message).await;
        };
        let mut inbound = Inbound::from(message);
        inbound.id = Some(id.to_string());
        inbound.correlator =
            Some(target.endpoint.as_ref().map_or(&account.name, |endpoint| &endpoint.correlator).clone());
        let Some(attempt) =
            self.call_back(lane, account, &mut job, &target, &Request::Inbound(Box::new(inbound))).await
        else {
            return self.release(&job).await;
        };
        let news = attempt.verdict.as_ref().map_or_else(News::refused, |_| News::plain(DeliveryState::Delivered));
        self.record(deliveries, |deliveries, plan| {
            deliveries[0].lose(&attempt.losses);
            self.advance(&mut deliveries[0], &news, clock::now());
            plan.batch.update_delivery(&mut deliveries[0]);
            plan.batch.delete_job(&job);
        })
        .await
    }

    /// Makes one attempt. Returns it if it was the last, and otherwise sets the job's next.
    async fn call_back(
        &self,
        lane: &Lane,
        account: &Account,
        job: &mut Job,
        target: &Target,
        request: &Request,
    ) -> Option<Attempt> {
        let transaction = job.id.to_string();
        let url = target.endpoint.as_ref().map(|endpoint| endpoint.url.as_str());
        let exchange =
            Exchange { dialect: target.dialect.as_deref(), url, ..Exchange::new(&transaction, job.id.short()) };
        let attempt = target.link.call(request, exchange).await;
        let now = clock::now();
        // One dead address among those that an application gave says nothing of the others.
        if target.endpoint.is_none() || attempt.verdict.is_ok() {
            lane.record(job.id, &attempt, now);
        }
        let (message_id, what) = (job.task.message().map(tracing::field::display), request.name());
        match &attempt.verdict {
            Ok(_) => tracing::info!(message_id, account = account.name, what, "given to the application"),
            Err(cause) if is_for_good(cause) => {
                tracing::warn!(message_id, account = account.name, what, %cause, "the application refused it")
            }
            Err(cause) => {
                tracing::warn!(message_id, account = account.name, what, %cause, "the callback will be tried again");
                job.back_off(account.config.callback.retry.backoff(), &attempt, now);
                return None;
            }
        }
        Some(attempt)
    }
}

/// A bare client fault is what a half-deployed application gives for anything, so it is no verdict on the message.
fn is_for_good(refusal: &Refusal) -> bool {
    refusal.status.disposition() == Disposition::Final && refusal.status != Status::Malformed
}
