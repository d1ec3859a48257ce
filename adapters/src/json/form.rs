//! The fields of a new message as a form, multipart or URL-encoded, turned into the JSON that they stand for.

use bytes::Bytes;
use mmbridge_core::{MediaType, Part, Refusal, Status};
use percent_encoding::percent_decode;
use serde_json::{Map, Value, json};

use super::request::{invalid, judge_upload};
use crate::wire::mime;
use crate::{Limits, WireError};

#[derive(Default)]
pub struct Form {
    pub fields: Map<String, Value>,
    pub files: Vec<Part>,
}

impl Form {
    /// Whether a body is a URL-encoded form. `curl -d` gives that type to JSON too.
    pub fn is_url_encoded(kind: &MediaType, body: &[u8]) -> bool {
        let starts_with_name = body.first().is_some_and(u8::is_ascii_alphabetic) && body.contains(&b'=');
        kind.essence() == "application/x-www-form-urlencoded" && starts_with_name
    }

    pub fn url_encoded(kind: &MediaType, body: &Bytes, limits: &Limits) -> Result<Self, Refusal> {
        let charset = kind.parameter("charset").unwrap_or("UTF-8");
        let text_type = format!("text/plain; charset={charset}");
        let decode = |bytes: &[u8]| {
            let spaced: Vec<_> = bytes.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
            let bytes: Vec<_> = percent_decode(&spaced).collect();
            match Part::data(&text_type, bytes).decode() {
                (text, true) => Some(text.into_owned()),
                _ => None,
            }
        };
        let mut form = Self::default();
        for (count, pair) in
            body.trim_ascii_end().split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()).enumerate()
        {
            if count >= limits.xml_elements {
                return Err(WireError::Limit { name: "xml_elements", most: limits.xml_elements }.into());
            }
            let mut halves = pair.splitn(2, |byte| *byte == b'=');
            let name = decode(halves.next().unwrap_or_default()).unwrap_or_default();
            let value = decode(halves.next().unwrap_or_default())
                .ok_or_else(|| invalid(&name, &format!("it is not in {charset}")))?;
            match name.trim_end_matches("[]") {
                "to" | "from" => form.add(&name, &restore_plus(&value))?,
                "media" => form.add("media_url", &value)?,
                _ => form.add(&name, &value)?,
            }
        }
        Ok(form)
    }

    pub fn multipart(kind: &MediaType, body: &Bytes, limits: &Limits) -> Result<Self, Refusal> {
        let split = mime::split(kind, body, limits);
        split.result?;
        if let Some(damage) = split.damage {
            return Err(Refusal::new(Status::Malformed, damage.to_string()));
        }
        let mut form = Self::default();
        for mut part in split.parts {
            let header = part.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"));
            // A disposition has its parameters in the form of a type's.
            let disposition = MediaType::parse(header.map_or("", |(_, value)| value));
            let name = disposition.parameter("name").unwrap_or_default();
            let file_name = mime::file_name(&part);
            if name.trim_end_matches("[]") == "media" || (file_name.is_some() && !["text", "to"].contains(&name)) {
                judge_upload(&mut part);
                part.location = file_name;
                part.headers = Vec::new();
                // A browser sends an empty part for a file that was not chosen.
                if part.location.is_some() || part.bytes().is_none_or(|data| !data.is_empty()) {
                    form.files.push(part);
                }
                continue;
            }
            let (text, true) = part.decode() else { return Err(invalid(name, "it is not in UTF-8")) };
            form.add(name, &text)?;
        }
        Ok(form)
    }

    fn add(&mut self, name: &str, text: &str) -> Result<(), Refusal> {
        match (name.trim_end_matches("[]"), text) {
            // A form sends every field that it has, filled in or not.
            (_, "") => {}
            ("to", all) => self.extend("to", split_recipients(all).map(Value::from)),
            ("media_url", url) => self.extend("media", [json!({ "url": url })]),
            ("read_reports", "true" | "false") => {
                self.fields.insert(name.into(), (text == "true").into());
            }
            _ if self.fields.contains_key(name) => return Err(invalid(name, "it is given twice")),
            _ => {
                self.fields.insert(name.into(), text.into());
            }
        }
        Ok(())
    }

    fn extend(&mut self, name: &str, values: impl IntoIterator<Item = Value>) {
        if let Value::Array(all) = self.fields.entry(name).or_insert(Value::Array(Vec::new())) {
            all.extend(values);
        }
    }
}

/// The recipients in one text, between its commas and line breaks.
pub fn split_recipients(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', '\n']).map(str::trim).filter(|one| !one.is_empty())
}

/// A `+` that was not escaped arrives as a space, and a number without it could be read as another.
fn restore_plus(value: &str) -> String {
    match value.strip_prefix(' ').filter(|rest| rest.starts_with(|c: char| matches!(c, '1'..='9'))) {
        Some(rest) => format!("+{}", rest.replace(", ", ",+")),
        None => value.into(),
    }
}
