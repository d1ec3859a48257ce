//! The count of the jobs that a lane has in memory, and the room for more.
//!
//! A job in the window is under lease, so it can be neither cancelled nor overtaken. The window is therefore only as
//! wide as the requests allowed in flight, plus what the peer has shown that it will take within a moment. Traffic that
//! may well hang gets only a part of it.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::settings::LaneSettings;
use crate::engine::queue::health::Probe;

/// The span over which answers are counted to see how fast the lane moves.
pub const SAMPLE_SPAN: Duration = Duration::from_millis(125);
/// The most jobs that wait in the window for each request allowed in flight.
const READ_AHEAD: usize = 8;
/// How much of a carrier's rate may wait in the window.
const PACE_AHEAD: Duration = Duration::from_millis(100);

/// How far a job can be trusted not to hang.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Healthy,
    /// A new job of a share whose requests have lately failed. With the retries, these get three quarters of the lane.
    Suspect,
    /// These get half of the lane.
    Retry,
}

/// What a job holds in the window.
#[derive(Debug, Clone)]
pub struct WindowPlace {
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
    /// The start of the current [`SAMPLE_SPAN`], and the answers in it and in the one before.
    span_start: Instant,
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
            span_start: now,
            answers: [0; 2],
        }
    }

    fn answers_at(&self, now: Instant) -> [usize; 2] {
        match now - self.span_start {
            age if age >= SAMPLE_SPAN * 2 => [0, 0],
            age if age >= SAMPLE_SPAN => [0, self.answers[0]],
            _ => self.answers,
        }
    }

    pub fn count_answer(&mut self, now: Instant) {
        if now - self.span_start >= SAMPLE_SPAN {
            self.answers = self.answers_at(now);
            self.span_start = now;
        }
        self.answers[0] += 1;
    }

    fn paced_room(&self, settings: &LaneSettings) -> usize {
        let max =
            settings.rate.map_or(usize::MAX, |limit| limit.rate.count_in(PACE_AHEAD).max(limit.burst.unwrap_or(0)));
        max.saturating_sub(self.unstarted)
    }

    /// How many more jobs of a class fit, apart from the spare place.
    pub fn room(&self, class: Class, settings: &LaneSettings, now: Instant) -> usize {
        let [healthy, suspects, retries] = self.held;
        let [this_span, last_span] = self.answers_at(now);
        let width = settings.common_permits() + this_span.max(last_span).min(settings.concurrency * READ_AHEAD);
        let for_all = (width + usize::from(self.is_spare_taken)).saturating_sub(healthy + suspects + retries);
        let for_doubtful = (settings.concurrency * 3 / 4).max(1).saturating_sub(suspects + retries);
        let for_retries = (settings.concurrency / 2).max(1).saturating_sub(retries);
        let for_class = match class {
            Class::Healthy => for_all,
            Class::Suspect => for_all.min(for_doubtful),
            Class::Retry => for_all.min(for_doubtful).min(for_retries),
        };
        for_class.min(self.paced_room(settings))
    }

    pub fn is_crowded(&self, settings: &LaneSettings) -> bool {
        self.held.iter().sum::<usize>() >= settings.common_permits()
    }

    /// Whether a share could have the spare place.
    pub fn has_spare_for(&self, share: &str, class: Class, settings: &LaneSettings) -> bool {
        settings.keeps_spare
            && !self.is_spare_taken
            && class == Class::Healthy
            && self.paced_room(settings) > 0
            && self.by_share.get(share).is_none_or(|usage| usage.held == 0)
    }

    /// Whether a job that waits for a common permit may have the spare one instead.
    pub fn may_use_spare(&self, place: &WindowPlace, settings: &LaneSettings) -> bool {
        settings.keeps_spare
            && place.class == Class::Healthy
            && self.by_share.get(&place.share).is_none_or(|usage| usage.in_flight == 0)
    }

    /// Whether a probe of this kind is in the window: one of this share, or with `None` of any.
    pub fn has_probe(&self, share: Option<&str>, kind: Probe) -> bool {
        self.probes.iter().any(|(prober, probe)| *probe == kind && share.is_none_or(|share| prober == share))
    }

    pub fn in_flight(&self) -> usize {
        self.held.iter().sum::<usize>() - self.unstarted
    }

    /// The shares that have had a job here within a time.
    pub fn users(&self, within: Duration, now: Instant) -> impl Iterator<Item = &str> {
        let recent = self.by_share.iter().filter(move |(_, usage)| now - usage.last_seen <= within);
        recent.map(|(share, _)| share.as_str())
    }

    pub fn enter(&mut self, place: &WindowPlace, now: Instant) {
        self.held[place.class as usize] += 1;
        self.unstarted += 1;
        self.is_spare_taken |= place.is_spare;
        self.probes.extend(place.probe.map(|kind| (place.share.clone(), kind)));
        match self.by_share.get_mut(&place.share) {
            Some(usage) => *usage = ShareUse { held: usage.held + 1, last_seen: now, ..*usage },
            None => {
                self.by_share.insert(place.share.clone(), ShareUse { held: 1, in_flight: 0, last_seen: now });
            }
        }
    }

    pub fn start(&mut self, place: &WindowPlace) {
        self.unstarted -= 1;
        if let Some(usage) = self.by_share.get_mut(&place.share) {
            usage.in_flight += 1;
        }
    }

    pub fn leave(&mut self, place: &WindowPlace, has_started: bool) {
        self.held[place.class as usize] -= 1;
        self.unstarted -= usize::from(!has_started);
        // The job in the spare place moves up into this one.
        self.is_spare_taken = false;
        if let Some(kind) = place.probe {
            self.probes.retain(|(share, probe)| *probe != kind || *share != place.share);
        }
        if let Some(usage) = self.by_share.get_mut(&place.share) {
            usage.held -= 1;
            usage.in_flight -= usize::from(has_started);
        }
    }
}
