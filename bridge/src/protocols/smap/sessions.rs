//! The sessions that peers have with the bridge. They are in the store, so they outlast a restart and any node serves them.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::BoxFuture;
use mmbridge_core::{Refusal, Status};
use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;

use super::results::Results;
use super::session::{ReturnLink, Session};
use super::stored::{Owner, SESSION_KIND, StoredSession, TICK};
use crate::clock;
use crate::engine::{EventSink, SessionsByAccount};
use crate::protocols::context::{DriverContext, Peers};
use crate::protocols::protocol::Protocol;
use crate::store::{self, Batch, Key, Record};

/// Makes the link to a session's return half, if it has one and its owner is still configured. The link sets the flag
/// whenever the peer answers, which keeps the session alive.
pub type MakeReturnLink =
    fn(&Arc<Sessions>, &Peers, &Key, &StoredSession, Arc<AtomicBool>) -> Option<Arc<dyn ReturnLink>>;

pub struct Sessions {
    pub protocol: Protocol,
    make_return_link: MakeReturnLink,
    context: OnceLock<Weak<DriverContext>>,
    /// By carrier, where the reports and inbound messages in the sessions of its link go.
    pub sinks: RwLock<HashMap<String, Arc<dyn EventSink>>>,
    all: RwLock<HashMap<Key, Arc<Session>>>,
    /// Held from reading the store until what was read is in `all`.
    reading: tokio::sync::Mutex<()>,
    pub results: Results,
}

impl Sessions {
    pub fn new(protocol: Protocol, make_return_link: MakeReturnLink) -> Self {
        Self {
            protocol,
            make_return_link,
            context: OnceLock::new(),
            sinks: RwLock::default(),
            all: RwLock::default(),
            reading: Default::default(),
            results: Results::default(),
        }
    }

    pub async fn start(self: &Arc<Self>, context: &Arc<DriverContext>) -> store::Result<()> {
        _ = self.context.set(Arc::downgrade(context));
        self.refresh().await
    }

    pub fn context(&self) -> Result<Arc<DriverContext>, Refusal> {
        self.context
            .get()
            .and_then(Weak::upgrade)
            .ok_or_else(|| Refusal::new(Status::Unavailable, "the bridge is not running"))
    }

    /// A session that this node knows to be alive.
    pub fn get(&self, key: &Key) -> Option<Arc<Session>> {
        self.all.read().get(key).filter(|session| *session.until.lock() > clock::now()).cloned()
    }

    /// The same, asking the store if need be.
    pub async fn find(self: &Arc<Self>, key: &Key) -> Result<Option<Arc<Session>>, Refusal> {
        if self.get(key).is_none() && !self.context()?.engine.store().records(key, clock::now()).await?.is_empty() {
            self.refresh().await?;
        }
        Ok(self.get(key))
    }

    /// Stores a session, unless it is new and its owner already has `max`.
    pub async fn put(self: &Arc<Self>, key: &Key, state: &StoredSession, max: usize) -> Result<Arc<Session>, Refusal> {
        let context = self.context()?;
        let _reading = self.reading.lock().await;
        self.read(&context).await?;
        if self.all.read().values().filter(|other| other.state.owner == state.owner && other.key != *key).count() >= max
        {
            let reason =
                format!("it is over the limit sessions.max = {max}: unbind one, or wait until one has been idle");
            return Err(Refusal::new(Status::Throttled, reason));
        }
        let mut batch = Batch::default();
        batch.put_record(key, state, state.until(clock::now()));
        batch.announce();
        context.engine.store().commit(batch).await?;
        self.read(&context).await?;
        self.get(key).ok_or_else(|| Refusal::new(Status::Unavailable, "the configuration changed during the bind"))
    }

    pub async fn end(self: &Arc<Self>, key: &Key) -> Result<(), Refusal> {
        let mut batch = Batch::default();
        batch.delete_record(key);
        batch.announce();
        self.context()?.engine.store().commit(batch).await?;
        Ok(self.refresh().await?)
    }

    pub async fn refresh(self: &Arc<Self>) -> store::Result<()> {
        let _reading = self.reading.lock().await;
        if let Ok(context) = self.context() { self.read(&context).await } else { Ok(()) }
    }

    async fn read(self: &Arc<Self>, context: &DriverContext) -> store::Result<()> {
        let records = context.engine.store().records(&Key::new(SESSION_KIND), clock::now()).await?;
        let peers = context.peers.load_full();
        let mut old = self.all.read().clone();
        let mut current = Vec::new();
        for (Record { key, until, .. }, state) in Record::readable::<StoredSession>(&records) {
            if state.still_holds(key, &peers.directory.setup) {
                let session = old.remove(key).filter(|known| known.state == state);
                let session = session.unwrap_or_else(|| self.revive(key, state, &peers));
                *session.until.lock() = *until;
                current.push(session);
            }
        }
        current.sort_by_key(|session| std::cmp::Reverse(session.state.opened));
        let mut by_account = SessionsByAccount::new();
        for session in &current {
            if let (Owner::Account(name), Some(link)) = (&session.state.owner, &session.return_link) {
                by_account.entry(name.clone()).or_default().push(link.clone());
            }
        }
        *self.all.write() = current.into_iter().map(|session| (session.key.clone(), session)).collect();
        context.engine.register_sessions(self.protocol.name, by_account);
        for gone in old.into_values() {
            let has_ended = !self.all.read().contains_key(&gone.key);
            if has_ended {
                self.results.abandon(&gone.key);
            }
            // Whoever is closing a session unbinds its return half itself, so that it can wait for that.
            let Some(link) = gone.return_link.clone().filter(|_| !gone.is_closing.load(Relaxed)) else { continue };
            let was_idle = has_ended && *gone.until.lock() <= clock::now();
            context.tasks.spawn(close_return_link(link, was_idle));
        }
        Ok(())
    }

    fn revive(self: &Arc<Self>, key: &Key, state: StoredSession, peers: &Peers) -> Arc<Session> {
        let used = Arc::new(AtomicBool::new(false));
        let return_link = (self.make_return_link)(self, peers, key, &state, used.clone());
        Arc::new(Session::new(key.clone(), state, return_link, used))
    }

    /// Keeps busy sessions alive, lets idle ones end, and follows other nodes, until `stop`.
    pub async fn keep_alive(self: Arc<Self>, stop: CancellationToken) {
        let Ok(engine) = self.context().map(|context| context.engine.clone()) else { return };
        let store = engine.store();
        let mut announcements = store.announcements();
        let mut is_stale = true;
        while !stop.is_cancelled() {
            let now = clock::now();
            let mut batch = Batch::default();
            for session in self.all.read().values() {
                let until = *session.until.lock();
                if session.used.swap(false, Relaxed) && until < clock::after(now, session.state.idle) {
                    batch.extend_record(&session.key, session.state.until(now));
                }
                is_stale |= until <= now;
            }
            if !batch.is_empty() && store.commit(batch).await.is_ok() {
                is_stale = true;
            }
            if is_stale {
                let refreshed = self.refresh().await;
                let collected = self.results.collect(store).await;
                is_stale = refreshed.is_err() || collected.is_err();
            }
            tokio::select! {
                () = stop.cancelled() => {}
                Ok(()) = announcements.changed() => is_stale = true,
                () = tokio::time::sleep(TICK) => {}
            }
        }
        let links: Vec<_> = self.all.read().values().filter_map(|session| session.return_link.clone()).collect();
        futures_util::future::join_all(links.iter().map(|link| link.close())).await;
    }
}

/// The peer is told of a session that has been idle. The future is boxed, since an unbind can lead back here.
fn close_return_link(link: Arc<dyn ReturnLink>, was_idle: bool) -> BoxFuture<'static, ()> {
    Box::pin(async move { if was_idle { link.unbind().await } else { link.close().await } })
}
