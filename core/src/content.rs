use std::borrow::Cow;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, WINDOWS_1252};
use serde::{Deserialize, Serialize};

use crate::{Alphabet, Extra, MediaType, is_default};

/// One node of a message's content tree.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Part {
    /// Its type, with the charset if it has one.
    pub content_type: MediaType,
    /// Its Content-ID, without angle brackets.
    #[serde(default, skip_serializing_if = "is_default")]
    pub id: Option<String>,
    /// Its Content-Location.
    #[serde(default, skip_serializing_if = "is_default")]
    pub location: Option<String>,
    /// Its other MIME headers, except those that describe the transfer.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: Vec<(String, String)>,
    /// What only its protocol can say about it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub extras: Vec<Extra>,
    /// What it holds.
    #[serde(flatten)]
    pub body: Body,
}

/// What a [`Part`] holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Body {
    /// Bytes, free of any transfer encoding.
    Data(#[serde(with = "as_base64")] Bytes),
    /// Further parts, in order.
    Parts(Vec<Part>),
    /// The URL where the bytes are.
    Link(String),
}

impl Part {
    /// A part with no id, location or further headers.
    pub fn new(content_type: MediaType, body: Body) -> Self {
        Self { content_type, id: None, location: None, headers: Vec::new(), extras: Vec::new(), body }
    }

    /// Bytes of the given type.
    pub fn data(content_type: &str, data: impl Into<Bytes>) -> Self {
        Self::new(MediaType::parse(content_type), Body::Data(data.into()))
    }

    /// Plain text in UTF-8.
    pub fn text(text: impl Into<String>) -> Self {
        Self::data("text/plain; charset=utf-8", text.into())
    }

    /// The user data of a binary SMS. It is text, if the alphabet has a charset.
    pub fn user_data(alphabet: Alphabet, data: impl Into<Bytes>) -> Self {
        match alphabet.charset() {
            Some(charset) => Self::data(&format!("text/plain; charset={charset}"), data),
            None => Self::data("application/octet-stream", data),
        }
    }

    /// Its bytes, unless it is a multipart or a link.
    pub fn bytes(&self) -> Option<&Bytes> {
        match &self.body {
            Body::Data(data) => Some(data),
            _ => None,
        }
    }

    /// Whether it is words for the reader, which an SMS can hold.
    pub fn is_text(&self) -> bool {
        self.content_type.essence() == "text/plain" && self.bytes().is_some()
    }

    /// Whether it only lays out the other parts.
    pub fn is_presentation(&self) -> bool {
        matches!(self.content_type.essence(), "application/smil" | "application/smil+xml")
    }

    /// Its bytes as text, and whether that is exact. A byte-order mark outranks the charset. Text that names no
    /// charset, or only ASCII, is taken as UTF-8, and failing that as Windows-1252, which is not exact.
    pub fn decode(&self) -> (Cow<'_, str>, bool) {
        let data = self.bytes().map_or(&[][..], |data| data);
        let encoding = self.content_type.parameter("charset").and_then(|label| {
            let is_any = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(label));
            if is_any(&["utf-8"]) {
                Some(UTF_8)
            } else if is_any(&["us-ascii", "ascii"]) {
                None
            } else if is_any(&["utf-16", "ucs-2", "ucs2", "iso-10646-ucs-2"]) {
                // By RFC 2781 it is big-endian unless a byte-order mark says otherwise.
                Some(UTF_16BE)
            } else {
                Encoding::for_label_no_replacement(label.as_bytes())
            }
        });
        match Encoding::for_bom(data).map(|(marked, _)| marked).or(encoding) {
            Some(encoding) => {
                let (text, _, damaged) = encoding.decode(data);
                (text, !damaged)
            }
            None => match std::str::from_utf8(data) {
                Ok(text) => (text.into(), true),
                Err(_) => (WINDOWS_1252.decode(data).0, false),
            },
        }
    }

    /// Every part of the trees that is not a multipart, in order.
    pub fn leaves(parts: &[Self]) -> impl Iterator<Item = &Self> {
        let mut level = parts.iter();
        let mut outer = Vec::new();
        std::iter::from_fn(move || {
            loop {
                match level.next() {
                    Some(Self { body: Body::Parts(inner), .. }) => {
                        outer.push(std::mem::replace(&mut level, inner.iter()))
                    }
                    Some(leaf) => return Some(leaf),
                    None => level = outer.pop()?,
                }
            }
        })
    }

    /// Visits every part of the trees that is not a multipart, in order.
    pub fn for_each_leaf(parts: &mut [Self], visit: &mut impl FnMut(&mut Self)) {
        for part in parts {
            match &mut part.body {
                Body::Parts(inner) => Self::for_each_leaf(inner, visit),
                _ => visit(part),
            }
        }
    }
}

mod as_base64 {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(data: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(data))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map(Bytes::from).map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_decoded_by_its_mark_then_its_charset() {
        for (content_type, data, text, exact) in [
            ("text/plain; charset=ISO-8859-1", &b"caf\xe9"[..], "café", true),
            ("text/plain; charset=utf-16", b"\x00h\x00\xe9", "hé", true),
            ("text/plain; charset=utf-16", b"\xff\xfeh\x00", "h", true),
            ("text/plain; charset=us-ascii", "café".as_bytes(), "café", true),
            ("text/plain", b"caf\xe9", "café", false),
            ("text/plain; charset=utf-8", b"caf\xe9", "caf\u{fffd}", false),
        ] {
            assert_eq!(Part::data(content_type, data).decode(), (text.into(), exact), "{content_type}");
        }
    }

    #[test]
    fn leaves_come_in_document_order() {
        let nest = |parts| Part::new(MediaType::parse("multipart/mixed"), Body::Parts(parts));
        let tree = [nest(vec![Part::text("a"), nest(vec![Part::text("b")]), nest(vec![])]), Part::text("c")];
        assert_eq!(Part::leaves(&tree).map(|leaf| leaf.decode().0).collect::<String>(), "abc");
    }
}
