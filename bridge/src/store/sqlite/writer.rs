//! The one thread that owns the connection. Whatever arrives while it syncs goes into the next commit together.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use rusqlite::Connection;
use tokio::sync::oneshot;

use super::checkpoint::Checkpointer;
use crate::store::batch::put_off;
use crate::store::{Result, StoreError};

/// The most requests in one commit, which bounds how long the first of them waits.
const GROUP: usize = 1024;
/// Under load, a commit waits in naps of this length for as long as more keeps coming, until it has this many or has
/// taken this many naps. Most of a commit's cost does not depend on its size.
const NAP: Duration = Duration::from_micros(150);
const WORTHWHILE: usize = 32;
const NAPS: usize = 10;

pub enum Request {
    /// Runs between commits, so it sees only what is on disk.
    Read(Box<dyn FnOnce(&Connection) + Send>),
    Write(Box<dyn Work>),
    /// A write that brings a new message.
    Intake(Box<dyn Work>),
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

/// What waits for the next commit.
#[derive(Default)]
struct Waiting {
    writes: Vec<Box<dyn Work>>,
    intake: Vec<Box<dyn Work>>,
    closing: Option<oneshot::Sender<()>>,
}

impl Waiting {
    fn count(&self) -> usize {
        self.writes.len() + self.intake.len()
    }

    /// Takes in what has come, and says whether anything had. Reads are done at once, under one lock of the file.
    fn gather(&mut self, connection: &Connection, requests: impl Iterator<Item = Request>) -> bool {
        let (mut reads, mut any) = (Vec::new(), false);
        for request in requests.take(GROUP) {
            any = true;
            match request {
                Request::Read(read) => reads.push(read),
                Request::Write(work) => self.writes.push(work),
                Request::Intake(work) => self.intake.push(work),
                Request::Close(done) => self.closing = Some(done),
            }
        }
        let is_locked = reads.len() > 2 && super::run(connection, "BEGIN", []).is_ok();
        reads.into_iter().for_each(|read| read(connection));
        if is_locked {
            _ = super::run(connection, "ROLLBACK", []);
        }
        any
    }
}

pub fn knob(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |v| v.parse().unwrap())
}

/// A store that is only read has no checkpointer.
pub fn serve(connection: Connection, checkpointer: Option<Checkpointer>, requests: &Receiver<Request>) {
    let (mut waiting, mut is_busy) = (Waiting::default(), false);
    let (nap, worthwhile, naps, quiet) =
        (Duration::from_micros(knob("NAP", 150) as u64), knob("WORTH", 32), knob("NAPS", 10), knob("QUIET", 1));
    while waiting.closing.is_none() {
        let first = if waiting.count() > 0 {
            None
        } else if let Ok(first) = requests.recv() {
            Some(first)
        } else {
            break;
        };
        waiting.gather(&connection, first.into_iter().chain(requests.try_iter()));
        let mut still = 0;
        for _ in 0..naps {
            if !is_busy || !(1..worthwhile).contains(&waiting.count()) {
                break;
            }
            std::thread::sleep(nap);
            still = if waiting.gather(&connection, requests.try_iter()) { 0 } else { still + 1 };
            if still >= quiet {
                break;
            }
        }
        let Waiting { writes, intake, closing } = &mut waiting;
        let later = if closing.is_none() { put_off(intake.len(), writes.len()) } else { 0 };
        writes.extend(intake.drain(..intake.len() - later));
        if !writes.is_empty() {
            is_busy = writes.len() > 2;
            let committed = commit(&connection, writes);
            if committed.is_err() && !connection.is_autocommit() {
                _ = connection.execute_batch("ROLLBACK");
            }
            writes.drain(..).for_each(|work| work.finish(&committed));
            checkpointer.iter().for_each(|checkpointer| checkpointer.after_commit(&connection));
        }
    }
    match checkpointer {
        Some(checkpointer) => checkpointer.close(connection),
        None => drop(connection),
    }
    waiting.closing.into_iter().for_each(|done| _ = done.send(()));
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
