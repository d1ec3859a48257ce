//! What a protocol gives a running bridge: links by which it calls peers, and the means by which they call it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::{Limits, Secret};

use super::context::DriverContext;
use super::session_board::SessionStatus;
use crate::config::Remote;
use crate::engine::Link;
use crate::http::client::Transport;
use crate::http::server::{Handler, Mount};

/// One protocol's part of a running bridge. It lasts across reloads, so it can hold sessions or listeners. Offline
/// commands such as `check` also make one, and never start it.
#[async_trait]
pub trait Driver: Send + Sync {
    /// The link to a carrier, or to an account's callback. It must not connect until it is used.
    fn link(&self, settings: &LinkSettings<'_>) -> Arc<dyn Link>;

    /// The link to the URLs that an account's requests name. A protocol that has none reaches applications only in
    /// their own sessions.
    fn endpoint_link(&self, settings: &LinkSettings<'_>) -> Option<Arc<dyn Link>> {
        Some(self.link(settings))
    }

    /// What serves a peer's POSTs, if the protocol has such. For applications it is made once, with default settings.
    fn handler(&self, _remote: &Remote) -> Option<Arc<dyn Handler>> {
        None
    }

    /// What serves the protocol, if it has paths and methods of its own.
    fn mount(&self, _limits: Limits) -> Option<Mount> {
        None
    }

    /// Is called once, before the engine starts. A protocol that is not HTTP takes its port here.
    async fn start(&self, _context: &Arc<DriverContext>) -> anyhow::Result<()> {
        Ok(())
    }

    /// Is called once the engine has started. A protocol with a port of its own starts to accept there, and gives its address.
    fn listen(&self) -> Option<SocketAddr> {
        None
    }

    /// The connections that it holds open, for operators.
    fn sessions(&self) -> Vec<SessionStatus> {
        Vec::new()
    }

    /// Is called when a new configuration is in force.
    async fn reload(&self) {}
}

/// What a link is made from.
pub struct LinkSettings<'a> {
    pub remote: &'a Remote,
    pub transport: &'a Transport,
    pub public_url: &'a str,
    /// How a carrier reaches the bridge.
    pub return_address: Option<ReturnAddress>,
    pub keep_alive: Duration,
}

/// Where a carrier binds back, and with what credentials.
#[derive(Debug, Clone)]
pub struct ReturnAddress {
    pub url: String,
    pub login: Option<(String, Secret)>,
}
