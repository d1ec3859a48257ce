//! Starting, reloading and stopping the whole bridge.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwap;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin;
use crate::assembly::{Assembler, Assembly, FailedTest};
use crate::config::Config;
use crate::engine::Engine;
use crate::http::server::{HttpServer, Listener, ListenerSettings, ServerSite, ServerState, Serving};
use crate::protocols::DriverContext;

/// How long work that outlasts its request gets when the service stops.
const GRACE: Duration = Duration::from_secs(10);

pub struct Service {
    pub admin_address: SocketAddr,
    pub smpp_address: Option<SocketAddr>,
    path: PathBuf,
    /// As it was at the start.
    config: Config,
    assembler: Assembler,
    context: Arc<DriverContext>,
    http: Arc<HttpServer>,
    /// The server, and the admin listener.
    listeners: [Serving; 2],
}

/// A configuration that has been read, for a service that has not started.
pub struct Prepared {
    pub assembly: Assembly,
    path: PathBuf,
    assembler: Assembler,
}

impl Prepared {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut assembler = Assembler::default();
        Ok(Self { assembly: assembler.read(path, FailedTest::Warning)?, path: path.into(), assembler })
    }

    /// Starts the service, on `server` if that is already bound.
    pub async fn start(self, server: Option<Listener>) -> anyhow::Result<Service> {
        let Self { mut assembly, path, mut assembler } = self;
        let wanted = assembly.config.server.listen.0;
        let server = server.map_or_else(|| Listener::bind(wanted).context("set another `server.listen`"), Ok)?;
        let admin = Listener::bind(assembly.config.admin.listen.0).context("set another `admin.listen`")?;
        assembler.bound = Some(server.address);
        if server.address != wanted {
            // The URLs that peers are given hold the port, which only now is known.
            assembly = assembler.read(&path, FailedTest::Warning)?;
        }
        let Assembly { config, peers, endpoints, certificates, .. } = assembly;
        _ = rlimit::increase_nofile_limit(1 << 20);
        let store = config.store.location(&config.folder).map_err(anyhow::Error::msg)?.open().await?;
        let engine = Engine::new(peers.directory.setup.clone(), store);
        let tasks = TaskTracker::new();
        let context = Arc::new(DriverContext {
            engine: engine.clone(),
            peers: ArcSwap::new(peers),
            tasks: tasks.clone(),
            capture: assembler.capture.clone(),
            stopping: CancellationToken::new(),
        });
        let state = ServerState { engine, capture: assembler.capture.clone(), intake: Default::default(), tasks };
        let http = Arc::new(HttpServer { state: Arc::new(state), endpoints: ArcSwap::new(endpoints) });
        for (_, driver) in assembler.drivers.iter() {
            driver.start(&context).await?;
        }
        context.engine.start().await?;

        let smpp_address = assembler.drivers.iter().find_map(|(_, driver)| driver.listen());
        let smpp = smpp_address.map(tracing::field::display);
        tracing::info!(server = %server.address, admin = %admin.address, smpp, version = env!("CARGO_PKG_VERSION"), "listening");
        let [for_server, for_admin] = certificates.map(|tls| ListenerSettings { tls, limits: config.limits });
        let admin_address = admin.address;
        let listeners = [
            server.serve(ServerSite::new(http.clone()), for_server),
            admin.serve(admin::router(http.clone(), assembler.drivers.clone()), for_admin),
        ];
        Ok(Service { admin_address, smpp_address, path, config, assembler, context, http, listeners })
    }
}

impl Service {
    /// Applies the file as it is now, or changes nothing and logs why.
    pub async fn reload(&mut self) {
        let read = block_in_place(|| self.assembler.read(&self.path, FailedTest::Error));
        let is_exposed = |new: &Assembly| {
            !self.admin_address.ip().is_loopback()
                && new.config.admin.password.as_ref().is_none_or(|password| password.is_empty())
        };
        let Assembly { config, peers, endpoints, certificates, warnings } = match read {
            Ok(new) if is_exposed(&new) => {
                tracing::error!(
                    "the configuration is not reloaded: the admin listener is not on loopback, and needs a password"
                );
                return;
            }
            Ok(new) => new,
            Err(error) => {
                for line in format!("{error:#}").lines() {
                    tracing::error!("{line}");
                }
                tracing::error!("the configuration is not reloaded, and the old one stays");
                return;
            }
        };
        for warning in &warnings {
            tracing::warn!("{warning}");
        }
        let old = &self.config;
        let new = &config;
        for (key, has_changed) in [
            ("server.listen", old.server.listen != new.server.listen),
            ("admin.listen", old.admin.listen != new.admin.listen),
            ("smpp.listen", old.smpp.listen != new.smpp.listen),
            ("store.url", old.store.url != new.store.url),
            ("log.format", old.log.format != new.log.format),
            ("log.level", old.log.level != new.log.level),
        ] {
            if has_changed {
                tracing::warn!("`{key}` has changed, and needs a restart");
            }
        }
        for (listener, tls) in self.listeners.iter().zip(certificates) {
            listener.set_settings(ListenerSettings { tls, limits: config.limits });
        }
        self.http.endpoints.store(endpoints);
        self.context.peers.store(peers.clone());
        self.context.engine.use_setup(peers.directory.setup.clone());
        for (_, driver) in self.assembler.drivers.iter() {
            driver.reload().await;
        }
        tracing::info!("reloaded");
    }

    /// Finishes the requests in flight to peers, then those from peers. The server stays up for the first part,
    /// because a carrier may answer by a request of its own.
    pub async fn stop(self) {
        tracing::info!("draining");
        self.context.engine.drain().await;
        futures_util::future::join_all(self.listeners.map(Serving::stop)).await;
        self.context.stopping.cancel();
        self.context.tasks.close();
        _ = tokio::time::timeout(GRACE, self.context.tasks.wait()).await;
        self.context.engine.store().close().await;
        tracing::info!("stopped");
    }
}

/// SIGTERM and SIGINT, which no longer end the process once this exists.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
