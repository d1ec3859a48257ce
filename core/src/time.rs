use jiff::tz::TimeZone;
use jiff::{SignedDuration, Span, Timestamp};
use serde::{Deserialize, Serialize};

/// A moment, given outright or counted from the acceptance of the message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum When {
    /// At this instant.
    At(Timestamp),
    /// This long after acceptance.
    After {
        /// Calendar months, which have no fixed length.
        #[serde(default, skip_serializing_if = "crate::is_default")]
        months: i32,
        /// Seconds on top of the months.
        seconds: i64,
    },
}

impl When {
    /// This many seconds after acceptance.
    pub fn after_seconds(seconds: i64) -> Self {
        Self::After { months: 0, seconds }
    }

    /// The instant, for a message accepted at `accepted`. One beyond the calendar becomes its first or last instant.
    pub fn resolve(self, accepted: Timestamp) -> Timestamp {
        match self {
            Self::At(instant) => instant,
            Self::After { months, seconds } => Span::new()
                .try_months(months)
                .and_then(|months| accepted.to_zoned_datetime(TimeZone::UTC).checked_add(months))
                .and_then(|moved| moved.timestamp().checked_add(SignedDuration::from_secs(seconds)))
                .unwrap_or(if months < 0 || seconds < 0 { Timestamp::MIN } else { Timestamp::MAX }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relative_times_follow_the_calendar_and_saturate() {
        let accepted: Timestamp = "2030-01-31T12:00:00Z".parse().unwrap();
        assert_eq!(When::After { months: 1, seconds: 60 }.resolve(accepted).to_string(), "2030-02-28T12:01:00Z");
        assert_eq!(When::after_seconds(i64::MAX).resolve(accepted), Timestamp::MAX);
    }
}
