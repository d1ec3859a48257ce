//! PDUs in files, as people capture and save them.

use super::CONTENT_TYPE;
use super::pdu::Pdu;
use crate::WireError;
use crate::wire::xml::sniff_encoding;

impl Pdu {
    /// Reads a file that holds one PDU: as bytes, as hexadecimal digits, as a dump from `xxd`, `hexdump -C`, `od` or
    /// Wireshark, or as the MIME entity that `mmbridge translate` writes. `None` means that it holds something else.
    pub fn from_capture(file: &[u8]) -> Option<Result<Self, WireError>> {
        let header = format!("Content-Type: {CONTENT_TYPE}\r\n\r\n");
        let body = file.strip_prefix(header.as_bytes()).unwrap_or(file);
        // A length starts with two zeros, or with one and a 1. No text does, in any encoding but UTF-32.
        let bytes = if matches!(body, [0, 0, 0..=0xfd, ..] | [0, 0, 0xff, ..] | [0, 1, ..]) {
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
    let digits = digits_of_dump(&lines).or_else(|| {
        let words = lines.iter().flat_map(|line| line.split(|c: char| c.is_whitespace() || ":,-".contains(c)));
        let words = words
            .flat_map(|word| word.split("\\x"))
            .map(|word| word.trim_start_matches("0x"))
            .filter(|word| !word.is_empty());
        words.map(|word| is_hexadecimal(word).then_some(word)).collect()
    })?;
    let odd = |_| WireError::Pdu("it has an odd number of hexadecimal digits".into());
    (!digits.is_empty()).then(|| hex::decode(digits).map_err(odd))
}

/// The digits of a dump, whose lines start with an offset and may end with the bytes as text.
fn digits_of_dump(lines: &[&str]) -> Option<String> {
    let mut digits = String::new();
    for line in lines {
        let (offset, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let offset = offset.trim_start_matches("0x").trim_end_matches(':');
        if offset.len() < 4 || usize::from_str_radix(offset, 16).ok()? * 2 != digits.len() {
            return None;
        }
        // The text stands after a wider gap than those between the bytes, and there are at most 16 of those.
        let rest = rest.trim_start().split("   ").next().unwrap_or_default();
        let words = rest.split_whitespace().take_while(|word| is_hexadecimal(word));
        digits.extend(words.flat_map(str::chars).take(32));
    }
    // Plain digits in groups of four also start with zeros, but they do not leave a length that fits the rest.
    let length = usize::from_str_radix(digits.get(..8)?, 16).ok()?;
    (lines.len() > 1 || length * 2 == digits.len()).then_some(digits)
}
