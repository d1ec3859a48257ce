//! Forgetting what is old, in steps so small that traffic goes on between them.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::Engine;
use crate::clock;
use crate::store::{Batch, DeliveryId, Filter, Id, Result, Search};

const TICK: Duration = Duration::from_secs(1);
/// The longest rest between passes over what is old.
const REST: Duration = Duration::from_secs(60);

impl Engine {
    pub(super) async fn keep_house(self: Arc<Self>) {
        let mut last_pass: Option<Instant> = None;
        while self.stopping.run_until_cancelled(sleep(TICK)).await.is_some() {
            let (setup, now) = (self.setup(), clock::now());
            let [content, records] = [setup.keep_content, setup.keep_records].map(|span| clock::before(now, span));
            let is_due = last_pass.is_none_or(|last| last.elapsed() > (setup.keep_content / 20).min(REST));
            drop(setup);
            let work = async {
                while self.store.tidy(now, records).await? {}
                if is_due {
                    tokio::try_join!(self.forget_content(content), self.forget_records(records))?;
                    last_pass = Some(Instant::now());
                }
                Result::Ok(())
            };
            if self.store.is_leader()
                && let Some(Err(error)) = self.stopping.run_until_cancelled(work).await
            {
                tracing::warn!(%error, "old records cannot be deleted for now");
            }
        }
    }

    async fn forget_content(&self, cutoff: Timestamp) -> Result<()> {
        let mut after = Id(0);
        while let Some(last) = self.store.forget_content(after, cutoff).await? {
            after = last;
        }
        Ok(())
    }

    async fn forget_records(&self, cutoff: Timestamp) -> Result<()> {
        let before = DeliveryId { message: Id::at(cutoff), index: 0 };
        let mut search = Search { before, oldest_first: true, most: 256, ..Search::default() };
        loop {
            let (page, mut batch) = (self.store.deliveries(Filter::Search(search.clone())).await?, Batch::default());
            let Some(last) = page.last() else { return Ok(()) };
            search.pass(last.id);
            let old = page.iter().filter(|delivery| !delivery.state.is_open() && delivery.updated < cutoff);
            old.for_each(|delivery| batch.delete_delivery(delivery));
            if !batch.is_empty() {
                self.store.commit(batch).await?;
            }
        }
    }
}
