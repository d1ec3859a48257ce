//! Keeping to a peer's rate.

use std::time::Duration;

use tokio::time::sleep;

use super::JobQueue;
use super::lane::{RateLimit, Slot};
use super::worker::JobInput;
use crate::store::{Job, Result};

/// The longest that a job waits in the window for its carrier's rate.
const LONGEST_PACE_WAIT: Duration = Duration::from_secs(1);

impl<I: JobInput> JobQueue<I> {
    /// Waits until the rate lets `count` more leave. Returns false if the job had better go back to its queue.
    pub async fn pace(&self, slot: &mut Slot, job: &Job, limit: Option<RateLimit>, count: usize) -> Result<bool> {
        let lane = slot.lane().clone();
        if let Some(RateLimit { rate, burst }) = limit {
            let mut second = lane.last_second.lock().await;
            // One node cannot see what the others have just sent, so a cluster keeps a margin.
            let margin = if self.store.is_shared() { 1.03 } else { 1.0 };
            let ahead = burst.map_or(0, |burst| burst - 1);
            let span = rate.time_for(count).mul_f64(margin);
            let lead = rate.time_for(ahead).mul_f64(margin);
            let Some(wait) = self.store.book(&rate.timeline(&lane.id), span, lead + LONGEST_PACE_WAIT).await? else {
                lane.rest(&job.queue, LONGEST_PACE_WAIT / 2);
                return Ok(false);
            };
            if wait > lead {
                sleep(wait - lead).await;
            }
            let max = if burst.is_some() { usize::MAX } else { rate.count_in(Duration::from_secs(1)) };
            while let Err(wait) = second.take(lane.made.elapsed(), count, max) {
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
