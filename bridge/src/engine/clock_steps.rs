//! Keeping the queues going when the wall clock is set back.
//!
//! The store has due times by the wall clock, so a step back would stall every backlog and back-off for its length.
//! The jobs that it has put into the future are therefore moved back with it. One that really is scheduled for a time
//! of day finds out when it runs, and returns to its queue.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::Engine;
use super::plan::{Plan, STORE_REST};
use crate::clock;
use crate::store::{Result, Stage};

const LOOK: Duration = Duration::from_millis(250);
/// A smaller step is waited out.
const SMALLEST_STEP: Duration = Duration::from_secs(1);
/// A job that was due later than this after the step is left where it is. Most of those are waits for reports.
const HORIZON: Duration = Duration::from_secs(3600);
const PAGE: usize = 1024;

impl Engine {
    pub(super) async fn follow_clock(self: Arc<Self>) {
        // Ids never go back, so a new one shows a step that came while the bridge was stopped.
        let mut expected = self.store.next_id().time();
        loop {
            let (now, instant) = (clock::now(), Instant::now());
            let step = clock::between(now, expected);
            if step >= SMALLEST_STEP {
                tracing::warn!(?step, "the clock has been set back, and the queues follow it");
                while self.move_queues_back(now, step).await.is_err() && !self.is_stopping() {
                    sleep(STORE_REST).await;
                }
            }
            if self.stopping.run_until_cancelled(sleep(LOOK)).await.is_none() {
                return;
            }
            expected = clock::after(now, instant.elapsed());
        }
    }

    async fn move_queues_back(self: &Arc<Self>, now: Timestamp, step: Duration) -> Result<()> {
        let stalled = now..=clock::after(now, step.saturating_add(HORIZON));
        for (queue, _) in self.store.queues().await? {
            // A last try waits for its message's expiry, which is a time of day.
            if queue.stage == Stage::LastTry {
                continue;
            }
            let mut page = self.store.waiting(&queue, stalled.clone(), None, PAGE).await?;
            while !page.is_empty() && !self.is_stopping() {
                let mut plan = Plan::default();
                for job in &page {
                    plan.reschedule(job, clock::before(job.due, step));
                }
                self.commit(plan).await?;
                page = self.store.waiting(&queue, stalled.clone(), page.last(), PAGE).await?;
            }
        }
        Ok(())
    }
}
