//! `/messages`: finding deliveries.

use axum::extract::{self, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use mmbridge_core::DeliveryState;
use serde::Deserialize;

use super::Shared;
use super::layout::{self, Failure};
use crate::operator::{self, Query};
use crate::store::{Delivery, DeliveryId, QuotedId};

const PAGE: usize = 50;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Form {
    q: String,
    account: String,
    state: String,
    since: String,
    until: String,
    past: String,
}

impl Form {
    fn query(&self) -> Result<Query, String> {
        let given = |text: &str| Some(text.trim().to_owned()).filter(|text| !text.is_empty());
        let instant = |text: &str| given(text).map(|text| operator::instant(&text)).transpose();
        Ok(Query {
            term: given(&self.q),
            account: given(&self.account),
            state: given(&self.state).as_deref().map(operator::state).transpose()?,
            since: instant(&self.since)?,
            until: instant(&self.until)?,
            past: QuotedId::parse(&self.past)
                .map(|id| DeliveryId { message: id.message, index: id.index.unwrap_or(0) }),
            ..Query::default()
        })
    }

    fn link_past(&self, last: DeliveryId) -> String {
        let Self { q, account, state, since, until, .. } = self;
        let pairs = [
            ("q", q),
            ("account", account),
            ("state", state),
            ("since", since),
            ("until", until),
            ("past", &last.to_string()),
        ];
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        format!("/messages?{}", query.extend_pairs(pairs.iter().filter(|(_, value)| !value.is_empty())).finish())
    }

    fn show(&self, accounts: &[&String]) -> Markup {
        html! {
            form.filters role="search" action="/messages" {
                label.grow { "Number, our id or the carrier's" input type="search" name="q" value=(self.q); }
                label {
                    "Account"
                    select name="account" {
                        option value="" { "Any" }
                        @for name in accounts { option selected[**name == self.account] { (name) } }
                    }
                }
                label {
                    "State"
                    select name="state" {
                        option value="" { "Any" }
                        @for (_, name) in DeliveryState::ALL { option selected[*name == self.state] { (name) } }
                    }
                }
                label { "From (UTC)" input type="datetime-local" name="since" value=(self.since); }
                label { "Until (UTC)" input type="datetime-local" name="until" value=(self.until); }
                button.primary { "Search" }
            }
        }
    }
}

fn results(found: &[Delivery]) -> Markup {
    html! {
        table {
            thead { tr { @for name in ["Message", "Accepted (UTC)", "State", "To", "From", "Account", "Carrier"] { th { (name) } } } }
            tbody {
                @for one in found {
                    @let id = if one.id.index == 0 { one.id.message.to_string() } else { one.id.to_string() };
                    tr {
                        th scope="row" { a.id href={ "/messages/" (id) } { (id) } @if one.inbound { " " small { "inbound" } } }
                        td data-label="Accepted" { (operator::time(one.accepted)) }
                        td data-label="State" { (layout::state(one.state)) }
                        td data-label="To" { (one.address()) }
                        td data-label="From" { @if let Some(sender) = &one.sender { (sender) } }
                        td data-label="Account" { (one.account) }
                        td data-label="Carrier" { (one.carrier.as_deref().unwrap_or_default()) }
                    }
                }
            }
        }
    }
}

pub async fn page(State(console): Shared, extract::Query(form): extract::Query<Form>) -> Result<Response, Failure> {
    let engine = &console.engine;
    let setup = console.engine.setup();
    let accounts: Vec<_> = setup.accounts.keys().collect();
    let scope = operator::Scope::of_operator(
        setup.accounts.values().map(|account| &account.config),
        setup.carriers.iter().map(|(name, carrier)| (name, &carrier.config)),
    );
    let (status, body) = match form.query() {
        Err(problem) => (StatusCode::BAD_REQUEST, html! { p.notice.bad role="alert" { (problem) } }),
        Ok(query) => {
            let mut found = operator::find(engine.store(), &scope, &query, PAGE + 1).await?;
            let has_more = found.len() > PAGE;
            found.truncate(PAGE);
            let is_narrowed = query.term.is_some()
                || query.account.is_some()
                || query.state.is_some()
                || query.since.or(query.until).is_some();
            let body = html! {
                @match found.last() {
                    None if is_narrowed => p.empty {
                        "No message matches. A number finds messages to and from that handset. Records are kept for "
                        (layout::span(setup.keep_records)) ", and a message that was refused at the door has none."
                    },
                    None => p.empty { "There are no messages yet. Send one with " code { "mmbridge send" } "." },
                    Some(last) => {
                        (results(&found))
                        @if has_more { p { a.button rel="next" href=(form.link_past(last.id)) { "Older" } } }
                    }
                }
            };
            (StatusCode::OK, body)
        }
    };
    Ok((status, layout::page("/messages", "Messages", html! { h1 { "Messages" } (form.show(&accounts)) (body) }))
        .into_response())
}
