//! The rules by which a lane lets jobs into its window.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::round_robin::{RoundRobin, Waiting};
use super::settings::LaneSettings;
use super::window::{Class, SAMPLE_SPAN, Window, WindowPlace};
use crate::clock;
use crate::engine::queue::health::{Blame, Health};
use crate::store::Phase;

/// The room at which a fresh job need not wait for those that have only just gone to disk.
const AMPLE_ROOM: usize = 16;

pub struct LaneState {
    pub settings: LaneSettings,
    /// An operator has paused the lane.
    pub has_pause: bool,
    /// The shares whose jobs only another node may claim.
    pub foreign_shares: Arc<BTreeSet<String>>,
    /// Until when each peer of the lane has asked to be left alone, by [`LaneState::peer_of`].
    throttles: BTreeMap<String, Instant>,
    /// Until when the peer has said that it is out of service.
    pub announced_outage: Option<Instant>,
    /// The hashes of the last messages in whose answers it has said so, and of the last recipients with a full queue.
    pub announcers: VecDeque<u64>,
    /// Until when the rate is booked up.
    pub resting_until: Option<Instant>,
    /// When the peer last answered in its protocol, and whether an attempt has got no answer since.
    pub last_answer: Option<Instant>,
    pub has_fallen_silent: bool,
    pub round_robin: RoundRobin,
    pub window: Window,
    pub health: Health,
}

/// The places that a queue is to fill.
pub struct Allotment {
    pub share: String,
    pub phase: Phase,
    pub places: Vec<WindowPlace>,
}

impl LaneState {
    pub fn new(settings: LaneSettings, now: Instant) -> Self {
        Self {
            settings,
            has_pause: false,
            foreign_shares: Arc::default(),
            throttles: BTreeMap::new(),
            announced_outage: None,
            announcers: VecDeque::new(),
            resting_until: None,
            last_answer: None,
            has_fallen_silent: false,
            round_robin: RoundRobin::default(),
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
        let end = self.throttles.entry(self.peer_of(share).into()).or_insert(until);
        *end = until.max(*end);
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

    /// Whether a share's jobs stay where they are, because of a pause, a removed account, or another node.
    pub fn is_held(&self, share: &str) -> bool {
        self.is_paused()
            || self.settings.is_elsewhere
            || self.foreign_shares.contains(share)
            || self.settings.accounts.as_ref().is_some_and(|accounts| !accounts.contains(share))
    }

    /// How long a queue must wait for a throttle, the rate, or its turn to probe.
    fn delay(&self, share: &str, phase: Phase, now: Instant) -> Duration {
        let next_probe = self.health.next_probe(share, phase).map(|(_, time)| time);
        let wait = next_probe.max(self.resting_until).map_or(Duration::ZERO, |time| time - now);
        wait.max(self.throttled_for(share, now))
    }

    fn class(&self, share: &str, phase: Phase, now: Instant) -> Class {
        match phase {
            Phase::New if self.health.is_suspect(share, now) => Class::Suspect,
            Phase::New => Class::Healthy,
            _ => Class::Retry,
        }
    }

    /// How many jobs of a queue could enter the window now.
    pub fn room(&self, share: &str, phase: Phase, now: Instant) -> usize {
        if self.is_held(share) || !self.delay(share, phase, now).is_zero() {
            return 0;
        }
        let class = self.class(share, phase, now);
        let spare = usize::from(self.window.has_spare_for(share, class, &self.settings));
        let room = self.window.room(class, &self.settings, now).max(spare);
        let probers = Some(share).filter(|_| !self.health.is_down_for_all());
        match self.health.next_probe(share, phase) {
            Some((kind, _)) if self.window.has_probe(probers, kind) => 0,
            Some(_) => room.min(1),
            None => room,
        }
    }

    /// Takes a place for which there is room.
    fn enter(&mut self, share: &str, phase: Phase, now: Instant) -> WindowPlace {
        let class = self.class(share, phase, now);
        // Once the jobs in the window are enough to use every common permit, they may all be about to hang.
        let is_spare =
            self.window.is_crowded(&self.settings) && self.window.has_spare_for(share, class, &self.settings);
        let probe = self.health.next_probe(share, phase).map(|(kind, _)| kind);
        let place = WindowPlace { share: share.into(), class, probe, is_spare };
        self.window.enter(&place, now);
        place
    }

    /// A place for a job that is not on disk yet, unless there is no room, or older jobs of its queue wait.
    pub fn try_enter(&mut self, share: &str, wall: Timestamp, now: Instant) -> Option<WindowPlace> {
        let room = self.room(share, Phase::New, now);
        // With ample room, those on disk are about to be claimed. Queuing behind them would keep a backlog alive for good.
        let is_next =
            |due: Timestamp| due > wall || (room >= AMPLE_ROOM && clock::between(due, wall) < SAMPLE_SPAN / 2);
        (room > 0 && self.round_robin.first_due(share, Phase::New).is_none_or(is_next))
            .then(|| self.enter(share, Phase::New, now))
    }

    /// Shares the room among the queues that have due jobs, one for each share.
    pub fn allot(&mut self, wall: Timestamp, now: Instant) -> Vec<Allotment> {
        let mut ready: Vec<Waiting> = Vec::new();
        for queue in self.round_robin.iter().filter(|queue| queue.due <= wall) {
            if self.room(&queue.share, queue.phase, now) > 0 && ready.iter().all(|chosen| chosen.share != queue.share) {
                ready.push(queue.clone());
            }
        }
        let mut room = self.window.room(Class::Healthy, &self.settings, now);
        // Half of a wide window is left for fresh jobs, unless a queue is really behind.
        if room >= AMPLE_ROOM * 2 && ready.iter().all(|queue| clock::between(queue.due, wall) < SAMPLE_SPAN / 2) {
            room /= 2;
        }
        let each = (room / ready.len().max(1)).max(1);
        let mut allotments = Vec::new();
        for Waiting { share, phase, .. } in ready {
            let count = each.min(self.room(&share, phase, now));
            if count > 0 {
                self.round_robin.begin_claim(&share, phase);
                let places = (0..count).map(|_| self.enter(&share, phase, now)).collect();
                allotments.push(Allotment { share, phase, places });
            }
        }
        allotments
    }

    /// How soon the mere passing of time lets some queue go on.
    pub fn next_chance(&self, wall: Timestamp, now: Instant) -> Option<Duration> {
        let wait = |queue: &Waiting| clock::between(wall, queue.due).max(self.delay(&queue.share, queue.phase, now));
        self.round_robin.iter().map(wait).filter(|wait| !wait.is_zero()).min()
    }
}
