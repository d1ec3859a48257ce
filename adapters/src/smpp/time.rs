//! Absolute and relative times (7.1.1). Every year of two digits is one from 2000 to 2099.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use mmbridge_core::When;

/// The first and the last instant that have such a year.
const FIRST: Timestamp = Timestamp::constant(946_684_800, 0);
const LAST: Timestamp = Timestamp::constant(4_102_444_799, 0);

/// The numbers that pairs of digits stand for.
fn pairs(digits: &[u8]) -> Option<Vec<i8>> {
    let pair = |pair: &[u8]| match *pair {
        [tens @ b'0'..=b'9', ones @ b'0'..=b'9'] => Some(((tens - b'0') * 10 + ones - b'0') as i8),
        _ => None,
    };
    digits.chunks(2).map(pair).collect()
}

/// A date and time with no zone, taken as UTC: `YYMMDDhhmm`, the same with seconds, or that with the whole year.
pub fn read_date(digits: &[u8]) -> Option<Timestamp> {
    let mut numbers = pairs(digits)?;
    if numbers.len() == 5 {
        numbers.push(0);
    }
    let ([20, year, month, day, hour, minute, second] | [year, month, day, hour, minute, second]) = numbers[..] else {
        return None;
    };
    let civil = DateTime::new(2000 + i16::from(year), month, day, hour, minute, second, 0).ok()?;
    Offset::UTC.to_timestamp(civil).ok()
}

/// Reads `YYMMDDhhmmsstnnp`, or a date with no zone.
pub fn read(text: &[u8]) -> Option<When> {
    let Some((date, &[tenths @ b'0'..=b'9', tens, ones, direction])) = text.split_at_checked(12) else {
        return read_date(text).map(When::At);
    };
    let quarters = i64::from(pairs(&[tens, ones])?[0]);
    let ahead_of_utc = match direction {
        b'R' | b'r' => return read_span(date),
        _ if quarters > 56 => return None,
        b'+' => quarters * 900,
        b'-' => -quarters * 900,
        _ => return None,
    };
    let milliseconds = read_date(date)?.as_millisecond() - ahead_of_utc * 1000 + i64::from(tenths - b'0') * 100;
    Timestamp::from_millisecond(milliseconds).ok().map(When::At)
}

fn read_span(digits: &[u8]) -> Option<When> {
    let numbers: Vec<_> = pairs(digits)?.into_iter().map(i32::from).collect();
    let [years, months, days, hours, minutes, seconds] = numbers[..] else { return None };
    Some(When::After {
        months: years * 12 + months,
        seconds: (((days * 24 + hours) * 60 + minutes) * 60 + seconds).into(),
    })
}

fn in_utc(time: Timestamp) -> DateTime {
    time.clamp(FIRST, LAST).to_zoned_datetime(TimeZone::UTC).datetime()
}

/// The date of a receipt, in UTC.
pub fn write_date(time: Timestamp) -> String {
    in_utc(time).strftime("%y%m%d%H%M").to_string()
}

pub fn write_instant(time: Timestamp) -> String {
    let time = in_utc(time);
    format!("{}{}00+", time.strftime("%y%m%d%H%M%S"), time.millisecond() / 100)
}

/// A time in the form that it has. A span that the relative form cannot hold is counted from `now`, if that is known.
pub fn write(when: When, now: Option<Timestamp>) -> Option<String> {
    match when {
        When::At(time) => Some(write_instant(time)),
        When::After { months: months @ 0..1200, seconds: seconds @ 0..2_764_800 } => {
            let [days, hours, minutes] = [seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60];
            Some(format!("{:02}{:02}{days:02}{hours:02}{minutes:02}{:02}000R", months / 12, months % 12, seconds % 60))
        }
        When::After { .. } => now.map(|now| write_instant(when.resolve(now))),
    }
}
