//! The end of the way back: giving reports and inbound messages to applications.
//!
//! [`queue_report`] makes the job for a report. When a job runs, in [`report`] or [`inbound`], it finds its
//! [`destination`] and makes a [`callback`]. An application may instead [`poll`] for its inbound messages.

mod callback;
mod destination;
mod expire;
mod holds;
mod inbound;
mod poll;
mod presence;
mod queue_report;
mod report;
mod sessions;
mod subscriptions;

use std::sync::Arc;

use self::holds::ReportHolds;
use self::presence::Presence;
use self::sessions::SessionRegistry;
use self::subscriptions::Subscriptions;
use super::common::Common;
use crate::store::LaneId;

pub use self::holds::ReportHold;
pub use self::sessions::SessionsByAccount;

pub struct NotifyStage {
    common: Arc<Common>,
    pub holds: Arc<ReportHolds>,
    pub subscriptions: Subscriptions,
    sessions: SessionRegistry,
    presence: Presence,
}

impl NotifyStage {
    pub fn new(common: Arc<Common>) -> Self {
        Self {
            common,
            holds: Arc::default(),
            subscriptions: Subscriptions::default(),
            sessions: SessionRegistry::default(),
            presence: Presence::default(),
        }
    }

    /// Wakes an account's parked jobs, because they may now have a destination.
    pub fn unpark_account(&self, account: &str) {
        self.common.queue.unpark(LaneId::Account(account.into()));
    }
}
