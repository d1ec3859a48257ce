//! The one thread that owns the connection. Whatever arrives while it syncs goes into the next commit together.

use std::sync::mpsc::Receiver;

use rusqlite::Connection;
use tokio::sync::oneshot;

use crate::store::{Result, StoreError};

/// The most requests in one commit, which bounds how long the first of them waits.
const GROUP: usize = 1024;

pub enum Request {
    /// Runs between commits, so it sees only what is on disk.
    Read(Box<dyn FnOnce(&Connection) + Send>),
    Write(Box<dyn Work>),
    Close(oneshot::Sender<()>),
}

pub trait Work: Send {
    /// Does the work inside the group's transaction.
    fn run(&mut self, connection: &Connection) -> Result<()>;
    /// Tells the caller, once the fate of the transaction is known.
    fn finish(self: Box<Self>, committed: &Result<()>);
}

pub struct Pending<F, T> {
    pub work: F,
    pub result: Option<Result<T>>,
    pub reply: oneshot::Sender<Result<T>>,
}

impl<F: FnMut(&Connection) -> Result<T> + Send, T: Send> Work for Pending<F, T> {
    fn run(&mut self, connection: &Connection) -> Result<()> {
        self.result.insert((self.work)(connection)).as_ref().map(drop).map_err(Clone::clone)
    }

    fn finish(self: Box<Self>, committed: &Result<()>) {
        let unreached = || Err(StoreError::Unavailable("the commit was abandoned".into()));
        let Self { result, reply, .. } = *self;
        _ = reply.send(committed.clone().and_then(|()| result.unwrap_or_else(unreached)));
    }
}

pub fn serve(connection: Connection, requests: &Receiver<Request>) {
    let mut writes = Vec::new();
    while let Ok(first) = requests.recv() {
        let mut closing = None;
        for request in [first].into_iter().chain(requests.try_iter().take(GROUP)) {
            match request {
                Request::Read(read) => read(&connection),
                Request::Write(work) => writes.push(work),
                Request::Close(done) => closing = Some(done),
            }
        }
        if !writes.is_empty() {
            let committed = commit(&connection, &mut writes);
            if committed.is_err() && !connection.is_autocommit() {
                _ = connection.execute_batch("ROLLBACK");
            }
            writes.drain(..).for_each(|work| work.finish(&committed));
        }
        if let Some(done) = closing {
            drop(connection);
            _ = done.send(());
            return;
        }
    }
}

/// Guards seldom fail, so the group first runs with no savepoints, which would copy every page that it touches. If a
/// guard does fail, it runs again with a savepoint round each member.
fn commit(connection: &Connection, writes: &mut [Box<dyn Work>]) -> Result<()> {
    let sql = |text| connection.prepare_cached(text)?.execute([]).map(drop).map_err(StoreError::from);
    sql("BEGIN IMMEDIATE")?;
    match writes.iter_mut().try_for_each(|work| work.run(connection)) {
        Ok(()) => return sql("COMMIT"),
        Err(error @ StoreError::Unavailable(_)) => return Err(error),
        Err(_) => sql("ROLLBACK").and_then(|()| sql("BEGIN IMMEDIATE"))?,
    }
    for work in writes {
        sql("SAVEPOINT member")?;
        match work.run(connection) {
            Ok(()) => {}
            Err(error @ StoreError::Unavailable(_)) => return Err(error),
            Err(_) => sql("ROLLBACK TO member")?,
        }
        sql("RELEASE member")?;
    }
    sql("COMMIT")
}
