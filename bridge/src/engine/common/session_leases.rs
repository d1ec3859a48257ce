//! Which node holds each session with a carrier that allows the cluster only so many.
//!
//! A session is a lock in the store, so it passes to another node when its holder dies. The carrier's lanes are served
//! only by the nodes that hold one, and only these judge its health.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_core::Backoff;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Common;
use crate::config::Retry;
use crate::engine::link::{SessionKeeper, SessionLease};
use crate::engine::queue::LaneSettings;
use crate::engine::setup::{Carrier, Setup};
use crate::store::LaneId;

/// How often a node asks for a session that another has.
const LOCK_CHECK: Duration = Duration::from_millis(500);

/// The sessions that this node holds.
pub struct HeldSessions {
    is_in_cluster: bool,
    /// By carrier.
    counts: Mutex<HashMap<String, usize>>,
    /// By lock. After a reload, the new link waits here until the old one has closed its session.
    turns: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
}

impl HeldSessions {
    pub fn new(is_in_cluster: bool) -> Self {
        Self { is_in_cluster, counts: Mutex::default(), turns: Mutex::default() }
    }

    /// How many of a carrier's sessions this node holds, and how many there are, if it shares them with other nodes.
    fn share_of(&self, carrier: &Carrier) -> Option<(usize, usize)> {
        let limit = usize::from(carrier.link.session_limit().filter(|_| self.is_in_cluster)?);
        Some((self.counts.lock().get(&carrier.name).map_or(0, |held| limit.min(*held)), limit))
    }

    /// Whether only other nodes can call a carrier.
    pub fn is_elsewhere(&self, carrier: &Carrier) -> bool {
        matches!(self.share_of(carrier), Some((0, _)))
    }

    /// Whether other nodes may be leaving work for this one.
    pub fn holds_any(&self) -> bool {
        self.is_in_cluster && self.counts.lock().values().any(|held| *held > 0)
    }

    fn window(&self, carrier: &Carrier) -> usize {
        let whole = usize::from(carrier.config.connection.concurrency.get());
        self.share_of(carrier).map_or(whole, |(held, limit)| (whole * held / limit).max(1))
    }

    /// A lane's settings on this node.
    pub fn lane_settings(&self, setup: &Setup, lane: &LaneId) -> LaneSettings {
        let mut settings = setup.lane_settings(lane);
        if let LaneId::Carrier(name) | LaneId::FollowUp(name) = lane
            && let Some(carrier) = setup.carriers.get(name).filter(|carrier| self.share_of(carrier).is_some())
        {
            settings.is_elsewhere = self.is_elsewhere(carrier);
            settings.concurrency = self.window(carrier);
            settings.keeps_spare &= settings.concurrency > 1;
        }
        settings
    }
}

impl Common {
    /// Has a carrier's link open its sessions, if their number is limited.
    pub fn keep_sessions(self: &Arc<Self>, carrier: &Carrier) {
        carrier.link.keep_sessions(Arc::new(Keeper { common: Arc::downgrade(self), carrier: carrier.name.clone() }));
    }

    fn count_session(&self, carrier: &str, change: isize) {
        let mut counts = self.sessions.counts.lock();
        let held = counts.entry(carrier.into()).or_default();
        *held = held.saturating_add_signed(change);
        drop(counts);
        for lane in [LaneId::Carrier(carrier.into()), LaneId::FollowUp(carrier.into())] {
            self.queue.configure_lane(&self.queue.lane(&lane));
        }
    }
}

/// It does not hold the engine, since that holds the link that holds it.
struct Keeper {
    common: Weak<Common>,
    carrier: String,
}

impl Keeper {
    fn carrier(&self) -> Option<(Arc<Common>, Arc<Carrier>)> {
        let common = self.common.upgrade()?;
        let carrier = common.setup().carriers.get(&self.carrier)?.clone();
        Some((common, carrier))
    }
}

#[async_trait]
impl SessionKeeper for Keeper {
    async fn lease(&self, number: u16, closing: &CancellationToken) -> Option<Arc<dyn SessionLease>> {
        let lock = format!("session/{}/{number}", self.carrier);
        let turn = self.common.upgrade()?.sessions.turns.lock().entry(lock.clone()).or_default().clone();
        let turn = closing.run_until_cancelled(turn.lock_owned()).await?;
        loop {
            let common = self.common.upgrade()?;
            // A store that fails is in the log already.
            if let Ok(Some(lease)) = common.store.lock(&lock).await {
                common.count_session(&self.carrier, 1);
                let turn = Mutex::new(Some(turn));
                return Some(Arc::new(Lease {
                    common: self.common.clone(),
                    carrier: self.carrier.clone(),
                    lock,
                    lease,
                    turn,
                }));
            }
            drop(common);
            closing.run_until_cancelled(sleep(LOCK_CHECK)).await?;
        }
    }

    fn note_opening(&self) {
        if let Some(common) = self.common.upgrade() {
            common.queue.carrier_lane(&self.carrier).hurry();
        }
    }

    fn backoff(&self) -> Backoff {
        self.carrier().map_or_else(Retry::default, |(_, carrier)| carrier.config.connection.retry).backoff()
    }

    fn has_rivals(&self) -> bool {
        self.common.upgrade().is_some_and(|common| common.sessions.is_in_cluster)
    }

    fn window(&self) -> usize {
        self.carrier().map_or(1, |(common, carrier)| common.sessions.window(&carrier))
    }
}

struct Lease {
    common: Weak<Common>,
    carrier: String,
    lock: String,
    lease: i64,
    /// Taken when the lease is released.
    turn: Mutex<Option<OwnedMutexGuard<()>>>,
}

#[async_trait]
impl SessionLease for Lease {
    fn is_held(&self) -> bool {
        self.common.upgrade().is_some_and(|common| common.store.holds(self.lease))
    }

    async fn release(&self) {
        let turn = self.turn.lock().take();
        let Some((common, _turn)) = self.common.upgrade().zip(turn) else { return };
        common.count_session(&self.carrier, -1);
        // If this fails, the lock stays this node's until it asks for it again, or is gone.
        _ = common.store.unlock(&self.lock, self.lease).await;
    }
}
