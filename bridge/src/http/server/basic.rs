//! Credentials as HTTP carries them.

use axum::http::HeaderValue;
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::response::Response;
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use mmbridge_adapters::Credentials;

use crate::auth::{Authentication, Source};

/// What a request's head says of its caller.
pub fn authentication_of(head: &Parts) -> Authentication {
    let header = head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let (scheme, value) = header.trim().split_once(' ').unwrap_or_default();
    let credentials = if scheme.eq_ignore_ascii_case("basic") { basic_credentials(value.trim()) } else { None };
    let token = scheme.eq_ignore_ascii_case("bearer").then_some(value.trim());
    Authentication::new(credentials, token, head.extensions.get::<Source>().cloned())
}

fn basic_credentials(encoded: &str) -> Option<Credentials> {
    let bytes = BASE64_STANDARD.decode(encoded).ok()?;
    // Older clients send Latin-1.
    let text = String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().map(|byte| char::from(*byte)).collect());
    text.split_once(':').map(|(user, password)| Credentials::password(user, password))
}

/// Many clients send their credentials only when they are asked.
pub fn challenge(mut response: Response) -> Response {
    response
        .headers_mut()
        .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"mmbridge\", charset=\"UTF-8\""));
    response
}
