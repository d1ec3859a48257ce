//! A place for a store that a test makes and throws away.

use std::path::Path;

use super::{Database, Location};

/// An empty folder or schema.
pub enum Scratch {
    Folder(tempfile::TempDir),
    Schema { name: String, url: String, client: tokio_postgres::Client },
}

impl Scratch {
    pub fn sqlite() -> Self {
        Self::Folder(tempfile::tempdir().unwrap())
    }

    pub async fn postgres() -> Self {
        let database = std::env::var("MMBRIDGE_POSTGRES").expect("the URL that `.ci/postgres start DIR` prints");
        let name = format!("test_{:016x}", fastrand::u64(..));
        let joint = if database.contains('?') { '&' } else { '?' };
        let url = format!("{database}{joint}options=-csearch_path%3D{name}");
        let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(&format!("CREATE SCHEMA {name}")).await.unwrap();
        Self::Schema { name, url, client }
    }

    pub fn location(&self) -> Location {
        match self {
            Self::Folder(folder) => Location::Sqlite(folder.path().join("store.db")),
            Self::Schema { url, .. } => Location::Postgres(Database::parse(url, Path::new("")).unwrap()),
        }
    }

    /// Changes the store behind its back.
    pub async fn execute(&self, sql: &str) {
        match self {
            Self::Folder(folder) => {
                rusqlite::Connection::open(folder.path().join("store.db")).unwrap().execute_batch(sql).unwrap();
            }
            Self::Schema { client, .. } => client.batch_execute(sql).await.unwrap(),
        }
    }

    /// Drops the schema. A folder goes by itself.
    pub async fn remove(&self) {
        if let Self::Schema { name, .. } = self {
            self.execute(&format!("DROP SCHEMA {name} CASCADE")).await;
        }
    }
}
