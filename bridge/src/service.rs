//! Starting and stopping the whole bridge.

use std::sync::Arc;

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::Config;
use crate::engine::Engine;
use crate::listener::{Listener, Serving};
use crate::north::{self, North};
use crate::south::Transport;
use crate::store::Sqlite;
use crate::{admin, assembly};

pub struct Service {
    north: Arc<North>,
    server: Serving,
    admin: Serving,
}

impl Service {
    pub async fn start(config: &Config) -> anyhow::Result<Self> {
        let server = Listener::bind(config.server.listen.0).context("set another `server.listen`")?;
        Self::start_on(server, config).await
    }

    pub async fn start_on(server: Listener, config: &Config) -> anyhow::Result<Self> {
        let admin = Listener::bind(config.admin.listen.0).context("set another `admin.listen`")?;
        let store = Sqlite::open(&config.folder.join(config.store.path().unwrap_or_default()))?;
        let doors = assembly::assemble(config, &server.url(), &Transport::new(config.server.max_body.0)?);
        let engine = Engine::start(doors.setup.clone(), Arc::new(store)).await?;
        let north = Arc::new(North { engine: engine.clone(), doors: Arc::new(doors) });
        tracing::info!(server = %server.address, admin = %admin.address, version = env!("CARGO_PKG_VERSION"), "listening");
        Ok(Self {
            server: server.serve(north::router(north.clone())),
            admin: admin.serve(admin::router(engine, config.admin.password.clone())),
            north,
        })
    }

    /// Finishes the requests in flight to peers, then those from peers. The server stays up for the first part,
    /// because a carrier may answer by a request of its own.
    pub async fn stop(self) {
        tracing::info!("draining");
        self.north.engine.drain().await;
        self.server.stop().await;
        self.admin.stop().await;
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
