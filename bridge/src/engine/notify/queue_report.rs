//! Queuing the report that a change of state owes the application.

use jiff::Timestamp;
use mmbridge_core::{DeliveryReports, Extra, Report, ReportEvent};

use super::NotifyStage;
use super::destination::share_of;
use crate::engine::common::{HEAD_START, Plan, StatusUpdate};
use crate::engine::queue::SESSIONS_SHARE;
use crate::store::{Delivery, Job, LaneId, Queue, Task};
use crate::{clock, config};

impl NotifyStage {
    /// Applies an update to a delivery and, if it changed anything, queues the report.
    pub fn update_and_report(&self, delivery: &mut Delivery, update: &StatusUpdate, now: Timestamp, plan: &mut Plan) {
        if plan.advance(delivery, update, now) {
            self.queue_report(delivery, update, now, plan);
        }
    }

    /// Queues a report, if the application has asked for one of this kind.
    pub fn queue_report(
        &self,
        delivery: &Delivery,
        StatusUpdate(update): &StatusUpdate,
        now: Timestamp,
        plan: &mut Plan,
    ) {
        self.queue_report_if(delivery, update, now, plan, |wanted, interim| match update.event {
            ReportEvent::Delivery(state) => state.is_reported(wanted, interim),
            _ => delivery.reports.read,
        });
    }

    /// Queues a report, if `is_wanted` says so of the application's wishes for final and for interim reports.
    pub fn queue_report_if(
        &self,
        delivery: &Delivery,
        update: &Report,
        now: Timestamp,
        plan: &mut Plan,
        is_wanted: impl Fn(DeliveryReports, bool) -> bool,
    ) {
        if delivery.inbound {
            return;
        }
        let setup = self.common.setup();
        let account = setup.accounts.get(&delivery.account);
        // The report of an account that has been removed waits in case it returns, on the usual terms.
        let removed = account.is_none().then(config::Account::default);
        let Some(config) = account.map(|account| &account.config).or(removed.as_ref()) else { return };
        let mut origin = delivery.origin.clone();
        let mut endpoint = delivery.reports.endpoint.clone();
        let mut wanted = delivery.reports.delivery;
        if wanted == DeliveryReports::None
            && matches!(update.event, ReportEvent::Delivery(_))
            && let Some(stored) = self.subscriptions.for_report(delivery)
        {
            origin = stored.origin;
            endpoint = Some(stored.subscription.endpoint);
            wanted = DeliveryReports::All;
        }
        let interim = config.interim_reports || delivery.reports.interim;
        if !is_wanted(wanted, interim) {
            return;
        }
        let parts = &delivery.application_parts;
        let ids: Vec<_> = match parts.first().filter(|_| endpoint.is_none()) {
            None => vec![delivery.public_id()],
            Some(first) if update.acknowledgement().is_some() || matches!(update.event, ReportEvent::Read(_)) => {
                vec![first.id.to_string()]
            }
            Some(_) => {
                parts.iter().filter(|part| is_wanted(part.reports, interim)).map(|part| part.id.to_string()).collect()
            }
        };
        let mut report = update.clone();

        report.correlator = endpoint.as_ref().map(|endpoint| endpoint.correlator.clone());
        report.recipient = Some(delivery.address().clone());
        // It names the recipient as the application did, and a report that cannot do so loses nothing.
        let spelling = |extra: &Extra| Extra::spelling(&extra.protocol, &extra.name, &extra.value);
        report.recipient_extras =
            delivery.recipient.party.extras.iter().filter(|one| !one.unread).map(spelling).collect();
        report.sender = delivery.sender.clone().or_else(|| account?.claims.first().map(|claim| claim.number.clone()));
        report.time = update.time.or(Some(now));
        report.submitted = Some(delivery.accepted);
        report.client_reference.clone_from(&delivery.client_reference);
        let answered = delivery.history.first().map_or(now, |event| event.time);
        let share =
            if setup.is_session_only(&origin.protocol) { SESSIONS_SHARE.into() } else { share_of(endpoint.as_ref()) };
        let queue = Queue::new(LaneId::Account(delivery.account.clone()), share);
        let due = clock::after(answered.min(now), HEAD_START).max(now);
        for id in ids {
            report.message_id = Some(id);
            let task = Task::Notify {
                delivery: delivery.id,
                report: Box::new(report.clone()),
                origin: origin.clone(),
                endpoint: endpoint.clone(),
            };
            let job = Job::new(self.common.store.next_id(), queue.clone(), due, task);
            plan.add(Job { deadline: Some(clock::after(now, config.expiry.0)), ..job });
        }
    }
}
