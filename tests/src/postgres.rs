//! PostgreSQL for the tests: a schema for each store, and a server for a test that must have its own.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use tokio_postgres::{NoTls, SimpleQueryMessage};

use crate::wait::RUNTIME;

fn execute(url: &str, sql: &str) -> Result<Vec<String>, tokio_postgres::Error> {
    RUNTIME.block_on(async {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        let first = |message| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        };
        Ok(client.simple_query(sql).await?.into_iter().filter_map(first).collect())
    })
}

/// An empty schema, which is dropped with this.
pub struct Schema {
    /// Its name.
    pub name: String,
    /// The URL of its database, with the schema as the search path.
    pub url: String,
}

impl Schema {
    /// Makes one in a database.
    pub fn create(database: &str) -> Self {
        let name = format!("test_{:016x}", fastrand::u64(..));
        let joint = if database.contains('?') { '&' } else { '?' };
        let schema = Self { url: format!("{database}{joint}options=-csearch_path%3D{name}"), name };
        schema.execute(&format!("CREATE SCHEMA {}", schema.name));
        schema
    }

    /// The line of a configuration that makes it the store.
    pub fn setting(&self) -> String {
        format!("store.url = '{}'\n", self.url)
    }

    /// Runs statements, and gives the first column of their rows.
    #[track_caller]
    pub fn execute(&self, sql: &str) -> Vec<String> {
        execute(&self.url, sql).unwrap()
    }

    /// Keeps everyone from a table, as `VACUUM FULL` does.
    pub fn lock(&self, table: &str) -> Lock {
        RUNTIME.block_on(async {
            let (session, connection) = tokio_postgres::connect(&self.url, NoTls).await.unwrap();
            tokio::spawn(connection);
            session.batch_execute(&format!("BEGIN; LOCK {table}")).await.unwrap();
            Lock { _session: session }
        })
    }
}

/// Holds a table's lock until it is dropped.
pub struct Lock {
    _session: tokio_postgres::Client,
}

impl Drop for Schema {
    fn drop(&mut self) {
        _ = execute(&self.url, &format!("DROP SCHEMA {} CASCADE", self.name));
    }
}

/// A server run by `.ci/postgres`. Dropping it stops it.
pub struct Postgres {
    /// The URL of its database.
    pub url: String,
    folder: TempDir,
}

fn script(action: &str, folder: &Path) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.ci/postgres"));
    command.arg(action).arg(folder);
    command
}

#[track_caller]
fn succeed(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().into()
}

impl Postgres {
    /// Starts a new one.
    #[track_caller]
    pub fn start() -> Self {
        let folder = TempDir::new().unwrap();
        Self { url: succeed(script("start", folder.path())), folder }
    }

    /// Runs statements in one of its databases, and gives the first column of their rows.
    #[track_caller]
    pub fn execute(&self, database: &str, sql: &str) -> Vec<String> {
        execute(&self.url_of(database), sql).unwrap()
    }

    /// The URL of another database in it.
    pub fn url_of(&self, database: &str) -> String {
        format!("{}/{database}", self.url.rsplit_once('/').unwrap().0)
    }

    /// A path in its data folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("data").join(name)
    }

    /// Crashes it, and waits until it is back.
    #[track_caller]
    pub fn restart(&self) {
        succeed(script("restart", self.folder.path()));
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        _ = script("stop", self.folder.path()).output();
    }
}
