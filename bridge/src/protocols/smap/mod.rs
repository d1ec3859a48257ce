//! SMAP, with its sessions and batches, in both roles.
//!
//! A session has two halves. The one that a peer calls is a [`session`], kept in [`sessions`] and served by the
//! [`handler`]. The one that the bridge calls is a [`link`].

mod batch;
mod batch_link;
mod bind;
mod dialect;
mod handler;
mod incoming;
mod link;
mod results;
mod session;
mod sessions;
mod stored;

use std::sync::Arc;

use async_trait::async_trait;
use mmbridge_adapters::smap::{self, Mode};
use mmbridge_adapters::{Limits, Peer, Smap};

use self::batch_link::BatchLink;
use self::dialect::{mode, smap_adapter};
use self::handler::SmapHandler;
use self::link::{Opening, SessionLink, make_return_link};
use self::sessions::Sessions;
use super::context::DriverContext;
use super::driver::{Driver, LinkSettings};
use super::protocol::Protocol;
use super::soap::SoapLink;
use crate::config::{Auth, Callback, Key, Problems, Remote};
use crate::engine::Link;
use crate::http::client::ListReader;
use crate::http::server::Handler;

pub const SMAP: Protocol = Protocol {
    name: smap::NAME,
    title: "SMAP",
    is_http: true,
    has_query: true,
    auth_schemes: &[Auth::AccessControl, Auth::Basic, Auth::Digest, Auth::Bearer, Auth::WsseText, Auth::WsseDigest],
    topics: |_| Vec::new(),
    opens_session: |connection| matches!(mode(connection), Mode::Client | Mode::Peer),
    check_callback,
    make_adapter: |connection, peer| Arc::new(Smap::new(connection.smap.clone().unwrap_or_default(), peer)),
    make_driver: |protocol| Arc::new(SmapDriver { sessions: Arc::new(Sessions::new(protocol, make_return_link)) }),
};

struct SmapDriver {
    sessions: Arc<Sessions>,
}

#[async_trait]
impl Driver for SmapDriver {
    fn link(&self, settings: &LinkSettings<'_>) -> Arc<dyn Link> {
        match mode(&settings.remote.connection) {
            Mode::Client | Mode::Peer => {
                Arc::new(SessionLink::new(&self.sessions, settings, Opening::Bind { parameters: None }))
            }
            Mode::Batch => Arc::new(BatchLink::new(SMAP, settings)),
            _ => Arc::new(SoapLink::new(SMAP, settings.remote, settings.transport)),
        }
    }

    fn endpoint_link(&self, settings: &LinkSettings<'_>) -> Option<Arc<dyn Link>> {
        Some(Arc::new(SoapLink::new(SMAP, settings.remote, settings.transport)))
    }

    fn handler(&self, remote: &Remote) -> Option<Arc<dyn Handler>> {
        Some(Arc::new(SmapHandler { smap: smap_adapter(SMAP, remote, None), sessions: self.sessions.clone() }))
    }

    async fn start(&self, context: &Arc<DriverContext>) -> anyhow::Result<()> {
        self.sessions.start(context).await?;
        context.tasks.spawn(self.sessions.clone().keep_alive(context.stopping.clone()));
        Ok(())
    }

    async fn reload(&self) {
        if let Err(error) = self.sessions.refresh().await {
            tracing::error!(%error, "the sessions are not checked against the new configuration yet");
        }
    }
}

fn check_callback(key: &Key, callback: &Callback, problems: &mut Problems) {
    if mode(&callback.connection) == Mode::Peer {
        problems.add(key.at("smap").at("mode"), "an application opens a peer session itself: use another mode");
    }
}

/// Reads the lists of recipients that messages name by URL. Only SMAP has a form for those.
pub fn list_reader(limits: Limits) -> ListReader {
    let mut peer = Peer::default();
    peer.limits = limits;
    let smap = Smap::new(Default::default(), peer);
    Box::new(move |document, numbering| smap.read_list(document, numbering))
}
