//! One session that a peer has with the bridge, as a running node has it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use async_trait::async_trait;
use jiff::Timestamp;
use mmbridge_adapters::smap::{Outcome, Replier};
use mmbridge_core::Refusal;
use parking_lot::Mutex;

use super::stored::StoredSession;
use crate::engine::ApplicationSession;
use crate::store::Key;

/// The link to the half of a session that the bridge calls.
#[async_trait]
pub trait ReturnLink: ApplicationSession {
    /// Posts the result of a request that the peer made in a peer-to-peer session.
    async fn send_result(&self, replier: &Replier, outcome: &Outcome) -> Result<(), Refusal>;

    async fn unbind(&self);
}

pub struct Session {
    pub key: Key,
    pub state: StoredSession,
    /// The link that its results and deliveries take.
    pub return_link: Option<Arc<dyn ReturnLink>>,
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
pub struct OpenRequest {
    session: Arc<Session>,
    is_owed: bool,
}

impl OpenRequest {
    pub fn into_owed(mut self) -> Self {
        self.session.owed.fetch_add(1, Relaxed);
        self.session.open.fetch_sub(1, Relaxed);
        self.is_owed = true;
        self
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        let counter = if self.is_owed { &self.session.owed } else { &self.session.open };
        counter.fetch_sub(1, Relaxed);
    }
}

impl Session {
    /// It counts as ended until its `until` is set.
    pub fn new(
        key: Key,
        state: StoredSession,
        return_link: Option<Arc<dyn ReturnLink>>,
        used: Arc<AtomicBool>,
    ) -> Self {
        Self {
            key,
            state,
            return_link,
            is_closing: AtomicBool::new(false),
            open: AtomicU32::new(0),
            owed: AtomicU32::new(0),
            used,
            until: Mutex::new(Timestamp::MIN),
        }
    }

    /// A peer that takes no results cannot pile up more than a second window of them.
    pub fn enter(self: &Arc<Self>) -> Option<OpenRequest> {
        let place = OpenRequest { session: self.clone(), is_owed: false };
        let before = self.open.fetch_add(1, Relaxed);
        (before < self.state.window && self.owed.load(Relaxed) / 2 <= self.state.window).then_some(place)
    }

    pub fn is_busy(&self) -> bool {
        self.open.load(Relaxed) + self.owed.load(Relaxed) > 0
    }

    pub fn touch(&self) {
        self.used.store(true, Relaxed);
    }
}
