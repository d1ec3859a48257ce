//! Changing to a new configuration while traffic flows.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Engine;
use super::common::Common;
use super::link::Link;
use super::setup::Setup;

/// How long a link that is no longer configured may go on with its requests in flight.
const RETIREMENT: Duration = Duration::from_secs(60);

impl Engine {
    /// Changes to a new setup. Whatever is under way ends under the old one.
    pub fn use_setup(&self, setup: Arc<Setup>) {
        let Common { queue, tasks, .. } = &*self.common;
        let old = self.common.swap_setup(setup.clone());
        for lane in queue.all_lanes() {
            queue.configure_lane(&lane);
        }
        self.submit.backlogs.follow(&setup);
        let generation = tasks.child_token();
        std::mem::replace(&mut *self.generation.lock(), generation.clone()).cancel();
        for carrier in setup.carriers.values() {
            if old
                .carriers
                .get(&carrier.name)
                .is_some_and(|old| old.config.connection.url != carrier.config.connection.url)
            {
                queue.carrier_lane(&carrier.name).end_throttles();
            }
            self.receive.attach_sink(carrier);
            self.common.keep_sessions(carrier);
            tasks.spawn(self.receive.clone().keep_receiving(carrier.clone(), generation.clone()));
            tasks.spawn(self.send.clone().keep_session_alive(carrier.clone(), generation.clone()));
        }
        for link in old.links() {
            if link.holds_session() && !setup.links().any(|kept| Arc::ptr_eq(kept, link)) {
                tasks.spawn(retire(link.clone()));
            }
        }
        for account in setup.accounts.values() {
            if account.callback.is_some() || account.config.allow_urls.is_some() {
                self.notify.unpark_account(&account.name);
            }
        }
        queue.availability_changed.notify_one();
    }
}

/// Closes a link that is no longer configured, once its requests in flight have ended.
async fn retire(link: Arc<dyn Link>) {
    let until = Instant::now() + RETIREMENT;
    while Arc::strong_count(&link) > 1 && Instant::now() < until {
        sleep(Duration::from_millis(20)).await;
    }
    link.close().await;
}
