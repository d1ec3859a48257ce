use std::borrow::Cow;

use crate::wire::{Limits, WireError};

/// The headers of a part, unfolded. Those that frame or name it borrow from its bytes.
#[derive(Debug, Default)]
pub struct Headers<'a> {
    pub content_type: Option<Cow<'a, str>>,
    pub transfer_encoding: Option<Cow<'a, str>>,
    pub id: Option<Cow<'a, str>>,
    pub location: Option<Cow<'a, str>>,
    /// The rest, in order.
    pub further: Vec<(String, String)>,
}

impl<'a> Headers<'a> {
    /// The headers at the start of `bytes`, and where the body begins.
    pub fn read(bytes: &'a [u8], limits: &Limits) -> Result<(Self, usize), WireError> {
        let mut headers = Self::default();
        let mut position = 0;
        let mut last: Option<(Cow<'a, str>, Cow<'a, str>)> = None;
        while position < bytes.len() {
            let end = memchr::memchr(b'\n', &bytes[position..]).map_or(bytes.len(), |at| position + at + 1);
            let line = &bytes[position..end];
            if matches!(line, b"\n" | b"\r\n") {
                position = end;
                break;
            }
            match (split_header(line), &mut last) {
                (Some((name, value)), _) => headers.add(last.replace((text(name), text(value.trim_ascii())))),
                // A fold, or one that has lost its indent.
                (None, Some((_, value)))
                    if line[0].is_ascii_whitespace() || (value.ends_with(';') && is_parameter(line)) =>
                {
                    value.to_mut().extend([" ", &text(line.trim_ascii())]);
                }
                // The empty line is missing.
                (None, _) => break,
            }
            if end > limits.header_size {
                return Err(WireError::Limit { name: "header_size", most: limits.header_size });
            }
            position = end;
        }
        headers.add(last);
        Ok((headers, position))
    }

    fn add(&mut self, header: Option<(Cow<'a, str>, Cow<'a, str>)>) {
        let Some((name, value)) = header else { return };
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        if is("content-type") {
            self.content_type.get_or_insert(value);
        } else if is("content-transfer-encoding") {
            self.transfer_encoding.get_or_insert(value);
        } else if is("content-id") {
            self.id = Some(value);
        } else if is("content-location") {
            self.location = Some(value);
        } else if is_further(&name) {
            self.further.push((name.into(), value.into()));
        }
    }
}

fn split_header(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = line.iter().position(|&b| !is_name_byte(b)).filter(|&at| at > 0 && line[at] == b':')?;
    Some((&line[..colon], &line[colon + 1..]))
}

fn is_parameter(line: &[u8]) -> bool {
    line.iter().position(|&b| !is_name_byte(b)).is_some_and(|at| at > 0 && line[at] == b'=')
}

fn is_name_byte(b: u8) -> bool {
    b.is_ascii_alphanumeric() || matches!(b, b'-' | b'_' | b'.')
}

/// Bytes that are not UTF-8 (a file name in a legacy code page, which a SMIL may refer to) are held as these
/// private-use characters, and written back as the bytes that they were.
const RAW_BYTES: u32 = 0x10_f700;

/// The byte that a character stands for, if it is one of those.
fn raw_byte(c: char) -> Option<u8> {
    (c as u32).checked_sub(RAW_BYTES).and_then(|b| u8::try_from(b).ok()).filter(|b| !b.is_ascii())
}

/// The bytes that a header's value had.
pub(super) fn bytes_of(value: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(value.len());
    for c in value.chars() {
        match raw_byte(c) {
            Some(raw) => bytes.push(raw),
            None => bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = std::str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().filter_map(|&b| char::from_u32(RAW_BYTES + u32::from(b))));
    }
    text.into()
}

/// Whether this can name one of a part's further headers: it is a name, and not one that frames or names the part.
pub(super) fn is_further(name: &str) -> bool {
    const RESERVED: [&str; 6] = [
        "content-type",
        "content-id",
        "content-location",
        "content-transfer-encoding",
        "content-length",
        "mime-version",
    ];
    !name.is_empty()
        && name.bytes().all(is_name_byte)
        && !RESERVED.iter().any(|reserved| reserved.eq_ignore_ascii_case(name))
}

/// Writes one header. No value can end the line early.
pub(super) fn write(out: &mut Vec<u8>, name: &str, value: &[&str]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    for piece in value {
        if piece.bytes().all(|b| matches!(b, b' '..=b'~')) {
            out.extend_from_slice(piece.as_bytes());
            continue;
        }
        for c in piece.chars() {
            match raw_byte(c) {
                Some(raw) => out.push(raw),
                None if c.is_control() => out.push(b' '),
                None => out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
    }
    out.extend_from_slice(b"\r\n");
}
