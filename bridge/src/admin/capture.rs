//! `/capture`: one peer's raw exchanges.

use axum::extract::State;
use axum::response::{Html, Redirect};
use axum::{Extension, Form};
use maud::html;
use serde::Deserialize;

use super::{Shared, layout};
use crate::auth::Source;
use crate::capture::{CapturedPeer, DURATION, EXCHANGES, Requester};
use crate::{clock, operator};

#[derive(Deserialize)]
pub struct Choice {
    /// `carrier:NAME` or `account:NAME`; anything else ends the capture.
    #[serde(default)]
    peer: String,
}

pub async fn set(State(console): Shared, Extension(source): Extension<Source>, Form(choice): Form<Choice>) -> Redirect {
    let setup = console.engine.setup();
    let peer = match choice.peer.split_once(':') {
        Some(("carrier", name)) if setup.carriers.contains_key(name) => Some(CapturedPeer::Carrier(name.into())),
        Some(("account", name)) if setup.accounts.contains_key(name) => Some(CapturedPeer::Account(name.into())),
        _ => None,
    };
    let action = if peer.is_some() { "capture" } else { "end the capture" };
    tracing::warn!(peer = peer.as_ref().map(|_| &choice.peer), action, source = %source.address, "an operator asked for a change");
    console.server.state.capture.set(peer);
    Redirect::to("/capture")
}

pub async fn page(State(console): Shared) -> Html<String> {
    let setup = console.engine.setup();
    let mut groups = [
        ("carrier", "Carriers", setup.carriers.keys().collect::<Vec<_>>()),
        ("account", "Accounts", setup.accounts.keys().collect()),
    ];
    for (.., names) in &mut groups {
        names.sort();
    }
    let content = html! {
        h1 { "Capture" }
        p.lead {
            "This node keeps one peer's last " (EXCHANGES) " exchanges in memory, for " (DURATION.as_secs() / 60)
            " minutes of traffic. Secrets are masked; the messages themselves are not."
        }
        @match console.server.state.capture.get() {
            None => form.filters method="post" action="/capture" {
                input type="hidden" name="token" value=(console.token);
                label {
                    "Peer"
                    select name="peer" {
                        @for (kind, title, names) in &groups {
                            optgroup label=(title) { @for name in names { option value={ (kind) ":" (name) } { (name) } } }
                        }
                    }
                }
                button.primary { "Start" }
            },
            Some(capture) => {
                @let (CapturedPeer::Account(name) | CapturedPeer::Carrier(name)) = &capture.peer;
                div.head {
                    h2 { (name) }
                    @if capture.until > clock::now() { span.pill.good { "on until " (capture.until.strftime("%H:%M")) " UTC" } } @else { span.pill { "ended" } }
                    a.button href="/capture" { "Refresh" }
                    (layout::action(&console, "/capture", "Stop and forget", "the capture"))
                }
                @if capture.exchanges.is_empty() { p.empty { "Nothing has been exchanged with " (name) " yet." } }
                @for (index, exchange) in capture.exchanges.iter().enumerate() {
                    details.card open[index == 0] {
                        summary {
                            (operator::time(exchange.time)) " · " @if exchange.requester == Requester::Bridge { "to " } @else { "from " } (name) " · "
                            (exchange.request.lines().next().unwrap_or_default()) " → " (exchange.answer.lines().next().unwrap_or_default())
                        }
                        div.pair { div { h4 { "Request" } pre tabindex="0" { (exchange.request) } } div { h4 { "Answer" } pre tabindex="0" { (exchange.answer) } } }
                    }
                }
            }
        }
    };
    layout::page("/capture", "Capture", content)
}
