//! The page on which a handset sees the media that its carrier could not carry.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_RANGE, CONTENT_SECURITY_POLICY, RANGE, REFERRER_POLICY,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use mmbridge_core::{Body, DeliveryState, Message, Part};
use subtle::ConstantTimeEq;

use super::content::{Shown, not_found, part_response, saved_name};
use crate::clock;
use crate::engine::Engine;
use crate::store::{Delivery, Filter, StoreError};

const STYLE: &str = ":root{color-scheme:light dark}body{font:1.1rem/1.5 system-ui,sans-serif;max-width:36rem;margin:0 auto;\
padding:1rem}h1{font-size:1.3rem}p{white-space:pre-wrap;overflow-wrap:anywhere}img,video,audio{display:block;\
max-width:100%;margin:1rem 0;border-radius:.5rem}small{opacity:.7}";
const POLICY: &str = "default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'; base-uri 'none'; \
form-action 'none'; frame-ancestors 'none'";

/// The message that a link leads to.
async fn find(engine: &Engine, token: &str) -> Result<(Delivery, Message), StatusCode> {
    let status = |error| if error == StoreError::Gone { StatusCode::GONE } else { StatusCode::SERVICE_UNAVAILABLE };
    let store = engine.store();
    let id = Delivery::named_by(token).ok_or(StatusCode::NOT_FOUND)?;
    let found = store.deliveries(Filter::Some(id.message, vec![id.index])).await.map_err(status)?.pop();
    let delivery = found.filter(|delivery| {
        delivery.media_key.is_some() && bool::from(delivery.media_token().as_bytes().ct_eq(token.as_bytes()))
    });
    let delivery = delivery.ok_or(StatusCode::NOT_FOUND)?;
    let carrier = engine.setup().carriers.get(delivery.carrier.as_deref().unwrap_or_default()).cloned();
    let life =
        carrier.map_or_else(|| crate::config::Carrier::default().link_expiry, |carrier| carrier.config.link_expiry);
    let sent = delivery.history.iter().find(|event| event.state != DeliveryState::Queued);
    if delivery.state == DeliveryState::Cancelled
        || sent.is_some_and(|sent| clock::after(sent.time, life.0) <= clock::now())
    {
        return Err(StatusCode::GONE);
    }
    let message = store.message(delivery.revision).await.map_err(status)?;
    // A replace may have come to forbid it.
    if message.rights.distribute == Some(false) { Err(StatusCode::GONE) } else { Ok((delivery, message)) }
}

/// The parts in the order of their slides. The bytes of each are at `base`, a slash, and its number.
pub fn show_parts(content: &[Part], base: &str) -> Markup {
    html! {
        @for (number, part) in Part::in_slide_order(content).into_iter().filter(|(_, part)| !part.is_presentation()) {
            @let (url, name) = (format!("{base}/{number}"), saved_name(part));
            // Browsers differ in what they can play, and none plays AMR.
            @let save = html! { p { a href=(url) download=(name) { "Save " (name) } } };
            @match (&part.body, Shown::of(part)) {
                (Body::Link(link), _) => p { "Content at " (link) },
                (_, Shown::Text) => p dir="auto" { (part.decode().0) },
                (_, Shown::Image) => img src=(url) alt=(name);,
                (_, Shown::Audio) => { audio src=(url) controls {} (save) },
                (_, Shown::Video) => { video src=(url) controls playsinline {} (save) },
                (_, Shown::File) => (save),
            }
        }
    }
}

pub async fn page(State(engine): State<Arc<Engine>>, Path(token): Path<String>) -> Response {
    let (status, title, body) = match find(&engine, &token).await {
        Ok((delivery, message)) => {
            let body = html! {
                @if let Some(sender) = delivery.carriers_sender() { small { "From " (sender) } }
                (show_parts(&message.content, &token))
            };
            (StatusCode::OK, message.subject.unwrap_or_else(|| "Your message".into()), body)
        }
        Err(StatusCode::GONE) => {
            (StatusCode::GONE, "This link has expired".into(), html! { p { "Ask the sender for the message again." } })
        }
        Err(StatusCode::NOT_FOUND) => {
            (StatusCode::NOT_FOUND, "No such message".into(), html! { p { "Check that the link is whole." } })
        }
        Err(status) => (status, "Not available just now".into(), html! { p { "Try again in a moment." } }),
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="robots" content="noindex";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body { h1 dir="auto" { (title) } (body) }
        }
    };
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    (status, headers, Html(page.into_string())).into_response()
}

pub async fn part(
    State(engine): State<Arc<Engine>>,
    Path((token, number)): Path<(String, usize)>,
    headers: HeaderMap,
) -> Response {
    let wanted = headers.get(RANGE).and_then(|range| range.to_str().ok()).unwrap_or_default();
    match find(&engine, &token).await {
        Ok((_, message)) => {
            Part::leaves(&message.content).nth(number).map_or_else(not_found, |part| serve(part, wanted))
        }
        Err(status) => status.into_response(),
    }
}

/// Some phones play sound and video only from a server that gives ranges.
fn serve(part: &Part, wanted: &str) -> Response {
    let Some((data, (first, last))) = part.bytes().and_then(|data| Some((data, range(wanted, data.len())?))) else {
        return ([(ACCEPT_RANGES, "bytes")], part_response(part)).into_response();
    };
    let mut piece = part.clone();
    piece.body = Body::Data(data.slice(first..=last));
    let place = format!("bytes {first}-{last}/{}", data.len());
    (StatusCode::PARTIAL_CONTENT, [(CONTENT_RANGE, place)], part_response(&piece)).into_response()
}

/// The first and last byte that a `Range` header names, if it names one range that exists.
fn range(header: &str, size: usize) -> Option<(usize, usize)> {
    let end = size.checked_sub(1)?;
    let (first, last) = match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", count) => (size.saturating_sub(count.parse().ok()?), end),
        (first, "") => (first.parse().ok()?, end),
        (first, last) => (first.parse().ok()?, end.min(last.parse().ok()?)),
    };
    (first <= last).then_some((first, last))
}
