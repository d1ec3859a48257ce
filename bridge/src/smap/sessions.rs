//! The sessions that peers have with the bridge. They are in the store, so they outlast a restart and any node serves them.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use mmbridge_adapters::Secret;
use mmbridge_adapters::smap::Features;
use mmbridge_core::{Refusal, Status};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::link::{Opening, SessionLink};
use super::results::Results;
use crate::clock;
use crate::config::{Password, Remote};
use crate::engine::{Line, Link};
use crate::north::{Doors, North};
use crate::protocols::Wiring;
use crate::store::{self, Batch, Key, Record};

const KIND: &str = "session";
const TICK: Duration = Duration::from_millis(200);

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
    used: Arc<AtomicBool>,
    until: Mutex<Timestamp>,
}

/// A place in a session's window, or once its result is on the way, only a debt.
pub struct Place(Arc<Session>, bool);

impl Place {
    pub fn into_owed(mut self) -> Self {
        self.0.owed.fetch_add(1, Relaxed);
        self.0.open.fetch_sub(1, Relaxed);
        self.1 = true;
        self
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if self.1 { &self.0.owed } else { &self.0.open }.fetch_sub(1, Relaxed);
    }
}

impl Session {
    /// A peer that takes no results cannot pile up more than a second window of them.
    pub fn enter(self: &Arc<Self>) -> Option<Place> {
        let (place, before) = (Place(self.clone(), false), self.open.fetch_add(1, Relaxed));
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
    fn until(&self, now: Timestamp) -> Timestamp {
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
}

#[derive(Default)]
pub struct Sessions {
    north: OnceLock<Weak<North>>,
    all: RwLock<HashMap<Key, Arc<Session>>>,
    /// Held from reading the store until what was read is in `all`.
    reading: tokio::sync::Mutex<()>,
    pub(super) results: Results,
}

/// The store never has the id itself.
pub fn key(id: &Secret) -> Key {
    Key::new(KIND).with_digest([id.expose()])
}

impl Sessions {
    pub async fn start(self: &Arc<Self>, north: &Arc<North>) -> store::Result<()> {
        _ = self.north.set(Arc::downgrade(north));
        self.refresh().await
    }

    pub(super) fn north(&self) -> Result<Arc<North>, Refusal> {
        self.north
            .get()
            .and_then(Weak::upgrade)
            .ok_or_else(|| Refusal::new(Status::Unavailable, "the bridge is not running"))
    }

    /// A session that this node knows to be alive.
    pub(super) fn get(&self, key: &Key) -> Option<Arc<Session>> {
        self.all.read().get(key).filter(|session| *session.until.lock() > clock::now()).cloned()
    }

    /// The same, asking the store if need be.
    pub(super) async fn find(self: &Arc<Self>, key: &Key) -> Result<Option<Arc<Session>>, Refusal> {
        if self.get(key).is_none() && !self.north()?.engine.store.records(key, clock::now()).await?.is_empty() {
            self.refresh().await?;
        }
        Ok(self.get(key))
    }

    /// Stores a session, unless it is new and its owner already has `most`.
    pub(super) async fn put(self: &Arc<Self>, key: &Key, state: &State, most: usize) -> Result<Arc<Session>, Refusal> {
        let (north, _reading) = (self.north()?, self.reading.lock().await);
        self.read(&north).await?;
        if self.all.read().values().filter(|other| other.state.owner == state.owner && other.key != *key).count()
            >= most
        {
            let reason =
                format!("it is over the limit sessions.max = {most}: unbind one, or wait until one has been idle");
            return Err(Refusal::new(Status::Throttled, reason));
        }
        let mut batch = Batch::default();
        batch.put_record(key, state, state.until(clock::now()));
        batch.announce();
        north.engine.store.commit(batch).await?;
        self.read(&north).await?;
        self.get(key).ok_or_else(|| Refusal::new(Status::Unavailable, "the configuration changed during the bind"))
    }

    pub(super) async fn end(self: &Arc<Self>, key: &Key) -> Result<(), Refusal> {
        let mut batch = Batch::default();
        batch.delete_record(key);
        batch.announce();
        self.north()?.engine.store.commit(batch).await?;
        Ok(self.refresh().await?)
    }

    pub async fn refresh(self: &Arc<Self>) -> store::Result<()> {
        let _reading = self.reading.lock().await;
        if let Ok(north) = self.north() { self.read(&north).await } else { Ok(()) }
    }

    async fn read(self: &Arc<Self>, north: &North) -> store::Result<()> {
        let (records, doors) = (north.engine.store.records(&Key::new(KIND), clock::now()).await?, north.doors());
        let mut old = self.all.read().clone();
        let mut current = Vec::new();
        for (Record { key, until, .. }, state) in Record::sound::<State>(&records) {
            if State::proof(&state.owner, key, &doors).as_ref() == Some(&state.proof) && is_allowed(&state, &doors) {
                let session = old.remove(key).filter(|known| known.state == state);
                let session = session.unwrap_or_else(|| self.revive(key, state, &doors));
                *session.until.lock() = *until;
                current.push(session);
            }
        }
        current.sort_by_key(|session| std::cmp::Reverse(session.state.opened));
        let mut lines: HashMap<_, Vec<_>> = HashMap::new();
        for session in &current {
            if let (Owner::Account(name), Some(link)) = (&session.state.owner, &session.back) {
                let line = Line { link: link.clone(), numbers: session.state.features.addresses.clone() };
                lines.entry(name.clone()).or_default().push(line);
            }
        }
        *self.all.write() = current.into_iter().map(|session| (session.key.clone(), session)).collect();
        north.engine.set_lines(lines);
        for gone in old.into_values() {
            let has_ended = !self.all.read().contains_key(&gone.key);
            if has_ended {
                self.results.abandon(&gone.key);
            }
            // Whoever is closing a session unbinds its return half itself, so that it can wait for that.
            let Some(link) = gone.back.clone().filter(|_| !gone.is_closing.load(Relaxed)) else { continue };
            let was_idle = has_ended && *gone.until.lock() <= clock::now();
            north.tasks.spawn(let_go(link, was_idle));
        }
        Ok(())
    }

    fn revive(self: &Arc<Self>, key: &Key, state: State, doors: &Doors) -> Arc<Session> {
        let way = match &state.owner {
            Owner::Account(name) => doors.returns.get(name).map(|(remote, transport)| (remote, transport)),
            Owner::Carrier(name) => doors.carriers.get(name).map(|door| (&door.remote, &door.transport)),
        };
        let used = Arc::new(AtomicBool::new(false));
        let back = state.back.as_ref().zip(way).map(|(back, (remote, transport))| {
            let (remote, opening) = opening(back, key, remote);
            let wiring = Wiring {
                public_url: &doors.setup.public_url,
                remote: &remote,
                transport,
                sessions: self,
                way_back: None,
                keep_alive: state.idle,
            };
            Arc::new(SessionLink::new(&wiring, opening).returning(used.clone()))
        });
        let (is_closing, open, until) = (AtomicBool::new(false), AtomicU32::new(0), Mutex::new(Timestamp::MIN));
        Arc::new(Session { key: key.clone(), state, back, is_closing, open, owed: AtomicU32::new(0), used, until })
    }

    /// Keeps busy sessions alive, lets idle ones end, and follows other nodes, until `stop`.
    pub async fn keep(self: Arc<Self>, stop: CancellationToken) {
        let Ok(store) = self.north().map(|north| north.engine.store.clone()) else { return };
        let (mut announcements, mut is_stale) = (store.announcements(), true);
        while !stop.is_cancelled() {
            let (now, mut batch) = (clock::now(), Batch::default());
            for session in self.all.read().values() {
                let until = *session.until.lock();
                if session.used.swap(false, Relaxed) && until < clock::after(now, session.state.idle) {
                    batch.extend_record(&session.key, session.state.until(now));
                }
                is_stale |= until <= now;
            }
            is_stale |= !batch.is_empty() && store.commit(batch).await.is_ok();
            is_stale = is_stale && (self.refresh().await.is_err() | self.results.collect(&*store).await.is_err());
            tokio::select! {
                () = stop.cancelled() => {}
                Ok(()) = announcements.changed() => is_stale = true,
                () = tokio::time::sleep(TICK) => {}
            }
        }
        let links: Vec<_> = self.all.read().values().filter_map(|session| session.back.clone()).collect();
        futures_util::future::join_all(links.iter().map(|link| link.close())).await;
    }
}

/// The peer is told of a session that has been idle. The future is boxed, since an unbind can lead back here.
fn let_go(link: Arc<SessionLink>, was_idle: bool) -> BoxFuture<'static, ()> {
    Box::pin(async move { if was_idle { link.unbind().await } else { link.close().await } })
}

/// The configuration may have changed since the bind.
fn is_allowed(state: &State, doors: &Doors) -> bool {
    let (Owner::Account(name), Some(Back::Client { url, .. } | Back::Peer { url: Some(url), .. })) =
        (&state.owner, &state.back)
    else {
        return true;
    };
    doors.setup.accounts.get(name).is_some_and(|account| account.allow_url(url).is_ok())
}

/// How to call the other half of a session, starting from the settings of its owner.
pub(super) fn opening(back: &Back, own: &Key, settings: &Remote) -> (Remote, Opening) {
    let mut remote = settings.clone();
    let (url, opening) = match back.clone() {
        Back::Client { url, service_name, login, parameters } => {
            let smap = remote.dialects.smap.get_or_insert_default();
            smap.mode = mmbridge_adapters::smap::Mode::Client;
            smap.service_name = service_name.unwrap_or_else(|| smap.service_name.clone());
            if let Some((user, password)) = login {
                (remote.username, remote.password, remote.auth) = (Some(user), Some(Secret::new(password)), None);
            }
            (Some(url), Opening::Bind { parameters })
        }
        Back::Peer { url, id, window, features } => {
            (url, Opening::Given { id: Secret::new(id), window, features, own: own.clone() })
        }
    };
    remote.url = url.and_then(|url| url.parse().ok()).or(remote.url);
    (remote, opening)
}
