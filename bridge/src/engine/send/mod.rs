//! The way to a carrier.
//!
//! [`route`] chooses the carrier. When the job runs, [`transmit`] has [`outgoing`] fit the message, and calls the link.
//! [`handle_attempt`] then has [`judge`] decide what the attempt means for each delivery, and [`record`] write that
//! down. [`failover`] moves a message whose carrier fails, and [`reroute`] does the same for those that wait.

mod failover;
mod grouping;
mod handle_attempt;
mod judge;
mod keep_alive;
mod last_try;
mod load;
mod outgoing;
mod record;
mod relay;
mod reroute;
mod route;
mod transmit;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::common::Common;
use super::content::Scaler;
use super::notify::NotifyStage;
use crate::store::{Job, Result};

pub use self::grouping::recipients_at_once;
pub use self::outgoing::{FitCheck, ask_for_reports};
pub use self::route::{RouteChoice, Timing};

pub struct SendStage {
    common: Arc<Common>,
    notify: Arc<NotifyStage>,
    scaler: Scaler,
    /// Counts the cancels that did not wait for a job's lease. A job that was read before one is read again.
    forced_cancels: AtomicU64,
}

impl SendStage {
    pub fn new(common: Arc<Common>, notify: Arc<NotifyStage>) -> Self {
        Self { common, notify, scaler: Scaler::default(), forced_cancels: AtomicU64::new(0) }
    }

    pub fn forced_cancels(&self) -> u64 {
        self.forced_cancels.load(Relaxed)
    }

    pub fn note_forced_cancel(&self) {
        self.forced_cancels.fetch_add(1, Relaxed);
    }

    /// Ends a sending job whose deadline has passed.
    pub async fn expire_sending(&self, job: &Job) -> Result<()> {
        let deliveries = self.common.deliveries_of(job).await?;
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                self.notify.mark_expired(job, deliveries, plan);
                self.common.end_sending(job, deliveries, plan);
            })
            .await
    }
}
