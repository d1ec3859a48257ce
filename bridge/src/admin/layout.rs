//! What every page has.

use std::time::Duration;

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};
use mmbridge_core::DeliveryState;

use super::Console;
use crate::store::StoreError;

const SECTIONS: [(&str, &str); 4] =
    [("/", "Overview"), ("/messages", "Messages"), ("/capture", "Capture"), ("/translate", "Translate")];

pub type Page = Result<Html<String>, Failure>;

pub fn page(section: &str, title: &str, content: Markup) -> Html<String> {
    let markup = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · mmbridge" }
                link rel="stylesheet" href="/console.css";
            }
            body {
                a.skip href="#content" { "Skip to the content" }
                header {
                    a.brand href="/" { "mmbridge" }
                    nav aria-label="Sections" {
                        @for (path, name) in SECTIONS {
                            a href=(path) aria-current=[(path == section).then_some("page")] { (name) }
                        }
                    }
                    @if section != "/messages" || title != "Messages" {
                        form role="search" action="/messages" {
                            input type="search" name="q" placeholder="Number or id" aria-label="Find a message by number or id";
                            button { "Find" }
                        }
                    }
                }
                main #content { (content) }
            }
        }
    };
    Html(markup.into_string())
}

/// A page that says what went wrong.
pub struct Failure {
    pub status: StatusCode,
    text: String,
}

impl Failure {
    pub fn new(status: StatusCode, text: impl Into<String>) -> Self {
        Self { status, text: text.into() }
    }

    pub fn not_found(text: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, text)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        let status = if error == StoreError::Gone { StatusCode::GONE } else { StatusCode::SERVICE_UNAVAILABLE };
        Self::new(status, format!("This cannot be shown or done, since {error}."))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let title = self.status.canonical_reason().unwrap_or("Error");
        (self.status, page("", title, html! { h1 { (title) } p.notice.bad role="alert" { (self.text) } }))
            .into_response()
    }
}

/// A form with one button, that changes something.
pub fn action(console: &Console, path: &str, label: &str, of: &str) -> Markup {
    html! {
        form method="post" action=(path) {
            input type="hidden" name="token" value=(console.token);
            button aria-label={ (label) " " (of) } { (label) }
        }
    }
}

pub fn state(state: DeliveryState) -> Markup {
    let tone = match state {
        DeliveryState::Delivered => "good",
        DeliveryState::Rejected | DeliveryState::Expired => "bad",
        DeliveryState::Queued => "warn",
        _ => "",
    };
    html! { span class={ "pill " (tone) } { (state.name()) } }
}

/// A number with commas between its thousands.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn span(time: Duration) -> String {
    match time.as_secs() {
        0 if time < Duration::from_millis(10) => format!("{:.1} ms", time.as_secs_f64() * 1000.0),
        0 => format!("{} ms", time.as_millis()),
        1..10 => format!("{:.1} s", time.as_secs_f64()),
        seconds @ 10..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds @ 7200..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}
