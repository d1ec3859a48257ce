//! The simple types of XML Schema, read as peers really write them.

use std::borrow::Cow;

use jiff::civil::DateTime;
use jiff::fmt::rfc2822::DateTimeParser;
use jiff::fmt::temporal::DateTimePrinter;
use jiff::tz::Offset;
use jiff::{SignedDuration, Span, Timestamp};
use mmbridge_core::{Refusal, Status, When};

/// A refusal that names the field, the value and what is expected.
pub fn invalid(field: &str, value: &str, expected: &str) -> Refusal {
    let value: String = value.chars().take(64).collect();
    Refusal::new(Status::Invalid, format!("{field} is {value:?}; it must be {expected}")).with_part(field)
}

pub fn missing(field: &str) -> Refusal {
    Refusal::new(Status::Invalid, format!("{field} is missing")).with_part(field)
}

/// An enumeration's names on the wire. The first name of a value is written; all are read, in any letter case.
pub struct Names<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Names<T> {
    pub fn find(&self, text: &str) -> Option<T> {
        self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
    }

    pub fn read(&self, field: &str, text: &str) -> Result<T, Refusal> {
        self.find(text).ok_or_else(|| {
            let mut names: Vec<_> = self.0.iter().filter_map(|(_, value)| self.name(*value)).collect();
            names.dedup();
            invalid(field, text, &format!("one of {}", names.join(", ")))
        })
    }

    pub fn optional(&self, field: &str, text: Option<&str>) -> Result<Option<T>, Refusal> {
        text.map(|text| self.read(field, text)).transpose()
    }

    pub fn name(&self, value: T) -> Option<&'static str> {
        self.0.iter().find(|(_, known)| *known == value).map(|(name, _)| *name)
    }
}

pub const BOOLEAN: Names<bool> =
    Names(&[("true", true), ("1", true), ("yes", true), ("false", false), ("0", false), ("no", false)]);

pub fn boolean(value: bool) -> &'static str {
    if value { "true" } else { "false" }
}

/// An `xs:dateTime`, or a date as in e-mail. One with no zone is in UTC.
pub fn timestamp(field: &str, text: &str) -> Result<Timestamp, Refusal> {
    let tidy = tidy_time(text);
    let end_of_day = tidy.as_bytes().windows(9).any(|time| time == b"T24:00:00");
    let tidy = if end_of_day { tidy.replace("T24:00:00", "T00:00:00").into() } else { tidy };
    let instant = tidy.parse::<Timestamp>().or_else(|_| Offset::UTC.to_timestamp(tidy.parse::<DateTime>()?));
    let instant = instant.or_else(|_| DateTimeParser::new().relaxed_weekday(true).parse_timestamp(text));
    match instant.and_then(|instant| instant.checked_add(SignedDuration::from_hours(if end_of_day { 24 } else { 0 }))) {
        Ok(instant) if instant.as_second() >= FIRST_SECOND => Ok(instant),
        // "Never", as .NET and databases write it, lies just beyond the last instant that can be held.
        _ if text.starts_with("9999-12-3") => Ok(Timestamp::MAX),
        _ => Err(invalid(field, text, "a time such as 2030-01-31T12:00:00Z")),
    }
}

/// The start of the year 1: XML Schema has no year 0.
const FIRST_SECOND: i64 = -62_135_596_800;

/// Cuts a fraction of a second to the nine digits that can be held.
fn tidy_time(text: &str) -> Cow<'_, str> {
    let Some((whole, fraction)) = text.split_once('.') else { return text.into() };
    let digits = fraction.bytes().take_while(u8::is_ascii_digit).count();
    if digits <= 9 { text.into() } else { [whole, ".", &fraction[..9], &fraction[digits..]].concat().into() }
}

/// An `xs:duration`, to the second.
fn duration(text: &str) -> Option<When> {
    let span: Span = Some(text).filter(|text| text.trim_start_matches('-').starts_with(['P', 'p']))?.parse().ok()?;
    let days = i64::from(span.get_weeks()) * 7 + i64::from(span.get_days());
    let minutes = (days * 24 + i64::from(span.get_hours())) * 60 + span.get_minutes();
    Some(When::After {
        months: i32::from(span.get_years()) * 12 + span.get_months(),
        seconds: minutes * 60 + span.get_seconds(),
    })
}

/// A time or a duration.
pub fn when(field: &str, text: &str) -> Result<When, Refusal> {
    duration(text)
        .or_else(|| timestamp(field, text).ok().map(When::At))
        .ok_or_else(|| invalid(field, text, "a time such as 2030-01-31T12:00:00Z, or a duration such as P3D"))
}

/// An `xs:dateTime` in UTC, to the millisecond: some peers choke on more digits.
pub fn write_timestamp(instant: Timestamp) -> String {
    let instant = Timestamp::from_millisecond(instant.as_millisecond().max(FIRST_SECOND * 1000)).unwrap_or(instant);
    DateTimePrinter::new().timestamp_to_string(&instant)
}

pub fn write_when(when: When) -> String {
    match when {
        When::At(instant) => write_timestamp(instant),
        When::After { months: 0, seconds: 0 } => "PT0S".into(),
        When::After { months, seconds } => write_duration(months, seconds),
    }
}

fn write_duration(months: i32, seconds: i64) -> String {
    fn push_units(text: &mut String, units: &[(u64, char)]) {
        for &(count, letter) in units.iter().filter(|(count, _)| *count > 0) {
            let digits = (0..=count.ilog10()).rev().map(|place| count / 10u64.pow(place) % 10);
            text.extend(digits.map(|digit| char::from(b'0' + digit as u8)).chain([letter]));
        }
    }
    let mut text = String::with_capacity(24);
    let whole = seconds.unsigned_abs();
    text.push_str(if months < 0 || seconds < 0 { "-P" } else { "P" });
    push_units(&mut text, &[(months.unsigned_abs().into(), 'M'), (whole / 86_400, 'D')]);
    if !whole.is_multiple_of(86_400) {
        text.push('T');
        push_units(&mut text, &[(whole / 3600 % 24, 'H'), (whole / 60 % 60, 'M'), (whole % 60, 'S')]);
    }
    text
}

/// An `xs:unsignedInt`.
pub fn unsigned(field: &str, text: &str) -> Result<u32, Refusal> {
    text.parse().map_err(|_| invalid(field, text, "a number from 0 to 4294967295"))
}

/// An `xs:hexBinary`, with any white space.
pub fn hex_binary(field: &str, text: &str) -> Result<Vec<u8>, Refusal> {
    let digits: Vec<u8> = text.bytes().filter(|b| !b.is_ascii_whitespace()).collect();
    hex::decode(digits).map_err(|_| {
        Refusal::new(Status::ContentRefused, format!("{field} must be pairs of hexadecimal digits")).with_part(field)
    })
}

/// Whether the text is an `xs:decimal`.
pub fn is_decimal(text: &str) -> bool {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text).replacen('.', "", 1);
    (1..=18).contains(&digits.len()) && digits.bytes().all(|b| b.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_time_is_written_before_the_year_1() {
        assert_eq!(write_timestamp(Timestamp::MIN), "0001-01-01T00:00:00Z");
    }

    #[test]
    fn times_are_read_in_the_forms_that_peers_use() {
        for (text, written) in [
            ("2030-01-02T09:30:47-05:00", "2030-01-02T14:30:47Z"),
            ("2030-01-02T09:30:47", "2030-01-02T09:30:47Z"),
            ("2030-01-02T09:30:47.1234567891Z", "2030-01-02T09:30:47.123Z"),
            ("2030-01-02T24:00:00Z", "2030-01-03T00:00:00Z"),
            ("Wed, 2 Jan 2030 09:30:47 +0900", "2030-01-02T00:30:47Z"),
            ("P90D", "P90D"),
            ("P1Y2M3DT4H5M6.7S", "P14M3DT4H5M6S"),
            ("PT0S", "PT0S"),
        ] {
            assert_eq!(write_when(when("t", text).unwrap()), written);
        }
        assert_eq!(when("t", "9999-12-31T23:59:59.9999999Z"), Ok(When::At(Timestamp::MAX)));
        for text in ["2 hours", "tomorrow", "0000-01-01T00:00:00Z"] {
            assert!(when("ExpiryDate", text).unwrap_err().reason.contains("ExpiryDate"));
        }
    }
}
