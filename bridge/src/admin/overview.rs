//! `/`: carriers, accounts, and what fails most.

use std::time::Duration;

use axum::extract::State;
use maud::{Markup, html};

use super::layout::{self, Page, count, span};
use super::{Console, Shared, plot, sessions};
use crate::clock;
use crate::engine::{Account, Carrier, quotas};
use crate::metrics::{Minute, Reason, Series};
use crate::protocols::{Protocol, SessionStatus};
use crate::store::{Depth, LaneId, Queue, Result};

const REASONS: usize = 10;

/// How much waits in a lane, and since when.
fn backlog(depths: &[Depth], lane: &LaneId) -> Markup {
    let of_lane = || depths.iter().filter(|depth| depth.queue.lane == *lane);
    html! {
        (count(of_lane().map(|depth| depth.jobs).sum()))
        @if let Some(oldest) = of_lane().map(|depth| depth.oldest).min() { small { " oldest " (span(clock::between(oldest.time(), clock::now()))) } }
    }
}

/// The minute in progress and the one before it, and the seconds that they have had.
fn lately(hour: &[Minute]) -> (Minute, f64) {
    let sum = hour.iter().rev().take(2).fold(Minute::default(), |sum, one| Minute {
        good: sum.good + one.good,
        bad: sum.bad + one.bad,
        timed: sum.timed + one.timed,
        time: sum.time + one.time,
    });
    (sum, 60.0 + (clock::now().as_second() % 60) as f64)
}

fn carrier(console: &Console, carrier: &Carrier, depths: &[Depth], binds: &[SessionStatus]) -> Markup {
    let engine = &console.engine;
    let name = &carrier.name;
    let lane = LaneId::Carrier(carrier.name.clone());
    let status = engine.lane_status(&Queue::of(lane.clone()));
    let hour = engine.metrics().recent.hour(Series::Carrier, name);
    let (recent, seconds) = lately(&hour);
    let outage = status.outage.as_ref().map(ToString::to_string).or(sessions::outage_of(name, binds).map(String::from));
    let (tone, health) = if status.is_paused {
        ("warn", "paused")
    } else if outage.is_some() {
        ("bad", "down")
    } else if !status.down_for.is_empty() {
        ("warn", "failing")
    } else if status.throttled_until.is_some() {
        ("warn", "throttled")
    } else {
        ("good", "up")
    };
    let (path, label) = if status.is_paused { ("resume", "Resume") } else { ("pause", "Pause") };
    html! {
        article.card id={ "carrier-" (name) } {
            div.head {
                h3 { (name) " " small { (carrier.config.connection.protocol.map_or("", |name| Protocol::configured(name).title)) } }
                span class={ "pill " (tone) } { (health) }
                (layout::action(console, &format!("/carriers/{name}/{path}"), label, name))
            }
            @if let Some(cause) = &outage { p.notice.bad { (cause) } } @else {
                @for (account, cause) in &status.down_for { p.notice.warn { "Down for " (account) ": " (cause) } }
            }
            dl.figures {
                div {
                    dt { "Rate" }
                    dd {
                        (format!("{:.1}/s", recent.good as f64 / seconds))
                        @if let Some(rate) = carrier.config.rate { small { " of " (rate.0.count_in(Duration::from_secs(1000)) as f64 / 1000.0) } }
                    }
                }
                div { dt { "Latency" } dd { @if recent.timed > 0 { (span(recent.time / recent.timed)) } @else { "–" } } }
                div { dt { "In flight" } dd { (status.in_flight) } }
                div { dt { "Backlog" } dd { (backlog(depths, &lane)) } }
            }
            div.plots { (plot::traffic("Attempts", &hour)) (plot::latency(&hour)) }
        }
    }
}

async fn account(console: &Console, account: &Account, depths: &[Depth]) -> Result<Markup> {
    let engine = &console.engine;
    let name = &account.name;
    let hour = engine.metrics().recent.hour(Series::Account, name);
    let mut used = Vec::new();
    for (period, key, max) in quotas(account, clock::now()) {
        used.push((period, engine.store().counter(&key).await?.max(0) as u64, u64::from(max)));
    }
    let queued =
        depths.iter().filter(|depth| matches!(depth.queue.lane, LaneId::Carrier(_)) && depth.queue.share == *name);
    Ok(html! {
        tr {
            th scope="row" { a href={ "/messages?account=" (name) } { (name) } }
            td.number data-label="Accepted" { (count(hour.iter().map(|minute| minute.good).sum())) }
            td.number data-label="Refused" { (count(hour.iter().map(|minute| minute.bad).sum())) }
            td.number data-label="Queued" { (count(queued.map(|depth| depth.jobs).sum())) }
            td.number data-label="Callbacks waiting" { span { (backlog(depths, &LaneId::Account(name.clone()))) } }
            td data-label="Quota" {
                div {
                    @for (period, used, max) in &used {
                        label.quota { meter value=(used) max=(max) high=(max * 9 / 10) optimum="0" {} small { (count(*used)) " of " (count(*max)) " a " (period) } }
                    }
                    @if used.is_empty() { small { "none" } }
                }
            }
            td.wide { (plot::traffic("Messages", &hour)) }
        }
    })
}

fn reasons(reasons: &[Reason]) -> Markup {
    html! {
        @if reasons.is_empty() { p.empty { "Nothing has failed in the last hour." } } @else {
            table {
                thead { tr { th { "Carrier or account" } th.number { "Count" } th { "Kind" } th { "Code" } th { "Latest" } } }
                tbody {
                    @for reason in reasons.iter().take(REASONS) {
                        tr {
                            th scope="row" { (reason.peer) }
                            td.number data-label="Count" { (count(reason.count)) }
                            td data-label="Kind" { (reason.kind.replace('_', " ")) }
                            td data-label="Code" { code { (reason.code) } }
                            td.words { (reason.example) }
                        }
                    }
                }
            }
        }
    }
}

pub async fn page(State(console): Shared) -> Page {
    let engine = &console.engine;
    let setup = console.engine.setup();
    let depths = engine.store().depths().await?;
    let binds = console.drivers.sessions();
    let mut rows = Vec::new();
    let carriers = &setup.carriers;
    for configured in setup.accounts.values() {
        rows.push(account(&console, configured, &depths).await?);
    }
    let set_aside: u64 =
        depths.iter().filter(|depth| depth.queue.lane == LaneId::SetAside).map(|depth| depth.jobs).sum();
    let content = html! {
        h1 { "Overview" }
        p.lead {
            "The last hour, at " (crate::operator::time(clock::now())) " UTC."
            @if engine.store().is_shared() { " Traffic, health and binds are this node's; backlogs and quotas are the cluster's." }
        }
        @if set_aside > 0 { p.notice.bad { (count(set_aside)) " jobs could not be read or run, and are set aside. The log names them." } }
        h2 { "Carriers" }
        @if carriers.is_empty() { p.empty { "There is no carrier. Add one under " code { "[carriers.NAME]" } ", and reload." } }
        div.cards { @for configured in carriers.values() { (carrier(&console, configured, &depths, &binds)) } }
        h2 { "Accounts" }
        @if rows.is_empty() { p.empty { "There is no account. Add one under " code { "[accounts.NAME]" } ", and reload." } } @else {
            table {
                thead {
                    tr {
                        th { "Account" }
                        @for name in ["Accepted", "Refused", "Queued", "Callbacks waiting"] { th.number { (name) } }
                        th { "Quota" }
                        th { "Traffic" }
                    }
                }
                tbody { @for row in rows { (row) } }
            }
        }
        (sessions::table(&binds))
        h2 { "Top failure reasons" }
        (reasons(&engine.metrics().recent.reasons()))
    };
    Ok(layout::page("/", "Overview", content))
}
