//! Forgetting what is old, in steps so small that traffic goes on between them.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::common::Common;
use crate::clock;
use crate::store::{Batch, DeliveryId, Filter, Id, Result, Search, Store};

const TICK: Duration = Duration::from_secs(1);
/// The longest rest between passes over what is old.
const REST: Duration = Duration::from_secs(60);

pub async fn delete_old_records(common: Arc<Common>) {
    let store = &*common.store;
    let mut last_pass: Option<Instant> = None;
    while common.tasks.until_stopping(sleep(TICK)).await.is_some() {
        let setup = common.setup();
        let now = clock::now();
        let content = clock::before(now, setup.keep_content);
        let records = clock::before(now, setup.keep_records);
        let is_due = last_pass.is_none_or(|last| last.elapsed() > (setup.keep_content / 20).min(REST));
        drop(setup);
        let work = async {
            while store.tidy(now, records).await? {}
            if is_due {
                tokio::try_join!(forget_content(store, content), forget_records(store, records))?;
                last_pass = Some(Instant::now());
            }
            Result::Ok(())
        };
        if store.is_leader()
            && let Some(Err(error)) = common.tasks.until_stopping(work).await
        {
            tracing::warn!(%error, "old records cannot be deleted for now");
        }
    }
}

async fn forget_content(store: &dyn Store, cutoff: Timestamp) -> Result<()> {
    let mut after = Id(0);
    while let Some(last) = store.forget_content(after, cutoff).await? {
        after = last;
    }
    Ok(())
}

async fn forget_records(store: &dyn Store, cutoff: Timestamp) -> Result<()> {
    let before = DeliveryId { message: Id::at(cutoff), index: 0 };
    let mut search = Search { before, oldest_first: true, max: 256, ..Search::default() };
    loop {
        let page = store.deliveries(Filter::Search(search.clone())).await?;
        let mut batch = Batch::default();
        let Some(last) = page.last() else { return Ok(()) };
        search.pass(last.id);
        let old = page.iter().filter(|delivery| !delivery.state.is_open() && delivery.updated < cutoff);
        for delivery in old {
            batch.delete_delivery(delivery);
        }
        if !batch.is_empty() {
            store.commit(batch).await?;
        }
    }
}
