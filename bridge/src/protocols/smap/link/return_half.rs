//! The link as the return half of a session that a peer has opened.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::Secret;
use mmbridge_adapters::smap::{Features, Mode, Outcome, Replier};
use mmbridge_core::{Address, Refusal};
use tokio::time::Instant;

use super::{Opening, SessionLink};
use crate::config::PeerUrl;
use crate::engine::ApplicationSession;
use crate::http::client::Connector;
use crate::protocols::context::Peers;
use crate::protocols::driver::LinkSettings;
use crate::protocols::smap::dialect::DELIVER;
use crate::protocols::smap::session::ReturnLink;
use crate::protocols::smap::sessions::Sessions;
use crate::protocols::smap::stored::{Owner, ReturnHalf, StoredSession};
use crate::protocols::soap::Expected;
use crate::store::Key;

/// How long a return half stays quiet, so that the peer first has the answer to its bind, and with it our id.
const QUIET_START: Duration = Duration::from_millis(50);

/// The link for a stored session. It sets `used` whenever the peer answers.
pub fn make_return_link(
    sessions: &Arc<Sessions>,
    peers: &Peers,
    key: &Key,
    state: &StoredSession,
    used: Arc<AtomicBool>,
) -> Option<Arc<dyn ReturnLink>> {
    let link = SessionLink::to_return_half(sessions, peers, key, state, state.back.as_ref()?)?;
    Some(Arc::new(SessionLink { used: Some(used), quiet_until: Instant::now() + QUIET_START, ..link }))
}

impl SessionLink {
    /// The link to the other half of the session `other_half`, with the settings of its owner, if that is still configured.
    pub fn to_return_half(
        sessions: &Arc<Sessions>,
        peers: &Peers,
        other_half: &Key,
        state: &StoredSession,
        back: &ReturnHalf,
    ) -> Option<Self> {
        let Connector { remote, transport } = match &state.owner {
            Owner::Account(name) => peers.accounts.get(name)?,
            Owner::Carrier(name) => peers.carriers.get(name)?,
        };
        let mut remote = remote.clone();
        let (url, opening) = match back.clone() {
            ReturnHalf::Client { url, service_name, login, parameters } => {
                let smap = remote.connection.smap.get_or_insert_default();
                smap.mode = Mode::Client;
                smap.service_name = service_name.unwrap_or_else(|| smap.service_name.clone());
                if let Some((user, password)) = login {
                    remote.connection.username = Some(user);
                    remote.connection.password = Some(Secret::new(password));
                    remote.connection.auth = None;
                }
                (Some(url), Opening::Bind { parameters })
            }
            ReturnHalf::Peer { url, id, window, features } => {
                (url, Opening::Given { id: Secret::new(id), window, features, other_half: other_half.clone() })
            }
        };
        remote.connection.url = url.and_then(|url| url.parse().ok()).map(PeerUrl).or(remote.connection.url);
        let public_url = &peers.directory.setup.public_url;
        let keep_alive = state.idle;
        let settings = LinkSettings { public_url, remote: &remote, transport, return_address: None, keep_alive };
        Some(Self { asked_with: state.features.clone(), ..Self::new(sessions, &settings, opening) })
    }
}

impl ApplicationSession for SessionLink {
    /// The session is in the store, and any node can post to its URL.
    fn is_on_every_node(&self) -> bool {
        true
    }

    fn takes(&self, number: Option<&Address>) -> bool {
        let takes = |features: &Features| features.supports(DELIVER) && number.is_none_or(|one| features.wants(one));
        takes(&self.asked_with) && takes(&self.answered_with.lock())
    }
}

#[async_trait]
impl ReturnLink for SessionLink {
    async fn send_result(&self, replier: &Replier, outcome: &Outcome) -> Result<(), Refusal> {
        let posted = match self.channel().await {
            Ok(channel) => self.post(&replier.write_later(outcome, &channel.terms), Expected::Acknowledgement).await,
            Err(attempt) => Err(attempt),
        };
        match posted {
            Ok(_) => Ok(()),
            Err(attempt) => attempt.verdict.map(drop),
        }
    }

    async fn unbind(&self) {
        self.end_session().await;
    }
}
