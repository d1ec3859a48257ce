//! The pauses by which an operator holds a carrier's messages.

use std::sync::Arc;

use jiff::Timestamp;

use super::JobQueue;
use super::commit::JobChanges;
use super::worker::JobInput;
use crate::clock;
use crate::store::{self, Batch, Key, LaneId, Record, Store};

const PAUSE: &str = "pause";

/// The lanes of the carriers that an operator has paused.
pub async fn paused_lanes(store: &dyn Store, now: Timestamp) -> store::Result<Vec<LaneId>> {
    let records = store.records(&Key::new(PAUSE), now).await?;
    Ok(Record::readable(&records).map(|(_, name)| LaneId::Carrier(name)).collect())
}

impl<I: JobInput> JobQueue<I> {
    /// Holds or frees a carrier's messages, on every node and across restarts.
    pub async fn set_paused(self: &Arc<Self>, carrier: &str, is_paused: bool) -> store::Result<()> {
        let key = Key::new(PAUSE).with(carrier);
        let mut batch = Batch::default();
        if is_paused {
            batch.put_record(&key, &carrier, Timestamp::MAX);
        } else {
            batch.delete_record(&key);
        }
        batch.announce();
        self.commit_jobs(batch, JobChanges::default()).await?;
        self.refresh_pauses(clock::now()).await
    }

    pub async fn refresh_pauses(self: &Arc<Self>, now: Timestamp) -> store::Result<()> {
        let paused = paused_lanes(&*self.store, now).await?;
        for id in &paused {
            self.lane(id).set_paused(true);
        }
        for lane in self.lanes.read().values() {
            lane.set_paused(paused.contains(&lane.id));
        }
        self.availability_changed.notify_one();
        Ok(())
    }
}
