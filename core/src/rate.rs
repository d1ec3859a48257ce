//! Rates. Times are durations since any fixed instant.

use std::collections::VecDeque;
use std::fmt::Display;
use std::time::Duration;

/// A second, and what the network may add to one request and not to the next.
const SECOND: Duration = Duration::from_millis(1020);

/// So many in a period.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    count: u32,
    period: Duration,
}

impl Rate {
    /// `count`, and at least one, in each `period`.
    pub fn new(count: u32, period: Duration) -> Self {
        Self { count: count.max(1), period }
    }

    /// The time that so many take.
    pub fn time_for(&self, count: usize) -> Duration {
        self.period.mul_f64(count as f64 / f64::from(self.count))
    }

    /// The name of its owner's [`Timeline`]. What was booked at another rate does not hold this one up.
    pub fn timeline(&self, owner: impl Display) -> String {
        format!("{owner}@{}/{}", self.count, self.period.as_millis())
    }

    /// How many fit in a time, and at least one.
    pub fn count_in(&self, time: Duration) -> usize {
        ((time.as_nanos() * u128::from(self.count) / self.period.as_nanos().max(1)) as usize).max(1)
    }
}

/// Time that is booked in turns, which spaces out whatever books it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Timeline {
    free: Duration,
}

impl Timeline {
    /// How far a booking may reach into the past, so that timers that fire late do not lower a rate.
    pub const SLACK: Duration = Duration::from_millis(10);

    /// Books `span` and returns the wait until it begins, unless that is over `patience`.
    pub fn book(&mut self, now: Duration, span: Duration, patience: Duration) -> Option<Duration> {
        let start = self.free.max(now.saturating_sub(Self::SLACK));
        let wait = Some(start.saturating_sub(now)).filter(|wait| *wait <= patience)?;
        self.free = start + span;
        Some(wait)
    }
}

/// What has left in the last second. Spacing alone can overfill one, when sizes differ or a timer is late.
#[derive(Debug, Default)]
pub struct LastSecond {
    sent: VecDeque<(Duration, usize)>,
    sum: usize,
}

impl LastSecond {
    /// Counts `count` as leaving now, or says how long until it may. More than `limit` at once gets a second to itself.
    pub fn take(&mut self, now: Duration, count: usize, limit: usize) -> Result<(), Duration> {
        while let Some((_, gone)) = self.sent.pop_front_if(|(time, _)| *time + SECOND <= now) {
            self.sum -= gone;
        }
        match self.sent.front() {
            Some((oldest, _)) if self.sum + count > limit => Err(*oldest + SECOND - now),
            _ => {
                self.sent.push_back((now, count));
                self.sum += count;
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_second_is_overfilled_whatever_the_sizes_and_however_late_the_timers() {
        let rate = Rate::new(50, Duration::from_secs(1));
        let mut random = fastrand::Rng::with_seed(1);
        let mut timeline = Timeline::default();
        let mut second = LastSecond::default();
        let mut now = SECOND;
        let mut sent = vec![];
        for _ in 0..2000 {
            let count = random.usize(1..=3);
            now += timeline.book(now, rate.time_for(count), Duration::MAX).unwrap();
            now += Duration::from_millis(random.u64(..8));
            while let Err(wait) = second.take(now, count, 50) {
                now += wait;
            }
            sent.push((now, count));
        }
        let within = |from: usize, span| -> usize {
            sent[from..].iter().take_while(|(time, _)| *time <= sent[from].0 + span).map(|(_, count)| count).sum()
        };
        assert_eq!((0..sent.len()).map(|from| within(from, Duration::from_secs(1))).max(), Some(50));
        // A tenth of the rate, one request that a full second held back, and one that begins just in time.
        assert!((0..sent.len()).all(|from| within(from, Duration::from_millis(100)) <= 5 + 3 + 3));
        assert!(within(0, Duration::from_secs(60)) > 45 * 60);
    }

    #[test]
    fn a_booking_that_would_wait_too_long_takes_no_time() {
        let mut timeline = Timeline::default();
        let s = Duration::from_secs;
        let waits = [0, 0, 0, 1].map(|now| timeline.book(s(now), s(1), s(1)));
        assert_eq!(waits, [Some(s(0)), Some(s(1)), None, Some(s(1))]);
    }
}
