//! From one cell to the digits of a number. Nothing that could be a digit is passed over, since what is left of a
//! number would be a prefix of many others.

use std::sync::LazyLock;

use anyhow::{bail, ensure};
use mmbridge_core::{Address, AddressKind, Numbering};
use regex_lite::Regex;

/// The most digits of an international number.
pub const MOST_DIGITS: usize = 15;

/// With fewer digits than this, a cell is more likely a prefix than a whole number.
const WHOLE: usize = 9;

static RUINED: LazyLock<Regex> = LazyLock::new(|| regex(r"^\W*[\d.,]*\d[eE]\+?\d+\W*$"));

pub fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is sound")
}

/// Whether it is in scientific notation, as in `4.477E+11`.
pub fn is_ruined(cell: &[u8]) -> bool {
    cell.iter().any(|byte| matches!(byte, b'e' | b'E')) && RUINED.is_match(&String::from_utf8_lossy(cell))
}

pub fn shown(cell: &[u8]) -> String {
    String::from_utf8_lossy(cell).chars().take(40).collect()
}

/// The length of the space, dash, quote or invisible mark that starts `text`, in UTF-8 or in a Windows code page.
fn decoration(text: &[u8]) -> Option<usize> {
    let chunk = text.utf8_chunks().next()?;
    match chunk.valid().chars().next() {
        Some(mark @ ('\u{a0}' | '\u{ad}' | '\u{2000}'..='\u{201f}' | '\u{202a}'..='\u{202f}')) => Some(mark.len_utf8()),
        Some('\u{2060}'..='\u{2069}' | '\u{2212}' | '\u{3000}' | '\u{feff}') => Some(3),
        Some(_) => None,
        None => matches!(text[0], 0x91..=0x94 | 0x96 | 0x97 | 0xa0 | 0xad).then_some(1),
    }
}

/// Puts the cell's number in `number`, free of what a spreadsheet has added and with a space for each separator. Says
/// whether the cell holds a number and nothing else.
pub fn tidy(cell: &[u8], number: &mut String) -> bool {
    let mut rest = match cell.split_at_checked(4) {
        Some((scheme, number)) if scheme.eq_ignore_ascii_case(b"tel:") => number,
        _ => cell,
    };
    // A spreadsheet that took it for an amount.
    if let [head @ .., mark @ (b'.' | b','), b'0'] | [head @ .., mark @ (b'.' | b','), b'0', b'0'] = rest
        && !head.contains(mark)
    {
        rest = head;
    }
    number.clear();
    while let Some((byte, after)) = rest.split_first() {
        let is_start = number.is_empty();
        let mut length = 1;
        match byte {
            b'0'..=b'9' => number.push(char::from(*byte)),
            b'+' if is_start => number.push('+'),
            b'*' if after.is_empty() => {}
            // A spreadsheet that took it for a sum.
            b'-' if is_start => return false,
            b',' if after.iter().take_while(|byte| byte.is_ascii_digit()).count() == 3 => {}
            b' ' | b'-' | b'(' | b')' | b'.' | b'/' | b'\'' | b'"' | b'=' => number.extend((!is_start).then_some(' ')),
            _ => {
                let Some(matched) = decoration(rest) else { return false };
                number.extend((!is_start).then_some(' '));
                length = matched;
            }
        }
        rest = &rest[length..];
    }
    number.contains(|c: char| c.is_ascii_digit())
}

pub struct NumberReader {
    numbering: Numbering,
    /// The cell that was read last, tidied.
    text: String,
}

impl NumberReader {
    pub fn new(country: Option<u16>) -> Self {
        let mut numbering = Numbering::default();
        numbering.country = country;
        Self { numbering, text: String::new() }
    }

    /// The international numbers that the last cell would be in a request, unless it has a `+` or is only a prefix.
    pub fn as_in_requests(&self, numberings: &[Numbering]) -> impl Iterator<Item = Address> {
        let is_bare = !self.text.starts_with('+') && self.text.bytes().filter(u8::is_ascii_digit).count() >= WHOLE;
        let readings = numberings.iter().filter(move |_| is_bare).map(|numbering| numbering.read(&self.text));
        readings.filter(|address| address.kind() == AddressKind::International)
    }

    /// The number or prefix in a cell, with its `+`.
    pub fn read(&mut self, cell: &[u8]) -> anyhow::Result<String> {
        let is_number = tidy(cell, &mut self.text);
        if let Some(prefix) = self.numbering.read_prefix(&self.text).filter(|_| is_number) {
            return Ok(prefix);
        }
        let is_national = is_number
            && self.numbering.country.is_none()
            && !self.text.starts_with('+')
            && !self.text.starts_with("00")
            && self.text.bytes().filter(u8::is_ascii_digit).count() <= MOST_DIGITS;
        let remedy = "give it with `+` and its country code, or set the route's `country`";
        ensure!(!is_national, "`{}` is a national number: {remedy}", shown(cell));
        bail!("`{}` is no number or prefix", shown(cell))
    }
}
