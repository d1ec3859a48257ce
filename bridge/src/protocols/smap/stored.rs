//! What the store has of a session that a peer has with the bridge.

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Secret;
use mmbridge_adapters::smap::{Billing, Features};
use serde::{Deserialize, Serialize};

use crate::clock;
use crate::config::Password;
use crate::engine::Setup;
use crate::store::Key;

/// The kind of its record in the store.
pub const SESSION_KIND: &str = "session";

/// How often sessions are looked at, to extend or end them.
pub const TICK: Duration = Duration::from_millis(200);

/// The store never has the id itself.
pub fn session_key(id: &Secret) -> Key {
    Key::new(SESSION_KIND).with_digest([id.expose()])
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    Account(String),
    Carrier(String),
}

/// What the store has of a session.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredSession {
    pub owner: Owner,
    /// A digest of the owner's password and tokens when it bound. Changing them ends the session.
    pub proof: String,
    pub opened: Timestamp,
    pub idle: Duration,
    /// Results go in requests of their own.
    pub is_peer: bool,
    pub window: u32,
    /// What the peer announced.
    pub features: Features,
    /// How its messages are billed, unless they say so themselves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub billing: Option<Billing>,
    pub back: Option<ReturnHalf>,
}

/// The other half of a session.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReturnHalf {
    /// A client session that the bridge opens, and opens again if it is lost.
    Client { url: String, service_name: Option<String>, login: Option<(String, String)>, parameters: Option<String> },
    /// The half of a peer-to-peer session that the peer has named.
    Peer { url: Option<String>, id: String, window: u32, features: Features },
}

impl StoredSession {
    /// A little beyond `idle`, so that a busy session is not written at every request.
    pub fn until(&self, now: Timestamp) -> Timestamp {
        clock::after(now, self.idle + self.idle / 4 + TICK * 2)
    }

    /// The proof that the owner's sessions must have, if it is still configured.
    pub fn proof(owner: &Owner, key: &Key, setup: &Setup) -> Option<String> {
        let (password, tokens) = match owner {
            Owner::Account(name) => {
                let config = &setup.accounts.get(name)?.config;
                (Some(&config.password), &config.tokens[..])
            }
            Owner::Carrier(name) => (setup.carriers.get(name)?.config.inbound.password.as_ref(), &[][..]),
        };
        let secrets = password.map(Password::as_written).into_iter().chain(tokens).map(Secret::expose);
        Some(Key::new("proof").with_digest([key.as_str()].into_iter().chain(secrets)).as_str().into())
    }

    /// Whether the configuration, which may have changed since the bind, still allows the session.
    pub fn still_holds(&self, key: &Key, setup: &Setup) -> bool {
        let is_allowed = match (&self.owner, &self.back) {
            (Owner::Account(name), Some(ReturnHalf::Client { url, .. } | ReturnHalf::Peer { url: Some(url), .. })) => {
                setup.accounts.get(name).is_some_and(|account| account.urls.check(url).is_ok())
            }
            _ => true,
        };
        is_allowed && Self::proof(&self.owner, key, setup).as_ref() == Some(&self.proof)
    }
}
