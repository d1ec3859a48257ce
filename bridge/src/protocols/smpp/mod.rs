//! SMPP, in both roles.
//!
//! Every bind is a [`connection`] on which either side can make requests, and [`requests`] serves the peer's. Towards a
//! carrier, a [`link`] keeps its binds open as a [`client`]. Applications bind to the [`server`].

mod client;
mod connection;
mod dial;
mod exchange;
mod link;
mod requests;
mod server;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use anyhow::Context;
use async_trait::async_trait;
use mmbridge_adapters::{Smpp, smpp};
use parking_lot::Mutex;

pub use self::client::Client;
pub use self::connection::{Connection, Timers};
use self::dial::TcpDialer;
pub use self::exchange::exchange;
pub use self::link::SmppLink;
pub use self::requests::Requests;
pub use self::server::Server;
#[cfg(test)]
pub use self::{connection::Stream, dial::Dialer};
use super::context::DriverContext;
use super::driver::{Driver, LinkSettings};
use super::protocol::Protocol;
use super::session_board::{SessionBoard, SessionStatus};
use crate::config::{Callback, Key, Problems};
use crate::engine::Link;
use crate::http::server::Listener;

pub const SMPP: Protocol = Protocol {
    name: smpp::NAME,
    title: "SMPP",
    is_http: false,
    has_query: true,
    auth_schemes: &[],
    topics: |_| Vec::new(),
    opens_session: |_| true,
    check_callback,
    make_adapter: |connection, peer| Arc::new(Smpp::new(connection.smpp.clone().unwrap_or_default(), peer)),
    make_driver: |_| Arc::new(SmppDriver::default()),
};

#[derive(Default)]
struct SmppDriver {
    board: SessionBoard,
    server: OnceLock<Arc<Server>>,
    /// From when the port is taken until the server accepts on it.
    listener: Mutex<Option<Listener>>,
}

#[async_trait]
impl Driver for SmppDriver {
    fn link(&self, settings: &LinkSettings<'_>) -> Arc<dyn Link> {
        let LinkSettings { remote, keep_alive, transport, .. } = *settings;
        let dialer = Box::new(TcpDialer::new(remote));
        Arc::new(SmppLink::new(
            SMPP.peer(remote),
            remote,
            keep_alive,
            dialer,
            transport.capture.clone(),
            self.board.clone(),
        ))
    }

    fn endpoint_link(&self, _settings: &LinkSettings<'_>) -> Option<Arc<dyn Link>> {
        None
    }

    async fn start(&self, context: &Arc<DriverContext>) -> anyhow::Result<()> {
        let Some(address) = context.peers.load().smpp.listen else { return Ok(()) };
        let listener = Listener::bind(address.0).context("set another `smpp.listen`")?;
        *self.listener.lock() = Some(listener);
        self.server.get_or_init(|| Server::new(context.clone(), self.board.clone()));
        Ok(())
    }

    fn listen(&self) -> Option<SocketAddr> {
        let listener = self.listener.lock().take()?;
        let address = listener.address;
        self.server.get()?.listen(listener);
        Some(address)
    }

    async fn reload(&self) {
        if let Some(server) = self.server.get() {
            server.follow_reload();
        }
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        self.board.all()
    }
}

fn check_callback(key: &Key, callback: &Callback, problems: &mut Problems) {
    let connection = &callback.connection;
    if connection.protocol.is_some_and(|protocol| protocol.as_str() == smpp::NAME) {
        problems.add(
            key.at("protocol"),
            "an SMPP application binds to the bridge, and needs no callback: set `smpp.listen`",
        );
    }
    if connection.smpp.is_some() {
        problems.add(key.at("smpp"), "it has no effect in a callback: move it to the account itself");
    }
}
