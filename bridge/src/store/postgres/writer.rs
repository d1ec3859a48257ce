//! The one task that commits batches. Whatever arrives while it waits goes into the next transaction together.

use std::time::Duration;

use deadpool_postgres::{Client, Pool};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use super::{query, writes};
use crate::store::batch::put_off;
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

pub struct Writer {
    pub pool: Pool,
    pub name: String,
    pub requests: mpsc::UnboundedReceiver<Request>,
    /// The number of the last transaction.
    pub number: i64,
}

impl Writer {
    pub async fn serve(mut self) {
        let (mut waiting, mut is_busy) = (Vec::new(), false);
        while !waiting.is_empty() || self.requests.recv_many(&mut waiting, GROUP).await > 0 {
            if is_busy && waiting.len() + self.requests.len() < WORTHWHILE {
                sleep(LINGER).await;
            }
            waiting.extend(std::iter::from_fn(|| self.requests.try_recv().ok()).take(GROUP));
            let mut group;
            (waiting, group) = waiting.into_iter().partition::<Vec<Request>, _>(|(batch, _)| batch.is_intake());
            group.extend(waiting.drain(..waiting.len() - put_off(waiting.len(), group.len())));
            is_busy = group.len() > 2;
            // A failed guard does not say whose it is, so the group is halved until it does.
            let mut groups = vec![group];
            while let Some(mut group) = groups.pop() {
                match self.commit(&group).await {
                    Err(error) if group.len() > 1 && !matches!(error, StoreError::Unavailable(_)) => {
                        groups.extend([group.split_off(group.len() / 2), group]);
                    }
                    result => group.into_iter().for_each(|(_, reply)| _ = reply.send(result.clone())),
                }
            }
        }
    }

    async fn commit(&mut self, group: &[Request]) -> Result<()> {
        let client = self.pool.get().await?;
        self.number += 1;
        let mut deadlocks = 0;
        while let Err(error) = self.apply(&client, group).await {
            _ = client.batch_execute("ROLLBACK").await;
            deadlocks += 1;
            if error != StoreError::Unavailable(super::DEADLOCK.into()) || deadlocks > 3 {
                return Err(error);
            }
        }
        match client.batch_execute("COMMIT").await {
            Ok(()) => Ok(()),
            Err(error) => {
                drop(Client::take(client));
                if self.has_committed().await { Ok(()) } else { Err(error.into()) }
            }
        }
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
    /// waits for the database however long it takes, and refuses other work meanwhile.
    async fn has_committed(&mut self) -> bool {
        loop {
            match query(&self.pool, STAMP, &[&self.name, &0i64]).await {
                Ok(rows) => return rows[0].get::<_, i64>(0) == self.number,
                Err(error) => {
                    while let Ok((_, reply)) = self.requests.try_recv() {
                        _ = reply.send(Err(error.clone()));
                    }
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}
