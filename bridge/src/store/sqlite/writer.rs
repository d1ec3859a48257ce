//! The one thread that owns the connection. Whatever arrives while it syncs goes into the next commit together.

use std::sync::mpsc::Receiver;

use rusqlite::Connection;
use tokio::sync::oneshot;

use super::checkpoint::Checkpointer;
use crate::store::batch::put_off;
use crate::store::{Result, StoreError};

/// The most requests in one commit, which bounds how long the first of them waits.
const GROUP: usize = 1024;
/// A commit with fewer members than this takes in those that came while it ran the others. Most of a commit's cost
/// does not depend on its size.
const WORTHWHILE: usize = 32;

type Read = Box<dyn FnOnce(&Connection) + Send>;

pub enum Request {
    /// Runs between commits, so it sees only what is on disk.
    Read(Read),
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

struct Writer<'a> {
    connection: &'a Connection,
    requests: &'a Receiver<Request>,
    /// What waits for the end of this commit, or for the next.
    reads: Vec<Read>,
    intake: Vec<Box<dyn Work>>,
    closing: Option<oneshot::Sender<()>>,
    /// The members of this commit, and how many of them are new messages.
    group: Vec<Box<dyn Work>>,
    admitted: usize,
}

/// A store that is only read has no checkpointer.
pub fn serve(connection: Connection, checkpointer: Option<Checkpointer>, requests: &Receiver<Request>) {
    let mut writer = Writer {
        connection: &connection,
        requests,
        reads: Vec::new(),
        intake: Vec::new(),
        closing: None,
        group: Vec::new(),
        admitted: 0,
    };
    while writer.wait() {
        writer.read();
        if writer.write()
            && let Some(checkpointer) = &checkpointer
        {
            checkpointer.after_commit(&connection);
        }
    }
    let done = writer.closing;
    match checkpointer {
        Some(checkpointer) => checkpointer.close(connection),
        None => drop(connection),
    }
    if let Some(done) = done {
        _ = done.send(());
    }
}

impl Writer<'_> {
    /// Waits until there is something to do, and says false if there never will be.
    fn wait(&mut self) -> bool {
        if self.reads.is_empty() && self.intake.is_empty() {
            let Some(first) = self.closing.is_none().then(|| self.requests.recv().ok()).flatten() else { return false };
            self.sort(first);
        }
        self.gather();
        true
    }

    fn sort(&mut self, request: Request) {
        match request {
            Request::Read(read) => self.reads.push(read),
            Request::Write(work) => self.group.push(work),
            Request::Intake(work) => self.intake.push(work),
            Request::Close(done) => self.closing = Some(done),
        }
    }

    /// Takes in what has come.
    fn gather(&mut self) {
        let room = GROUP.saturating_sub(self.group.len() + self.intake.len());
        for request in self.requests.try_iter().take(room) {
            self.sort(request);
        }
        let new = self.admitted + self.intake.len();
        let others = self.group.len() - self.admitted;
        let admitting = self.intake.len().saturating_sub(put_off(new, others));
        self.admitted += admitting;
        self.group.extend(self.intake.drain(..admitting));
    }

    /// Many reads are done under one lock of the file.
    fn read(&mut self) {
        let is_locked = self.reads.len() > 2 && self.sql("BEGIN").is_ok();
        for read in self.reads.drain(..) {
            read(self.connection);
        }
        if is_locked {
            _ = self.sql("ROLLBACK");
        }
    }

    /// Commits the group and tells its members, and says whether there were any.
    fn write(&mut self) -> bool {
        if self.group.is_empty() {
            return false;
        }
        let committed = self.commit();
        if committed.is_err() && !self.connection.is_autocommit() {
            _ = self.sql("ROLLBACK");
        }
        self.admitted = 0;
        for work in self.group.drain(..) {
            work.finish(&committed);
        }
        true
    }

    /// Guards seldom fail, so the group first runs with no savepoints, which would copy every page that it touches. If
    /// a guard does fail, it runs again with a savepoint round each member.
    fn commit(&mut self) -> Result<()> {
        self.sql("BEGIN IMMEDIATE")?;
        match self.run_while_more_come() {
            Ok(()) => return self.sql("COMMIT"),
            Err(error @ StoreError::Unavailable(_)) => return Err(error),
            Err(_) => self.sql("ROLLBACK").and_then(|()| self.sql("BEGIN IMMEDIATE"))?,
        }
        for at in 0..self.group.len() {
            self.sql("SAVEPOINT member")?;
            match self.group[at].run(self.connection) {
                Ok(()) => {}
                Err(error @ StoreError::Unavailable(_)) => return Err(error),
                Err(_) => self.sql("ROLLBACK TO member")?,
            }
            self.sql("RELEASE member")?;
        }
        self.sql("COMMIT")
    }

    fn run_while_more_come(&mut self) -> Result<()> {
        let mut done = 0;
        while done < self.group.len() {
            for work in &mut self.group[done..] {
                work.run(self.connection)?;
            }
            done = self.group.len();
            if done < WORTHWHILE {
                self.gather();
            }
        }
        Ok(())
    }

    fn sql(&self, text: &str) -> Result<()> {
        super::run(self.connection, text, []).map(drop)
    }
}
