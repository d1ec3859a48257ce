use crate::wire::{Limits, WireError};

/// The headers of a part, unfolded, in order.
#[derive(Debug, Default)]
pub struct Headers(pub Vec<(String, String)>);

impl Headers {
    /// The headers at the start of `bytes`, and where the body begins.
    pub fn read(bytes: &[u8], limits: &Limits) -> Result<(Self, usize), WireError> {
        let mut headers: Vec<(String, String)> = Vec::new();
        let mut position = 0;
        while position < bytes.len() {
            let end = memchr::memchr(b'\n', &bytes[position..]).map_or(bytes.len(), |at| position + at + 1);
            let line = &bytes[position..end];
            if matches!(line, b"\n" | b"\r\n") {
                return Ok((Self(headers), end));
            }
            match (split_header(line), headers.last_mut()) {
                (Some((name, value)), _) => headers.push((text(name), text(value.trim_ascii()))),
                // A fold, or one that has lost its indent.
                (None, Some((_, value)))
                    if line[0].is_ascii_whitespace() || (value.ends_with(';') && is_parameter(line)) =>
                {
                    value.extend([" ", &text(line.trim_ascii())]);
                }
                // The empty line is missing.
                (None, _) => break,
            }
            if end > limits.header_size {
                return Err(WireError::Limit { name: "header_size", most: limits.header_size });
            }
            position = end;
        }
        Ok((Self(headers), position))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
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

fn text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().filter_map(|&b| char::from_u32(RAW_BYTES + u32::from(b))));
    }
    text
}

/// Whether this can name one of a part's further headers: it is a name, and not one that frames or names the part.
pub(super) fn is_further(name: &str) -> bool {
    const OWN: [&str; 6] = [
        "content-type",
        "content-id",
        "content-location",
        "content-transfer-encoding",
        "content-length",
        "mime-version",
    ];
    !name.is_empty() && name.bytes().all(is_name_byte) && !OWN.iter().any(|own| own.eq_ignore_ascii_case(name))
}

/// Writes one header. No value can end the line early.
pub(super) fn write(out: &mut Vec<u8>, name: &str, value: &[&str]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    for c in value.iter().flat_map(|piece| piece.chars()) {
        match (c as u32).checked_sub(RAW_BYTES).and_then(|b| u8::try_from(b).ok()).filter(|b| !b.is_ascii()) {
            Some(raw) => out.push(raw),
            None if c.is_control() => out.push(b' '),
            None if c.is_ascii() => out.push(c as u8),
            None => out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    out.extend_from_slice(b"\r\n");
}
