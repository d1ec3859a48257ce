//! A message's parts as HTTP responses.

use axum::http::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use mmbridge_adapters::{Payload, file_name};
use mmbridge_core::Part;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::response::respond;

const ESCAPED_IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub fn not_found() -> Response {
    (StatusCode::NOT_FOUND, "There is no such content.\n").into_response()
}

/// How a page shows a part.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shown {
    Text,
    Image,
    Audio,
    Video,
    File,
}

impl Shown {
    pub fn of(part: &Part) -> Self {
        match part.content_type.essence().split_once('/') {
            _ if part.is_text() => Self::Text,
            Some(("image", "jpeg" | "jpg" | "png" | "gif" | "webp" | "bmp" | "avif")) => Self::Image,
            Some((_, subtype)) if subtype.contains("xml") => Self::File,
            Some(("audio", _)) => Self::Audio,
            Some(("video", _)) => Self::Video,
            _ => Self::File,
        }
    }
}

/// The name under which a part is saved: its own, with the usual ending for its type if it has none.
pub fn saved_name(part: &Part) -> String {
    let name = file_name(part).unwrap_or_else(|| "attachment".into());
    let essence = part.content_type.essence();
    let endings = mime_guess::get_mime_extensions_str(essence).unwrap_or_default();
    let subtype = essence.rsplit('/').next().unwrap_or_default().trim_start_matches("x-");
    let ending = match subtype {
        "vcard" => Some("vcf"),
        "vcalendar" => Some("vcs"),
        "jpeg" => Some("jpg"),
        "amr" => Some("amr"),
        "3gpp" => Some("3gp"),
        "mpeg" if essence.starts_with("audio/") => Some("mp3"),
        "octet-stream" => None,
        _ => endings.iter().find(|ending| **ending == subtype).or(endings.first()).copied(),
    };
    match ending {
        Some(ending) if !name.contains('.') => format!("{name}.{ending}"),
        _ => name,
    }
}

/// A part as a response that cannot run script on our origin, whatever its type.
pub fn part_response(part: &Part) -> Response {
    let Some(data) = part.bytes() else { return not_found() };
    let mut response = respond(200, Payload::new(part.content_type.to_string(), data.clone()), ());
    // Whatever a browser would treat as a document is only offered for saving.
    let kind = if Shown::of(part) == Shown::File { "attachment" } else { "inline" };
    let name = saved_name(part);
    let name = utf8_percent_encode(&name, ESCAPED_IN_NAMES);
    let disposition = HeaderValue::try_from(format!("{kind}; filename*=UTF-8''{name}"));
    response.headers_mut().extend(disposition.map(|value| (CONTENT_DISPOSITION, value)));
    let headers = [
        (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "private"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
