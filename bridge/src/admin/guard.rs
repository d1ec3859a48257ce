//! Who may see the console, and which requests may change something.

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, HOST, ORIGIN, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use mmbridge_adapters::Secret;

use super::layout::Failure;
use super::{Console, Shared};
use crate::http::server::{authentication_of, challenge};

/// What a program sends in place of a form's token. No page of another site can make a browser send it.
pub const TOOL_HEADER: &str = "x-mmbridge-tool";
const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; media-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";
/// The largest form, which holds a pasted message.
const FORM: usize = 4 << 20;

pub async fn guard(State(console): Shared, request: Request, next: Next) -> Response {
    let mut response = match admit(&console, request).await {
        Ok(request) => next.run(request).await,
        Err(failure) if failure.status == StatusCode::UNAUTHORIZED => challenge(failure.into_response()),
        Err(failure) => failure.into_response(),
    };
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        (CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in headers {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

async fn admit(console: &Console, request: Request) -> Result<Request, Failure> {
    let (head, body) = request.into_parts();
    let mut authentication = authentication_of(&head);
    let endpoints = console.server.endpoints.load_full();
    match &endpoints.directory.admin_password {
        Some(password) if authentication.authenticate_admin(password).is_err() => {
            authentication.delay_if_failed(&endpoints.directory).await;
            return Err(Failure::new(StatusCode::UNAUTHORIZED, "Log in as admin, with `admin.password`."));
        }
        // Another site could point a name of its own at this address.
        None if !is_called_locally(&head) => {
            return Err(Failure::new(
                StatusCode::FORBIDDEN,
                "With no `admin.password`, use the address 127.0.0.1 or localhost.",
            ));
        }
        _ => {}
    }
    if head.method.is_safe() {
        return Ok(Request::from_parts(head, body));
    }
    let form =
        tokio::time::timeout(endpoints.limits.request_timeout.0, to_bytes(body, FORM)).await.ok().and_then(Result::ok);
    let form = form.ok_or_else(|| Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "The form is cut off, or over 4 MB."))?;
    let token = Secret::new(&console.token);
    let has_token = url::form_urlencoded::parse(&form).any(|(name, value)| name == "token" && token.matches(&value));
    if is_foreign(&head) || !(has_token || head.headers.contains_key(TOOL_HEADER)) {
        let text = "The form is from another site, or from before a restart. Load the page again, and repeat it.";
        return Err(Failure::new(StatusCode::FORBIDDEN, text));
    }
    Ok(Request::from_parts(head, Body::from(form)))
}

fn header<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}

fn is_called_locally(head: &Parts) -> bool {
    let url = header(head, HOST.as_str()).and_then(|host| url::Url::parse(&format!("http://{host}")).ok());
    url.is_none_or(|url| url.domain().is_none_or(|name| name == "localhost"))
}

fn is_foreign(head: &Parts) -> bool {
    match (header(head, "sec-fetch-site"), header(head, ORIGIN.as_str())) {
        (Some(site), _) => !["same-origin", "none"].contains(&site),
        (None, Some(origin)) => origin.split_once("://").map(|(_, host)| host) != header(head, HOST.as_str()),
        (None, None) => false,
    }
}
