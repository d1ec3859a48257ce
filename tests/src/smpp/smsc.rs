//! A carrier that the bridge binds to.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::{Inbox, Link, Pdu, status};
use crate::eventually;
use crate::wait::RUNTIME;

/// A server that accepts any bind, and dereferences to its inbox. Dropping it closes its port and its connections.
pub struct Smsc {
    address: SocketAddr,
    inbox: Arc<Inbox>,
    links: Arc<Mutex<Vec<Arc<Link>>>>,
    accepting: JoinHandle<()>,
}

impl Deref for Smsc {
    type Target = Inbox;

    fn deref(&self) -> &Inbox {
        &self.inbox
    }
}

impl Smsc {
    /// Starts one on a free loopback port.
    pub fn start() -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let inbox = Arc::<Inbox>::default();
        let links = Arc::<Mutex<Vec<_>>>::default();
        let accepting = RUNTIME.spawn({
            let inbox = inbox.clone();
            let links = links.clone();
            async move {
                while let Ok((stream, _)) = listener.accept().await {
                    let stream = stream.into_std().unwrap();
                    stream.set_nonblocking(false).unwrap();
                    links.lock().push(Link::start(stream, inbox.clone()));
                }
            }
        });
        Self { address, inbox, links, accepting }
    }

    /// Its address and port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its URL in a carrier's settings.
    pub fn url(&self) -> String {
        format!("smpp://{}", self.address)
    }

    /// The connections that are bound now, from the oldest.
    pub fn binds(&self) -> Vec<Arc<Link>> {
        self.links.lock().iter().filter(|link| link.is_bound()).cloned().collect()
    }

    /// Waits until exactly so many connections are bound.
    #[track_caller]
    pub fn wait_for_binds(&self, count: usize) -> Vec<Arc<Link>> {
        eventually(&format!("{count} binds"), || Some(self.binds()).filter(|binds| binds.len() == count))
    }

    /// Sends a receipt or an inbound message on the newest bind that receives. The bridge must acknowledge it.
    #[track_caller]
    pub fn deliver(&self, request: &Pdu) {
        let link = eventually("a bind that receives", || self.binds().into_iter().rfind(|link| link.receives()));
        assert_eq!(link.call(request).status, status::OK);
    }
}

impl Drop for Smsc {
    fn drop(&mut self) {
        self.accepting.abort();
        for link in self.links.lock().iter() {
            link.close();
        }
        if std::thread::panicking() {
            eprintln!(
                "--- the last PDU to {}: {:x?}",
                self.address,
                self.requests(|_| true).last().map(|last| &last.pdu)
            );
        }
    }
}
