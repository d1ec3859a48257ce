//! `/translate`: a pasted message in the other protocols.

use axum::Form;
use axum::extract::State;
use axum::response::Html;
use maud::{Markup, html};
use mmbridge_core::Numbering;
use serde::Deserialize;

use super::{Console, Shared, layout};
use crate::protocols::{PROTOCOLS, Protocol};
use crate::translate::{CapturedMessage, TargetDialect, dump_of};

#[derive(Deserialize)]
pub struct Pasted {
    #[serde(default)]
    message: String,
}

fn form(console: &Console, message: &str, results: Markup) -> Html<String> {
    let content = html! {
        h1 { "Translate" }
        p.lead { "Paste an envelope, a MIME entity or a whole HTTP message in MM7, SMAP or Parlay X, " "or an SMPP PDU in hexadecimal. Nothing is stored or sent." }
        form.paste method="post" action="/translate" {
            input type="hidden" name="token" value=(console.token);
            label { "Message" textarea name="message" rows="9" required spellcheck="false" { (message) } }
            button.primary { "Translate" }
        }
        (results)
    };
    layout::page("/translate", "Translate", content)
}

pub async fn empty(State(console): Shared) -> Html<String> {
    form(&console, "", html! {})
}

fn written(capture: CapturedMessage, protocol: Protocol) -> Markup {
    html! {
        article.card {
            h2 { "In " (protocol.title) }
            @match capture.write(&TargetDialect::plain(protocol)) {
                Err(refusal) => p.notice.bad { "It cannot be said: " (refusal.reason) "." },
                Ok((payload, losses)) => {
                    @if losses.is_empty() { p.notice.good { "Nothing is lost." } } @else {
                        div.notice.warn { "Lost:" ul { @for loss in &losses { li { code { (loss.field) } " " (loss.reason) } } } }
                    }
                    pre tabindex="0" {
                        @match dump_of(&payload) {
                            Some(dump) => (dump),
                            None => {
                                "Content-Type: " (payload.content_type) "\n\n"
                                (String::from_utf8_lossy(&payload.chunks.concat()))
                            }
                        }
                    }
                }
            }
        }
    }
}

pub async fn page(State(console): Shared, Form(Pasted { message }): Form<Pasted>) -> Html<String> {
    // Pasted text is Unicode, whatever its declaration says, and a byte-order mark says so.
    let results = match CapturedMessage::read(format!("\u{feff}{message}").into_bytes(), &Numbering::default()) {
        Err(error) => html! { p.notice.bad role="alert" { "It cannot be read: " (format!("{error:#}")) "." } },
        Ok(capture) => html! {
            div.pair { @for other in PROTOCOLS.into_iter().filter(|other| other.name != capture.protocol) { (written(capture.clone(), other)) } }
        },
    };
    form(&console, &message, results)
}
