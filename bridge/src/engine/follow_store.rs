//! Keeping up with what other nodes and operators put in the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;

use super::Engine;
use crate::clock;
use crate::store::Result;

/// How often a node looks for work that others have left in the queues.
const WORK_CHECK: Duration = Duration::from_millis(250);

/// The same for a node that holds a carrier's session, to which the others leave every message for that carrier.
const HOLDERS_WORK_CHECK: Duration = Duration::from_millis(20);

impl Engine {
    /// Reads again the records that are kept in memory.
    pub(super) async fn refresh(&self) -> Result<()> {
        self.notify.refresh_subscriptions().await?;
        self.notify.refresh_presence().await?;
        self.common.queue.refresh_throttles(clock::now()).await?;
        self.common.queue.refresh_pauses(clock::now()).await
    }

    /// Refreshes after each announcement, and looks for the work that other nodes leave in the queues.
    pub(super) async fn follow_store(self: Arc<Self>, mut announcements: watch::Receiver<()>) {
        let stopping = self.common.tasks.child_token();
        let mut is_stale = false;
        while !stopping.is_cancelled() {
            let interval = if self.common.sessions.holds_any() { HOLDERS_WORK_CHECK } else { WORK_CHECK };
            tokio::select! {
                biased;
                () = stopping.cancelled() => return,
                Ok(()) = announcements.changed() => is_stale = true,
                () = sleep(interval), if is_stale || self.common.store.is_shared() => {
                    _ = self.common.queue.find_work().await;
                }
            }
            if is_stale {
                is_stale = self.refresh().await.is_err();
            }
        }
    }
}
