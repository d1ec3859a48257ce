use std::fmt;

use serde::{Deserialize, Serialize};

/// The value of a `Content-Type` header.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct MediaType {
    essence: String,
    parameters: Vec<(String, String)>,
}

impl MediaType {
    /// Reads a header value generously: any letter case, unquoted values, stray semicolons. A value that names no
    /// type gives `application/octet-stream`.
    pub fn parse(text: &str) -> Self {
        let (essence, mut rest) = text.split_once(';').unwrap_or((text, ""));
        let essence = essence.trim();
        let valid = essence.split_once('/').is_some_and(|(major, minor)| is_token(major) && is_token(minor));
        let essence = if valid { essence.to_ascii_lowercase() } else { "application/octet-stream".into() };
        let mut parameters = Vec::new();
        while let Some((name, after)) = rest.split_once('=') {
            let name = name.rsplit(';').next().unwrap_or_default().trim();
            let value;
            (value, rest) = parameter_value(after.trim_start());
            if is_token(name) {
                parameters.push((name.to_ascii_lowercase(), value));
            }
        }
        Self { essence, parameters }
    }

    /// The type and subtype in lower case, such as `image/png`.
    pub fn essence(&self) -> &str {
        &self.essence
    }

    /// The value of a parameter, by its name in lower case.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// The same type with a parameter set.
    #[must_use]
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self = self.without(name);
        self.parameters.push((name.into(), value.into()));
        self
    }

    /// The same type without a parameter.
    #[must_use]
    pub fn without(mut self, name: &str) -> Self {
        self.parameters.retain(|(own, _)| own != name);
        self
    }

    /// Whether it is `multipart/*`.
    pub fn is_multipart(&self) -> bool {
        self.essence.starts_with("multipart/")
    }
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b))
}

/// A parameter's value, and the text after it.
fn parameter_value(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_once(';').unwrap_or((text, ""));
        return (value.trim().to_owned(), rest);
    };
    let mut value = String::with_capacity(quoted.len().min(64));
    let mut chars = quoted.chars();
    while let Some(c) = chars.next() {
        match c {
            '"' => break,
            '\\' => value.extend(chars.next()),
            _ => value.push(c),
        }
    }
    (value, chars.as_str())
}

impl fmt::Display for MediaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.essence)?;
        for (name, value) in &self.parameters {
            if is_token(value) {
                write!(f, "; {name}={value}")?;
            } else {
                write!(f, "; {name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))?;
            }
        }
        Ok(())
    }
}

impl From<String> for MediaType {
    fn from(text: String) -> Self {
        Self::parse(&text)
    }
}

impl From<MediaType> for String {
    fn from(media_type: MediaType) -> Self {
        media_type.to_string()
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
}
