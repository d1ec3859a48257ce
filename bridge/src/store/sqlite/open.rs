//! Opening the file: the lock, the settings, the migrations, and recovery.

use std::fs::{File, TryLockError};
use std::path::Path;

use anyhow::{Context, bail};
use rusqlite::{Connection, OpenFlags};

/// Each takes the schema from the version of its index to the next. A released one is never edited.
const MIGRATIONS: &[&str] = &[include_str!("schema_1.sql")];

/// "mmbr", by which a store is told from another program's database.
const APPLICATION_ID: i64 = 0x6d6d_6272;

/// The lock that keeps a second bridge out. Recovery takes every lease to be a dead process's, so there must be one.
pub fn lock(path: &Path) -> anyhow::Result<File> {
    if let Some(folder) = path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    }
    let lock_path = path.with_added_extension("lock");
    let file = File::create(&lock_path).with_context(|| format!("cannot create {}", lock_path.display()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("another mmbridge is using it: stop that one, or give this one its own `store.url`")
        }
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock it"),
    }
}

pub fn writer(path: &Path) -> anyhow::Result<Connection> {
    let mut connection = Connection::open(path)?;
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    let (version, owner) = (number("user_version")?, number("application_id")?);
    if owner != APPLICATION_ID && number("schema_version")? != 0 {
        bail!("it is another program's database: set `store.url` to a new file");
    }
    if version > MIGRATIONS.len() as i64 {
        bail!(
            "a newer mmbridge wrote it (schema {version}; this one knows {}): run that release or a later one",
            MIGRATIONS.len()
        );
    }
    connection.execute_batch(
        "PRAGMA page_size = 8192; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
         PRAGMA wal_autocheckpoint = 4096; PRAGMA journal_size_limit = 67108864;
         PRAGMA cache_size = -8192; PRAGMA temp_store = MEMORY;",
    )?;
    connection.set_prepared_statement_cache_capacity(64);
    let transaction = connection.transaction()?;
    for migration in MIGRATIONS.iter().skip(version as usize) {
        transaction.execute_batch(migration)?;
    }
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
    transaction.execute("UPDATE jobs SET lease = NULL, repeat = 1 WHERE lease IS NOT NULL", [])?;
    transaction.commit()?;
    Ok(connection)
}

pub fn reader(path: &Path) -> rusqlite::Result<Connection> {
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)
}
