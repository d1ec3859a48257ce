//! What the bridge keeps on disk.
//!
//! The store holds no rules. The engine reads, decides, and commits a [`Batch`] whose writes are guarded: by a
//! delivery's version, or a job's lease. A failed guard undoes the batch, and the engine reads again.

mod batch;
#[cfg(test)]
mod contract;
mod delivery;
mod id;
mod job;
mod postgres;
mod record;
mod rows;
#[cfg(test)]
mod scratch;
mod search;
mod sqlite;

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
pub use batch::Batch;
pub use delivery::{ApplicationPart, Delivery, Group, HistoryEntry, Origin, Piece};
pub use id::{DeliveryId, Id, QuotedId};
use jiff::Timestamp;
pub use job::{Job, LaneId, Owners, Phase, Progress, Queue, SendTask, Task};
use mmbridge_core::{Message, Refusal, Status};
pub use postgres::Database;
pub use record::{Key, Record};
#[cfg(test)]
pub use scratch::Scratch;
pub use search::Search;
pub use sqlite::backup;
use tokio::sync::watch;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("a delivery has changed since it was read")]
    Stale,
    #[error("a job is under another lease")]
    Leased,
    #[error("a unique value is in use")]
    Taken,
    #[error("the counter {0} would pass its limit")]
    Spent(String),
    #[error("the message's content is no longer kept")]
    Gone,
    #[error("a record is damaged: {0}")]
    Damaged(String),
    #[error("the store cannot be used: {0}")]
    Unavailable(String),
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        if error == StoreError::Gone {
            return Self::new(Status::UnknownMessage, error.to_string());
        }
        tracing::error!(%error, "a request failed in the store");
        Self::new(Status::Unavailable, "the bridge cannot use its store; try again later")
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

/// Which deliveries to read. A damaged one fails a read that names its message, and is left out of any other.
#[derive(Debug, Clone)]
pub enum Filter {
    /// All of a message's, in order.
    Message(Id),
    /// Some of a message's.
    Some(Id, Vec<u32>),
    /// A few that a carrier gave an id like this one, to a recipient with one of these search keys, or to any. The open
    /// ones come first, from the oldest; then the others, from the newest.
    CarrierId { carrier: String, id: String, recipient_keys: Vec<String> },
    /// A few that a carrier gave an id like this one after it gave it to `holder`, whose recipient has that search key.
    LaterHolders { carrier: String, id: String, holder: DeliveryId, recipient_key: String },
    /// One that is on its way to a carrier just now, to a recipient with this search key, or to any.
    InFlight { carrier: String, recipient_key: Option<String> },
    /// Up to `max` of an account's inbound messages, in the order in which they became visible to it. They follow the
    /// message `after` or, if the account has no such message, the time in that id.
    Received { account: String, after: Id, handset_key: Option<String>, max: usize },
    /// A page of an account's inbound messages that it has not had yet, oldest first.
    Inbox { account: String, after: Id },
    /// An account's open deliveries to a recipient with this search key. Without a service this reads the whole table.
    Open { account: String, recipient_key: String, service: Option<String> },
    /// A page of any.
    Search(Search),
}

impl From<QuotedId> for Filter {
    fn from(QuotedId { message, index, .. }: QuotedId) -> Self {
        index.map_or(Self::Message(message), |index| Self::Some(message, vec![index]))
    }
}

impl Filter {
    fn sift(&self, found: Vec<Result<Delivery>>) -> Result<Vec<Delivery>> {
        match self {
            Self::Message(_) | Self::Some(..) => found.into_iter().collect(),
            _ => Ok(rows::readable(found)),
        }
    }
}

/// Which of a queue's due jobs to claim, among those of one priority.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    OldestFirst,
    NewestFirst,
}

/// Jobs that are now under our lease.
pub struct Claim {
    pub jobs: Vec<Job>,
    /// When the first of those that remain in the queue is due.
    pub next_due: Option<Timestamp>,
}

/// How much waits in one queue.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Depth {
    pub queue: Queue,
    pub jobs: u64,
    /// The id of the job that has been there longest.
    pub oldest: Id,
}

#[async_trait]
pub trait Store: Send + Sync {
    fn next_id(&self) -> Id;

    /// Makes all later ids higher than one that has been used.
    fn skip_ids_to(&self, last: Id);

    /// The lease under which to insert a job that we will run at once.
    fn lease(&self) -> i64;

    /// Whether a lease of ours is surely still good.
    fn holds(&self, _lease: i64) -> bool {
        true
    }

    /// Whether other nodes may be using it too.
    fn is_shared(&self) -> bool {
        false
    }

    /// Whether this is the one node that does what a cluster must do only once.
    fn is_leader(&self) -> bool {
        true
    }

    /// Takes a lock that only one node can have, unless another node that is alive has it. It gives the lease, which
    /// is good for as long as [`Store::holds`] says. The lock does not keep out this node's own other tasks.
    async fn lock(&self, _name: &str) -> Result<Option<i64>> {
        Ok(Some(self.lease()))
    }

    async fn unlock(&self, _name: &str, _lease: i64) -> Result<()> {
        Ok(())
    }

    /// Changes whenever a batch with [`Batch::announce`] may have been committed, by any node.
    fn announcements(&self) -> watch::Receiver<()>;

    /// Applies a batch. `Ok` means that it is on disk, and an error that it never will be.
    async fn commit(&self, batch: Batch) -> Result<()>;

    /// Leases up to `max` due jobs of a queue, by priority and then by due time.
    async fn claim(&self, queue: &Queue, now: Timestamp, max: usize, order: Order) -> Result<Claim>;

    /// Leases up to `max` jobs of any queue whose deadline has passed.
    async fn claim_overdue(&self, now: Timestamp, max: usize) -> Result<Vec<Job>>;

    /// The queues that hold jobs, each with the due time of its first. Their length does not add to the cost.
    async fn queues(&self) -> Result<Vec<(Queue, Timestamp)>>;

    /// Reads up to `max` of a queue's jobs that are due within a span and come after `after`, and leases none.
    async fn waiting(
        &self,
        queue: &Queue,
        due: RangeInclusive<Timestamp>,
        after: Option<&Job>,
        max: usize,
    ) -> Result<Vec<Job>>;

    /// The depth of each queue, except those that only await reports.
    async fn depths(&self) -> Result<Vec<Depth>>;

    /// Counts an account's deliveries that have not left, up to `max`.
    async fn queued(&self, account: &str, max: u64) -> Result<u64>;

    async fn job(&self, id: Id) -> Result<Option<Job>>;

    async fn message(&self, revision: Id) -> Result<Message>;

    async fn deliveries(&self, filter: Filter) -> Result<Vec<Delivery>>;

    /// The records whose key starts with `prefix`, and that last beyond `now`, by key.
    async fn records(&self, prefix: &Key, now: Timestamp) -> Result<Vec<Record>>;

    async fn counter(&self, key: &Key) -> Result<i64>;

    /// [`Timeline::book`](mmbridge_core::rate::Timeline::book) on a timeline that all nodes share.
    async fn book(&self, timeline: &str, span: Duration, patience: Duration) -> Result<Option<Duration>>;

    /// Of the next few messages after `after`, deletes those whose deliveries have all left and been still since
    /// `cutoff`. Returns the last that it looked at, or `None` when no older ones remain.
    async fn forget_content(&self, after: Id, cutoff: Timestamp) -> Result<Option<Id>>;

    /// Does a little of its own upkeep, and says whether there is more. No delivery before `cutoff` is likely to remain.
    async fn tidy(&self, now: Timestamp, cutoff: Timestamp) -> Result<bool>;

    /// Whether it takes writes.
    async fn check(&self) -> Result<()>;

    /// Finishes what it has been given, and lets go of its files or connections.
    async fn close(&self);
}

/// Where a store is.
#[derive(Debug, Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Database),
}

impl Location {
    /// Opens the store for the service, which may create or migrate it.
    pub async fn open(&self) -> anyhow::Result<Arc<dyn Store>> {
        Ok(match self {
            Self::Sqlite(path) => Arc::new(sqlite::Sqlite::open(path)?),
            Self::Postgres(database) => Arc::new(postgres::Postgres::open(database).await?),
        })
    }

    /// Opens the store for reading, beside any service that has it.
    pub async fn inspect(&self) -> anyhow::Result<Arc<dyn Store>> {
        Ok(match self {
            Self::Sqlite(path) => Arc::new(sqlite::Sqlite::inspect(path)?),
            Self::Postgres(database) => Arc::new(postgres::Postgres::inspect(database).await?),
        })
    }
}

/// Whether a store of an older release may be opened, to be migrated or copied.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OlderSchema {
    Accepted,
    Refused,
}

/// Refuses a store of a newer release.
fn check_version(found: usize, known: usize, older: OlderSchema) -> anyhow::Result<()> {
    anyhow::ensure!(
        found <= known,
        "a newer mmbridge wrote it (schema {found}; this one knows {known}): run that release or a later one"
    );
    anyhow::ensure!(
        older == OlderSchema::Accepted || found == known,
        "it is empty or of an older release: run `mmbridge serve` on it first"
    );
    Ok(())
}

/// A carrier's id without what carriers change between their answer and their report: padding and letter case.
pub fn carrier_key(id: &str) -> String {
    let id = id.trim().trim_start_matches('0');
    if id.is_ascii() {
        return id[..id.len().min(128)].to_ascii_lowercase();
    }
    id.chars().take(128).flat_map(char::to_lowercase).collect()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
