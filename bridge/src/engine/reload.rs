//! Keeping up with what changes: the configuration, and what other nodes and operators put in the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::health::{Blame, Policy};
use super::lane::{Lane, Settings};
use super::{Account, Engine, Link, Setup};
use crate::clock;
use crate::config::Retry;
use crate::store::{LaneId, Result, Stage};

/// How often a node looks for work that others have left in the queues.
const LOOK: Duration = Duration::from_millis(250);
/// How long a link that is no longer configured may go on with its requests in flight.
const RETIREMENT: Duration = Duration::from_secs(60);

/// The least `concurrency` of which one request is kept spare.
const SPARE_FROM: usize = 16;

fn settings(setup: &Setup, id: &LaneId) -> Settings {
    let plain = |concurrency, blame, down_after, retry: &Retry| Settings {
        is_removed: false,
        concurrency,
        keeps_spare: concurrency >= SPARE_FROM,
        policy: Policy { blame, down_after, backoff: retry.backoff() },
        rate: None,
        accounts: None,
    };
    let (mut settings, link) = match (id, setup.accounts.get(id.peer()), setup.carriers.get(id.peer())) {
        (LaneId::Account(_), Some(account), _) => {
            let callback = &account.config.callback;
            (
                plain(callback.concurrency.get().into(), Blame::Application, 3, &callback.retry),
                account.callback.as_ref(),
            )
        }
        (LaneId::Carrier(_), _, Some(carrier)) => {
            let config = &carrier.config;
            // The lane shares out its room fairly, and the link would not.
            let concurrency = carrier.link.window().unwrap_or(usize::MAX).min(config.concurrency.get().into());
            let mut settings = plain(concurrency, Blame::Carrier, config.down_after.get(), &config.retry);
            settings.rate = config.rate.map(|rate| (rate.0, config.burst.map_or(0, |burst| burst.get() as usize)));
            settings.keeps_spare &= setup.accounts.len() > 1;
            (settings, Some(&carrier.link))
        }
        (LaneId::Aftercare(_), _, Some(carrier)) => {
            let config = &carrier.config;
            (plain(config.concurrency.get().into(), Blame::Nobody, u32::MAX, &config.retry), Some(&carrier.link))
        }
        _ => (plain(32, Blame::Nobody, u32::MAX, &Retry::default()), None),
    };
    // A batch must be able to fill.
    if let Some(batch_size @ 2..) = link.map(|link| link.batch_size()) {
        settings.concurrency = settings.concurrency.max(batch_size);
        settings.keeps_spare = false;
    }
    if matches!(id, LaneId::Carrier(_)) {
        settings.is_removed = !setup.carriers.contains_key(id.peer());
        settings.accounts = Some(Arc::new(setup.accounts.keys().cloned().collect()));
    }
    settings
}

impl Engine {
    /// A lane lasts as long as the engine, so that the work of a peer that is no longer configured is still seen to.
    pub(super) fn lane(self: &Arc<Self>, id: &LaneId) -> Arc<Lane> {
        if let Some(lane) = self.lanes.read().get(id) {
            return lane.clone();
        }
        let start = || {
            let lane = Arc::new(Lane::new(id.clone(), settings(&self.setup(), id)));
            if *id != LaneId::SetAside {
                self.tasks.spawn(self.clone().feed(lane.clone()));
            }
            lane
        };
        self.lanes.write().entry(id.clone()).or_insert_with(start).clone()
    }

    /// Gives a lane the settings that now hold for it.
    pub(super) fn configure_lane(&self, lane: &Lane) {
        lane.configure(settings(&self.setup(), &lane.id));
    }

    /// Changes to a new setup. Whatever is under way ends under the old one.
    pub fn apply(self: &Arc<Self>, setup: Arc<Setup>) {
        let old = self.setup.swap(setup.clone());
        self.lanes.read().values().for_each(|lane| self.configure_lane(lane));
        self.backlogs.follow(&setup);
        let generation = self.stopping.child_token();
        std::mem::replace(&mut *self.generation.lock(), generation.clone()).cancel();
        for carrier in setup.carriers.values() {
            if old.carriers.get(&carrier.name).is_some_and(|old| old.config.url != carrier.config.url) {
                self.carrier_lane(&carrier.name).end_throttles();
            }
            self.tasks.spawn(self.clone().keep_receiving(carrier.clone(), generation.clone()));
            self.tasks.spawn(self.clone().keep_open(carrier.clone(), generation.clone()));
        }
        for link in old.links().filter(|link| link.holds_session() && !setup.links().any(|own| Arc::ptr_eq(own, link)))
        {
            self.tasks.spawn(self.clone().retire(link.clone()));
        }
        let has_way = |account: &&Arc<Account>| account.callback.is_some() || account.config.allow_urls.is_some();
        setup.accounts.values().filter(has_way).for_each(|account| self.open_way(&account.name));
        self.rerouting.notify_one();
    }

    async fn retire(self: Arc<Self>, link: Arc<dyn Link>) {
        let until = Instant::now() + RETIREMENT;
        while Arc::strong_count(&link) > 1 && Instant::now() < until {
            sleep(Duration::from_millis(20)).await;
        }
        link.close().await;
    }

    /// Tells each lane what waits for it in the store.
    pub(super) async fn find_work(self: &Arc<Self>) -> Result<()> {
        for (queue, due) in self.store.queues().await? {
            if queue.stage == Stage::Parked {
                self.ways.note_parked(queue.lane.peer());
            } else {
                self.lane(&queue.lane).expect(&queue, due);
            }
        }
        Ok(())
    }

    /// Reads again the records that are kept in memory.
    pub(super) async fn refresh(self: &Arc<Self>) -> Result<()> {
        self.refresh_subscriptions().await?;
        self.refresh_throttles(clock::now()).await?;
        self.refresh_pauses(clock::now()).await
    }

    pub(super) async fn follow(self: Arc<Self>, mut announcements: watch::Receiver<()>) {
        let mut is_stale = false;
        while !self.is_stopping() {
            tokio::select! {
                biased;
                () = self.stopping.cancelled() => return,
                Ok(()) = announcements.changed() => is_stale = true,
                () = sleep(LOOK), if is_stale || self.store.is_shared() => drop(self.find_work().await),
            }
            is_stale = is_stale && self.refresh().await.is_err();
        }
    }
}
