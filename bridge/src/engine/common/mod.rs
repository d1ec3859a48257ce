//! What every stage works with: the store, the queue, the current setup, and the way to commit a change.

mod authorise;
mod by_recipient;
mod caller;
mod carrier_calls;
mod commit;
mod end_sending;
mod linked_content;
mod lookup;
mod part_ids;
mod plan;
mod preloaded;
mod remote_calls;
mod schedule;
mod session_leases;
mod status;

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;

use super::queue::{JobQueue, Worker};
use super::setup::Setup;
use super::tasks::Tasks;
use crate::metrics::Metrics;
use crate::store::{LaneId, Store};

pub use self::authorise::{authorise_message, check_attachments, check_billing, check_links};
pub use self::by_recipient::ByRecipient;
pub use self::caller::{Caller, not_offered};
pub use self::end_sending::end_sending;
pub use self::linked_content::{MAX_URLS, content_urls, fetch_content};
pub use self::lookup::{Direction, narrow};
pub use self::part_ids::{PartPlace, deliveries_named};
pub use self::plan::{HEAD_START, Plan};
pub use self::preloaded::{FirstResult, LoadedSend, Preloaded};
pub use self::schedule::{due_and_deadline, is_transaction_mode};
use self::session_leases::HeldSessions;
pub use self::status::StatusUpdate;

pub struct Common {
    pub store: Arc<dyn Store>,
    pub queue: Arc<JobQueue<Preloaded>>,
    pub metrics: Metrics,
    pub tasks: Tasks,
    pub sessions: Arc<HeldSessions>,
    /// The queue shares it, for the settings of its lanes.
    setup: Arc<ArcSwap<Setup>>,
}

impl Common {
    pub fn new(setup: Arc<Setup>, store: Arc<dyn Store>, worker: Weak<dyn Worker<Preloaded>>) -> Self {
        let tasks = Tasks::default();
        let setup = Arc::new(ArcSwap::new(setup));
        let current = setup.clone();
        let sessions = Arc::new(HeldSessions::new(store.is_shared()));
        let held = sessions.clone();
        let settings_of = Box::new(move |lane: &LaneId| held.lane_settings(&current.load(), lane));
        let queue = Arc::new(JobQueue::new(store.clone(), tasks.clone(), worker, settings_of));
        Self { store, queue, metrics: Metrics::default(), tasks, sessions, setup }
    }

    pub fn setup(&self) -> Arc<Setup> {
        self.setup.load_full()
    }

    /// Makes a setup the current one, and gives the one before it.
    pub fn swap_setup(&self, setup: Arc<Setup>) -> Arc<Setup> {
        self.setup.swap(setup)
    }
}
