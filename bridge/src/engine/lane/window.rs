//! The count of the jobs that a lane has in memory, and the room for more.
//!
//! A job in the window is under lease, so it can be neither cancelled nor overtaken. The window is therefore only as
//! wide as the requests allowed in flight, plus what the peer has shown that it will take within a moment. Traffic that
//! may well hang gets only a part of it.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::Settings;
use crate::engine::health::Probe;

/// The span over which answers are counted to see how fast the lane moves.
pub const MOMENT: Duration = Duration::from_millis(125);
/// The most jobs that wait in the window for each request allowed in flight.
const READ_AHEAD: usize = 8;
/// How much of a carrier's rate may wait in the window.
const PACE_AHEAD: Duration = Duration::from_millis(100);

/// How far a job can be trusted not to hang.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Sound,
    /// A new job of a share whose requests have lately failed. With the retries, these get three quarters of the lane.
    Suspect,
    /// These get half of the lane.
    Retry,
}

/// What a job holds in the window.
#[derive(Debug, Clone)]
pub struct Place {
    pub share: String,
    pub class: Class,
    pub probe: Option<Probe>,
    /// It is its share's only job, and may use the request that is kept spare for such a one.
    pub is_spare: bool,
}

pub struct Window {
    /// The jobs of each [`Class`].
    held: [usize; 3],
    by_share: HashMap<String, ShareUse>,
    /// Jobs that have not left yet.
    unstarted: usize,
    probes: Vec<(String, Probe)>,
    is_spare_taken: bool,
    /// The start of this moment, and the answers in it and in the one before.
    moment: Instant,
    answers: [usize; 2],
}

struct ShareUse {
    held: usize,
    in_flight: usize,
    last_seen: Instant,
}

impl Window {
    pub fn new(now: Instant) -> Self {
        Self {
            held: [0; 3],
            by_share: HashMap::new(),
            unstarted: 0,
            probes: Vec::new(),
            is_spare_taken: false,
            moment: now,
            answers: [0; 2],
        }
    }

    fn answers_at(&self, now: Instant) -> [usize; 2] {
        match now - self.moment {
            age if age >= MOMENT * 2 => [0, 0],
            age if age >= MOMENT => [0, self.answers[0]],
            _ => self.answers,
        }
    }

    pub fn count_answer(&mut self, now: Instant) {
        if now - self.moment >= MOMENT {
            self.answers = self.answers_at(now);
            self.moment = now;
        }
        self.answers[0] += 1;
    }

    fn paced_room(&self, settings: &Settings) -> usize {
        let most = settings.rate.map_or(usize::MAX, |(rate, burst)| rate.count_in(PACE_AHEAD).max(burst));
        most.saturating_sub(self.unstarted)
    }

    /// How many more jobs of a class fit, apart from the spare place.
    pub fn room(&self, class: Class, settings: &Settings, now: Instant) -> usize {
        let [sound, suspects, retries] = self.held;
        let [this_moment, last_moment] = self.answers_at(now);
        let width = settings.common_permits() + this_moment.max(last_moment).min(settings.concurrency * READ_AHEAD);
        let for_all = (width + usize::from(self.is_spare_taken)).saturating_sub(sound + suspects + retries);
        let for_doubtful = (settings.concurrency * 3 / 4).max(1).saturating_sub(suspects + retries);
        let for_retries = (settings.concurrency / 2).max(1).saturating_sub(retries);
        let for_class = match class {
            Class::Sound => for_all,
            Class::Suspect => for_all.min(for_doubtful),
            Class::Retry => for_all.min(for_doubtful).min(for_retries),
        };
        for_class.min(self.paced_room(settings))
    }

    pub fn is_crowded(&self, settings: &Settings) -> bool {
        self.held.iter().sum::<usize>() >= settings.common_permits()
    }

    /// Whether a share could have the spare place.
    pub fn has_spare_for(&self, share: &str, class: Class, settings: &Settings) -> bool {
        settings.keeps_spare
            && !self.is_spare_taken
            && class == Class::Sound
            && self.paced_room(settings) > 0
            && self.by_share.get(share).is_none_or(|own| own.held == 0)
    }

    /// Whether a job that waits for a common permit may have the spare one instead.
    pub fn may_use_spare(&self, place: &Place, settings: &Settings) -> bool {
        settings.keeps_spare
            && place.class == Class::Sound
            && self.by_share.get(&place.share).is_none_or(|own| own.in_flight == 0)
    }

    /// Whether a probe of this kind is in the window: one of this share, or with `None` of any.
    pub fn has_probe(&self, share: Option<&str>, kind: Probe) -> bool {
        self.probes.iter().any(|(own, own_kind)| *own_kind == kind && share.is_none_or(|share| own == share))
    }

    pub fn in_flight(&self) -> usize {
        self.held.iter().sum::<usize>() - self.unstarted
    }

    /// The shares that have had a job here within a time.
    pub fn users(&self, within: Duration, now: Instant) -> impl Iterator<Item = &str> {
        let recent = self.by_share.iter().filter(move |(_, own)| now - own.last_seen <= within);
        recent.map(|(share, _)| share.as_str())
    }

    pub fn enter(&mut self, place: &Place, now: Instant) {
        self.held[place.class as usize] += 1;
        self.unstarted += 1;
        self.is_spare_taken |= place.is_spare;
        self.probes.extend(place.probe.map(|kind| (place.share.clone(), kind)));
        match self.by_share.get_mut(&place.share) {
            Some(own) => *own = ShareUse { held: own.held + 1, last_seen: now, ..*own },
            None => _ = self.by_share.insert(place.share.clone(), ShareUse { held: 1, in_flight: 0, last_seen: now }),
        }
    }

    pub fn start(&mut self, place: &Place) {
        self.unstarted -= 1;
        if let Some(own) = self.by_share.get_mut(&place.share) {
            own.in_flight += 1;
        }
    }

    pub fn leave(&mut self, place: &Place, has_started: bool) {
        self.held[place.class as usize] -= 1;
        self.unstarted -= usize::from(!has_started);
        // The job in the spare place moves up into this one.
        self.is_spare_taken = false;
        if let Some(kind) = place.probe {
            self.probes.retain(|(share, own)| *own != kind || *share != place.share);
        }
        if let Some(own) = self.by_share.get_mut(&place.share) {
            own.held -= 1;
            own.in_flight -= usize::from(has_started);
        }
    }
}
