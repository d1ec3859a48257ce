//! The rules by which a lane lets jobs into its window.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::Settings;
use super::turns::{Turns, Waiting};
use super::window::{Class, MOMENT, Place, Window};
use crate::clock;
use crate::engine::health::{Blame, Health};
use crate::store::{Id, Stage};

/// The room at which a fresh job need not wait for those that have only just gone to disk.
const AMPLE: usize = 16;

pub struct State {
    pub settings: Settings,
    /// An operator has paused the lane.
    pub has_pause: bool,
    /// Until when each peer of the lane has asked to be left alone, by [`State::peer_of`].
    throttles: BTreeMap<String, Instant>,
    /// Until when the peer has said that it is out of service.
    pub announced_outage: Option<Instant>,
    /// The last messages in whose answers it has said so.
    pub announcers: VecDeque<Id>,
    /// Until when the rate is booked up.
    pub resting_until: Option<Instant>,
    /// When the peer last answered in its protocol, and whether an attempt has got no answer since.
    pub last_answer: Option<Instant>,
    pub has_fallen_silent: bool,
    pub turns: Turns,
    pub window: Window,
    pub health: Health,
}

/// The places that a queue is to fill.
pub struct Allotment {
    pub share: String,
    pub stage: Stage,
    pub places: Vec<Place>,
}

impl State {
    pub fn new(settings: Settings, now: Instant) -> Self {
        Self {
            settings,
            has_pause: false,
            throttles: BTreeMap::new(),
            announced_outage: None,
            announcers: VecDeque::new(),
            resting_until: None,
            last_answer: None,
            has_fallen_silent: false,
            turns: Turns::default(),
            window: Window::new(now),
            health: Health::default(),
        }
    }

    /// An application's shares are its different addresses, and a carrier's all lead to the one carrier.
    fn peer_of<'a>(&self, share: &'a str) -> &'a str {
        if self.settings.policy.blame == Blame::Application { share } else { "" }
    }

    pub fn throttled_for(&self, share: &str, now: Instant) -> Duration {
        self.throttles.get(self.peer_of(share)).map_or(Duration::ZERO, |until| *until - now)
    }

    pub fn throttle(&mut self, share: &str, until: Instant) {
        let own = self.throttles.entry(self.peer_of(share).into()).or_insert(until);
        *own = until.max(*own);
    }

    pub fn end_throttles(&mut self) {
        self.throttles.clear();
        self.announced_outage = None;
    }

    pub fn is_in_announced_outage(&self) -> bool {
        self.announced_outage.is_some_and(|until| until > Instant::now())
    }

    pub fn is_down_for(&self, share: &str) -> bool {
        self.health.is_down_for(share) || self.is_in_announced_outage()
    }

    pub fn is_paused(&self) -> bool {
        self.has_pause && !self.settings.is_removed
    }

    /// Whether a share's jobs stay where they are until an operator or a reload says otherwise.
    pub fn is_held(&self, share: &str) -> bool {
        self.is_paused() || self.settings.accounts.as_ref().is_some_and(|accounts| !accounts.contains(share))
    }

    /// How long a queue must wait for a throttle, the rate, or its turn to probe.
    fn delay(&self, share: &str, stage: Stage, now: Instant) -> Duration {
        let next_probe = self.health.next_probe(share, stage).map(|(_, time)| time);
        let wait = next_probe.max(self.resting_until).map_or(Duration::ZERO, |time| time - now);
        wait.max(self.throttled_for(share, now))
    }

    fn class(&self, share: &str, stage: Stage, now: Instant) -> Class {
        match stage {
            Stage::New if self.health.is_suspect(share, now) => Class::Suspect,
            Stage::New => Class::Sound,
            _ => Class::Retry,
        }
    }

    /// How many jobs of a queue could enter the window now.
    pub fn room(&self, share: &str, stage: Stage, now: Instant) -> usize {
        if self.is_held(share) || !self.delay(share, stage, now).is_zero() {
            return 0;
        }
        let class = self.class(share, stage, now);
        let spare = usize::from(self.window.has_spare_for(share, class, &self.settings));
        let room = self.window.room(class, &self.settings, now).max(spare);
        let probers = Some(share).filter(|_| !self.health.is_down_for_all());
        match self.health.next_probe(share, stage) {
            Some((kind, _)) if self.window.has_probe(probers, kind) => 0,
            Some(_) => room.min(1),
            None => room,
        }
    }

    /// Takes a place for which there is room.
    fn enter(&mut self, share: &str, stage: Stage, now: Instant) -> Place {
        let class = self.class(share, stage, now);
        // Once the jobs in the window are enough to use every common permit, they may all be about to hang.
        let is_spare =
            self.window.is_crowded(&self.settings) && self.window.has_spare_for(share, class, &self.settings);
        let probe = self.health.next_probe(share, stage).map(|(kind, _)| kind);
        let place = Place { share: share.into(), class, probe, is_spare };
        self.window.enter(&place, now);
        place
    }

    /// A place for a job that is not on disk yet, unless there is no room, or older jobs of its queue wait.
    pub fn admit(&mut self, share: &str, wall: Timestamp, now: Instant) -> Option<Place> {
        let room = self.room(share, Stage::New, now);
        // With ample room, those on disk are about to be claimed. Queuing behind them would keep a backlog alive for good.
        let is_next = |due: Timestamp| due > wall || (room >= AMPLE && clock::between(due, wall) < MOMENT / 2);
        (room > 0 && self.turns.first_due(share, Stage::New).is_none_or(is_next))
            .then(|| self.enter(share, Stage::New, now))
    }

    /// Shares the room among the queues that have due jobs, one for each share.
    pub fn allot(&mut self, wall: Timestamp, now: Instant) -> Vec<Allotment> {
        let mut ready: Vec<Waiting> = Vec::new();
        for queue in self.turns.iter().filter(|queue| queue.due <= wall) {
            if self.room(&queue.share, queue.stage, now) > 0 && ready.iter().all(|own| own.share != queue.share) {
                ready.push(queue.clone());
            }
        }
        let mut room = self.window.room(Class::Sound, &self.settings, now);
        // Half of a wide window is left for fresh jobs, unless a queue is really behind.
        if room >= AMPLE * 2 && ready.iter().all(|queue| clock::between(queue.due, wall) < MOMENT / 2) {
            room /= 2;
        }
        let each = (room / ready.len().max(1)).max(1);
        let mut allotments = Vec::new();
        for Waiting { share, stage, .. } in ready {
            let count = each.min(self.room(&share, stage, now));
            if count > 0 {
                self.turns.begin_claim(&share, stage);
                let places = (0..count).map(|_| self.enter(&share, stage, now)).collect();
                allotments.push(Allotment { share, stage, places });
            }
        }
        allotments
    }

    /// How soon the mere passing of time lets some queue go on.
    pub fn next_chance(&self, wall: Timestamp, now: Instant) -> Option<Duration> {
        let wait = |queue: &Waiting| clock::between(wall, queue.due).max(self.delay(&queue.share, queue.stage, now));
        self.turns.iter().map(wait).filter(|wait| !wait.is_zero()).min()
    }
}
