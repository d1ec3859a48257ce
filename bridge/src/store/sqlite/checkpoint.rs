//! Moving SQLite's log into the main file, beside the writer and not in its way.
//!
//! The log starts again only when all of it has been moved, which never comes about while commits go on. So a thread
//! moves and syncs most of it, and the writer then stops only for what has come meanwhile.

use std::fs::File;
use std::io::{Write, stderr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use rusqlite::Connection;

/// The pages of log at which moving starts.
const START: i64 = 1536;
/// The writer takes over when no more pages than these remain, or after this many passes.
const REMAINDER: i64 = 128;
const PASSES: usize = 3;
/// The rest between looks at the log, while there are commits.
const REST: Duration = Duration::from_millis(10);

pub struct Checkpointer {
    commits: SyncSender<()>,
    is_writers_turn: Arc<AtomicBool>,
    thread: JoinHandle<()>,
    /// Closing any handle of a file frees all the process's locks on it, so this must outlast the connections.
    file: Arc<File>,
}

/// The pages in the log, and how many of them have been moved.
fn checkpoint(connection: &Connection, sql: &str) -> rusqlite::Result<(i64, i64)> {
    connection.prepare_cached(sql)?.query_row([], |row| Ok((row.get(1)?, row.get(2)?)))
}

const LOOK: &str = "PRAGMA wal_checkpoint(NOOP)";
const MOVE: &str = "PRAGMA wal_checkpoint(PASSIVE)";

impl Checkpointer {
    pub fn start(path: &Path) -> anyhow::Result<Self> {
        let connection = super::open::durable(path)?;
        let file = Arc::new(File::options().write(true).open(path)?);
        let (commits, told) = sync_channel(1);
        let is_writers_turn = Arc::new(AtomicBool::new(false));
        let own_file = file.clone();
        let turn = is_writers_turn.clone();
        let serve = move || serve(&connection, &own_file, &told, &turn);
        let thread = std::thread::Builder::new().name("checkpoint".into()).spawn(serve)?;
        Ok(Self { commits, is_writers_turn, thread, file })
    }

    /// For the writer to call after each commit. If the move fails the log stays, and is moved later.
    pub fn after_commit(&self, writer: &Connection) {
        if self.is_writers_turn.load(Relaxed) {
            _ = checkpoint(writer, MOVE);
            self.is_writers_turn.store(false, Relaxed);
        } else {
            _ = self.commits.try_send(());
        }
    }

    /// Closes the writer's connection as the last, which leaves everything in the main file.
    pub fn close(self, writer: Connection) {
        drop(self.commits);
        _ = self.thread.join();
        drop((writer, self.file));
    }
}

/// SQLite syncs the main file only when it has moved the whole log, which would be in the writer's turn.
///
/// After a failed sync the system may have dropped pages that SQLite counts as moved, and the log, which is soon written
/// over, has their only copy. So the process ends without closing the store, and the next start moves the whole log.
fn sync(file: &File) {
    if let Err(error) = file.sync_data() {
        _ = writeln!(stderr(), "error: cannot sync the store: {error}; check its disk, and start the bridge again");
        std::process::exit(1);
    }
}

fn serve(connection: &Connection, file: &File, commits: &Receiver<()>, is_writers_turn: &AtomicBool) {
    let unmoved = || checkpoint(connection, LOOK).map_or(0, |(pages, moved)| pages - moved);
    for () in commits {
        if !is_writers_turn.load(Relaxed) && unmoved() >= START {
            for _ in 0..PASSES {
                let moved = checkpoint(connection, MOVE);
                sync(file);
                if moved.is_err() || unmoved() <= REMAINDER {
                    break;
                }
            }
            is_writers_turn.store(true, Relaxed);
        }
        std::thread::sleep(REST);
    }
}
