//! `mmbridge messages show`

use std::fmt::Write as _;
use std::io::Write;

use anyhow::{Context, bail};
use mmbridge_core::{Loss, Message, Part};
use serde::Serialize;

use crate::clock;
use crate::config::Config;
use crate::engine::{self, LaneStatus};
use crate::operator::{self, Summary};
use crate::store::{HistoryEntry, Queue, Store};

#[derive(Serialize)]
struct Shown<'a> {
    id: String,
    /// Absent once retention has deleted it.
    message: Option<Message>,
    deliveries: Vec<Detail<'a>>,
}

#[derive(Serialize)]
struct Detail<'a> {
    #[serde(flatten)]
    summary: Summary<'a>,
    waiting: Option<String>,
    losses: &'a [Loss],
    history: &'a [HistoryEntry],
}

pub async fn run(config: &Config, store: &dyn Store, id: &str, json: bool) -> anyhow::Result<()> {
    let missing = || format!("there is no message {id:?}; `mmbridge messages list` finds one by number");
    let deliveries = operator::named(store, id).await?;
    if deliveries.is_empty()
        && let Some(waiting) = operator::waiting_part(store, id).await?
    {
        bail!(waiting);
    }
    let first = deliveries.first().with_context(missing)?;
    let message = operator::content(store, first).await?;
    let mut shown = Shown { id: first.id.message.to_string(), message, deliveries: Vec::new() };
    let paused = engine::paused_lanes(store, clock::now()).await?;
    let lane_status = |queue: &Queue| LaneStatus { is_paused: paused.contains(&queue.lane), ..LaneStatus::default() };
    for one in &deliveries {
        let is_configured = config.accounts.contains_key(&one.account);
        let waiting = operator::waiting(store, one, is_configured, lane_status).await?;
        shown.deliveries.push(Detail {
            summary: Summary::of(one),
            waiting,
            losses: &one.losses,
            history: &one.history,
        });
    }
    let text = if json { serde_json::to_string_pretty(&shown)? + "\n" } else { super::printable(&describe(&shown)?) };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

fn describe(shown: &Shown<'_>) -> Result<String, std::fmt::Error> {
    let first = &shown.deliveries[0].summary;
    let mut text = format!("Message  {} ({}, account {})\n", shown.id, first.direction, first.account);
    if let Some(from) = &first.from {
        writeln!(text, "From     {from}")?;
    }
    match &shown.message {
        None => writeln!(text, "Its content is no longer kept.")?,
        Some(message) => {
            if let Some(subject) = &message.subject {
                writeln!(text, "Subject  {subject}")?;
            }
            for part in Part::leaves(&message.content) {
                if part.is_text() {
                    writeln!(text, "Text     {}", part.decode().0)?
                } else {
                    writeln!(
                        text,
                        "Part     {}, {} bytes",
                        part.content_type.essence(),
                        part.bytes().map_or(0, |data| data.len())
                    )?
                }
            }
        }
    }
    for Detail { summary, waiting, losses, history } in &shown.deliveries {
        writeln!(text, "\nTo {}: {}", summary.to, summary.state.name())?;
        let facts = [("route", summary.route), ("carrier", summary.carrier), ("its id", summary.carrier_id)];
        let facts: String = facts.iter().filter_map(|(name, value)| Some(format!(", {name} {}", (*value)?))).collect();
        writeln!(text, "  {}  accepted{facts}", operator::time(summary.created_at))?;
        for event in *history {
            let words: Vec<_> =
                [Some(event.state.name()).filter(|_| !event.remark), event.code.as_deref(), event.text.as_deref()]
                    .into_iter()
                    .flatten()
                    .collect();
            writeln!(text, "  {}  {}", operator::time(event.time), words.join(": "))?;
        }
        for loss in *losses {
            writeln!(text, "  Lost: {loss}")?;
        }
        if let Some(waiting) = waiting {
            writeln!(text, "  {waiting}")?;
        }
    }
    Ok(text)
}
