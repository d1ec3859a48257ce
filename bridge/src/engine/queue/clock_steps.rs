//! Keeping the queues going when the wall clock is set back.
//!
//! The store has due times by the wall clock, so a step back would stall every backlog and back-off for its length.
//! The jobs that it has put into the future are therefore moved back with it. One that really is scheduled for a time
//! of day finds out when it runs, and returns to its queue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::JobQueue;
use super::commit::{JobChanges, STORE_REST};
use super::worker::JobInput;
use crate::clock;
use crate::store::{Batch, Id, Key, Phase, Record, Result};

const CLOCK_CHECK: Duration = Duration::from_millis(250);
/// A smaller step is waited out.
const SMALLEST_STEP: Duration = Duration::from_secs(1);
/// A job that was due later than this after the step is left where it is. Most of those are waits for reports.
const HORIZON: Duration = Duration::from_secs(3600);
const PAGE: usize = 1024;
/// How often a bridge that is writing records where its clock stands.
const MARK_INTERVAL: Duration = Duration::from_secs(1);
const MARK: &str = "clock";

/// Where the clock and the ids stood when the store was last written. It shows the next start whether the clock has
/// been set back meanwhile. After a step back, ids are ahead of the clock until it has caught up.
#[derive(Serialize, Deserialize)]
struct Mark {
    time: Timestamp,
    id: Id,
}

impl<I: JobInput> JobQueue<I> {
    /// The earliest that the clock can be now, unless it has been set back.
    pub async fn resume_clock(&self) -> Result<Timestamp> {
        let records = self.store.records(&Key::new(MARK), clock::now()).await?;
        let Some((_, mark)) = Record::readable::<Mark>(&records).next() else { return Ok(self.store.next_id().time()) };
        self.store.skip_ids_to(mark.id);
        let newest = self.store.next_id().time();
        let ids_were_ahead = clock::between(mark.time, mark.id.time()) >= SMALLEST_STEP;
        Ok(if ids_were_ahead { mark.time } else { newest })
    }

    pub async fn follow_clock(self: Arc<Self>, mut expected: Timestamp) {
        let mut marked = Instant::now();
        loop {
            let now = clock::now();
            let instant = Instant::now();
            let step = clock::between(now, expected);
            if step >= SMALLEST_STEP {
                tracing::warn!(?step, "the clock has been set back, and the queues follow it");
                while self.move_queues_back(now, step).await.is_err() && !self.tasks.is_stopping() {
                    sleep(STORE_REST).await;
                }
                self.mark_clock().await;
            } else if clock::between(expected, now) >= SMALLEST_STEP {
                // It has been set forward, which makes jobs due.
                for lane in self.lanes.read().values() {
                    lane.wake.notify_one();
                }
            }
            if marked.elapsed() >= MARK_INTERVAL && self.has_written.swap(false, Relaxed) {
                self.mark_clock().await;
                marked = Instant::now();
            }
            if self.tasks.until_stopping(sleep(CLOCK_CHECK)).await.is_none() {
                return;
            }
            expected = clock::after(now, instant.elapsed());
        }
    }

    /// If this fails, the mark before it still holds.
    async fn mark_clock(&self) {
        let mut batch = Batch::default();
        let mark = Mark { time: clock::now(), id: self.store.next_id() };
        batch.put_record(&Key::new(MARK), &mark, Timestamp::MAX);
        self.tasks.until_stopping(self.store.commit(batch)).await;
    }

    async fn move_queues_back(self: &Arc<Self>, now: Timestamp, step: Duration) -> Result<()> {
        let stalled = now..=clock::after(now, step.saturating_add(HORIZON));
        for (queue, _) in self.store.queues().await? {
            // A last try waits for its message's expiry, which is a time of day.
            if queue.phase == Phase::LastTry {
                continue;
            }
            let mut page = self.store.waiting(&queue, stalled.clone(), None, PAGE).await?;
            while !page.is_empty() && !self.tasks.is_stopping() {
                let mut batch = Batch::default();
                let mut changes = JobChanges::default();
                for job in &page {
                    changes.reschedule(&mut batch, job, clock::before(job.due, step));
                }
                self.commit_jobs(batch, changes).await?;
                page = self.store.waiting(&queue, stalled.clone(), page.last(), PAGE).await?;
            }
        }
        Ok(())
    }
}
