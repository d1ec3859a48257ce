use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;
use mmbridge_core::{Body, Part};
use schemars::JsonSchema;
use serde::Deserialize;

use super::headers;
use crate::wire::{Payload, base64};

/// How attachments are written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TransferEncoding {
    /// As they are.
    #[default]
    Binary,
    /// In base64, for peers that cannot take binary parts.
    Base64,
}

/// Content from this size up is sent from its own buffer; below it, a copy is cheaper than another chunk.
const SHARED_FROM: usize = 8 * 1024;

/// What boundaries start with, unless the message holds it.
const STEM: &str = "mmbridgepart";
static STEM_FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(STEM));

/// A `multipart/related` of an envelope and its attachments. The same input gives the same bytes.
pub fn related(root_type: &str, envelope: &str, attachments: &[Part], encoding: TransferEncoding) -> Payload {
    let stem = unused_stem(envelope, attachments);
    let mut out = Output {
        chunks: Vec::new(),
        buffer: Vec::with_capacity(envelope.len() + 4096),
        stem: &stem,
        multiparts: 1,
        encoding,
    };
    let boundary = boundary(&stem, "1");
    out.delimiter(&boundary, "\r\n");
    headers::write(&mut out.buffer, "Content-Type", &[root_type, "; charset=utf-8"]);
    headers::write(&mut out.buffer, "Content-ID", &["<envelope.", &stem, ">"]);
    out.put("\r\n").put(envelope).put("\r\n");
    out.parts(attachments, &boundary);
    out.put("\r\n");
    out.chunks.push(out.buffer.into());
    let content_type =
        ["multipart/related; type=\"", root_type, "\"; start=\"<envelope.", &stem, ">\"; boundary=", &boundary]
            .concat();
    Payload { content_type, chunks: out.chunks }
}

/// Letters and digits only, since some carriers refuse punctuation. None is the start of another.
fn boundary(stem: &str, number: &str) -> String {
    [stem, "n", number, "x"].concat()
}

struct Output<'s> {
    chunks: Vec<Bytes>,
    buffer: Vec<u8>,
    stem: &'s str,
    multiparts: usize,
    encoding: TransferEncoding,
}

impl Output<'_> {
    fn put(&mut self, text: &str) -> &mut Self {
        self.buffer.extend_from_slice(text.as_bytes());
        self
    }

    fn delimiter(&mut self, boundary: &str, end: &str) {
        self.put("--").put(boundary).put(end);
    }

    fn parts(&mut self, parts: &[Part], boundary: &str) {
        for part in parts {
            match &part.body {
                Body::Parts(inner) if Part::leaves(inner).any(|leaf| leaf.bytes().is_some()) => {
                    self.multiparts += 1;
                    let inner_boundary = self::boundary(self.stem, &self.multiparts.to_string());
                    let content_type = part.content_type.clone().with("boundary", &inner_boundary);
                    self.head(boundary, part, content_type.as_str(), None);
                    self.parts(inner, &inner_boundary);
                }
                Body::Data(data) if self.encoding == TransferEncoding::Base64 => {
                    self.head(boundary, part, part.content_type.as_str(), Some("base64"));
                    self.data(&base64::encode_lines(data).into());
                }
                Body::Data(data) => {
                    self.head(boundary, part, part.content_type.as_str(), Some("binary"));
                    self.data(data);
                }
                // MIME has no form for a link or an empty multipart. The caller accounts for links.
                _ => continue,
            }
            self.put("\r\n");
        }
        self.delimiter(boundary, "--");
    }

    fn head(&mut self, boundary: &str, part: &Part, content_type: &str, encoding: Option<&str>) {
        self.delimiter(boundary, "\r\n");
        let out = &mut self.buffer;
        headers::write(out, "Content-Type", &[content_type]);
        if let Some(id) = &part.id {
            headers::write(out, "Content-ID", &["<", id, ">"]);
        }
        let standard = [("Content-Location", part.location.as_deref()), ("Content-Transfer-Encoding", encoding)];
        let standard = standard.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let further = part.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in standard.chain(further.filter(|(name, _)| headers::is_further(name))) {
            headers::write(out, name, &[value]);
        }
        self.put("\r\n");
    }

    fn data(&mut self, data: &Bytes) {
        if data.len() < SHARED_FROM {
            self.buffer.extend_from_slice(data);
        } else {
            self.chunks.extend([std::mem::take(&mut self.buffer).into(), data.clone()]);
        }
    }
}

/// A word that is nowhere in the message.
fn unused_stem(envelope: &str, attachments: &[Part]) -> Cow<'static, str> {
    let is_used = |stem: &Finder<'_>| occurs(stem, attachments) || stem.find(envelope.as_bytes()).is_some();
    if !is_used(&STEM_FINDER) {
        return STEM.into();
    }
    let mut hasher = DefaultHasher::new();
    loop {
        // Content cannot be made to hold its own hash, so this ends at once.
        envelope.hash(&mut hasher);
        for leaf in Part::leaves(attachments) {
            (leaf.bytes(), &leaf.id, &leaf.headers).hash(&mut hasher);
        }
        let stem = format!("mmbridge{:016x}", hasher.finish());
        if !is_used(&Finder::new(&stem)) {
            return stem.into();
        }
    }
}

fn occurs(stem: &Finder<'_>, parts: &[Part]) -> bool {
    parts.iter().any(|part| {
        let mut texts = part.id.iter().chain(part.headers.iter().map(|(name, _)| name));
        texts.any(|text| stem.find(text.as_bytes()).is_some())
            || match &part.body {
                Body::Data(data) => stem.find(data).is_some(),
                Body::Parts(inner) => occurs(stem, inner),
                _ => false,
            }
    })
}

#[cfg(test)]
mod tests {
    use mmbridge_core::MediaType;

    use super::*;

    fn as_mail(payload: &Payload) -> Vec<u8> {
        [format!("Content-Type: {}\r\n\r\n", payload.content_type).as_bytes(), &payload.chunks.concat()].concat()
    }

    #[test]
    fn another_reader_finds_the_same_tree_whatever_the_content() {
        let tricky = "\r\n--mmbridgepartn1x--\r\n";
        let large: Vec<u8> = (0..=255).cycle().take(20_000).collect();
        let inner = vec![Part::text(tricky), Part::data("image/png", large.clone())];
        let nested = Part::new(MediaType::parse("multipart/mixed"), Body::Parts(inner));
        for encoding in [TransferEncoding::Binary, TransferEncoding::Base64] {
            let mail = as_mail(&related("text/xml", "<a/>", std::slice::from_ref(&nested), encoding));
            let parsed = mailparse::parse_mail(&mail).unwrap();
            assert_eq!(parsed.subparts[0].get_body_raw().unwrap(), b"<a/>");
            let inner: Vec<_> = parsed.subparts[1].subparts.iter().map(|part| part.get_body_raw().unwrap()).collect();
            assert_eq!(inner, [tricky.as_bytes(), &large]);
        }
    }

    #[test]
    fn large_content_is_not_copied() {
        let data = Bytes::from(vec![7; SHARED_FROM]);
        let payload = related("text/xml", "<a/>", &[Part::data("image/png", data.clone())], TransferEncoding::Binary);
        assert_eq!(payload.chunks[1].as_ptr(), data.as_ptr());
    }

    #[test]
    fn no_value_can_add_a_header() {
        let attack = "x\r\nX-Added: 1\rX-Added: 2";
        let mut part = Part::data(&format!("text/plain; name=\"{attack}\""), "");
        part.id = Some(attack.into());
        part.location = Some(attack.into());
        part.headers.push((attack.into(), attack.into()));
        let mail = String::from_utf8(as_mail(&related("text/xml", "<a/>", &[part], TransferEncoding::Binary))).unwrap();
        assert!(!mail.split(['\r', '\n']).any(|line| line.starts_with("X-Added")), "{mail}");
    }
}
