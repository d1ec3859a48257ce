//! Committing a [`Plan`], and deciding again when another commit has come first.

use tokio::time::sleep;

use super::Common;
use super::plan::Plan;
use crate::engine::queue::STORE_REST;
use crate::store::{Delivery, Filter, Result, StoreError};

impl Common {
    /// Commits a plan. The future must run to its end, or a job that was to start at once would wait for a restart.
    pub async fn commit(&self, Plan { batch, jobs, endings }: Plan) -> Result<()> {
        self.queue.commit_jobs(batch, jobs).await?;
        for ending in endings {
            self.metrics.count_ending(ending);
        }
        Ok(())
    }

    /// Commits what `decide` makes of some deliveries of one message. If they have changed meanwhile it reads them
    /// and decides again; if the store fails it waits, because what it records has already happened.
    pub async fn update_deliveries<T>(
        &self,
        mut deliveries: Vec<Delivery>,
        mut decide: impl FnMut(&mut [Delivery], &mut Plan) -> T,
    ) -> Result<T> {
        let filter = deliveries
            .first()
            .map(|first| Filter::Some(first.id.message, deliveries.iter().map(|one| one.id.index).collect()));
        loop {
            let mut plan = Plan::default();
            let decision = decide(&mut deliveries, &mut plan);
            let mut result = self.commit(plan).await;
            loop {
                match result {
                    Ok(()) => return Ok(decision),
                    Err(StoreError::Stale) => {}
                    Err(StoreError::Unavailable(_)) if !self.tasks.is_stopping() => sleep(STORE_REST).await,
                    Err(error) => return Err(error),
                }
                let Some(filter) = filter.clone() else { break };
                match self.store.deliveries(filter).await {
                    Ok(current) if current.len() < deliveries.len() => return Err(StoreError::Gone),
                    Ok(current) => {
                        deliveries = current;
                        break;
                    }
                    Err(error) => result = Err(error),
                }
            }
        }
    }
}
