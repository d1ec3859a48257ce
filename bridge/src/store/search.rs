//! Pages of deliveries, for operators and for retention.

use mmbridge_core::DeliveryState;

use super::{DeliveryId, Id};

/// All that is given must hold.
#[derive(Debug, Clone)]
pub struct Search {
    pub account: Option<String>,
    /// The search key of the handset: the recipient, or the sender of an inbound message.
    pub handset_key: Option<String>,
    pub state: Option<DeliveryState>,
    pub inbound: Option<bool>,
    /// The bounds, which are themselves left out.
    pub after: DeliveryId,
    pub before: DeliveryId,
    pub oldest_first: bool,
    pub max: usize,
}

impl Default for Search {
    fn default() -> Self {
        Self {
            account: None,
            handset_key: None,
            state: None,
            inbound: None,
            after: DeliveryId { message: Id(0), index: 0 },
            before: DeliveryId { message: Id(i64::MAX), index: 0 },
            oldest_first: false,
            max: 50,
        }
    }
}

impl Search {
    /// Goes on past a delivery.
    pub fn pass(&mut self, last: DeliveryId) {
        *if self.oldest_first { &mut self.after } else { &mut self.before } = last;
    }

    /// The SQL conditions on the columns of `deliveries` that take no text from outside. They are literal, so that the
    /// planner sees which partial index applies.
    pub(super) fn conditions(&self) -> String {
        let Self { after, before, .. } = self;
        let mut sql = format!(
            "(message, number) > ({}, {}) AND (message, number) < ({}, {})",
            after.message.0, after.index, before.message.0, before.index
        );
        sql.extend(self.inbound.map(|inbound| format!(" AND inbound = {inbound}")));
        sql.extend(self.state.map(|state| format!(" AND state = '{}'", state.name())));
        if self.is_for_unusual_state() {
            sql += " AND state <> 'queued' AND state <> 'sent' AND state <> 'delivered'";
        }
        sql
    }

    pub(super) fn is_for_unusual_state(&self) -> bool {
        use DeliveryState::{Delivered, Queued, Sent};
        self.state.is_some_and(|state| ![Queued, Sent, Delivered].contains(&state))
    }

    pub(super) fn order(&self) -> String {
        let direction = if self.oldest_first { "ASC" } else { "DESC" };
        format!("ORDER BY message {direction}, number {direction} LIMIT {}", self.max)
    }
}
