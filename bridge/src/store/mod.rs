//! What the bridge keeps on disk.
//!
//! The store holds no rules. The engine reads, decides, and commits a [`Batch`] whose writes are guarded: by a
//! delivery's version, or a job's lease. A failed guard undoes the batch, and the engine reads again.

mod batch;
mod delivery;
mod id;
mod job;
mod sqlite;

use async_trait::async_trait;
pub use batch::{Batch, Standing};
pub use delivery::{Delivery, Origin, Piece};
pub use id::{DeliveryId, Id, Quoted};
use jiff::Timestamp;
pub use job::{Job, LaneId, PARKED, Queue, Task};
use mmbridge_core::{Message, Refusal, Status};
pub use sqlite::Sqlite;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("a delivery has changed since it was read")]
    Stale,
    #[error("a job is under another lease")]
    Leased,
    #[error("a unique value is in use")]
    Taken,
    #[error("a record is damaged: {0}")]
    Damaged(String),
    #[error("the store cannot be used: {0}")]
    Unavailable(String),
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "a request failed in the store");
        Self::new(Status::Unavailable, "the bridge cannot use its store; try again later")
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

/// Which deliveries to read.
#[derive(Debug, Clone)]
pub enum Filter {
    /// All of a message's, in order.
    Message(Id),
    /// Some of a message's.
    Some(Id, Vec<u32>),
    /// The newest that a carrier gave an id like this one, to a recipient with one of these search keys, or to any.
    CarrierId { carrier: String, id: String, recipient_keys: Vec<String> },
    /// A page of an account's inbound messages that it has not had yet, oldest first.
    Inbox { account: String, after: Id },
    /// An account's open deliveries to a recipient with this search key. Without a service this reads the whole table.
    Open { account: String, recipient_key: String, service: Option<String> },
}

/// Jobs that are now under our lease.
pub struct Claim {
    pub jobs: Vec<Job>,
    /// When the first of those that remain in the queue is due.
    pub next_due: Option<Timestamp>,
}

#[async_trait]
pub trait Store: Send + Sync {
    fn next_id(&self) -> Id;

    /// The lease under which to insert a job that we will run at once.
    fn lease(&self) -> i64;

    /// Applies a batch. When this returns `Ok`, the batch is on disk.
    async fn commit(&self, batch: Batch) -> Result<()>;

    /// Leases up to `most` due jobs of a queue, by priority and then by due time.
    async fn claim(&self, queue: &Queue, now: Timestamp, most: usize) -> Result<Claim>;

    /// Leases up to `most` jobs of any queue whose deadline has passed.
    async fn claim_overdue(&self, now: Timestamp, most: usize) -> Result<Vec<Job>>;

    /// The queues that hold jobs.
    async fn queues(&self) -> Result<Vec<Queue>>;

    async fn job(&self, id: Id) -> Result<Option<Job>>;

    async fn message(&self, revision: Id) -> Result<Message>;

    async fn deliveries(&self, filter: Filter) -> Result<Vec<Delivery>>;

    async fn subscriptions(&self) -> Result<Vec<Standing>>;

    /// Whether it takes writes.
    async fn check(&self) -> Result<()>;

    /// Finishes what it has been given, and lets go of its files or connections.
    async fn close(&self);
}

/// A carrier's id without what carriers change between their answer and their report: padding and letter case.
pub fn carrier_key(id: &str) -> String {
    id.trim().trim_start_matches('0').chars().take(128).flat_map(char::to_lowercase).collect()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
