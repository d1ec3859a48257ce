//! A message's parts as HTTP responses.

use axum::http::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use mmbridge_adapters::Payload;
use mmbridge_core::Part;

use super::respond;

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

/// A part as a response that cannot run script on our origin, whatever its type.
pub fn inert(part: &Part) -> Response {
    let Some(data) = part.bytes() else { return not_found() };
    let mut response = respond(200, Payload::new(part.content_type.to_string(), data.clone()), ());
    // Whatever a browser would treat as a document is only offered for saving.
    if Shown::of(part) == Shown::File {
        response.headers_mut().insert(CONTENT_DISPOSITION, HeaderValue::from_static("attachment"));
    }
    let headers = [
        (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "private"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
