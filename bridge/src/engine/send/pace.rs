//! Keeping to a carrier's rate.

use std::time::Duration;

use tokio::time::sleep;

use crate::engine::lane::Slot;
use crate::engine::{Carrier, Engine};
use crate::store::{Job, Result};

/// The longest that a job waits in the window for its carrier's rate.
const PACE_PATIENCE: Duration = Duration::from_secs(1);

impl Engine {
    /// Waits for the carrier's rate. Returns false if the job had better go back to its queue.
    pub(super) async fn pace(&self, slot: &mut Slot, job: &Job, carrier: &Carrier, count: usize) -> Result<bool> {
        let lane = slot.lane().clone();
        if let Some(rate) = carrier.config.rate.map(|rate| rate.0) {
            let mut second = lane.last_second.lock().await;
            // One node cannot see what the others have just sent, so a cluster keeps a margin.
            let margin = if self.store.is_shared() { 1.03 } else { 1.0 };
            let ahead = carrier.config.burst.map_or(0, |burst| burst.get() as usize - 1);
            let [span, lead] = [count, ahead].map(|count| rate.time_for(count).mul_f64(margin));
            let Some(wait) = self.store.book(&rate.timeline(&lane.id), span, lead + PACE_PATIENCE).await? else {
                lane.rest(&job.queue, PACE_PATIENCE / 2);
                return Ok(false);
            };
            if wait > lead {
                sleep(wait - lead).await;
            }
            let most = if carrier.config.burst.is_some() { usize::MAX } else { rate.count_in(Duration::from_secs(1)) };
            while let Err(wait) = second.take(lane.made.elapsed(), count, most) {
                sleep(wait).await;
            }
        }
        if !slot.may_start() {
            return Ok(false);
        }
        slot.start();
        Ok(true)
    }
}
