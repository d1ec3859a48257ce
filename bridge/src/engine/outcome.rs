//! The one place where a delivery changes state, and where the application's report of that is made.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{DeliveryReports, DeliveryState, Refusal, Report, ReportEvent};

use super::Engine;
use super::plan::Plan;
use crate::clock;
use crate::metrics::Ending;
use crate::store::{Delivery, Job, LaneId, Queue, Result, Task};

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
        let setup = self.setup();
        let Some(account) = setup.accounts.get(&delivery.account).filter(|_| !delivery.inbound) else { return };
        let (mut origin, mut endpoint, mut wanted) =
            (delivery.origin.clone(), delivery.reports.endpoint.clone(), delivery.reports.delivery);
        if wanted == DeliveryReports::None
            && matches!(news.event, ReportEvent::Delivery(_))
            && let Some(standing) = self.subscriptions.for_report(delivery)
        {
            (origin, endpoint, wanted) = (standing.origin, Some(standing.subscription.endpoint), DeliveryReports::All);
        }
        let is_wanted = match news.event {
            ReportEvent::Delivery(state) => state.is_reported(wanted, account.config.interim_reports),
            _ => delivery.reports.read,
        };
        if !is_wanted {
            return;
        }
        let mut report = news.clone();
        report.message_id = Some(delivery.public_id());
        report.correlator = endpoint.as_ref().map(|endpoint| endpoint.correlator.clone());
        report.recipient = Some(delivery.address().clone());
        report.sender = delivery.sender.clone().or_else(|| account.claims.first().map(|claim| claim.number.clone()));
        report.time = news.time.or(Some(now));
        report.client_reference.clone_from(&delivery.client_reference);
        let answered = delivery.history.first().map_or(now, |event| event.time);
        let task = Task::Notify { delivery: delivery.id, report: Box::new(report), origin, endpoint };
        let job = Job::new(
            self.store.next_id(),
            Queue::of(LaneId::Account(account.name.clone())),
            clock::after(answered, HEAD_START).max(now),
            task,
        );
        plan.add(Job { deadline: Some(clock::after(now, account.config.expiry.0)), ..job });
    }

    /// Ends a job whose deadline has passed.
    pub(super) async fn give_up(self: &Arc<Self>, job: &Job) -> Result<()> {
        let deliveries = match &job.task {
            Task::Send { message, indexes, .. } => self.load_remaining(*message, indexes).await?,
            Task::Fetch { message, .. } | Task::Deliver { message } => self.load(*message, &[0]).await?,
            Task::Notify { delivery, .. } => {
                tracing::warn!(message_id = %delivery.message, account = job.queue.lane.peer(), "a report expired before the application took it");
                Vec::new()
            }
            Task::Watch { .. } | Task::Match { .. } | Task::Join { .. } | Task::Relay { .. } => Vec::new(),
        };
        self.record(deliveries, |deliveries, plan| {
            let is_own = |one: &&mut Delivery| one.state == DeliveryState::Queued && one.job == Some(job.id);
            for delivery in deliveries.iter_mut().filter(is_own) {
                let cause = delivery.setback.as_ref().map(|refusal| format!("; the last attempt met {refusal}"));
                let doubt = if job.repeat { "; an attempt that got no answer may have arrived" } else { "" };
                let text = format!("it expired in the bridge's queue{}{doubt}", cause.unwrap_or_default());
                let (to, account) = (delivery.address().as_str(), &delivery.account);
                tracing::warn!(message_id = %delivery.id.message, to, account, "{text}");
                self.conclude_delivery(delivery, &News::verdict(DeliveryState::Expired, &text), clock::now(), plan);
                plan.batch.update_delivery(delivery);
            }
            plan.batch.delete_job(job);
        })
        .await
    }
}
