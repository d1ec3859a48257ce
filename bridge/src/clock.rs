//! The wall clock, to the millisecond, which is what the store keeps.

use std::time::Duration;

use jiff::Timestamp;

pub fn now() -> Timestamp {
    from_millis(precisely_now().as_millisecond())
}

pub fn precisely_now() -> Timestamp {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    Timestamp::now()
}

pub fn from_millis(millis: i64) -> Timestamp {
    Timestamp::from_millisecond(millis).unwrap_or(if millis < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

pub fn after(start: Timestamp, wait: Duration) -> Timestamp {
    from_millis(start.as_millisecond().saturating_add(wait.as_millis().try_into().unwrap_or(i64::MAX)))
}

pub fn before(end: Timestamp, span: Duration) -> Timestamp {
    from_millis(end.as_millisecond().saturating_sub(span.as_millis().try_into().unwrap_or(i64::MAX)))
}

/// The time from `start` to `end`, or zero if `end` is earlier.
pub fn between(start: Timestamp, end: Timestamp) -> Duration {
    end.duration_since(start).try_into().unwrap_or_default()
}

/// A wall clock for one thread that follows tokio's, which a test can pause and move.
#[cfg(test)]
pub mod simulated {
    use std::cell::Cell;

    use jiff::Timestamp;
    use tokio::time::Instant;

    thread_local!(static ORIGIN: Cell<Option<(Timestamp, Instant)>> = const { Cell::new(None) });

    pub fn set(now: Timestamp) {
        ORIGIN.set(Some((now, Instant::now())));
    }

    pub(super) fn now() -> Option<Timestamp> {
        ORIGIN.get().map(|(start, instant)| start + instant.elapsed())
    }
}
