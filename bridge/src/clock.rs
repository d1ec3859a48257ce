//! The wall clock, to the millisecond, which is what the store keeps.

use std::time::Duration;

use jiff::Timestamp;

pub fn now() -> Timestamp {
    from_millis(Timestamp::now().as_millisecond())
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
