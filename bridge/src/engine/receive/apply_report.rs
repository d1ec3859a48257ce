//! What a carrier's report changes in the delivery that it is about.

use mmbridge_core::{Acknowledgement, DeliveryState, Extra, Report, ReportEvent};

use super::ReceiveStage;
use crate::clock;
use crate::engine::common::{Plan, StatusUpdate};
use crate::engine::setup::Carrier;
use crate::store::Delivery;

impl ReceiveStage {
    /// Applies a report on one piece of a delivery, and says whether there is anything to commit.
    pub fn apply_report(&self, delivery: &mut Delivery, piece: usize, report: &Report, plan: &mut Plan) -> bool {
        let mut update = StatusUpdate(report.clone());
        let now = clock::now();
        let was_sent = delivery.state != DeliveryState::Queued;
        let mut has_changed = delivery.lose_unread(&report.extras);
        let mut is_repeat = false;
        if let (ReportEvent::Delivery(state), Some(reported)) = (report.event, delivery.pieces.get_mut(piece)) {
            match reported.state.after(state) {
                Some(state) => {
                    reported.state = state;
                    has_changed = true;
                    update.0.event = ReportEvent::Delivery(merge(delivery, state));
                }
                None => is_repeat = true,
            }
        }
        let has_advanced = !is_repeat && plan.advance(delivery, &update, now);
        let owed = owed_acknowledgement(delivery, report);
        // A user's acknowledgement is itself the read report, but the handset's goes beside the delivery report.
        if has_advanced && owed != Some(Acknowledgement::User) {
            if report.acknowledgement() == Some(Acknowledgement::Device) {
                update.0.extras.retain(|extra| extra.name != Extra::REPORT_KIND);
            }
            self.notify.queue_report(delivery, &update, now, plan);
        }
        if let Some(acknowledgement) = owed {
            delivery.acknowledged.push(acknowledgement);
            self.notify.queue_report_if(delivery, report, now, plan, |_, _| true);
        }
        has_changed |= has_advanced || owed.is_some();
        // A job that is still sending ends itself, and one that others share finds out when it is due.
        if has_changed
            && was_sent
            && !delivery.state.is_open()
            && delivery.travels_alone()
            && let Some(job) = delivery.job.take()
        {
            plan.batch.discard_job(job);
        }
        if has_changed {
            plan.batch.update_delivery(delivery);
        }
        has_changed
    }
}

/// Gives a report the state that the carrier's `status` table gives to its code or its word.
pub fn apply_meaning(carrier: &Carrier, report: &mut Report) {
    let ReportEvent::Delivery(state) = report.event else { return };
    let meaning_of = |word: &String| {
        let mut table = carrier.config.status.iter();
        table.find(|(code, _)| code.eq_ignore_ascii_case(word)).map(|(_, meaning)| *meaning)
    };
    if let Some(meaning) = report.code.iter().chain(&report.word).find_map(meaning_of) {
        report.event = ReportEvent::Delivery(meaning.in_report(state));
    }
}

/// The acknowledgement that a report is, if the delivery's sender has asked for it and has not had it yet.
fn owed_acknowledgement(delivery: &Delivery, report: &Report) -> Option<Acknowledgement> {
    let acknowledgement = report.acknowledgement().filter(|kind| !delivery.acknowledged.contains(kind))?;
    let is_owed = match (acknowledgement, report.event) {
        // It must not contradict how the delivery has ended, nor speak for the other pieces of a long text.
        (Acknowledgement::Device, ReportEvent::Delivery(state)) => {
            let agrees = state == delivery.state || (state.is_open() && delivery.pieces.len() <= 1);
            delivery.wants_device_acknowledgement && agrees
        }
        // To a sender in another protocol it is one more read report.
        (Acknowledgement::User, _) => {
            delivery.reports.read
                && Extra::find(&report.extras, &delivery.origin.protocol, Extra::REPORT_KIND).is_some()
        }
        _ => false,
    };
    is_owed.then_some(acknowledgement)
}

/// The state of a whole delivery, one of whose pieces has just reached `latest`.
fn merge(delivery: &Delivery, latest: DeliveryState) -> DeliveryState {
    let states = || delivery.pieces.iter().map(|piece| piece.state);
    match states().find(|state| state.is_final() && *state != DeliveryState::Delivered) {
        Some(failure) => failure,
        // Some pieces have still to be sent.
        None if delivery.state == DeliveryState::Queued => DeliveryState::Queued,
        None if states().any(DeliveryState::is_open) => {
            Some(latest).filter(|state| state.is_open()).unwrap_or(delivery.state)
        }
        None if states().all(|state| state == DeliveryState::Delivered) => DeliveryState::Delivered,
        None => DeliveryState::Unknown,
    }
}
