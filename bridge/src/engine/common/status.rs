//! How a delivery changes state. Only an operator's retry does so in another way.

use jiff::Timestamp;
use mmbridge_core::{DeliveryState, Refusal, Report, ReportEvent};

use super::plan::Plan;
use crate::metrics::Ending;
use crate::store::Delivery;

/// What a carrier, or the bridge itself, says has become of a delivery.
pub struct StatusUpdate(pub Report);

impl StatusUpdate {
    pub fn plain(state: DeliveryState) -> Self {
        Self(Report::new(ReportEvent::Delivery(state)))
    }

    pub fn with_text(state: DeliveryState, text: &str) -> Self {
        let mut update = Self::plain(state);
        update.0.text = Some(text.into());
        update
    }

    pub fn refused(refusal: &Refusal) -> Self {
        let mut update = Self::with_text(DeliveryState::Rejected, &refusal.reason);
        update.0.code.clone_from(&refusal.code);
        update
    }
}

impl Plan {
    /// Applies an update to a delivery, and says whether it changed anything.
    pub fn advance(&mut self, delivery: &mut Delivery, StatusUpdate(update): &StatusUpdate, now: Timestamp) -> bool {
        match update.event {
            ReportEvent::Delivery(state) => match delivery.state.after(state) {
                // A repeat of an interim state changes nothing, even if another came between.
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
        delivery.note(now, update.code.as_deref(), update.text.as_deref());
        if matches!(update.event, ReportEvent::Delivery(state) if !state.is_open()) && !delivery.inbound {
            self.endings.push(Ending::of(delivery));
        }
        true
    }
}
