//! Accepting connections, and bounding those that have not bound yet.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Server;
use crate::http::server::Listener;
use crate::protocols::smpp::connection::{Stream, Timers};
use crate::protocols::smpp::requests::Requests;

/// How long an application may leave unread what it is sent.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// For each connection that has not bound, from the oldest: the token that closes it.
#[derive(Default)]
pub struct Unbound(Mutex<VecDeque<CancellationToken>>);

impl Unbound {
    /// The oldest makes room, so that connections which only sit there cannot keep out an application.
    fn admit(&self, token: CancellationToken, max: usize) {
        let mut all = self.0.lock();
        all.retain(|token| !token.is_cancelled());
        while all.len() >= max
            && let Some(oldest) = all.pop_front()
        {
            oldest.cancel();
        }
        all.push_back(token);
    }
}

impl Server {
    /// Accepts connections until the bridge stops.
    pub fn listen(self: &Arc<Self>, listener: Listener) {
        let server = self.clone();
        self.context.tasks.spawn(async move {
            let connections = TaskTracker::new();
            while let Some((stream, from)) = server.context.stopping.run_until_cancelled(listener.accept()).await {
                let max = server.context.peers.load().smpp_settings.limits.connections;
                if connections.len() < max.get() {
                    connections.spawn(server.clone().serve_connection(Box::new(stream), from));
                } else {
                    tracing::warn!(source = %from.ip(), "an SMPP connection is refused: the bridge is at its limit connections = {max}");
                }
            }
            drop(listener);
            connections.close();
            connections.wait().await;
        });
    }

    /// Serves one connection from its start to its end.
    pub async fn serve_connection(self: Arc<Self>, stream: Box<dyn Stream>, from: SocketAddr) {
        let source = from.ip().to_canonical();
        let peers = self.context.peers.load_full();
        let patience = peers.smpp.bind_timeout.0;
        let timers = Timers { enquire_link: patience, silence: patience, response: WRITE_TIMEOUT };
        let tls = peers.smpp_settings.tls.clone();
        let unbound = self.context.stopping.child_token();
        self.unbound.admit(unbound.clone(), peers.smpp.max_unbound.get());
        // An old configuration must not outlive a reload, since it keeps the links to carriers open.
        drop(peers);
        let login = async {
            let stream: Box<dyn Stream> = match tls {
                None => stream,
                Some(tls) => match TlsAcceptor::from(tls).accept(stream).await {
                    Ok(stream) => Box::new(stream),
                    // A load balancer's check connects and hangs up, which is no refusal.
                    Err(error) if error.kind() != std::io::ErrorKind::InvalidData => return None,
                    Err(error) => {
                        tracing::warn!(%source, %error, "a TLS handshake failed");
                        return None;
                    }
                },
            };
            self.wait_for_bind(Requests::open(stream, timers), from).await
        };
        let outcome = unbound.run_until_cancelled(timeout(patience, login)).await;
        unbound.cancel();
        match outcome {
            Some(Ok(Some((requests, bind)))) => self.serve_bind(requests, bind).await,
            Some(Err(_)) => {
                tracing::warn!(%source, "an SMPP connection is closed: it did not bind within the limit bind_timeout = {patience:?}")
            }
            None if !self.context.stopping.is_cancelled() => {
                tracing::warn!(%source, "an SMPP connection is closed: it has not bound, and the bridge is at its limit max_unbound");
            }
            None | Some(Ok(None)) => {}
        }
    }
}
