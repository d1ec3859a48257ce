//! Opening the file: the lock, the settings, the migrations, and recovery.

use std::fs::{File, TryLockError};
use std::path::Path;

use anyhow::{Context, bail};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use crate::store::{OlderSchema, check_version};

/// Each takes the schema from the version of its index to the next. A released one is never edited.
const MIGRATIONS: &[&str] = &[include_str!("schema_1.sql"), include_str!("schema_2.sql")];

/// "mmbr", by which a store is told from another program's database.
const APPLICATION_ID: i64 = 0x6d6d_6272;

/// The lock that keeps a second bridge out. Recovery takes every lease to be a dead process's, so there must be one.
pub fn lock(path: &Path) -> anyhow::Result<File> {
    if let Some(folder) = path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    }
    // A symbolic link is another name for the same store.
    let lock_path = path.canonicalize().unwrap_or_else(|_| path.into()).with_added_extension("lock");
    let file = File::create(&lock_path).with_context(|| format!("cannot create {}", lock_path.display()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("another mmbridge is using it: stop that one, or give this one its own `store.url`")
        }
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock it"),
    }
}

/// The version of the schema, if this release may use the file.
fn version(connection: &Connection, older: OlderSchema) -> anyhow::Result<usize> {
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    if number("application_id")? != APPLICATION_ID && number("schema_version")? != 0 {
        bail!("it is another program's database: set `store.url` to a new file");
    }
    let version = number("user_version")? as usize;
    check_version(version, MIGRATIONS.len(), older).map(|()| version)
}

/// A connection that syncs what it writes.
pub fn durable(path: &Path) -> anyhow::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")?;
    Ok(connection)
}

pub fn writer(path: &Path) -> anyhow::Result<Connection> {
    let mut connection = durable(path)?;
    let version = version(&connection, OlderSchema::Accepted)?;
    // The automatic checkpoint is only for when the checkpointer falls behind. The cache is small: the pages that
    // are in use are few, and the system caches the rest.
    connection.execute_batch(
        "PRAGMA page_size = 8192; PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 8192;
         PRAGMA journal_size_limit = 134217728; PRAGMA cache_size = -2048; PRAGMA temp_store = MEMORY;",
    )?;
    // Otherwise SQLite compiles some statements again for each new value.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.set_prepared_statement_cache_capacity(64);
    let transaction = connection.transaction()?;
    for migration in MIGRATIONS.iter().skip(version) {
        transaction.execute_batch(migration)?;
    }
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
    transaction.execute("UPDATE jobs SET lease = NULL, repeat = 1 WHERE lease IS NOT NULL", [])?;
    transaction.commit()?;
    Ok(connection)
}

pub fn reader(path: &Path) -> anyhow::Result<Connection> {
    read_only(path, OlderSchema::Refused)
}

fn read_only(path: &Path, older: OlderSchema) -> anyhow::Result<Connection> {
    let connection =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    version(&connection, older).map(|_| connection)
}

/// Copies a store as it is at one instant, while a bridge may be using it. The copy gets its name only when it is whole.
pub fn backup(path: &Path, target: &Path) -> anyhow::Result<()> {
    if target.exists() {
        bail!("{} exists: name a new file", target.display());
    }
    // The backup before an upgrade is of an older store.
    let connection =
        read_only(path, OlderSchema::Accepted).with_context(|| format!("cannot read the store {}", path.display()))?;
    let copy = || {
        let folder = std::path::absolute(target)?.parent().context("it is no file")?.to_owned();
        let partial = tempfile::Builder::new().prefix(".mmbridge-backup").tempfile_in(&folder)?;
        connection.execute("VACUUM INTO ?", [partial.path().to_string_lossy()])?;
        partial.as_file().sync_all()?;
        partial.persist_noclobber(target)?;
        anyhow::Ok(File::open(folder)?.sync_all()?)
    };
    copy().with_context(|| format!("cannot write {}", target.display()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_index_makes_a_write_build_a_temporary_table() {
        let connection = super::writer(":memory:".as_ref()).unwrap();
        for table in ["deliveries", "jobs"] {
            let sql = format!("EXPLAIN INSERT INTO {table} VALUES (1, 1, 1, 1, 1, 1, 1, 1, 1, 1)");
            let mut program = connection.prepare(&sql).unwrap();
            let steps: Vec<String> = program.query_map([], |row| row.get(1)).unwrap().flatten().collect();
            assert!(steps.contains(&"IdxInsert".into()) && !steps.contains(&"OpenEphemeral".into()), "{steps:?}");
        }
    }
}
