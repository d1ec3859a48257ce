use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The types of nearly all envelopes and texts, which need neither parsing nor memory.
const COMMON: [&str; 4] = ["text/plain; charset=utf-8", "text/xml; charset=utf-8", "text/xml", "text/plain"];

/// The value of a `Content-Type` header.
#[derive(Clone, PartialEq, Eq)]
pub struct MediaType {
    /// The normal spelling: names in lower case, `; ` before each parameter, and quotes only where they are needed.
    text: Cow<'static, str>,
    /// In order, the values that have escapes in `text`, and so cannot be borrowed from it.
    escaped: Vec<String>,
}

impl MediaType {
    /// Reads a header value generously: any letter case, unquoted values, stray semicolons. A value that names no
    /// type gives `application/octet-stream`.
    pub fn parse(text: &str) -> Self {
        if let Some(common) = COMMON.into_iter().find(|common| *common == text) {
            return Self { text: common.into(), escaped: Vec::new() };
        }
        let (essence, mut rest) = text.split_once(';').unwrap_or((text, ""));
        let essence = essence.trim();
        let valid = essence.split_once('/').is_some_and(|(major, minor)| is_token(major) && is_token(minor));
        let mut media_type = Self::bare(if valid { essence } else { "application/octet-stream" }, rest.len());
        while let Some((name, after)) = rest.split_once('=') {
            let value;
            (value, rest) = parameter_value(after.trim_start());
            media_type.push(name.rsplit(';').next().unwrap_or_default().trim(), &value);
        }
        media_type
    }

    /// The header value in its normal spelling.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The type and subtype in lower case, such as `image/png`.
    pub fn essence(&self) -> &str {
        split_before(&self.text, b';').0
    }

    /// The value of a parameter, by its name in lower case.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters().find(|(key, _)| *key == name).map(|(_, value)| value)
    }

    /// The same type with a parameter set. A name that no parameter can have sets nothing.
    #[must_use]
    pub fn with(self, name: &str, value: &str) -> Self {
        let mut media_type = self.without(name);
        media_type.push(name, value);
        media_type
    }

    /// The same type without a parameter.
    #[must_use]
    pub fn without(self, name: &str) -> Self {
        let mut rest = Self::bare(self.essence(), self.text.len());
        for (key, value) in self.parameters().filter(|(key, _)| !key.eq_ignore_ascii_case(name)) {
            rest.push(key, value);
        }
        rest
    }

    /// Whether it is `multipart/*`.
    pub fn is_multipart(&self) -> bool {
        self.text.starts_with("multipart/")
    }

    /// A type with room for about so many bytes of parameters.
    fn bare(essence: &str, room: usize) -> Self {
        let mut text = String::with_capacity(essence.len() + room + 8);
        text.push_str(essence);
        text.make_ascii_lowercase();
        Self { text: text.into(), escaped: Vec::new() }
    }

    fn push(&mut self, name: &str, value: &str) {
        if !is_token(name) {
            return;
        }
        let text = self.text.to_mut();
        let start = text.len();
        text.extend(["; ", name, "="]);
        text[start..].make_ascii_lowercase();
        if is_token(value) {
            text.push_str(value);
        } else if value.bytes().any(|b| matches!(b, b'\\' | b'"')) {
            text.extend(["\"", &value.replace('\\', "\\\\").replace('"', "\\\""), "\""]);
            self.escaped.push(value.into());
        } else {
            text.extend(["\"", value, "\""]);
        }
    }

    fn parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        let mut rest = split_before(&self.text, b';').1;
        let mut escaped = self.escaped.iter();
        std::iter::from_fn(move || {
            let (name, after) = split_before(rest.strip_prefix("; ")?, b'=');
            let Some(quoted) = after.strip_prefix("=\"") else {
                let value;
                (value, rest) = split_before(after.get(1..)?, b';');
                return Some((name, value));
            };
            let value;
            (value, rest) = split_quoted(quoted);
            Some((name, if value.contains('\\') { escaped.next()? } else { value }))
        })
    }
}

fn is_token(text: &str) -> bool {
    let is_mark = |b| matches!(b, b'!' | b'#'..=b'\'' | b'*' | b'+' | b'-' | b'.' | b'^'..=b'`' | b'|' | b'~');
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || is_mark(b))
}

/// The text before an ASCII mark, and the rest with the mark.
fn split_before(text: &str, mark: u8) -> (&str, &str) {
    text.split_at(text.bytes().position(|b| b == mark).unwrap_or(text.len()))
}

/// The text up to the closing quote, with its escapes, and the text after that quote.
fn split_quoted(text: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let end = text.bytes().position(|b| {
        let closes = b == b'"' && !is_escaped;
        is_escaped = b == b'\\' && !is_escaped;
        closes
    });
    end.map_or((text, ""), |end| (&text[..end], &text[end + 1..]))
}

/// A parameter's value, and the text after it.
fn parameter_value(text: &str) -> (Cow<'_, str>, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_once(';').unwrap_or((text, ""));
        return (value.trim().into(), rest);
    };
    let (value, rest) = split_quoted(quoted);
    if !value.contains('\\') {
        return (value.into(), rest);
    }
    let mut chars = value.chars();
    (std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect(), rest)
}

impl fmt::Display for MediaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for MediaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MediaType").field(&self.text).finish()
    }
}

impl Serialize for MediaType {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for MediaType {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(|text| Self::parse(&text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn untidy_headers_are_read_and_written_tidily() {
        let read = MediaType::parse(r#"Multipart/Related;; Type=text/xml; Start="<a;b=c>" ;name="x\"y"; "#);
        assert_eq!(read.parameter("start"), Some("<a;b=c>"));
        assert_eq!(read.to_string(), r#"multipart/related; type="text/xml"; start="<a;b=c>"; name="x\"y""#);
        assert_eq!(MediaType::parse("nonsense").essence(), "application/octet-stream");
    }

    #[test]
    fn values_come_back_without_their_escapes() {
        let read = MediaType::parse(r#"a/b; p="1\"; q=2"; q=""; r="\é\\"; s=t"#);
        let values = ["p", "q", "r", "s"].map(|name| read.parameter(name).unwrap());
        assert_eq!(values, ["1\"; q=2", "", "é\\", "t"]);
        assert_eq!(read.without("p").with("S", "u v").as_str(), r#"a/b; q=""; r="é\\"; s="u v""#);
    }

    #[test]
    fn the_common_types_are_in_their_normal_spelling() {
        for common in COMMON {
            assert_eq!(MediaType::parse(&format!(" {common}")), MediaType::parse(common));
        }
    }
}
