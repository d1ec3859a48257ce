use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;
use mmbridge_core::{Body, Extra, MediaType, Part};

use super::{Headers, judge_type, without_brackets};
use crate::wire::{Limits, WireError, base64};

/// Finds the line end before each line that may be a delimiter.
static DASHES: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\n--"));

/// The parts of a multipart body, which share its buffer unless they had a transfer encoding.
#[derive(Debug)]
pub struct Split {
    /// Those before any error, and after [`WireError::CutOff`] also the unfinished one if it can be read.
    pub parts: Vec<Part>,
    pub result: Result<(), WireError>,
    /// Why the first part that could not be decoded could not. Each such part is kept as it came, with a note.
    pub damage: Option<WireError>,
}

pub fn split(content_type: &MediaType, body: &Bytes, limits: &Limits) -> Split {
    let mut splitter = Splitter { limits, count: 0, damage: None };
    let mut parts = Vec::new();
    let result = splitter.multipart(content_type, body, 1, &mut parts);
    Split { parts, result, damage: splitter.damage }
}

struct Splitter<'l> {
    limits: &'l Limits,
    count: usize,
    damage: Option<WireError>,
}

impl Splitter<'_> {
    fn multipart(
        &mut self,
        media_type: &MediaType,
        body: &Bytes,
        depth: usize,
        parts: &mut Vec<Part>,
    ) -> Result<(), WireError> {
        if depth > self.limits.mime_depth {
            return Err(WireError::Limit { name: "mime_depth", most: self.limits.mime_depth });
        }
        let boundary = match media_type.parameter("boundary").filter(|boundary| !boundary.is_empty()) {
            Some(boundary) => boundary.as_bytes(),
            None => first_boundary(body).ok_or_else(|| WireError::Mime("a multipart has no boundary".into()))?,
        };
        let mut start = None;
        let mut crlf = true;
        for at in [0].into_iter().chain(DASHES.find_iter(body).map(|at| at + 1)) {
            let rest = body[at..].strip_prefix(b"--").and_then(|line| line.strip_prefix(boundary));
            let Some(line) = rest.and_then(Delimiter::read) else { continue };
            crlf = line.crlf.unwrap_or(crlf);
            if let Some(start) = start {
                // The line end before a delimiter is framing. Where lines end in LF, a CR there is content.
                let framing = if crlf && body[..at].ends_with(b"\r\n") { 2 } else { 1 };
                parts.push(self.part(body.slice(start..at.saturating_sub(framing).max(start)), depth)?);
            }
            if line.closes {
                return Ok(());
            }
            start = Some(at + 2 + boundary.len() + line.length);
        }
        let start = start.ok_or_else(|| WireError::Mime("the boundary that Content-Type names is not in it".into()))?;
        parts.extend(self.part(body.slice(start..), depth));
        Err(WireError::CutOff)
    }

    fn part(&mut self, bytes: Bytes, depth: usize) -> Result<Part, WireError> {
        self.count += 1;
        if self.count > self.limits.mime_parts {
            return Err(WireError::Limit { name: "mime_parts", most: self.limits.mime_parts });
        }
        let (headers, offset) = Headers::read(&bytes, self.limits)?;
        let declared = headers.content_type.as_deref().map(str::trim).filter(|text| !text.is_empty());
        let mut part = Part::new(MediaType::parse(declared.unwrap_or("text/plain")), Body::Data(bytes.slice(offset..)));
        part.id = headers.id.as_deref().map(without_brackets).filter(|id| !id.is_empty()).map(str::to_owned);
        part.location = headers.location.map(String::from);
        part.headers = headers.further;
        match self.open(&mut part, headers.transfer_encoding.unwrap_or_default().trim(), depth) {
            Ok(()) => judge_type(&mut part, declared.is_some()),
            Err(error @ WireError::Limit { .. }) => return Err(error),
            Err(error) => {
                self.damage.get_or_insert(error);
                match &mut part.body {
                    Body::Parts(inner) => {
                        if let Some(last) = inner.last_mut() {
                            note_damage(last);
                        }
                    }
                    _ => {
                        part.content_type = MediaType::parse("application/octet-stream");
                        note_damage(&mut part);
                    }
                }
            }
        }
        Ok(part)
    }

    /// Undoes a part's transfer encoding, and splits it if it is a multipart. After an error it has what could be read.
    fn open(&mut self, part: &mut Part, encoding: &str, depth: usize) -> Result<(), WireError> {
        let data = decode(encoding, part.bytes().cloned().unwrap_or_default())?;
        if !part.content_type.is_multipart() {
            part.body = Body::Data(data);
            return Ok(());
        }
        let mut inner = Vec::new();
        let result = self.multipart(&part.content_type, &data, depth + 1, &mut inner);
        if result.is_ok() || !inner.is_empty() {
            part.content_type = part.content_type.clone().without("boundary");
            part.body = Body::Parts(inner);
        }
        result
    }
}

fn note_damage(part: &mut Part) {
    part.extras.push(Extra::unread("mime", "encoding", ""));
}

/// What follows the boundary on a delimiter line.
struct Delimiter {
    closes: bool,
    length: usize,
    /// How the line ends, unless the body ends first.
    crlf: Option<bool>,
}

impl Delimiter {
    fn read(rest: &[u8]) -> Option<Self> {
        let closes = rest.starts_with(b"--");
        let dashes = if closes { 2 } else { 0 };
        let end = dashes + rest[dashes..].iter().take_while(|b| matches!(b, b' ' | b'\t')).count();
        match rest[end..] {
            [] | [b'\r'] => Some(Self { closes, length: rest.len(), crlf: None }),
            [b'\r', b'\n', ..] => Some(Self { closes, length: end + 2, crlf: Some(true) }),
            [b'\n', ..] => Some(Self { closes, length: end + 1, crlf: Some(false).filter(|_| !closes) }),
            _ => None,
        }
    }
}

fn first_boundary(body: &[u8]) -> Option<&[u8]> {
    let line = body.trim_ascii_start().split(|&b| b == b'\n').next()?.trim_ascii_end();
    line.strip_prefix(b"--").filter(|boundary| !boundary.is_empty())
}

fn decode(encoding: &str, data: Bytes) -> Result<Bytes, WireError> {
    let is = |name: &str| encoding.eq_ignore_ascii_case(name);
    if ["", "binary", "8bit", "7bit", "8-bit", "7-bit"].into_iter().any(is) {
        Ok(data)
    } else if is("base64") {
        base64::decode_part(&data)
            .map(Bytes::from)
            .ok_or_else(|| WireError::Mime("a part marked base64 is not base64".into()))
    } else if is("quoted-printable") {
        Ok(quoted_printable(&data).into())
    } else {
        Err(WireError::Mime(format!("the transfer encoding {encoding:?} is not known")))
    }
}

/// RFC 2045, 6.7. A `=` that starts no escape stands for itself, as that section advises.
pub(super) fn quoted_printable(data: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(data.len());
    for line in data.split_inclusive(|&b| b == b'\n') {
        let text = line.trim_ascii_end();
        let is_soft_break = text.ends_with(b"=");
        let mut rest = text.strip_suffix(b"=").unwrap_or(text);
        while let Some((&first, after)) = rest.split_first() {
            let mut byte = [first];
            let escaped =
                first == b'=' && after.get(..2).is_some_and(|digits| hex::decode_to_slice(digits, &mut byte).is_ok());
            out.push(if escaped { byte[0] } else { first });
            rest = &after[if escaped { 2 } else { 0 }..];
        }
        if !is_soft_break && line.ends_with(b"\n") {
            out.extend_from_slice(if line.ends_with(b"\r\n") { b"\r\n" } else { b"\n" });
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(body: &[u8]) -> Split {
        split(&MediaType::parse("multipart/mixed; boundary=b"), &Bytes::copy_from_slice(body), &Limits::default())
    }

    fn leaves(body: &[u8]) -> Vec<Vec<u8>> {
        let split = read(body);
        split.result.unwrap();
        Part::leaves(&split.parts).map(|leaf| leaf.bytes().unwrap().to_vec()).collect()
    }

    #[test]
    fn content_is_exact_under_either_framing() {
        assert_eq!(leaves(b"\r\n--b \r\n\r\n\r\nx --b\r\n--bb\r\n\r\r\n--b--"), [b"\r\nx --b\r\n--bb\r\n\r"]);
        assert_eq!(leaves(b"--b\nContent-Type: a/b\n\nx\r\n--b\n\n--b--\n"), [&b"x\r"[..], b""]);
    }

    #[test]
    fn transfer_encodings_are_undone() {
        let body = b"--b\r\nContent-Transfer-Encoding: BASE64\r\n\r\nAP 8\r\nA\r\n\
                     --b\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\ncaf=C3=a9 =\r\n1=1  \r\nz\r\n--b--";
        assert_eq!(leaves(body), [&b"\0\xff\0"[..], "café 1=1\r\nz".as_bytes()]);
    }

    #[test]
    fn an_inner_boundary_may_extend_the_outer_one() {
        let body = b"--b\nContent-Type: multipart/mixed;\n\tboundary=b2\n\n--b2\n\nin\n--b2--\n--b\n\nout\n--b--";
        assert_eq!(leaves(body), [&b"in"[..], b"out"]);
    }

    #[test]
    fn content_shares_the_buffer_of_the_request() {
        let body = Bytes::from_static(b"--b\r\n\r\ndata\r\n--b--");
        let split = split(&MediaType::parse("multipart/mixed; boundary=b"), &body, &Limits::default());
        assert_eq!(split.parts[0].bytes().unwrap().as_ptr(), body[7..].as_ptr());
    }

    #[test]
    fn a_missing_end_is_found_at_any_depth() {
        assert_eq!(read(b"--b\r\n\r\nhalf").result, Err(WireError::CutOff));
        assert_eq!(
            read(b"--b\nContent-Type: multipart/mixed; boundary=c\n\n--c\n\nx\n--b--").damage,
            Some(WireError::CutOff)
        );
    }

    #[test]
    fn stray_characters_in_base64_are_ignored() {
        for encoded in ["aGVsbG8h\0", "aGV!sbG8h", "aGVsbA==\r\nbyE=", "aGVsbG8h\r\n."] {
            let body = format!("--b\r\nContent-Transfer-Encoding: base64\r\n\r\n{encoded}\r\n--b--");
            assert_eq!(leaves(body.as_bytes()), [b"hello!"], "{encoded}");
        }
    }
}
