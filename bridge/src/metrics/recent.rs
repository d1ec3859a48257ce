//! This node's last hour, minute by minute.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

const MINUTES: usize = 60;
/// The most different reasons that are kept. A carrier's codes are its own, and could be endless.
const REASONS: usize = 500;

#[derive(Clone, Copy)]
pub enum Series {
    Account,
    Carrier,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Minute {
    pub good: u64,
    pub bad: u64,
    /// The requests that were timed, and their time together.
    pub timed: u32,
    pub time: Duration,
}

#[derive(Debug, Clone)]
pub struct Reason {
    pub peer: String,
    pub kind: &'static str,
    pub code: String,
    /// The words of the latest.
    pub example: String,
    pub count: u64,
}

/// Values by minute since 1970.
type Hour<T> = BTreeMap<u64, T>;
type ReasonKey = (String, &'static str, String);

#[derive(Default)]
pub struct Recent {
    series: [Mutex<HashMap<String, Hour<Minute>>>; 2],
    reasons: Mutex<HashMap<ReasonKey, (String, Hour<u64>)>>,
}

fn minute_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / 60
}

fn current<T: Default>(hour: &mut Hour<T>) -> &mut T {
    if hour.len() > MINUTES {
        hour.pop_first();
    }
    hour.entry(minute_now()).or_default()
}

fn sum(hour: &Hour<u64>) -> u64 {
    hour.range(minute_now() + 1 - MINUTES as u64..).map(|(_, count)| count).sum()
}

impl Recent {
    fn change(&self, series: Series, name: &str, change: impl FnOnce(&mut Minute)) {
        let mut all = self.series[series as usize].lock();
        match all.get_mut(name) {
            Some(hour) => change(current(hour)),
            None => change(current(all.entry(name.into()).or_default())),
        }
    }

    pub(super) fn count(&self, series: Series, name: &str, is_good: bool) {
        self.change(series, name, |minute| *if is_good { &mut minute.good } else { &mut minute.bad } += 1);
    }

    pub(super) fn time(&self, carrier: &str, time: Duration) {
        self.change(Series::Carrier, carrier, |minute| {
            minute.timed += 1;
            minute.time += time;
        });
    }

    pub(super) fn blame(&self, peer: &str, kind: &'static str, code: Option<&str>, text: Option<&str>) {
        let mut all = self.reasons.lock();
        let key = (peer.to_owned(), kind, code.unwrap_or_default().to_owned());
        if all.len() >= REASONS && !all.contains_key(&key) {
            let rarest = all.iter().min_by_key(|(_, (_, hour))| sum(hour)).map(|(key, _)| key.clone());
            if let Some(rarest) = rarest {
                all.remove(&rarest);
            }
        }
        let (example, hour) = all.entry(key).or_default();
        text.unwrap_or_default().clone_into(example);
        *current(hour) += 1;
    }

    /// Oldest first. The last is the minute in progress.
    pub fn hour(&self, series: Series, name: &str) -> [Minute; MINUTES] {
        let all = self.series[series as usize].lock();
        let first = minute_now() + 1 - MINUTES as u64;
        std::array::from_fn(|index| {
            all.get(name).and_then(|hour| hour.get(&(first + index as u64))).copied().unwrap_or_default()
        })
    }

    /// The commonest first.
    pub fn reasons(&self) -> Vec<Reason> {
        let all = self.reasons.lock();
        let reasons = all.iter().map(|((peer, kind, code), (example, hour))| Reason {
            peer: peer.clone(),
            kind,
            code: code.clone(),
            example: example.clone(),
            count: sum(hour),
        });
        let mut reasons: Vec<_> = reasons.filter(|reason| reason.count > 0).collect();
        reasons.sort_by(|a, b| (b.count, &a.peer, a.kind).cmp(&(a.count, &b.peer, b.kind)));
        reasons
    }
}
