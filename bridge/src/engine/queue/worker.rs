//! What the queue needs from the code that does the jobs.

use async_trait::async_trait;

use super::lane::Slot;
use crate::store::{Job, Result};

/// What a job can take with it from memory. The default stands for nothing, as for a job that is claimed from disk.
pub trait JobInput: Default + Send + 'static {}

#[async_trait]
pub trait Worker<I>: Send + Sync {
    /// Is called while a job waits for a permit, so that the permit is not held while the job reads from the store.
    async fn read_ahead(&self, job: &Job, input: &mut I);

    /// Does a job, and then releases or deletes it. It calls [`Slot::start`] when its request leaves.
    async fn run(&self, slot: &mut Slot, job: &Job, input: I) -> Result<()>;

    /// Ends a job whose deadline has passed.
    async fn expire(&self, job: &Job) -> Result<()>;
}
