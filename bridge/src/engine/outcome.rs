//! The one place where a delivery changes state, and where the application's report of that is made.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{DeliveryReports, DeliveryState, Extra, Refusal, Report, ReportEvent};

use super::Engine;
use super::plan::Plan;
use super::ways::share_of;
use crate::metrics::Ending;
use crate::store::{Delivery, DeliveryId, Job, LaneId, Queue, Result, Task};
use crate::{clock, config};

/// The time that an application has to take in its answer before a report can follow.
pub const HEAD_START: Duration = Duration::from_millis(50);

/// Word of a delivery, from a carrier or from the bridge itself.
pub struct News(pub Report);

impl News {
    pub fn plain(state: DeliveryState) -> Self {
        Self(Report::new(ReportEvent::Delivery(state)))
    }

    pub fn verdict(state: DeliveryState, text: &str) -> Self {
        let mut news = Self::plain(state);
        news.0.text = Some(text.into());
        news
    }

    pub fn refused(refusal: &Refusal) -> Self {
        let mut news = Self::verdict(DeliveryState::Rejected, &refusal.reason);
        news.0.code.clone_from(&refusal.code);
        news
    }
}

impl Plan {
    /// Applies news to a delivery, and says whether it changed anything.
    pub fn advance(&mut self, delivery: &mut Delivery, News(news): &News, now: Timestamp) -> bool {
        match news.event {
            ReportEvent::Delivery(state) => match delivery.state.after(state) {
                // A repeat of an interim state is no news, even if another came between.
                Some(state)
                    if state.is_open()
                        && delivery.state != DeliveryState::Queued
                        && delivery.history.iter().any(|event| event.state == state) =>
                {
                    return false;
                }
                Some(state) => delivery.state = state,
                None => return false,
            },
            ReportEvent::Read(read)
                if delivery.read.is_none_or(|old| old == mmbridge_core::ReadState::Unknown && old != read) =>
            {
                delivery.read = Some(read);
            }
            _ => return false,
        }
        delivery.note(now, news.code.as_deref(), news.text.as_deref());
        if matches!(news.event, ReportEvent::Delivery(state) if !state.is_open()) && !delivery.inbound {
            self.endings.push(Ending::of(delivery));
        }
        true
    }
}

impl Engine {
    /// Applies news to a delivery and, if it changed anything, queues the report.
    pub(super) fn conclude_delivery(&self, delivery: &mut Delivery, news: &News, now: Timestamp, plan: &mut Plan) {
        if plan.advance(delivery, news, now) {
            self.tell(delivery, news, now, plan);
        }
    }

    /// Queues a report, if the application has asked for one of this kind.
    pub(super) fn tell(&self, delivery: &Delivery, News(news): &News, now: Timestamp, plan: &mut Plan) {
        self.tell_if(delivery, news, now, plan, |wanted, interim| match news.event {
            ReportEvent::Delivery(state) => state.is_reported(wanted, interim),
            _ => delivery.reports.read,
        });
    }

    /// Queues a report, if `is_wanted` says so of the application's wish and its account's `interim_reports`.
    pub(super) fn tell_if(
        &self,
        delivery: &Delivery,
        news: &Report,
        now: Timestamp,
        plan: &mut Plan,
        is_wanted: impl FnOnce(DeliveryReports, bool) -> bool,
    ) {
        if delivery.inbound {
            return;
        }
        let setup = self.setup();
        let account = setup.accounts.get(&delivery.account);
        // The report of an account that has been removed waits in case it returns, on the usual terms.
        let removed = account.is_none().then(config::Account::default);
        let Some(config) = account.map(|account| &account.config).or(removed.as_ref()) else { return };
        let (mut origin, mut endpoint, mut wanted) =
            (delivery.origin.clone(), delivery.reports.endpoint.clone(), delivery.reports.delivery);
        if wanted == DeliveryReports::None
            && matches!(news.event, ReportEvent::Delivery(_))
            && let Some(standing) = self.subscriptions.for_report(delivery)
        {
            (origin, endpoint, wanted) = (standing.origin, Some(standing.subscription.endpoint), DeliveryReports::All);
        }
        if !is_wanted(wanted, config.interim_reports) {
            return;
        }
        let mut report = news.clone();
        report.message_id = Some(delivery.public_id());
        report.correlator = endpoint.as_ref().map(|endpoint| endpoint.correlator.clone());
        report.recipient = Some(delivery.address().clone());
        // It names the recipient as the application did, and a report that cannot do so loses nothing.
        let spelling = |extra: &Extra| Extra::spelling(&extra.protocol, &extra.name, &extra.value);
        report.recipient_extras =
            delivery.recipient.party.extras.iter().filter(|one| !one.unread).map(spelling).collect();
        report.sender = delivery.sender.clone().or_else(|| account?.claims.first().map(|claim| claim.number.clone()));
        report.time = news.time.or(Some(now));
        report.client_reference.clone_from(&delivery.client_reference);
        let answered = delivery.history.first().map_or(now, |event| event.time);
        let queue = Queue::new(LaneId::Account(delivery.account.clone()), share_of(endpoint.as_ref()));
        let due = clock::after(answered.min(now), HEAD_START).max(now);
        let task = Task::Notify { delivery: delivery.id, report: Box::new(report), origin, endpoint };
        let job = Job::new(self.store.next_id(), queue, due, task);
        plan.add(Job { deadline: Some(clock::after(now, config.expiry.0)), ..job });
    }

    /// Ends a job whose deadline has passed.
    pub(super) async fn give_up(self: &Arc<Self>, job: &Job) -> Result<()> {
        let deliveries = match &job.task {
            Task::Send(_) => self.deliveries_of(job).await?,
            Task::Deliver { message, .. } => self.load(*message, &[0]).await?,
            Task::Fetch { .. } => {
                return self.end_fetch(job, Err("the carrier did not give it in time".into()), Vec::new()).await;
            }
            Task::Notify { delivery, .. } => return self.give_up_report(job, *delivery).await,
            Task::Watch { .. } | Task::Match { .. } | Task::Join { .. } | Task::Relay { .. } => Vec::new(),
        };
        self.record(deliveries, |deliveries, plan| {
            for delivery in deliveries.iter_mut().filter(|delivery| delivery.is_unsent_by(job)) {
                let cause = delivery.setback.as_ref().map(|refusal| format!("; the last attempt met {refusal}"));
                let doubt = if job.repeat { "; an attempt that got no answer may have arrived" } else { "" };
                let text = format!("it expired in the bridge's queue{}{doubt}", cause.unwrap_or_default());
                let (to, account) = (delivery.address().as_str(), &delivery.account);
                tracing::warn!(message_id = %delivery.id.message, to, account, "{text}");
                self.conclude_delivery(delivery, &News::verdict(DeliveryState::Expired, &text), clock::now(), plan);
                plan.batch.update_delivery(delivery);
            }
            self.end_sending(job, deliveries, plan);
        })
        .await
    }

    async fn give_up_report(self: &Arc<Self>, job: &Job, id: DeliveryId) -> Result<()> {
        tracing::warn!(message_id = %id.message, account = job.queue.lane.peer(), "a report expired before the application took it");
        let deliveries = self.load_remaining(id.message, &[id.index]).await?;
        self.record(deliveries, |deliveries, plan| {
            for delivery in deliveries {
                delivery
                    .remark(clock::now(), "the report was given up: the application did not take it before its expiry");
                plan.batch.update_delivery(delivery);
            }
            plan.batch.delete_job(job);
        })
        .await
    }
}
