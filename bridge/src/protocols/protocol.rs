//! The facts about a protocol that hold with or without a running bridge.

use std::sync::Arc;

use mmbridge_adapters::{Adapter, Login, Peer, Scheme};
use mmbridge_core::Topic;

use super::driver::Driver;
use crate::config::{Auth, Callback, Connection, Key, Problems, Remote};

#[derive(Debug, Clone, Copy)]
pub struct Protocol {
    /// Its name in the configuration, which is also its path on the server.
    pub name: &'static str,
    pub title: &'static str,
    /// Whether its requests travel over HTTP. If not, its name is also the scheme of its URLs, with an `s` for TLS.
    pub is_http: bool,
    /// Whether a carrier can be asked where a message stands.
    pub has_query: bool,
    /// The ways in which it can show our credentials, if there is a choice. The first is the default.
    pub auth_schemes: &'static [Auth],
    /// The kinds of inbound message that a carrier can be asked for.
    pub topics: fn(&Connection) -> Vec<Topic>,
    /// Whether the bridge opens a session with a carrier, which then needs no credentials to answer in it.
    pub opens_session: fn(&Connection) -> bool,
    /// Checks this protocol's keys in a callback, whatever protocol the callback speaks.
    pub check_callback: fn(&Key, &Callback, &mut Problems),
    pub make_adapter: fn(&Connection, Peer) -> Arc<dyn Adapter>,
    pub make_driver: fn(Protocol) -> Arc<dyn Driver>,
}

impl Protocol {
    /// The schemes of its URLs, without and with TLS.
    pub fn schemes(&self) -> [String; 2] {
        let plain = if self.is_http { "http" } else { self.name };
        [plain.into(), format!("{plain}s")]
    }

    pub fn offers(&self, auth: Auth) -> bool {
        self.auth_schemes.contains(&auth)
    }

    /// How a peer is shown our credentials, if it has any.
    pub fn auth(&self, remote: &Remote) -> Option<Auth> {
        remote.connection.password.as_ref()?;
        let configured = remote.connection.auth.filter(|auth| self.offers(*auth));
        configured.or(self.auth_schemes.first().copied())
    }

    pub fn peer(&self, remote: &Remote) -> Peer {
        let scheme = self.auth(remote).and_then(|auth| match auth {
            Auth::Basic | Auth::Digest | Auth::Bearer => None,
            Auth::AccessControl => Some(Scheme::Native),
            Auth::WsseText => Some(Scheme::TokenText),
            Auth::WsseDigest => Some(Scheme::TokenDigest),
            Auth::HuaweiMd5 => Some(Scheme::HuaweiMd5),
            Auth::HuaweiMd5Upper => Some(Scheme::HuaweiMd5Upper),
            Auth::HuaweiSha256 => Some(Scheme::HuaweiSha256),
            Auth::HuaweiPlain => Some(Scheme::HuaweiPlain),
        });
        let mut peer = Peer::default();
        peer.is_carrier = remote.is_carrier;
        peer.numbering = remote.numbering;
        peer.limits = remote.limits;
        peer.number_format = remote.connection.number_format;
        peer.transfer_encoding = remote.connection.transfer_encoding;
        peer.login = scheme.map(|scheme| {
            Login::new(
                scheme,
                remote.connection.username.clone().unwrap_or_default(),
                remote.connection.password.clone().unwrap_or_default(),
            )
        });
        peer
    }

    pub fn adapter(&self, remote: &Remote) -> Arc<dyn Adapter> {
        (self.make_adapter)(&remote.connection, self.peer(remote))
    }
}
