//! From one cell to the digits of a number. Nothing that could be a digit is passed over, since what is left of a
//! number would be a prefix of many others.

use std::sync::LazyLock;

use anyhow::ensure;
use mmbridge_core::{AddressKind, Numbering};
use regex_lite::Regex;

/// The most digits of an international number.
pub const MOST_DIGITS: usize = 15;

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

/// Puts the cell's digits in `digits`, after any `+`, and says whether it holds a number and nothing else.
pub fn digits_of(cell: &[u8], digits: &mut Vec<u8>) -> bool {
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
    digits.clear();
    while let Some((byte, after)) = rest.split_first() {
        let mut length = 1;
        match byte {
            b'0'..=b'9' => digits.push(*byte),
            b'+' if digits.is_empty() => digits.push(b'+'),
            b'(' if !digits.is_empty() && after.starts_with(b"0)") => length = 3,
            b'*' if after.is_empty() => {}
            // A spreadsheet that took it for a sum.
            b'-' if digits.is_empty() => return false,
            b',' if after.iter().take_while(|byte| byte.is_ascii_digit()).count() == 3 => {}
            b' ' | b'-' | b'(' | b')' | b'.' | b'/' | b'\'' | b'"' | b'=' => {}
            _ => match decoration(rest) {
                Some(own) => length = own,
                None => return false,
            },
        }
        rest = &rest[length..];
    }
    digits.last().is_some_and(u8::is_ascii_digit)
}

/// Whether it is grouped as in North America: `(202) 555-0100`.
fn looks_american(cell: &[u8]) -> bool {
    cell.split(|byte| !byte.is_ascii_digit()).map(<[u8]>::len).filter(|length| *length > 0).eq([3, 3, 4])
}

pub struct NumberReader {
    numbering: Numbering,
    /// The digits of the country's calling code, or none.
    country: String,
    digits: Vec<u8>,
}

impl NumberReader {
    pub fn new(country: Option<u16>) -> Self {
        let mut numbering = Numbering::default();
        numbering.country = country;
        Self { numbering, country: country.map(|code| code.to_string()).unwrap_or_default(), digits: Vec::new() }
    }

    /// The number or prefix in a cell, from its country code on.
    pub fn read(&mut self, cell: &[u8]) -> anyhow::Result<&[u8]> {
        ensure!(digits_of(cell, &mut self.digits), "`{}` is no number or prefix", shown(cell));
        let start = match &self.digits[..] {
            [b'+', b'0', b'0', ..] => 3,
            [b'+', ..] => 1,
            [b'0', b'0', ..] => 2,
            [b'1'..=b'9', ..]
                if self.digits.starts_with(self.country.as_bytes())
                    && !(self.digits.len() == 10 && looks_american(cell)) =>
            {
                0
            }
            _ => {
                let remedy = "give it with `+` and its country code, or set the route's `country`";
                ensure!(!self.country.is_empty(), "`{}` is a national number: {remedy}", shown(cell));
                let whole = self.numbering.national(&String::from_utf8_lossy(&self.digits));
                ensure!(whole.kind() == AddressKind::International, "`{}` is no number or prefix", shown(cell));
                whole.as_str().as_bytes().clone_into(&mut self.digits);
                1
            }
        };
        let number = &self.digits[start..];
        let is_sound = (1..=MOST_DIGITS).contains(&number.len()) && number[0] != b'0';
        ensure!(is_sound, "`{}` is no number or prefix", shown(cell));
        Ok(number)
    }
}
