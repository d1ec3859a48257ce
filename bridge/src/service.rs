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
use crate::listener::{Listener, Serving, Terms};
use crate::north::{Front, North};

/// How long work that outlasts its request gets when the service stops.
const GRACE: Duration = Duration::from_secs(10);

pub struct Service {
    pub admin_address: SocketAddr,
    path: PathBuf,
    /// As it was at the start.
    config: Config,
    assembler: Assembler,
    north: Arc<North>,
    listeners: [Serving; 2],
    stop_sessions: CancellationToken,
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
        let Assembly { config, doors, certificates, .. } = assembly;
        _ = rlimit::increase_nofile_limit(1 << 20);
        let store = config.store.location(&config.folder).map_err(anyhow::Error::msg)?.open().await?;
        let north = Arc::new(North {
            engine: Engine::new(doors.setup.clone(), store),
            doors: ArcSwap::new(doors),
            sessions: assembler.sessions.clone(),
            taps: assembler.taps.clone(),
            intake: Default::default(),
            failures: Default::default(),
            tasks: TaskTracker::new(),
        });
        north.sessions.start(&north).await?;
        north.engine.start().await?;
        let stop_sessions = CancellationToken::new();
        north.tasks.spawn(north.sessions.clone().keep(stop_sessions.clone()));

        tracing::info!(server = %server.address, admin = %admin.address, version = env!("CARGO_PKG_VERSION"), "listening");
        let ([for_server, for_admin], admin_address) =
            (certificates.map(|tls| Terms { tls, limits: config.limits }), admin.address);
        let listeners =
            [server.serve(Front::new(north.clone()), for_server), admin.serve(admin::router(north.clone()), for_admin)];
        Ok(Service { admin_address, path, config, assembler, north, listeners, stop_sessions })
    }
}

impl Service {
    /// Applies the file as it is now, or changes nothing and logs why.
    pub async fn reload(&mut self) {
        let read = block_in_place(|| self.assembler.read(&self.path, FailedTest::Error));
        let is_exposed = |new: &Assembly| {
            !self.admin_address.ip().is_loopback()
                && new.config.admin.password.as_ref().is_none_or(|own| own.is_empty())
        };
        let Assembly { config, doors, certificates, warnings } = match read {
            Ok(new) if is_exposed(&new) => {
                return tracing::error!(
                    "the configuration is not reloaded: the admin listener is not on loopback, and needs a password"
                );
            }
            Ok(new) => new,
            Err(error) => {
                format!("{error:#}").lines().for_each(|line| tracing::error!("{line}"));
                return tracing::error!("the configuration is not reloaded, and the old one stays");
            }
        };
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let (old, new) = (&self.config, &config);
        for (key, has_changed) in [
            ("server.listen", old.server.listen != new.server.listen),
            ("admin.listen", old.admin.listen != new.admin.listen),
            ("store.url", old.store.url != new.store.url),
            ("log.format", old.log.format != new.log.format),
            ("log.level", old.log.level != new.log.level),
        ] {
            if has_changed {
                tracing::warn!("`{key}` has changed, and needs a restart");
            }
        }
        self.listeners
            .iter()
            .zip(certificates)
            .for_each(|(own, tls)| own.set_terms(Terms { tls, limits: config.limits }));
        self.north.doors.store(doors.clone());
        self.north.engine.apply(doors.setup.clone());
        if let Err(error) = self.north.sessions.refresh().await {
            tracing::error!(%error, "the sessions are not checked against the new configuration yet");
        }
        tracing::info!("reloaded");
    }

    /// Finishes the requests in flight to peers, then those from peers. The server stays up for the first part,
    /// because a carrier may answer by a request of its own.
    pub async fn stop(self) {
        tracing::info!("draining");
        self.north.engine.drain().await;
        futures_util::future::join_all(self.listeners.map(Serving::stop)).await;
        self.stop_sessions.cancel();
        self.north.tasks.close();
        _ = tokio::time::timeout(GRACE, self.north.tasks.wait()).await;
        self.north.engine.store.close().await;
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
