//! Jobs, and the order and pace in which they run. It knows nothing of what a job does: that is for its [`Worker`].
//!
//! Each peer has a [`lane`], which is a bounded window in memory over its queues on disk. [`commit`] stores jobs,
//! [`run`] claims and starts them, and [`flow_control`] tells a lane's [`health`] how each attempt went.

mod clock_steps;
mod commit;
mod flow_control;
mod health;
mod lane;
mod pace;
mod parking;
mod pauses;
mod run;
#[cfg(test)]
mod tests;
mod worker;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use self::flow_control::AppliedThrottles;
use self::parking::Parking;
use super::tasks::Tasks;
use crate::store::{LaneId, Phase, Result, Store};

pub use self::commit::{JobChanges, STORE_REST};
pub use self::health::{Blame, HealthPolicy};
pub use self::lane::{Availability, Lane, LaneSettings, LaneStatus, RateLimit, Slot};
pub use self::parking::SESSIONS_SHARE;
pub use self::pauses::paused_lanes;
pub use self::worker::{JobInput, Worker};

/// Gives the settings that now hold for a lane.
type SettingsOf = Box<dyn Fn(&LaneId) -> LaneSettings + Send + Sync>;

/// `I` is what a job can take with it from memory when it starts at once.
pub struct JobQueue<I> {
    store: Arc<dyn Store>,
    tasks: Tasks,
    worker: Weak<dyn Worker<I>>,
    settings_of: SettingsOf,
    lanes: RwLock<BTreeMap<LaneId, Arc<Lane>>>,
    /// The shares whose jobs only another node may claim.
    foreign_shares: ArcSwap<BTreeSet<String>>,
    configuring: Mutex<()>,
    parking: Parking,
    applied_throttles: AppliedThrottles,
    /// Something has been committed since the clock was last marked in the store.
    has_written: AtomicBool,
    /// Told when a carrier may have gone down, come back, been paused or been removed.
    pub availability_changed: Notify,
}

impl<I: JobInput> JobQueue<I> {
    pub fn new(store: Arc<dyn Store>, tasks: Tasks, worker: Weak<dyn Worker<I>>, settings_of: SettingsOf) -> Self {
        Self {
            store,
            tasks,
            worker,
            settings_of,
            lanes: RwLock::default(),
            foreign_shares: ArcSwap::default(),
            configuring: Mutex::default(),
            parking: Parking::default(),
            applied_throttles: AppliedThrottles::default(),
            has_written: AtomicBool::new(false),
            availability_changed: Notify::new(),
        }
    }

    /// A lane lasts as long as the queue, so that the work of a peer that is no longer configured is still seen to.
    pub fn lane(self: &Arc<Self>, id: &LaneId) -> Arc<Lane> {
        if let Some(lane) = self.lanes.read().get(id) {
            return lane.clone();
        }
        let start = || {
            let lane = Arc::new(Lane::new(id.clone(), (self.settings_of)(id)));
            lane.set_foreign_shares(self.foreign_shares.load_full());
            if *id != LaneId::SetAside {
                self.tasks.spawn(self.clone().feed(lane.clone()));
            }
            lane
        };
        self.lanes.write().entry(id.clone()).or_insert_with(start).clone()
    }

    pub fn carrier_lane(self: &Arc<Self>, name: &str) -> Arc<Lane> {
        self.lane(&LaneId::Carrier(name.into()))
    }

    pub fn all_lanes(&self) -> Vec<Arc<Lane>> {
        self.lanes.read().values().cloned().collect()
    }

    /// Gives a lane the settings that now hold for it.
    pub fn configure_lane(&self, lane: &Lane) {
        // Otherwise settings that were worked out earlier could be applied later.
        let _turn = self.configuring.lock();
        lane.configure((self.settings_of)(&lane.id));
    }

    /// Names the shares, in any lane, whose jobs this node leaves to another.
    pub fn set_foreign_shares(&self, shares: BTreeSet<String>) {
        let shares = Arc::new(shares);
        if self.foreign_shares.swap(shares.clone()) != shares {
            for lane in self.lanes.read().values() {
                lane.set_foreign_shares(shares.clone());
            }
        }
    }

    /// Tells each lane what waits for it in the store.
    pub async fn find_work(self: &Arc<Self>) -> Result<()> {
        for (queue, due) in self.store.queues().await? {
            if queue.phase == Phase::Parked {
                self.parking.note_parked(&queue.lane);
            } else {
                self.lane(&queue.lane).expect(&queue, due);
            }
        }
        Ok(())
    }
}
