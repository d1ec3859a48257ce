//! This process as a member of a cluster. The database's clock alone says who is alive.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_postgres::AsyncMessage;

use super::connections::{Connections, Dialer};
use crate::store::id::{Ids, NODES};
use crate::store::{Id, Result, StoreError};

const BEAT: Duration = Duration::from_secs(1);
/// How long after a beat the node trusts its leases. It is less than the ten seconds that the database gives it.
const TRUST: Duration = Duration::from_secs(7);

pub struct Node {
    /// What its connections call themselves.
    pub name: String,
    pub ids: Ids,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    number: i64,
    since: i64,
    trusted_until: Option<Instant>,
    /// Until when the last whole beat shows that the database takes writes.
    writable_until: Option<Instant>,
    is_leader: bool,
    /// The leases of claims that may have taken effect though we never heard.
    orphans: Vec<i64>,
}

impl State {
    fn is_trusted(&self) -> bool {
        self.trusted_until.is_some_and(|until| Instant::now() < until)
    }
}

impl Node {
    pub fn new(name: String, last: Id) -> Self {
        Self { name, ids: Ids::after(last), state: Mutex::default() }
    }

    pub fn next_id(&self) -> Id {
        self.ids.next(self.state.lock().number)
    }

    pub fn holds(&self, lease: i64) -> bool {
        let state = self.state.lock();
        state.is_trusted() && lease % NODES == state.number && lease >= state.since
    }

    pub fn is_leader(&self) -> bool {
        let state = self.state.lock();
        state.is_trusted() && state.is_leader
    }

    /// Whether the database has lately taken writes.
    pub fn check(&self) -> Result<()> {
        match self.state.lock().writable_until {
            Some(until) if Instant::now() < until => Ok(()),
            _ => Err(StoreError::Unavailable(format!("the database has taken no write for {TRUST:?}"))),
        }
    }

    pub fn abandon(&self, lease: i64) {
        self.state.lock().orphans.push(lease);
    }

    /// A lock is free when its holder is gone, as a job's lease is. This node may also take again one that it has,
    /// since it may never have heard that it got it.
    pub async fn lock(&self, pool: &Connections, name: &str) -> Result<Option<i64>> {
        let lease = self.next_id().0;
        if !self.holds(lease) {
            return Ok(None);
        }
        let sql = "INSERT INTO locks VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET lease = excluded.lease
            WHERE NOT EXISTS (
                SELECT FROM nodes WHERE number = locks.lease % $3 AND since <= locks.lease AND nodes.name <> $4)
            RETURNING 1";
        let is_taken = !pool.query(sql, &[&name, &lease, &NODES, &self.name]).await?.is_empty();
        Ok(is_taken.then_some(lease))
    }

    async fn join(&self, pool: &Connections) -> Result<()> {
        loop {
            let number: i64 = pool.query("SELECT nextval('node_numbers')", &[]).await?[0].get(0);
            let since = self.ids.next(number).0;
            let sql =
                "INSERT INTO nodes VALUES ($1, $2, $3, now() + interval '10s') ON CONFLICT DO NOTHING RETURNING 1";
            if !pool.query(sql, &[&number, &since, &self.name]).await?.is_empty() {
                let mut state = self.state.lock();
                state.number = number;
                state.since = since;
                return Ok(());
            }
        }
    }

    /// Renews the node's lease, or joins anew if it has lapsed, and frees the jobs of nodes that are gone.
    pub async fn beat(&self, pool: &Connections) -> Result<()> {
        let started = Instant::now();
        let since = self.state.lock().since;
        let sql = "UPDATE nodes SET expires = now() + interval '10s' WHERE since = $1 AND name = $2 RETURNING 1";
        if pool.query(sql, &[&since, &self.name]).await?.is_empty() {
            if self.state.lock().trusted_until.take().is_some() {
                tracing::warn!("the node's lease lapsed, and others took over its work; it joins again");
            }
            self.join(pool).await?;
        }
        self.state.lock().trusted_until = Some(started + TRUST);

        // A stalled node may be holding locks, so its connections go with it.
        let sql = "WITH gone AS (DELETE FROM nodes WHERE expires < now() RETURNING name)
                   SELECT name, (SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
                                 WHERE application_name = gone.name AND usename = current_user) FROM gone";
        for gone in pool.query(sql, &[]).await? {
            tracing::warn!(node = gone.get::<_, &str>(0), "a node is silent, and its work is taken over");
        }
        self.free_jobs(pool).await?;
        let leader = pool.query("SELECT name FROM nodes ORDER BY since LIMIT 1", &[]).await?;
        self.state.lock().is_leader = leader.first().is_some_and(|row| row.get::<_, &str>(0) == self.name);
        // This changes nothing, but waits for the locks that a new message needs.
        pool.query("WITH a AS (DELETE FROM messages WHERE false) DELETE FROM deliveries WHERE false", &[]).await?;
        self.state.lock().writable_until = Some(started + TRUST);
        Ok(())
    }

    async fn free_jobs(&self, pool: &Connections) -> Result<()> {
        let orphans = self.state.lock().orphans.clone();
        let sql = "UPDATE jobs SET lease = NULL, repeat = repeat OR lease <> ALL($1) WHERE id IN (
                       SELECT id FROM jobs WHERE lease IS NOT NULL AND (lease = ANY($1) OR NOT EXISTS (
                           SELECT FROM nodes WHERE number = lease % $2 AND since <= lease)) FOR UPDATE SKIP LOCKED)";
        pool.query(sql, &[&orphans, &NODES]).await?;
        // An unanswered claim may take effect a moment later, so each is looked for more than once.
        let recent = Id::at(crate::clock::before(crate::clock::now(), TRUST * 10)).0;
        self.state.lock().orphans.retain(|lease| *lease > recent || !orphans.contains(lease));
        Ok(())
    }

    pub async fn live(self: Arc<Self>, pool: Connections, dialer: Arc<Dialer>) {
        let mut was_well = true;
        loop {
            sleep(BEAT).await;
            let result = self.beat(&pool).await;
            match (&result, was_well) {
                (Err(error), true) => tracing::error!(%error, "the database is out of reach"),
                (Ok(()), false) => tracing::info!("the database is back"),
                _ => {}
            }
            was_well = result.is_ok();
            if !was_well {
                dialer.retire_connections();
            }
        }
    }

    pub async fn leave(&self, pool: &Connections) -> Result<()> {
        pool.query("DELETE FROM nodes WHERE name = $1", &[&self.name]).await?;
        self.free_jobs(pool).await
    }
}

/// Passes on the other nodes' announcements. Some may be missed between connections, so each new one counts as one.
pub async fn listen(dialer: Arc<Dialer>, announcer: watch::Sender<()>) {
    loop {
        let mut retirements = dialer.retirements();
        if let Ok(Ok((client, mut connection))) = timeout(dialer.patience(), dialer.connect()).await {
            let mut messages = futures_util::stream::poll_fn(move |context| connection.poll_message(context));
            let relay = async {
                while let Some(Ok(message)) = messages.next().await {
                    if let AsyncMessage::Notification(_) = message {
                        announcer.send_replace(());
                    }
                }
            };
            let subscribe = async {
                if client.batch_execute("LISTEN mmbridge").await.is_ok() {
                    announcer.send_replace(());
                    _ = retirements.changed().await;
                }
            };
            tokio::select! {
                () = relay => {}
                () = subscribe => {}
            }
        }
        sleep(BEAT).await;
    }
}
