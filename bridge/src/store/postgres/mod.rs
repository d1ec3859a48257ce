//! The store in PostgreSQL, for any number of nodes.

mod connections;
mod migrate;
mod node;
mod reads;
mod url;
mod writer;
mod writes;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use connections::{Connections, Dialer};
use deadpool_postgres::PoolError;
use jiff::Timestamp;
use mmbridge_core::Message;
use mmbridge_core::rate::Timeline;
use node::Node;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;

pub use self::url::Database;
use super::rows::{DEPTHS, JOB, JobRow, LAST_ID, decode_message, earliest, starts};
use super::{
    Batch, Claim, Delivery, Depth, Filter, Id, Job, Key, LaneId, Order, Queue, Record, Result, Store, StoreError,
};
use crate::{clock, random};

/// How long the database may take over a connection, or over a statement that is always quick.
const PATIENCE: Duration = Duration::from_secs(5);
const DEADLOCK: &str = "two nodes waited for each other";
const ABORTED: &str = "an earlier statement failed";

type Parameters<'a> = [&'a (dyn ToSql + Sync)];

pub struct Postgres {
    pool: Connections,
    node: Arc<Node>,
    requests: mpsc::UnboundedSender<writer::Request>,
    announcer: watch::Sender<()>,
    tasks: Mutex<JoinSet<()>>,
}

impl From<tokio_postgres::Error> for StoreError {
    /// The server's detail is left out, since it may quote a row.
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            Some(reported) if *reported.code() == SqlState::T_R_DEADLOCK_DETECTED => Self::Unavailable(DEADLOCK.into()),
            Some(reported) if *reported.code() == SqlState::IN_FAILED_SQL_TRANSACTION => {
                Self::Unavailable(ABORTED.into())
            }
            // A value that it will never take must fail only its own batch.
            Some(reported) if ["22", "54"].contains(&&reported.code().code()[..2]) => {
                Self::Damaged(reported.message().into())
            }
            Some(reported) => Self::Unavailable(reported.message().into()),
            None => Self::Unavailable(crate::tls::explain(format!("{:#}", anyhow::Error::from(error)))),
        }
    }
}

impl From<PoolError> for StoreError {
    fn from(error: PoolError) -> Self {
        if let PoolError::Backend(error) = error { error.into() } else { Self::Unavailable(error.to_string()) }
    }
}

/// The result of statements that were sent together. Those behind a failed one fail too, and must not hide its cause.
fn first_cause(results: impl IntoIterator<Item = Result<()>>) -> Result<()> {
    let is_consequence = |error: &StoreError| matches!(error, StoreError::Unavailable(text) if text == ABORTED);
    match results.into_iter().filter_map(Result::err).min_by_key(is_consequence) {
        Some(error) => Err(error),
        None => Ok(()),
    }
}

/// What a store is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Serve,
    /// Only reading, beside any node that serves.
    Inspect,
}

impl Postgres {
    pub async fn open(database: &Database) -> anyhow::Result<Self> {
        Self::start(database, Access::Serve).await.context("cannot open the PostgreSQL store")
    }

    pub async fn inspect(database: &Database) -> anyhow::Result<Self> {
        Self::start(database, Access::Inspect).await.context("cannot read the PostgreSQL store")
    }

    async fn start(database: &Database, access: Access) -> anyhow::Result<Self> {
        let serves = access == Access::Serve;
        let name = format!("mmbridge-{}", &random::token()[..12]);
        let dialer = Dialer::new(database, &name, serves)?;
        let pool = dialer.pool()?;
        let encoding = migrate::prepare(&pool, serves).await?;
        let last: Option<i64> = pool.query(LAST_ID, &[]).await?[0].get(0);
        let node = Arc::new(Node::new(name.clone(), Id(last.unwrap_or(0))));
        let (sender, requests) = mpsc::unbounded_channel();
        let announcer = watch::Sender::default();
        let mut tasks = JoinSet::new();
        if serves {
            // The heartbeat and the writer must never wait behind readers for a connection.
            let reserved = dialer.pool()?;
            node.beat(&reserved).await?;
            tasks.spawn(node.clone().live(reserved.clone(), dialer.clone()));
            tasks.spawn(node::listen(dialer, announcer.clone()));
            tasks.spawn(writer::serve(reserved, name, encoding, requests));
        }
        Ok(Self { pool, node, requests: sender, announcer, tasks: Mutex::new(tasks) })
    }

    async fn query(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
        self.pool.query(sql, parameters).await
    }

    /// Leases the jobs that `choice` selects and locks, and sets aside any that cannot be read.
    async fn take(&self, choice: &str, parameters: &Parameters<'_>) -> Result<Vec<Job>> {
        let lease = self.lease();
        let sql = format!("UPDATE jobs SET lease = $1 WHERE id = ANY(ARRAY({choice})) RETURNING {JOB}");
        let parameters = [&[&lease as _], parameters].concat();
        let rows = self.query(&sql, &parameters).await.inspect_err(|_| self.node.abandon(lease))?;
        let mut rows: Vec<_> = rows.iter().map(reads::job_row).collect();
        rows.sort_by_key(|row| (row.rank, row.due, row.id));
        let mut jobs = Vec::new();
        for (id, job) in rows.into_iter().map(|row| (row.id, row.decode())) {
            if let Err(error) = &job {
                tracing::error!(job = %Id(id), %error, "a job is set aside");
                let sql = "UPDATE jobs SET lane = $1, deadline = NULL, lease = NULL WHERE id = $2";
                _ = self.query(sql, &[&LaneId::SetAside.to_string(), &id]).await;
            }
            jobs.extend(job);
        }
        Ok(jobs)
    }
}

#[async_trait]
impl Store for Postgres {
    fn skip_ids_to(&self, last: Id) {
        self.node.ids.skip_to(last);
    }

    fn next_id(&self) -> Id {
        self.node.next_id()
    }

    fn lease(&self) -> i64 {
        self.next_id().0
    }

    fn holds(&self, lease: i64) -> bool {
        self.node.holds(lease)
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn is_leader(&self) -> bool {
        self.node.is_leader()
    }

    async fn lock(&self, name: &str) -> Result<Option<i64>> {
        self.node.lock(&self.pool, name).await
    }

    async fn unlock(&self, name: &str, lease: i64) -> Result<()> {
        self.query("DELETE FROM locks WHERE name = $1 AND lease = $2", &[&name, &lease]).await.map(drop)
    }

    fn announcements(&self) -> watch::Receiver<()> {
        self.announcer.subscribe()
    }

    async fn commit(&self, batch: Batch) -> Result<()> {
        // Its commit might get no answer, and could then be neither acknowledged nor refused.
        if batch.is_intake() {
            self.node.check()?;
        }
        let (reply, result) = oneshot::channel();
        _ = self.requests.send((batch, reply));
        result.await.unwrap_or_else(|_| Err(StoreError::Unavailable("it is closed".into())))
    }

    async fn claim(&self, queue: &Queue, now: Timestamp, max: usize, order: Order) -> Result<Claim> {
        let direction = if order == Order::OldestFirst { "ASC" } else { "DESC" };
        let choice = format!(
            "SELECT id FROM generate_series(0, 3) AS r, LATERAL (
                 SELECT id FROM jobs WHERE lane = $2 AND share = $3 AND rank = r AND lease IS NULL AND due <= $4
                 ORDER BY due {direction}, id {direction} LIMIT $5 FOR UPDATE SKIP LOCKED) AS due LIMIT $5"
        );
        let (lane, share) = queue.columns();
        let jobs = self.take(&choice, &[&lane, &share, &now.as_millisecond(), &(max as i64)]).await?;
        let sql =
            "SELECT min((SELECT min(due) FROM jobs WHERE lane = $1 AND share = $2 AND rank = r AND lease IS NULL))
                   FROM generate_series(0, 3) AS r";
        // The jobs are ours now, so they are returned whatever happens.
        let rest = if jobs.len() < max { self.query(sql, &[&lane, &share]).await.ok() } else { None };
        Ok(Claim {
            jobs,
            next_due: rest.map_or(Some(now), |rows| rows[0].get::<_, Option<i64>>(0).map(clock::from_millis)),
        })
    }

    async fn claim_overdue(&self, now: Timestamp, max: usize) -> Result<Vec<Job>> {
        let choice = "SELECT id FROM jobs WHERE deadline <= $2 AND lease IS NULL ORDER BY deadline LIMIT $3 FOR UPDATE SKIP LOCKED";
        self.take(choice, &[&now.as_millisecond(), &(max as i64)]).await
    }

    async fn queues(&self) -> Result<Vec<(Queue, Timestamp)>> {
        let sql = "WITH RECURSIVE firsts AS (
                       (SELECT lane, share, rank, due FROM jobs WHERE lease IS NULL ORDER BY 1, 2, 3, 4 LIMIT 1)
                       UNION ALL SELECT next.* FROM firsts, LATERAL (
                           SELECT lane, share, rank, due FROM jobs WHERE lease IS NULL
                           AND (lane, share, rank) > (firsts.lane, firsts.share, firsts.rank) ORDER BY 1, 2, 3, 4 LIMIT 1) AS next)
                   SELECT lane, share, due FROM firsts";
        Ok(earliest(self.query(sql, &[]).await?.iter().map(|row| (reads::queue(row), row.get(2))).collect()))
    }

    async fn waiting(
        &self,
        queue: &Queue,
        due: RangeInclusive<Timestamp>,
        after: Option<&Job>,
        max: usize,
    ) -> Result<Vec<Job>> {
        let sql = format!(
            "SELECT {JOB} FROM jobs WHERE lane = $1 AND share = $2 AND rank = $3 AND lease IS NULL
             AND (due, id) > ($4, $5) AND due <= $6 ORDER BY due, id LIMIT $7"
        );
        let (lane, share) = queue.columns();
        let end = due.end().as_millisecond();
        let mut rows = Vec::new();
        for [rank, start, id] in starts(&due, after) {
            let room = (max - rows.len()) as i64;
            rows.extend(self.query(&sql, &[&lane, &share, &rank, &start, &id, &end, &room]).await?);
        }
        Ok(rows.iter().map(reads::job_row).flat_map(JobRow::decode).collect())
    }

    async fn depths(&self) -> Result<Vec<Depth>> {
        let depth =
            |row: &Row| Depth { queue: reads::queue(row), jobs: row.get::<_, i64>(2) as u64, oldest: Id(row.get(3)) };
        Ok(self.pool.scan(DEPTHS, &[]).await?.iter().map(depth).collect())
    }

    async fn queued(&self, account: &str, max: u64) -> Result<u64> {
        let sql = "SELECT count(*) FROM (SELECT FROM deliveries WHERE state = 'queued' AND account = $1 AND NOT inbound
                   LIMIT $2) AS queued";
        Ok(self.query(sql, &[&account, &(max as i64)]).await?[0].get::<_, i64>(0) as u64)
    }

    async fn job(&self, id: Id) -> Result<Option<Job>> {
        let rows = self.query(&format!("SELECT {JOB} FROM jobs WHERE id = $1"), &[&id.0]).await?;
        rows.first().map(|row| reads::job_row(row).decode()).transpose()
    }

    async fn message(&self, revision: Id) -> Result<Message> {
        let row = self.query("SELECT head, content FROM messages WHERE id = $1", &[&revision.0]).await?.pop();
        row.map_or(Err(StoreError::Gone), |row| decode_message(row.get(0), row.get::<_, Vec<u8>>(1).into()))
    }

    async fn deliveries(&self, filter: Filter) -> Result<Vec<Delivery>> {
        reads::deliveries(&self.pool, filter).await
    }

    async fn records(&self, prefix: &Key, now: Timestamp) -> Result<Vec<Record>> {
        let sql = "SELECT key, value, until FROM records WHERE key >= $1 AND key < $2 AND until + 0 > $3 ORDER BY key";
        let rows = self.query(sql, &[&prefix.0, &prefix.end(), &now.as_millisecond()]).await?;
        Ok(rows.iter().map(|row| Record::new(row.get(0), row.get(1), row.get(2))).collect())
    }

    async fn counter(&self, key: &Key) -> Result<i64> {
        Ok(self
            .query("SELECT amount FROM counters WHERE key = $1", &[&key.0])
            .await?
            .first()
            .map_or(0, |row| row.get(0)))
    }

    async fn book(&self, timeline: &str, span: Duration, patience: Duration) -> Result<Option<Duration>> {
        // If the database's clock has stepped back since the last booking, the timeline steps back with it.
        let sql =
            "INSERT INTO timelines AS t SELECT $1, now + $2, now FROM date_part('epoch', clock_timestamp()) AS now
                   ON CONFLICT (name) DO UPDATE SET booked = date_part('epoch', clock_timestamp()),
                   free = greatest(t.free - greatest(t.booked - date_part('epoch', clock_timestamp()), 0),
                                   date_part('epoch', clock_timestamp()) - $4) + $2
                   WHERE t.free <= date_part('epoch', clock_timestamp()) + $3
                   OR t.booked > date_part('epoch', clock_timestamp())
                   RETURNING free - $2 - date_part('epoch', clock_timestamp())";
        let span = span.as_secs_f64();
        let patience = patience.as_secs_f64();
        let slack = Timeline::SLACK.as_secs_f64();
        let booked = self.query(sql, &[&timeline, &span, &patience, &slack]).await?;
        Ok(booked.first().map(|row| Duration::try_from_secs_f64(row.get(0)).unwrap_or_default()))
    }

    async fn forget_content(&self, after: Id, cutoff: Timestamp) -> Result<Option<Id>> {
        let sql = "WITH page AS (SELECT id FROM messages WHERE id > $1 AND id < $2 ORDER BY id LIMIT 256),
                   gone AS (DELETE FROM messages WHERE id = ANY(ARRAY(SELECT id FROM page)) AND NOT EXISTS (
                       SELECT FROM deliveries WHERE message = messages.owner AND (state = 'queued' OR updated >= $3)))
                   SELECT max(id) FROM page";
        let rows = self.pool.scan(sql, &[&after.0, &Id::at(cutoff).0, &cutoff.as_millisecond()]).await?;
        Ok(rows[0].get::<_, Option<i64>>(0).map(Id))
    }

    async fn tidy(&self, now: Timestamp, _cutoff: Timestamp) -> Result<bool> {
        let sql = "WITH a AS (DELETE FROM counters WHERE until <= $1),
                   b AS (DELETE FROM commits WHERE at < now() - interval '7 days')
                   DELETE FROM records WHERE key = ANY(ARRAY(
                       SELECT key FROM records WHERE until <= $1 LIMIT 500 FOR UPDATE SKIP LOCKED)) RETURNING 1";
        Ok(self.query(sql, &[&now.as_millisecond()]).await?.len() == 500)
    }

    async fn check(&self) -> Result<()> {
        self.node.check()?;
        let answer = tokio::time::timeout(PATIENCE, self.query("SELECT 1", &[])).await;
        answer.map_err(|_| connections::silent())?.map(drop)
    }

    async fn close(&self) {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        if !tasks.is_empty() {
            tasks.shutdown().await;
            _ = self.node.leave(&self.pool).await;
        }
        self.pool.close();
    }
}
