//! The store in one SQLite file, for one process.

mod checkpoint;
mod deliveries;
mod jobs;
mod open;
mod search;
mod select;
mod writer;
mod writes;

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use jiff::Timestamp;
use mmbridge_core::Message;
use mmbridge_core::rate::Timeline;
pub use open::backup;
use parking_lot::Mutex;
use rusqlite::{Connection, Params, Row, params};
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;
use writer::{Pending, Request, Work};

use super::batch::check_counters;
use super::id::Ids;
use super::rows::{decode_message, earliest, starts};
use super::{Batch, Claim, Delivery, Depth, Filter, Id, Job, Key, Order, Queue, Record, Result, Store, StoreError};
use crate::clock;

/// Longer than the way from taking an id to the writer, so that no run of the search index misses a message.
const SETTLING: Duration = Duration::from_secs(5);

pub struct Sqlite {
    requests: mpsc::Sender<Request>,
    /// For reads that may take long, which must not hold up commits.
    scanner: Arc<Mutex<Option<Connection>>>,
    ids: Ids,
    timelines: (Instant, Mutex<HashMap<String, Timeline>>),
    announcer: watch::Sender<()>,
    failing: AtomicBool,
    _lock: Option<std::fs::File>,
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

fn closed<T>(_: T) -> StoreError {
    StoreError::Unavailable("it is closed".into())
}

fn run(connection: &Connection, sql: &str, parameters: impl Params) -> Result<usize> {
    Ok(connection.prepare_cached(sql)?.execute(parameters)?)
}

fn rows<T>(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
    read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
) -> Result<Vec<T>> {
    Ok(connection.prepare_cached(sql)?.query_map(parameters, read)?.collect::<rusqlite::Result<_>>()?)
}

/// A column of JSON. Bytes that are not UTF-8 must spoil only their own row.
fn text<'a>(row: &'a Row<'_>, column: usize) -> rusqlite::Result<Cow<'a, str>> {
    let bytes = row.get_ref(column)?.as_bytes()?;
    Ok(str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed))
}

fn number(connection: &Connection, sql: &str, parameters: impl Params) -> Result<Option<i64>> {
    Ok(rows(connection, sql, parameters, |row| row.get(0))?.pop().flatten())
}

fn counter(connection: &Connection, key: &str) -> Result<i64> {
    Ok(number(connection, "SELECT amount FROM counters WHERE key = ?", [key])?.unwrap_or(0))
}

impl Sqlite {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            let lock = open::lock(path)?;
            Self::start(path, open::writer(path)?, Some(lock))
        };
        open().with_context(|| format!("cannot open the store {}", path.display()))
    }

    pub fn inspect(path: &Path) -> anyhow::Result<Self> {
        anyhow::ensure!(path.exists(), "there is no store at {} yet: `mmbridge serve` creates it", path.display());
        let open = || Self::start(path, open::reader(path)?, None);
        open().with_context(|| format!("cannot read the store {}", path.display()))
    }

    fn start(path: &Path, connection: Connection, lock: Option<std::fs::File>) -> anyhow::Result<Self> {
        let ids = Ids::after(Id(number(&connection, super::rows::LAST_ID, [])?.unwrap_or(0)));
        let scanner = Arc::new(Mutex::new(Some(open::reader(path)?)));
        let (requests, inbox) = mpsc::channel();
        let checkpointer = lock.as_ref().map(|_| checkpoint::Checkpointer::start(path)).transpose()?;
        let serve = move || writer::serve(connection, checkpointer, &inbox);
        std::thread::Builder::new().name("store".into()).spawn(serve)?;
        let timelines = (Instant::now(), Mutex::default());
        let failing = AtomicBool::new(false);
        Ok(Self { requests, scanner, ids, timelines, announcer: watch::Sender::default(), failing, _lock: lock })
    }

    async fn read<T: Send + 'static>(&self, read: impl FnOnce(&Connection) -> Result<T> + Send + 'static) -> Result<T> {
        let (reply, result) = oneshot::channel();
        let request = Request::Read(Box::new(move |connection| _ = reply.send(read(connection))));
        self.requests.send(request).map_err(closed)?;
        result.await.map_err(closed)?
    }

    async fn scan<T: Send + 'static>(&self, scan: impl FnOnce(&Connection) -> Result<T> + Send + 'static) -> Result<T> {
        let scanner = self.scanner.clone();
        let scan = move || scan(scanner.lock().as_ref().ok_or_else(|| closed(()))?);
        tokio::task::spawn_blocking(scan).await.map_err(closed)?
    }

    async fn write<T: Send + 'static>(&self, work: impl FnMut(&Connection) -> Result<T> + Send + 'static) -> Result<T> {
        self.write_as(Request::Write, work).await
    }

    async fn write_as<T: Send + 'static>(
        &self,
        kind: fn(Box<dyn Work>) -> Request,
        work: impl FnMut(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.requests.send(kind(Box::new(Pending { work, result: None, reply }))).map_err(closed)?;
        let result = result.await.map_err(closed)?;
        if matches!(result, Err(StoreError::Unavailable(_))) {
            self.failing.store(true, Ordering::Relaxed);
        }
        result
    }
}

#[async_trait]
impl Store for Sqlite {
    fn skip_ids_to(&self, last: Id) {
        self.ids.skip_to(last);
    }

    fn next_id(&self) -> Id {
        self.ids.next(0)
    }

    /// One process has the file, and the next frees every lease, so any value serves.
    fn lease(&self) -> i64 {
        1
    }

    fn announcements(&self) -> watch::Receiver<()> {
        self.announcer.subscribe()
    }

    async fn commit(&self, batch: Batch) -> Result<()> {
        let kind = if batch.is_intake() { Request::Intake } else { Request::Write };
        let Batch { writes, announces } = batch;
        // The inner error is one that leaves nothing to undo.
        let work = move |c: &Connection| match check_counters(&writes, |key| counter(c, key)) {
            Err(spent @ StoreError::Spent(_)) => Ok(Err(spent)),
            Err(error) => Err(error),
            Ok(()) => {
                for write in &writes {
                    writes::apply(c, write)?;
                }
                Ok(Ok(()))
            }
        };
        self.write_as(kind, work).await??;
        if announces {
            self.announcer.send_replace(());
        }
        Ok(())
    }

    async fn claim(&self, queue: &Queue, now: Timestamp, max: usize, order: Order) -> Result<Claim> {
        let queue = queue.clone();
        let lease = self.lease();
        let claim = match order {
            Order::OldestFirst => jobs::claim_oldest,
            Order::NewestFirst => jobs::claim_newest,
        };
        self.write(move |c| claim(c, &queue, now.as_millisecond(), max, lease)).await
    }

    async fn claim_overdue(&self, now: Timestamp, max: usize) -> Result<Vec<Job>> {
        let lease = self.lease();
        self.write(move |c| jobs::claim_overdue(c, now.as_millisecond(), max, lease)).await
    }

    async fn queues(&self) -> Result<Vec<(Queue, Timestamp)>> {
        self.read(jobs::queues).await.map(earliest)
    }

    async fn waiting(
        &self,
        queue: &Queue,
        due: RangeInclusive<Timestamp>,
        after: Option<&Job>,
        max: usize,
    ) -> Result<Vec<Job>> {
        let queue = queue.clone();
        let starts = starts(&due, after);
        self.read(move |c| jobs::waiting(c, &queue, &starts, due.end().as_millisecond(), max)).await
    }

    async fn depths(&self) -> Result<Vec<Depth>> {
        self.scan(jobs::depths).await
    }

    async fn queued(&self, account: &str, max: u64) -> Result<u64> {
        let sql = "SELECT count(*) FROM (SELECT 1 FROM deliveries INDEXED BY deliveries_queued
                   WHERE state = 'queued' AND account = ? AND inbound = 0 LIMIT ?)";
        let account = account.to_owned();
        Ok(self.scan(move |c| number(c, sql, params![account, max as i64])).await?.unwrap_or(0) as u64)
    }

    async fn job(&self, id: Id) -> Result<Option<Job>> {
        self.read(move |c| jobs::job(c, id)).await
    }

    async fn message(&self, revision: Id) -> Result<Message> {
        let read = |row: &Row<'_>| Ok((text(row, 0)?.into_owned(), row.get::<_, Vec<u8>>(1)?));
        let sql = "SELECT head, content FROM messages WHERE id = ?";
        let (head, content) =
            self.read(move |c| rows(c, sql, [revision.0], read)).await?.pop().ok_or(StoreError::Gone)?;
        decode_message(&head, content.into())
    }

    async fn deliveries(&self, filter: Filter) -> Result<Vec<Delivery>> {
        match filter {
            Filter::Open { service: None, .. } | Filter::Received { .. } | Filter::Search(_) => {
                self.scan(move |c| deliveries::deliveries(c, &filter)).await
            }
            _ => self.read(move |c| deliveries::deliveries(c, &filter)).await,
        }
    }

    async fn records(&self, prefix: &Key, now: Timestamp) -> Result<Vec<Record>> {
        let sql = "SELECT key, value, until FROM records WHERE key >= ? AND key < ? AND +until > ? ORDER BY key";
        let from = prefix.0.clone();
        let to = prefix.end();
        let read = |row: &Row<'_>| Ok(Record::new(row.get(0)?, text(row, 1)?.into(), row.get(2)?));
        self.read(move |c| rows(c, sql, params![from, to, now.as_millisecond()], read)).await
    }

    async fn counter(&self, key: &Key) -> Result<i64> {
        let key = key.0.clone();
        self.read(move |c| counter(c, &key)).await
    }

    async fn book(&self, timeline: &str, span: Duration, patience: Duration) -> Result<Option<Duration>> {
        let (start, all) = &self.timelines;
        Ok(all.lock().entry(timeline.into()).or_default().book(start.elapsed(), span, patience))
    }

    async fn forget_content(&self, after: Id, cutoff: Timestamp) -> Result<Option<Id>> {
        self.write(move |c| {
            let sql = "SELECT max(id) FROM (SELECT id FROM messages WHERE id > ? AND id < ? ORDER BY id LIMIT 256)";
            let last = number(c, sql, [after.0, Id::at(cutoff).0])?;
            let sql = "DELETE FROM messages WHERE id > ? AND id <= ? AND NOT EXISTS (SELECT 1 FROM deliveries
                       WHERE message = messages.owner AND (state = 'queued' OR updated >= ?))";
            run(c, sql, params![after.0, last, cutoff.as_millisecond()]).map(|_| last.map(Id))
        })
        .await
    }

    async fn tidy(&self, now: Timestamp, cutoff: Timestamp) -> Result<bool> {
        let settled = Id::at(clock::before(now, SETTLING));
        self.write(move |c| {
            run(c, "DELETE FROM counters WHERE until <= ?", [now.as_millisecond()])?;
            let sql = "DELETE FROM records WHERE key IN (SELECT key FROM records WHERE until <= ? LIMIT 500)";
            Ok((run(c, sql, [now.as_millisecond()])? == 500)
                | search::shorten(c, Id::at(cutoff))?
                | search::extend(c, Id::at(cutoff), settled)?)
        })
        .await
    }

    async fn check(&self) -> Result<()> {
        if !self.failing.load(Ordering::Relaxed) {
            return self.read(|_| Ok(())).await;
        }
        // After a failure, only a write that reaches the disk shows that it is over, and a small one could fit
        // where a message does not.
        let mut probe = Batch::default();
        probe.put_record(&Key::new("probe"), &self.next_id().to_string().repeat(1 << 14), clock::now());
        self.commit(probe).await?;
        self.failing.store(false, Ordering::Relaxed);
        Ok(())
    }

    async fn close(&self) {
        self.scanner.lock().take();
        let (done, closed) = oneshot::channel();
        if self.requests.send(Request::Close(done)).is_ok() {
            _ = closed.await;
        }
    }
}
