//! The sessions that peers have with the bridge. They are in the store, so they outlast a restart and any node serves them.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::BoxFuture;
use mmbridge_core::{Refusal, Status};
use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;

use super::link::SessionLink;
use super::results::Results;
use super::session::{KIND, Owner, Session, State, TICK};
use crate::clock;
use crate::engine::{Line, Link};
use crate::north::{Doors, North};
use crate::store::{self, Batch, Key, Record};

#[derive(Default)]
pub struct Sessions {
    north: OnceLock<Weak<North>>,
    all: RwLock<HashMap<Key, Arc<Session>>>,
    /// Held from reading the store until what was read is in `all`.
    reading: tokio::sync::Mutex<()>,
    pub(super) results: Results,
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
            if state.still_holds(key, &doors) {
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
                let line = Line { link: link.clone(), interest: link.clone() };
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
        let link = state.back.as_ref().and_then(|back| SessionLink::back(self, doors, key, &state, back));
        Arc::new(Session::new(key.clone(), state, link))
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
