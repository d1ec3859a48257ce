//! Messages in files, as people capture and save them.

use bytes::Bytes;
use encoding_rs::UTF_8;

use super::mime::Headers;
use super::{Entity, Limits, WireError, xml};

/// The type of an envelope that an editor has saved as Unicode, whatever its headers and declaration still say.
const IN_UTF_8: &str = "text/xml; charset=utf-8";

impl Entity {
    /// Reads a bare envelope, a MIME entity with its headers, a whole HTTP message, or a multipart body with no
    /// headers. `Content-Length` is ignored, since editors and redaction falsify it.
    pub fn from_capture(file: impl Into<Bytes>) -> Result<Self, WireError> {
        let (file, transcoded) = without_bom(file.into());
        let start = file.slice_ref(file.trim_ascii_start());
        if start.is_empty() {
            return Err(WireError::NotSoap("the input is empty".into()));
        }
        if start.starts_with(b"<") {
            return Ok(Self::new(if transcoded { IN_UTF_8 } else { "" }, start));
        }
        if start.starts_with(b"--") {
            return Ok(Self::new("multipart/related", start));
        }
        if start.contains(&b'\r') && !start.contains(&b'\n') {
            return Err(WireError::Mime("its lines end in a lone CR: save it with CRLF or LF line ends".into()));
        }
        let (mut headers, mut body) = head(&start)?;
        while body.starts_with(b"HTTP/") {
            // A capture of both directions has `100 Continue` between a request's headers and its body. Any other
            // answer replaces what came before it: an interim answer, or that of a proxy.
            let is_interim = body.splitn(2, |&b| b == b' ').nth(1).is_some_and(|status| status.starts_with(b"1"));
            let (later, rest) = head(body)?;
            if !is_interim {
                headers = later;
            }
            body = rest;
        }
        let mut body = start.slice_ref(body);
        let transfer = headers.further.iter().find(|(name, _)| name.eq_ignore_ascii_case("transfer-encoding"));
        if transfer.is_some_and(|(_, value)| value.trim().eq_ignore_ascii_case("chunked")) {
            body = unchunk(&body).map_or(body, Bytes::from);
        }
        if transcoded && body.trim_ascii_start().starts_with(b"<") && std::str::from_utf8(&body).is_ok() {
            return Ok(Self::new(IN_UTF_8, body));
        }
        Ok(Self::new(headers.content_type.unwrap_or_default().trim(), body))
    }
}

/// The headers, after HTTP's first line if there is one, and what follows them.
fn head(message: &[u8]) -> Result<(Headers<'_>, &[u8]), WireError> {
    let first_line = message.split_inclusive(|&b| b == b'\n').next().unwrap_or_default();
    let is_http = first_line.starts_with(b"HTTP/") || memchr::memmem::find(first_line, b" HTTP/").is_some();
    let start = if is_http { first_line.len() } else { 0 };
    let (headers, length) = Headers::read(&message[start..], &Limits::default())?;
    Ok((headers, &message[start + length..]))
}

/// The file in an ASCII-compatible encoding with no byte-order mark, and whether its bytes showed it to be Unicode.
fn without_bom(file: Bytes) -> (Bytes, bool) {
    match xml::sniff_encoding(&file) {
        Some((encoding, length)) if encoding == UTF_8 => (file.slice(length..), true),
        Some((encoding, _)) => (encoding.decode(&file).0.into_owned().into(), true),
        None => (file, false),
    }
}

/// The body without HTTP's chunk framing, if it still has it: most capture tools have removed it.
fn unchunk(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let end = memchr::memchr(b'\n', rest).unwrap_or(rest.len());
        let size = std::str::from_utf8(&rest[..end]).ok()?.split(';').next()?.trim();
        let size = usize::from_str_radix(size, 16).ok()?;
        if size == 0 {
            return Some(body);
        }
        let (chunk, after) = rest.get(end + 1..)?.split_at_checked(size)?;
        body.extend_from_slice(chunk);
        rest = after.trim_ascii_start();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_capture_gives_the_same_body() {
        let http = "POST /mm7 HTTP/1.1\nContent-Type: text/xml\nContent-Length: 2\n\n<a>é</a>";
        let utf16: Vec<u8> = [0xfeff].into_iter().chain(http.encode_utf16()).flat_map(u16::to_le_bytes).collect();
        for file in [
            "\u{feff}\r\n<a>é</a>".as_bytes(),
            "Content-Type: text/xml\r\n\r\n<a>é</a>".as_bytes(),
            http.as_bytes(),
            &utf16,
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\n<a>\r\n6\r\né</a>\r\n0\r\n\r\n"
                .as_bytes(),
        ] {
            assert_eq!(Entity::from_capture(file.to_vec()).unwrap().body, "<a>é</a>");
        }
    }

    #[test]
    fn any_number_of_answers_may_come_before_the_body() {
        for file in [
            "HTTP/1.1 200 OK\r\n\r\n".repeat(50_000) + "HTTP/2 200\r\nContent-Type: text/xml\r\n\r\n<a/>",
            "POST / HTTP/1.1\r\nContent-Type: text/xml\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n<a/>".into(),
        ] {
            assert_eq!(Entity::from_capture(file), Ok(Entity::new("text/xml", "<a/>")));
        }
    }
}
