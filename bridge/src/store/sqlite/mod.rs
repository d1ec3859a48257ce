//! The store in one SQLite file, for one process.

mod open;
mod statements;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use anyhow::Context;
use async_trait::async_trait;
use jiff::Timestamp;
use mmbridge_core::Message;
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::oneshot;
use writer::{Pending, Request};

use super::id::Ids;
use super::{Batch, Claim, Delivery, Filter, Id, Job, Queue, Result, Standing, Store, StoreError, batch};

pub struct Sqlite {
    requests: mpsc::Sender<Request>,
    /// For reads that may take long, which must not hold up commits.
    scanner: Arc<Mutex<Option<Connection>>>,
    ids: Ids,
    /// One process has the file, so one lease serves for all its jobs.
    lease: i64,
    failing: AtomicBool,
    _lock: std::fs::File,
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

fn closed<T>(_: T) -> StoreError {
    StoreError::Unavailable("it is closed".into())
}

impl Sqlite {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            let lock = open::lock(path)?;
            let connection = open::writer(path)?;
            let last = "SELECT max(ifnull((SELECT max(id) FROM messages), 0), ifnull((SELECT max(id) FROM jobs), 0))";
            let ids = Ids::after(Id(connection.query_row(last, [], |row| row.get(0))?));
            let scanner = Arc::new(Mutex::new(Some(open::reader(path)?)));
            let (requests, inbox) = mpsc::channel();
            std::thread::Builder::new().name("store".into()).spawn(move || writer::serve(connection, &inbox))?;
            anyhow::Ok(Self {
                requests,
                scanner,
                lease: ids.next().0,
                ids,
                failing: AtomicBool::new(false),
                _lock: lock,
            })
        };
        open().with_context(|| format!("cannot open the store {}", path.display()))
    }

    async fn read<T: Send + 'static>(&self, read: impl FnOnce(&Connection) -> Result<T> + Send + 'static) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.requests
            .send(Request::Read(Box::new(move |connection| _ = reply.send(read(connection)))))
            .map_err(closed)?;
        result.await.map_err(closed)?
    }

    async fn write<T: Send + 'static>(&self, work: impl FnMut(&Connection) -> Result<T> + Send + 'static) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.requests.send(Request::Write(Box::new(Pending { work, result: None, reply }))).map_err(closed)?;
        let result = result.await.map_err(closed)?;
        if matches!(result, Err(StoreError::Unavailable(_))) {
            self.failing.store(true, Ordering::Relaxed);
        }
        result
    }
}

#[async_trait]
impl Store for Sqlite {
    fn next_id(&self) -> Id {
        self.ids.next()
    }

    fn lease(&self) -> i64 {
        self.lease
    }

    async fn commit(&self, batch: Batch) -> Result<()> {
        self.write(move |connection| {
            batch.0.iter().try_for_each(|write| statements::apply(connection, write).map(drop))
        })
        .await
    }

    async fn claim(&self, queue: &Queue, now: Timestamp, most: usize) -> Result<Claim> {
        let (queue, lease) = (queue.clone(), self.lease);
        self.write(move |connection| statements::claim(connection, &queue, now.as_millisecond(), most, lease)).await
    }

    async fn claim_overdue(&self, now: Timestamp, most: usize) -> Result<Vec<Job>> {
        let lease = self.lease;
        self.write(move |connection| statements::claim_overdue(connection, now.as_millisecond(), most, lease)).await
    }

    async fn queues(&self) -> Result<Vec<Queue>> {
        self.read(statements::queues).await
    }

    async fn job(&self, id: Id) -> Result<Option<Job>> {
        self.read(move |connection| statements::job(connection, id)).await
    }

    async fn message(&self, revision: Id) -> Result<Message> {
        let read = |row: &rusqlite::Row<'_>| {
            Ok((String::from_utf8_lossy(row.get_ref(0)?.as_bytes()?).into_owned(), row.get::<_, Vec<u8>>(1)?))
        };
        let mut rows = self
            .read(move |connection| {
                statements::rows(connection, "SELECT head, content FROM messages WHERE id = ?", [revision.0], read)
            })
            .await?;
        let (head, content) =
            rows.pop().ok_or_else(|| StoreError::Damaged(format!("the message {revision} is missing")))?;
        batch::decode_message(&head, content.into())
    }

    async fn deliveries(&self, filter: Filter) -> Result<Vec<Delivery>> {
        if !matches!(filter, Filter::Open { service: None, .. }) {
            return self.read(move |connection| statements::deliveries(connection, &filter)).await;
        }
        let scanner = self.scanner.clone();
        let scan = move || statements::deliveries(scanner.lock().as_ref().ok_or_else(|| closed(()))?, &filter);
        tokio::task::spawn_blocking(scan).await.map_err(closed)?
    }

    async fn subscriptions(&self) -> Result<Vec<Standing>> {
        let records = self
            .read(|connection| {
                statements::rows(connection, "SELECT record FROM subscriptions", [], |row| row.get::<_, String>(0))
            })
            .await?;
        records.iter().map(|record| batch::decode(record)).collect()
    }

    async fn check(&self) -> Result<()> {
        if !self.failing.swap(false, Ordering::Relaxed) {
            return self.read(|_| Ok(())).await;
        }
        // After a failure, only a write that reaches the disk shows that it is over.
        let mut probe = Batch::default();
        let now = crate::clock::now();
        probe.use_once(&self.next_id().to_string(), now, now);
        self.commit(probe).await
    }

    async fn close(&self) {
        self.scanner.lock().take();
        let (done, closed) = oneshot::channel();
        if self.requests.send(Request::Close(done)).is_ok() {
            _ = closed.await;
        }
    }
}
