//! `/messages/{id}`: a message's content, and what has become of each recipient's copy.

use axum::extract::{Path, Query, State};
use axum::response::Response;
use maud::{Markup, html};
use mmbridge_core::routing::Conditions;
use mmbridge_core::{DeliveryState, Message, Part};
use serde::Deserialize;

use super::layout::{self, Failure, Page};
use super::{Console, Shared};
use crate::config::ProtocolName;
use crate::engine::Setup;
use crate::http::server::{part_response, show_parts};
use crate::operator::{self, money};
use crate::protocols::Protocol;
use crate::store::{Delivery, HistoryEntry};

/// The most recipients on one page.
const PAGE: usize = 50;

/// The deliveries that an id names, of which there is at least one.
pub async fn named(console: &Console, id: &str) -> Result<Vec<Delivery>, Failure> {
    let store = console.engine.store();
    let deliveries = operator::named(store, id).await?;
    if !deliveries.is_empty() {
        return Ok(deliveries);
    }
    Err(match operator::waiting_part(store, id).await? {
        Some(waiting) => Failure::not_found(&format!("{waiting}.")),
        None => Failure::not_found("There is no such message. Its record may have passed `store.keep_records`."),
    })
}

/// What a rule asks, as the reason for which a delivery took it.
fn reasons(rule: &Conditions, delivery: &Delivery) -> String {
    let to = delivery.address().as_str();
    let prefix = rule.to.keys().filter(|prefix| to.starts_with(prefix)).max();
    let list = |name: &str, all: &[String]| (!all.is_empty()).then(|| format!("the {name} is {}", all.join(" or ")));
    let reasons = [
        prefix.map(|prefix| format!("the recipient starts with {prefix}")),
        rule.to_pattern.as_ref().map(|_| "the recipient fits its pattern".into()),
        rule.to_file.as_ref().map(|_| "the recipient is in its file".into()),
        list("sender", &rule.sender),
        list("account", &rule.account),
        list("protocol", &rule.protocol),
        list("service code", &rule.service_code),
        (!rule.priority.is_empty()).then(|| "the priority fits".into()),
        rule.media.map(|media| format!("it holds {}", if media { "media" } else { "only text" })),
        rule.min_size.or(rule.max_size).map(|_| "the size fits".into()),
    ];
    let reasons: Vec<_> = reasons.into_iter().flatten().collect();
    if reasons.is_empty() { "it takes whatever no earlier route does".into() } else { reasons.join(", and ") }
}

/// What an event says if its peer said nothing.
fn usual_words(event: &HistoryEntry, before: DeliveryState, delivery: &Delivery) -> String {
    let carrier = delivery.carrier.as_deref().unwrap_or("the carrier");
    let ids: Vec<_> = delivery.pieces.iter().filter_map(|piece| piece.id.as_deref()).collect();
    match event.state {
        DeliveryState::Delivered if delivery.inbound => format!("{} took it", delivery.account),
        DeliveryState::Sent if before == DeliveryState::Queued && !ids.is_empty() => {
            format!("{carrier} took it as {}", ids.join(", "))
        }
        DeliveryState::Sent if before == DeliveryState::Queued => format!("{carrier} took it"),
        state if state == before && delivery.read.is_some() => format!("{carrier} sent a read report"),
        _ => format!("{carrier} reported it"),
    }
}

fn timeline(setup: &Setup, delivery: &Delivery) -> Markup {
    let clock = |time: jiff::Timestamp| html! { time datetime=(time) { (time.strftime("%Y-%m-%d %H:%M:%S%.3f")) } };
    let rule = setup.routing.routes.iter().position(|route| Some(&route.name) == delivery.route.as_ref());
    let states = [DeliveryState::Queued].into_iter().chain(delivery.history.iter().map(|event| event.state));
    html! {
        ol.timeline {
            li {
                (clock(delivery.accepted))
                div {
                    @if delivery.inbound { "Received from " (delivery.carrier.as_deref().unwrap_or_default()) } @else { "Accepted from " (delivery.account) }
                    " in " (ProtocolName::parse(&delivery.origin.protocol).map_or(&*delivery.origin.protocol, |name| Protocol::configured(name).title)) "."
                    @if let Some(route) = &delivery.route {
                        " It takes the route " strong { (route) }
                        @if let Some(rule) = rule { ", since " (reasons(&setup.routing.table.rules()[rule], delivery)) } "."
                    }
                    @if let Some(sender) = &delivery.sent_as { " The sender becomes " (sender) "." }
                }
            }
            @for (event, before) in delivery.history.iter().zip(states) {
                li {
                    (clock(event.time))
                    div {
                        @if event.state != before { (layout::state(event.state)) " " }
                        @if let Some(code) = &event.code { code { (code) } " " }
                        (event.text.clone().filter(|_| event.text != event.code).unwrap_or_else(|| usual_words(event, before, delivery)))
                    }
                }
            }
        }
    }
}

fn recipient(console: &Console, setup: &Setup, delivery: &Delivery, waiting: Option<String>) -> Markup {
    let path = format!("/messages/{}", delivery.id);
    let to = delivery.address().as_str();
    let has_failed =
        matches!(delivery.state, DeliveryState::Rejected | DeliveryState::Expired | DeliveryState::Unknown);
    html! {
        article.card {
            div.head {
                h3 { (to) @if let Some(carrier) = &delivery.carrier { " " small { "by " (carrier) } } }
                (layout::state(delivery.state))
                @if delivery.state == DeliveryState::Queued || (has_failed && delivery.answered.is_none()) {
                    (layout::action(console, &format!("{path}/retry"), "Retry", &format!("the message to {to}")))
                }
                @if delivery.state.is_open() && !delivery.inbound {
                    (layout::action(console, &format!("{path}/cancel"), "Cancel", &format!("the message to {to}")))
                }
            }
            @if let Some(waiting) = waiting { p.notice.warn { strong { "Waiting. " } (waiting) } }
            (timeline(setup, delivery))
            @if !delivery.losses.is_empty() {
                h4 { "Lost on the way" }
                ul { @for loss in &delivery.losses { li { code { (loss.field) } " " (loss.reason) } } }
            }
            @if delivery.parts > 1 || delivery.price.is_some() {
                p { small { (delivery.parts) @if delivery.parts == 1 { " part" } @else { " parts" } @if let Some(price) = delivery.price { ", at a price of " (money(price)) } "." } }
            }
        }
    }
}

fn content(first: &Delivery, message: Option<&Message>) -> Markup {
    html! {
        section.card.content aria-label="Content" {
            dl.facts {
                dt { "Direction" } dd { (operator::direction(first)) }
                @if !first.account.is_empty() { dt { "Account" } dd { a href={ "/messages?account=" (first.account) } { (first.account) } } }
                @if let Some(sender) = &first.sender { dt { "From" } dd { (sender) } }
                @if let Some(reference) = &first.client_reference { dt { "Reference" } dd { (reference) } }
                @if let Some(subject) = message.and_then(|message| message.subject.as_ref()) { dt { "Subject" } dd #subject dir="auto" { (subject) } }
            }
            @match message {
                Some(message) if message.content.is_empty() => p.empty { "It has no content." },
                Some(message) => (show_parts(&message.content, &format!("/messages/{}/parts", first.id))),
                None => p.empty { "Its content has passed " code { "store.keep_content" } ", and is deleted." },
            }
        }
    }
}

#[derive(Deserialize)]
pub struct Paging {
    #[serde(default)]
    skip: usize,
}

pub async fn page(State(console): Shared, Path(id): Path<String>, Query(Paging { skip }): Query<Paging>) -> Page {
    let engine = &console.engine;
    let deliveries = named(&console, &id).await?;
    let setup = engine.setup();
    let first = &deliveries[0];
    let mut cards = Vec::new();
    let message = operator::content(engine.store(), first).await?;
    for delivery in deliveries.iter().skip(skip).take(PAGE) {
        let is_configured = setup.accounts.contains_key(&delivery.account);
        let waiting =
            operator::waiting(engine.store(), delivery, is_configured, |queue| engine.lane_status(queue)).await?;
        cards.push(recipient(&console, &setup, delivery, waiting));
    }
    let whole = first.id.message.to_string();
    let next = skip.saturating_add(PAGE);
    let body = html! {
        h1 { "Message " span.id { (whole) } }
        p.lead { "Times are UTC. " @if id.contains('-') { a href={ "/messages/" (whole) } { "Show all its recipients." } } @else if deliveries.len() > 1 { "It has " (layout::count(deliveries.len() as u64)) " recipients." } }
        div.split {
            (content(first, message.as_ref()))
            section aria-label="Recipients" {
                @for card in cards { (card) }
                @if deliveries.len() > next { p { a.button rel="next" href={ "/messages/" (whole) "?skip=" (next) } { "More recipients" } } }
            }
        }
    };
    Ok(layout::page("/messages", &format!("Message {whole}"), body))
}

pub async fn part(State(console): Shared, Path((id, number)): Path<(String, usize)>) -> Result<Response, Failure> {
    let message = console.engine.store().message(named(&console, &id).await?[0].revision).await?;
    Part::leaves(&message.content)
        .nth(number)
        .map(part_response)
        .ok_or_else(|| Failure::not_found("The message has no such part."))
}
