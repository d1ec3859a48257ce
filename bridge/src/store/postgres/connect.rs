//! Reaching the database, and bringing its schema up to date.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use deadpool_postgres::{Hook, HookError, Manager, Pool, Runtime};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;
use url::Url;

use crate::tls;

/// Each takes the schema from the version of its index to the next. A released one is never edited.
const MIGRATIONS: &[&str] = &[include_str!("schema_1.sql")];
/// The advisory lock under which nodes migrate: "mmbr".
const MIGRATION_LOCK: i64 = 0x6d6d_6272;
const CONNECTIONS: usize = 8;
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// Every statement is written for an index, and a plan made while a table was empty must not outlive that. A node
/// that stalls inside a transaction must not keep its locks.
const SESSION: &str = "SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off;
                       SET default_transaction_isolation = 'read committed'; SET idle_in_transaction_session_timeout = '5s';
                       SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// A `postgres://` URL. Its debug form hides the password.
#[derive(Debug, Clone)]
pub struct Database {
    settings: tokio_postgres::Config,
    /// The files of `sslrootcert`, `sslcert` and `sslkey`.
    files: [Option<PathBuf>; 3],
}

impl Database {
    /// The error does not quote the URL, which may hold a password.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        let bad = "it is no PostgreSQL URL: give one like \"postgres://user:password@127.0.0.1:5432/mmbridge\"";
        let mut url = Url::parse(text).map_err(|_| bad)?;
        let (mut files, mut mode, mut others) = ([None, None, None], SslMode::Disable, Vec::new());
        for pair in url.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = url::form_urlencoded::parse(pair.as_bytes()).next().ok_or(bad)?;
            match (&*name, &*value) {
                ("sslmode", "disable") => {}
                ("sslmode", "require" | "verify-ca" | "verify-full") => mode = SslMode::Require,
                ("sslmode", _) => return Err("set `sslmode` to `verify-full` or `disable`".into()),
                _ => match ["sslrootcert", "sslcert", "sslkey"].iter().position(|own| *own == name) {
                    Some(index) => files[index] = Some(folder.join(&*value)),
                    None => others.push(pair),
                },
            }
        }
        let query = others.join("&");
        url.set_query(Some(&*query).filter(|query| !query.is_empty()));
        let mut settings: tokio_postgres::Config = url.as_str().parse().map_err(|_| bad)?;
        if files[1].is_some() != files[2].is_some() {
            return Err("give both `sslcert` and `sslkey`".into());
        }
        settings.ssl_mode(if files.iter().any(Option::is_some) { SslMode::Require } else { mode });
        settings.connect_timeout(PATIENCE).keepalives_idle(PATIENCE).tcp_user_timeout(PATIENCE * 3);
        Ok(Self { settings, files })
    }

    /// How to connect under a name.
    pub(super) fn connector(&self, name: &str) -> anyhow::Result<(tokio_postgres::Config, MakeRustlsConnect)> {
        let (mut settings, [ca, cert, key]) = (self.settings.clone(), self.files.each_ref().map(Option::as_deref));
        settings.application_name(name);
        Ok((settings, MakeRustlsConnect::new(tls::client(ca, cert.zip(key))?)))
    }

    pub(super) fn pool(&self, name: &str) -> anyhow::Result<Pool> {
        let (settings, tls) = self.connector(name)?;
        let prepare = Hook::async_fn(|client, _| {
            Box::pin(async move { client.batch_execute(SESSION).await.map_err(HookError::Backend) })
        });
        let builder = Pool::builder(Manager::new(settings, tls)).max_size(CONNECTIONS).runtime(Runtime::Tokio1);
        Ok(builder.post_create(prepare).wait_timeout(Some(PATIENCE)).create_timeout(Some(PATIENCE)).build()?)
    }
}

/// Checks the schema's version and, if it `migrates`, brings it up to date. Nodes that start together take turns.
pub async fn prepare(pool: &Pool, migrates: bool) -> anyhow::Result<()> {
    let mut client = pool.get().await.map_err(crate::store::StoreError::from)?;
    let transaction = client.transaction().await?;
    transaction.execute("SELECT pg_advisory_xact_lock($1)", &[&MIGRATION_LOCK]).await?;
    let version = match transaction.query_one("SELECT to_regclass('schema_versions') IS NULL", &[]).await?.get(0) {
        true => 0,
        false => transaction.query_one("SELECT max(version) FROM schema_versions", &[]).await?.try_get::<_, i32>(0)?,
    };
    crate::store::check_version(version as usize, MIGRATIONS.len(), migrates)?;
    for (migration, next) in MIGRATIONS.iter().zip(1..).skip(version as usize) {
        let sql = format!(
            "CREATE TABLE IF NOT EXISTS schema_versions (version integer PRIMARY KEY);
             INSERT INTO schema_versions VALUES ({next}); {migration}"
        );
        transaction.batch_execute(&sql).await.with_context(|| format!("cannot migrate it to schema {next}"))?;
    }
    Ok(transaction.commit().await?)
}
