//! PDUs in files, as people capture and save them.

use super::CONTENT_TYPE;
use super::pdu::Pdu;
use crate::WireError;
use crate::wire::xml::sniff_encoding;

impl Pdu {
    /// Reads a file that holds one PDU: as bytes, as hexadecimal digits, as a dump from `xxd`, `hexdump -C`, `od` or
    /// Wireshark, as its [transcript](Self::transcript), or as the MIME entity that `mmbridge translate` writes. `None`
    /// means that it holds something else.
    pub fn from_capture(file: &[u8]) -> Option<Result<Self, WireError>> {
        let header = format!("Content-Type: {CONTENT_TYPE}\r\n\r\n");
        let body = file.strip_prefix(header.as_bytes()).unwrap_or(file);
        // A length starts with two zeros, or with a zero and a 1. No text does, in any encoding that we read.
        let bytes = if matches!(body, [0, 0 | 1, ..]) {
            body.to_vec()
        } else {
            let encoding = sniff_encoding(body).map_or(encoding_rs::UTF_8, |(encoding, _)| encoding);
            match read_hexadecimal(&encoding.decode(body).0)? {
                Ok(bytes) => bytes,
                Err(error) => return Some(Err(error)),
            }
        };
        Some(Self::from_bytes(bytes.into()))
    }
}

fn is_hexadecimal(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn read_hexadecimal(text: &str) -> Option<Result<Vec<u8>, WireError>> {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace('\u{a0}', " ");
    let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect();
    let lines = match &lines[..] {
        [_command, sequence, dump @ ..] if sequence.starts_with("sequence_number:") => dump,
        all => all,
    };
    // The offsets of `od` are octal.
    let Some(digits) = digits_of_dump(lines, 16).or_else(|| digits_of_dump(lines, 8)).or_else(|| plain_digits(lines))
    else {
        let problem = "the dump cannot be read: give 16 bytes a row, or only the hexadecimal digits";
        return lines.first()?.starts_with("0000").then(|| Err(WireError::Pdu(problem.into())));
    };
    let odd = |_| WireError::Pdu("it has an odd number of hexadecimal digits".into());
    (!digits.is_empty()).then(|| hex::decode(digits).map_err(odd))
}

/// The digits of lines that hold nothing else but separators, and the prefixes of source code.
fn plain_digits(lines: &[&str]) -> Option<String> {
    let mut digits = String::new();
    let words = lines.iter().flat_map(|line| line.split(|c: char| c.is_whitespace() || ":,-".contains(c)));
    for word in words.flat_map(|word| word.split("\\x")).filter(|word| !word.is_empty()) {
        let unprefixed = word.strip_prefix("0x").or(word.strip_prefix("0X"));
        if unprefixed.is_some_and(|octet| octet.len() == 1) {
            digits.push('0');
        }
        digits += Some(unprefixed.unwrap_or(word)).filter(|word| is_hexadecimal(word))?;
    }
    Some(digits)
}

/// The digits of a dump, whose lines start with an offset in this radix and may end with the bytes as text.
fn digits_of_dump(lines: &[&str], radix: u32) -> Option<String> {
    let mut digits = String::new();
    let mut last_row = String::new();
    let mut repeats_last_row = false;
    for line in lines {
        // A star stands for rows that are the same as the one before, up to the next offset.
        if *line == "*" {
            repeats_last_row = !last_row.is_empty();
            continue;
        }
        let (offset, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let offset = offset.trim_start_matches("0x").trim_end_matches(':');
        let start = usize::from_str_radix(offset, radix).ok().filter(|_| offset.len() >= 4)?.checked_mul(2)?;
        while repeats_last_row && digits.len() < start.min(Pdu::MAX_SIZE * 2) {
            digits += &last_row;
        }
        repeats_last_row = false;
        if start != digits.len() {
            return None;
        }
        // The text stands after a wider gap than those between the bytes, and there are at most 16 of those.
        let rest = rest.trim_start().split("   ").next().unwrap_or_default();
        let words = rest.split_whitespace().take_while(|word| is_hexadecimal(word));
        last_row = words.flat_map(str::chars).take(32).collect();
        digits += &last_row;
    }
    // Plain digits in groups of four also start with zeros, but they do not leave a length that fits the rest.
    let length = usize::from_str_radix(digits.get(..8)?, 16).ok()?;
    (lines.len() > 1 || length == digits.len() / 2).then_some(digits)
}
