//! Bringing the database's schema up to date.

use anyhow::{Context, ensure};

use super::connections::Connections;
use crate::store::{OlderSchema, check_version};

/// Each takes the schema from the version of its index to the next. A released one is never edited.
const MIGRATIONS: &[&str] = &[include_str!("schema_1.sql"), include_str!("schema_2.sql")];
/// The advisory lock under which nodes migrate: "mmbr".
const MIGRATION_LOCK: i64 = 0x6d6d_6272;
/// The encodings that hold any text. The second keeps bytes as they come.
const FULL_ENCODINGS: [&str; 2] = ["UTF8", "SQL_ASCII"];

/// Whether the database's encoding holds any text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Full,
    Narrow,
}

/// Checks the schema's version and, if it `migrates`, brings it up to date. Nodes that start together take turns.
pub async fn prepare(pool: &Connections, migrates: bool) -> anyhow::Result<Encoding> {
    let mut client = pool.get().await?;
    let transaction = client.transaction().await?;
    transaction.batch_execute("SET LOCAL lock_timeout = 0; SET LOCAL enable_seqscan = on").await?;
    transaction.execute("SELECT pg_advisory_xact_lock($1)", &[&MIGRATION_LOCK]).await?;
    let version = if transaction.query_one("SELECT to_regclass('schema_versions') IS NULL", &[]).await?.get(0) {
        0
    } else {
        transaction.query_one("SELECT max(version) FROM schema_versions", &[]).await?.try_get::<_, i32>(0)?
    };
    let older = if migrates { OlderSchema::Accepted } else { OlderSchema::Refused };
    check_version(version as usize, MIGRATIONS.len(), older)?;
    let encoding: String = transaction.query_one("SHOW server_encoding", &[]).await?.get(0);
    let is_full = FULL_ENCODINGS.contains(&encoding.as_str());
    if !is_full {
        let problem = format!("the database's encoding is {encoding}, which cannot hold all text");
        ensure!(version > 0, "{problem}: create one with ENCODING 'UTF8' TEMPLATE template0");
        tracing::warn!("{problem}, so some messages cannot be stored: dump it, and restore it into a database in UTF8");
    }
    for (migration, next) in MIGRATIONS.iter().zip(1..).skip(version as usize) {
        let sql = format!(
            "CREATE TABLE IF NOT EXISTS schema_versions (version integer PRIMARY KEY);
             INSERT INTO schema_versions VALUES ({next}); {migration}"
        );
        transaction.batch_execute(&sql).await.with_context(|| format!("cannot migrate it to schema {next}"))?;
    }
    transaction.commit().await?;
    Ok(if is_full { Encoding::Full } else { Encoding::Narrow })
}
