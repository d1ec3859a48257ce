//! Connections to whichever of the database's hosts serves.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use deadpool_postgres::{Client, Connect, Hook, HookError, Manager, ManagerConfig, Pool, Runtime};
use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Config, Row, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Database, PATIENCE, Parameters};
use crate::store::{Result, StoreError};
use crate::tls;

const CONNECTIONS: usize = 8;
/// Every statement is written for an index, and a plan made while a table was empty must not outlive that. A node
/// that stalls inside a transaction must not keep its locks. The server gives up on a lock before we give up on the
/// server, or the connections that we leave behind would go on waiting there.
const SESSION: &str = "SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off;
                       SET default_transaction_isolation = 'read committed'; SET idle_in_transaction_session_timeout = '5s';
                       SET lock_timeout = '4s';
                       SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

type Connection = tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

/// Makes one process's connections.
pub struct Dialer {
    hosts: Vec<Config>,
    tls: MakeRustlsConnect,
    /// The host to try first: the one that last served, or the one after the last that was silent.
    first: AtomicUsize,
    /// Connections that were made before this are no longer used.
    retired_at: watch::Sender<Instant>,
}

impl Dialer {
    /// A process that `writes` takes only a host that can, whatever the URL asks for.
    pub fn new(database: &Database, name: &str, writes: bool) -> anyhow::Result<Arc<Self>> {
        let mut hosts = database.hosts.clone();
        for host in &mut hosts {
            host.application_name(name);
            if writes {
                host.target_session_attrs(TargetSessionAttrs::ReadWrite);
            }
        }
        let identity = database.identity.as_ref().map(|(cert, key)| (cert.as_path(), key.as_path()));
        let tls = MakeRustlsConnect::new(tls::client(database.authorities.as_deref(), identity)?);
        Ok(Arc::new(Self { hosts, tls, first: AtomicUsize::new(0), retired_at: watch::Sender::new(Instant::now()) }))
    }

    /// Tries each host in turn. The library's own loop would wait without end for one that accepts and is then silent.
    pub async fn connect(&self) -> std::result::Result<(tokio_postgres::Client, Connection), tokio_postgres::Error> {
        let first = self.first.load(Relaxed);
        let count = self.hosts.len();
        let mut failure = None;
        for at in (first..first + count).map(|at| at % count) {
            let host = &self.hosts[at];
            let patience = host.get_connect_timeout().copied().unwrap_or(PATIENCE);
            match timeout(patience, host.connect(self.tls.clone())).await {
                Ok(Ok(connected)) => {
                    self.first.store(at, Relaxed);
                    return Ok(connected);
                }
                // What a server has said tells more than the absence of another.
                Ok(Err(error)) if failure.is_none() || error.as_db_error().is_some() => failure = Some(error),
                Ok(Err(_)) => {}
                Err(_) => self.first.store(at + 1, Relaxed),
            }
        }
        match failure {
            Some(error) => Err(error),
            // The library has no public error for a time-out, so the caller's own ends this.
            None => std::future::pending().await,
        }
    }

    /// The longest that [`Dialer::connect`] should be waited for.
    pub fn patience(&self) -> Duration {
        let each = self.hosts.iter().map(|host| host.get_connect_timeout().copied().unwrap_or(PATIENCE));
        each.sum::<Duration>().max(PATIENCE)
    }

    /// Has every connection made anew. After a failover the old ones may lead to a server that only reads.
    pub fn retire_connections(&self) {
        self.retired_at.send_replace(Instant::now());
    }

    pub fn retirements(&self) -> watch::Receiver<Instant> {
        self.retired_at.subscribe()
    }

    pub fn pool(self: &Arc<Self>) -> anyhow::Result<Connections> {
        let prepare = Hook::async_fn(|client, _| {
            Box::pin(async move {
                let prepared = timeout(PATIENCE, client.batch_execute(SESSION)).await;
                prepared.map_err(|_| HookError::message(SILENT))?.map_err(HookError::Backend)
            })
        });
        let retirements = self.retirements();
        let refuse_retired = Hook::sync_fn(move |_, metrics| {
            if metrics.created > *retirements.borrow() { Ok(()) } else { Err(HookError::message("it is retired")) }
        });
        let manager = Manager::from_connect(Config::new(), PoolDialer(self.clone()), ManagerConfig::default());
        let builder = Pool::builder(manager).max_size(CONNECTIONS).runtime(Runtime::Tokio1);
        let builder = builder.post_create(prepare).pre_recycle(refuse_retired);
        Ok(Connections(builder.wait_timeout(Some(PATIENCE)).create_timeout(Some(self.patience())).build()?))
    }
}

struct PoolDialer(Arc<Dialer>);

impl Connect for PoolDialer {
    fn connect(
        &self,
        _: &Config,
    ) -> BoxFuture<'_, std::result::Result<(tokio_postgres::Client, JoinHandle<()>), tokio_postgres::Error>> {
        Box::pin(async {
            let (client, connection) = self.0.connect().await?;
            // A failure of the connection shows in the statements that use it.
            Ok((client, tokio::spawn(async { _ = connection.await })))
        })
    }
}

pub const SILENT: &str = "the database does not answer";

pub fn silent() -> StoreError {
    StoreError::Unavailable(SILENT.into())
}

/// A pool of connections.
#[derive(Clone)]
pub struct Connections(Pool);

impl Connections {
    pub async fn get(&self) -> Result<Client> {
        Ok(self.0.get().await?)
    }

    /// Runs a statement that is always quick while the database is well.
    pub async fn query(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
        let client = self.get().await?;
        let statement = async { client.query(&client.prepare_cached(sql).await?, parameters).await };
        match timeout(PATIENCE, statement).await {
            Ok(rows) => Ok(rows?),
            Err(_) => {
                discard(client);
                Err(silent())
            }
        }
    }

    /// Runs a statement that may take long. It is planned for its own values.
    pub async fn scan(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
        Ok(self.get().await?.query(sql, parameters).await?)
    }

    pub fn close(&self) {
        self.0.close();
    }
}

/// Closes a connection whose state is not known, so that its server undoes any transaction that it has begun.
pub fn discard(client: Client) {
    drop(Client::take(client));
}
