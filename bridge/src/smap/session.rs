//! One session that a peer has with the bridge: what the store has of it, and what a node adds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_adapters::Secret;
use mmbridge_adapters::smap::{Billing, Features};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::link::SessionLink;
use crate::clock;
use crate::config::Password;
use crate::north::Doors;
use crate::store::Key;

/// The kind of its record in the store.
pub const KIND: &str = "session";
/// How often sessions are looked at, to extend or end them.
pub const TICK: Duration = Duration::from_millis(200);

/// The store never has the id itself.
pub fn key(id: &Secret) -> Key {
    Key::new(KIND).with_digest([id.expose()])
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    Account(String),
    Carrier(String),
}

/// What the store has of a session.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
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
    pub back: Option<Back>,
}

/// The other half of a session.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Back {
    /// A client session that the bridge opens, and opens again if it is lost.
    Client { url: String, service_name: Option<String>, login: Option<(String, String)>, parameters: Option<String> },
    /// The half of a peer-to-peer session that the peer has named.
    Peer { url: Option<String>, id: String, window: u32, features: Features },
}

pub struct Session {
    pub key: Key,
    pub state: State,
    /// The link that its results and deliveries take.
    pub back: Option<Arc<SessionLink>>,
    /// The bridge has begun to unbind, so the peer's own unbind is not to be echoed.
    pub is_closing: AtomicBool,
    /// Requests in progress on this node.
    open: AtomicU32,
    /// Those of them whose result is on its way.
    owed: AtomicU32,
    /// There has been traffic since its time was last extended.
    pub used: Arc<AtomicBool>,
    pub until: Mutex<Timestamp>,
}

/// A place in a session's window, or once its result is on the way, only a debt.
pub struct Place {
    session: Arc<Session>,
    is_owed: bool,
}

impl Place {
    pub fn into_owed(mut self) -> Self {
        self.session.owed.fetch_add(1, Relaxed);
        self.session.open.fetch_sub(1, Relaxed);
        self.is_owed = true;
        self
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if self.is_owed { &self.session.owed } else { &self.session.open }.fetch_sub(1, Relaxed);
    }
}

impl Session {
    /// It counts as ended until its `until` is set.
    pub fn new(key: Key, state: State, back: Option<SessionLink>) -> Self {
        let used = Arc::new(AtomicBool::new(false));
        Self {
            key,
            state,
            back: back.map(|link| Arc::new(link.returning(used.clone()))),
            is_closing: AtomicBool::new(false),
            open: AtomicU32::new(0),
            owed: AtomicU32::new(0),
            used,
            until: Mutex::new(Timestamp::MIN),
        }
    }

    /// A peer that takes no results cannot pile up more than a second window of them.
    pub fn enter(self: &Arc<Self>) -> Option<Place> {
        let (place, before) = (Place { session: self.clone(), is_owed: false }, self.open.fetch_add(1, Relaxed));
        (before < self.state.window && self.owed.load(Relaxed) / 2 <= self.state.window).then_some(place)
    }

    pub fn is_busy(&self) -> bool {
        self.open.load(Relaxed) + self.owed.load(Relaxed) > 0
    }

    pub fn touch(&self) {
        self.used.store(true, Relaxed);
    }
}

impl State {
    /// A little beyond `idle`, so that a busy session is not written at every request.
    pub fn until(&self, now: Timestamp) -> Timestamp {
        clock::after(now, self.idle + self.idle / 4 + TICK * 2)
    }

    /// The proof that the owner's sessions must have, if it is still configured.
    pub fn proof(owner: &Owner, key: &Key, doors: &Doors) -> Option<String> {
        let (password, tokens) = match owner {
            Owner::Account(name) => {
                let config = &doors.setup.accounts.get(name)?.config;
                (Some(&config.password), &config.tokens[..])
            }
            Owner::Carrier(name) => (doors.carriers.get(name)?.carrier.config.inbound.password.as_ref(), &[][..]),
        };
        let secrets = password.map(Password::as_written).into_iter().chain(tokens).map(Secret::expose);
        Some(Key::new("proof").with_digest([key.as_str()].into_iter().chain(secrets)).as_str().into())
    }

    /// Whether the configuration, which may have changed since the bind, still allows the session.
    pub fn still_holds(&self, key: &Key, doors: &Doors) -> bool {
        let is_allowed = match (&self.owner, &self.back) {
            (Owner::Account(name), Some(Back::Client { url, .. } | Back::Peer { url: Some(url), .. })) => {
                doors.setup.accounts.get(name).is_some_and(|account| account.urls.admit(url).is_ok())
            }
            _ => true,
        };
        is_allowed && Self::proof(&self.owner, key, doors).as_ref() == Some(&self.proof)
    }
}
