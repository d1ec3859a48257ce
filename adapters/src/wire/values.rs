//! The simple types of XML Schema, read as peers really write them.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use jiff::civil::DateTime;
use jiff::fmt::rfc2822::DateTimeParser;
use jiff::fmt::temporal::DateTimePrinter;
use jiff::tz::Offset;
use jiff::{SignedDuration, Span, Timestamp};
use mmbridge_core::{Refusal, Status, When};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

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
        self.0.iter().find(|(_, own)| *own == value).map(|(name, _)| *name)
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
    let (mut text, whole) = (String::with_capacity(24), seconds.unsigned_abs());
    text.push_str(if months < 0 || seconds < 0 { "-P" } else { "P" });
    push_units(&mut text, &[(months.unsigned_abs().into(), 'M'), (whole / 86_400, 'D')]);
    if !whole.is_multiple_of(86_400) {
        text.push('T');
        push_units(&mut text, &[(whole / 3600 % 24, 'H'), (whole / 60 % 60, 'M'), (whole % 60, 'S')]);
    }
    text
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

/// Text that is no URI yet, as all or part of one. Decoding the result gives the text back.
pub fn uri_escape(text: &str) -> Cow<'_, str> {
    const UNSAFE: &AsciiSet = &NEVER_IN_URI.add(b'#').add(b'%').add(b'[').add(b']');
    utf8_percent_encode(text, UNSAFE).into()
}

const NEVER_IN_URI: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');

/// A URI reference as an `xs:anyURI`. A sound one is unchanged; in any other, what RFC 3986 forbids is escaped.
pub fn any_uri(text: &str) -> String {
    let is_scheme = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b))
    };
    let (head, rest) = match text.split_once(':').filter(|(scheme, _)| is_scheme(scheme)) {
        Some((scheme, _)) => text.split_at(scheme.len() + 1),
        None => ("", text),
    };
    let (slashes, rest) = rest.split_at(if rest.starts_with("//") { 2 } else { 0 });
    let (first, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let first = match (head, slashes) {
        (_, "//") => authority(first),
        ("", _) => tidy_name(first),
        _ => tidy(first),
    };
    let rest =
        rest.split_once('#').map_or_else(|| tidy(rest), |(path, mark)| [tidy(path), tidy(mark)].join("#").into());
    [head, slashes, &first, &rest].concat()
}

fn authority(text: &str) -> Cow<'_, str> {
    let (user, host) = text.rsplit_once('@').map_or((None, text), |(user, host)| (Some(user), host));
    let is_port = |(_, port): &(&str, &str)| port.parse::<u16>().is_ok() && !port.starts_with('+');
    let (host, port) = host.split_at(host.rsplit_once(':').filter(is_port).map_or(host.len(), |(host, _)| host.len()));
    let literal = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')?.parse::<Ipv6Addr>().ok());
    match (user, if literal.is_some() { host.into() } else { tidy_name(host) }) {
        (None, tidied) if tidied == host => text.into(),
        (None, host) => [&host, port].concat().into(),
        (Some(user), host) => [&tidy(user).replace('@', "%40"), "@", &host, port].concat().into(),
    }
}

/// Like [`tidy`], for a place where a colon would start a port or end a scheme.
fn tidy_name(text: &str) -> Cow<'_, str> {
    if text.contains(':') { tidy(text).replace(':', "%3A").into() } else { tidy(text) }
}

/// Like [`uri_escape`], but keeps the escapes that are there.
fn tidy(text: &str) -> Cow<'_, str> {
    let mut pieces = text.split('%');
    let mut tidy = uri_escape(pieces.next().unwrap_or_default());
    for piece in pieces {
        let is_escape = piece.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
        tidy.to_mut().extend([if is_escape { "%" } else { "%25" }, &uri_escape(piece)]);
    }
    tidy
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unsound_uri_is_changed() {
        for sound in ["http://u:p@[2001:db8::1]:80/a%20b?c=d#e", "sip:a@example.org;user=phone", "staff", "cid:a@b"] {
            assert_eq!(any_uri(sound), sound);
        }
        for (text, uri) in [
            ("http://app.example/100% [new]#a#b", "http://app.example/100%25%20%5Bnew%5D#a%23b"),
            ("http://a@b@app.example:port/", "http://a%40b@app.example%3Aport/"),
            ("9:00 é", "9%3A00%20%C3%A9"),
        ] {
            assert_eq!(any_uri(text), uri);
        }
    }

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
