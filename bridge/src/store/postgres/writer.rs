//! The one task that commits batches. Whatever arrives while it waits goes into the next transaction together.

use std::collections::HashMap;
use std::time::Duration;

use deadpool_postgres::Client;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::connections::{Connections, discard, silent};
use super::migrate::Encoding;
use super::{PATIENCE, writes};
use crate::store::batch::{Write, additions, check_counters, put_off};
use crate::store::{Batch, Result, StoreError};

/// The most batches in one transaction, which bounds how long the first of them waits.
const GROUP: usize = 256;
/// Under load, fewer than this many wait a moment for more. Most of a transaction's cost does not depend on its size.
const WORTHWHILE: usize = 24;
const LINGER: Duration = Duration::from_micros(500);
/// Stamps a transaction with its number; with 0 it only waits for any that is under way, and reads the last.
const STAMP: &str = "INSERT INTO commits VALUES ($1, $2, now()) ON CONFLICT (name)
                     DO UPDATE SET number = greatest(commits.number, excluded.number), at = now() RETURNING number";

pub type Request = (Batch, oneshot::Sender<Result<()>>);

fn answer(requests: impl IntoIterator<Item = Request>, result: &Result<()>) {
    for (_, reply) in requests {
        _ = reply.send(result.clone());
    }
}

pub async fn serve(
    pool: Connections,
    name: String,
    encoding: Encoding,
    mut requests: mpsc::UnboundedReceiver<Request>,
) {
    let mut writer = Writer { pool, name, number: 0 };
    let mut waiting = Vec::new();
    let mut is_busy = false;
    while !waiting.is_empty() || requests.recv_many(&mut waiting, GROUP).await > 0 {
        if is_busy && waiting.len() + requests.len() < WORTHWHILE {
            sleep(LINGER).await;
        }
        waiting.extend(std::iter::from_fn(|| requests.try_recv().ok()).take(GROUP));
        let mut group;
        (waiting, group) = waiting.into_iter().partition::<Vec<Request>, _>(|(batch, _)| batch.is_intake());
        group.extend(waiting.drain(..waiting.len() - put_off(waiting.len(), group.len())));
        is_busy = group.len() > 2;
        if encoding == Encoding::Narrow {
            for (batch, _) in &mut group {
                batch.escape_json();
            }
        }

        // While a transaction is stuck, what waits behind it has not been written, and so can safely be refused.
        let started = Instant::now();
        let refuse_the_rest = async {
            sleep(PATIENCE).await;
            answer(waiting.drain(..), &Err(silent()));
            while let Some(request) = requests.recv().await {
                answer([request], &Err(silent()));
            }
            std::future::pending().await
        };
        let result = tokio::select! {
            result = writer.write(group) => result,
            never = refuse_the_rest => never,
        };
        // They have waited long enough, and would most likely wait as long again.
        if result.is_err() && started.elapsed() > PATIENCE / 2 {
            answer(waiting.drain(..).chain(std::iter::from_fn(|| requests.try_recv().ok())), &result);
        }
    }
}

/// How long the statements of a group may take: more for each row and byte, as a slow server would need.
fn time_allowed(group: &[Request]) -> Duration {
    let micros = |write: &Write| match write {
        Write::InsertMessage { content, .. } => content.iter().map(|bytes| bytes.len() as u64).sum::<u64>() / 4,
        // It may change any number of rows.
        Write::Requeue { .. } => 60_000_000,
        _ => 500,
    };
    PATIENCE + Duration::from_micros(group.iter().flat_map(|(batch, _)| &batch.writes).map(micros).sum())
}

struct Writer {
    pool: Connections,
    name: String,
    /// The number of the last transaction.
    number: i64,
}

impl Writer {
    /// Commits what it can of a group, and answers each member. It fails if the database does.
    async fn write(&mut self, mut group: Vec<Request>) -> Result<()> {
        let mut result = self.refuse_spent(&mut group).await;
        let mut groups = vec![group];
        while let Some(mut group) = groups.pop().filter(|group| !group.is_empty()) {
            if result.is_err() {
                answer(group, &result);
                continue;
            }
            match self.commit(&group).await {
                Err(error @ StoreError::Unavailable(_)) => {
                    result = Err(error);
                    answer(group, &result);
                }
                // A failed guard does not say whose it is, so the group is halved until it does.
                Err(_) if group.len() > 1 => groups.extend([group.split_off(group.len() / 2), group]),
                result => answer(group, &result),
            }
        }
        result
    }

    /// Answers the members that would take a counter over its limit. Only if another node takes the last of it at the
    /// same moment does the guard in the transaction fail.
    async fn refuse_spent(&self, group: &mut Vec<Request>) -> Result<()> {
        let keys: Vec<_> = group.iter().flat_map(|(batch, _)| additions(&batch.writes)).map(|(key, ..)| key).collect();
        if keys.is_empty() {
            return Ok(());
        }
        let rows = self.pool.query("SELECT key, amount FROM counters WHERE key = ANY($1)", &[&keys]).await?;
        let mut totals: HashMap<String, i64> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        for (batch, reply) in std::mem::take(group) {
            if let Err(spent) = check_counters(&batch.writes, |key| Ok(totals.get(key).copied().unwrap_or(0))) {
                _ = reply.send(Err(spent));
                continue;
            }
            for (key, amount, _) in additions(&batch.writes) {
                *totals.entry(key.into()).or_default() += amount;
            }
            group.push((batch, reply));
        }
        Ok(())
    }

    async fn commit(&mut self, group: &[Request]) -> Result<()> {
        let client = self.pool.get().await?;
        self.number += 1;
        // Until COMMIT is sent, giving up is safe.
        let Ok(prepared) = timeout(time_allowed(group), self.prepare(&client, group)).await else {
            discard(client);
            return Err(silent());
        };
        prepared?;
        let error = match timeout(PATIENCE * 3, client.batch_execute("COMMIT")).await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => error.into(),
            Err(_) => silent(),
        };
        discard(client);
        if self.has_committed().await { Ok(()) } else { Err(error) }
    }

    /// Leaves the group's writes in an open transaction, or nothing.
    async fn prepare(&self, client: &Client, group: &[Request]) -> Result<()> {
        let mut deadlocks = 0;
        while let Err(error) = self.apply(client, group).await {
            _ = client.batch_execute("ROLLBACK").await;
            deadlocks += 1;
            if error != StoreError::Unavailable(super::DEADLOCK.into()) || deadlocks > 3 {
                return Err(error);
            }
        }
        Ok(())
    }

    async fn apply(&self, client: &Client, group: &[Request]) -> Result<()> {
        let stamp = client.prepare_cached(STAMP).await?;
        let announces = group.iter().any(|(batch, _)| batch.announces);
        client.batch_execute(if announces { "BEGIN; NOTIFY mmbridge" } else { "BEGIN" }).await?;
        let stamping = async { Ok(client.execute(&stamp, &[&self.name, &self.number]).await.map(drop)?) };
        let writing = writes::apply(client, group.iter().flat_map(|(batch, _)| &batch.writes));
        super::first_cause(<[_; 2]>::from(tokio::join!(stamping, writing)))
    }

    /// Learns the fate of a commit that got no answer. An error would promise that the message is never sent, so this
    /// waits for the database however long it takes.
    async fn has_committed(&self) -> bool {
        loop {
            match self.pool.query(STAMP, &[&self.name, &0i64]).await {
                Ok(rows) => return rows[0].get::<_, i64>(0) == self.number,
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}
