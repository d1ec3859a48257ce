//! `mmbridge messages export`

use std::io::{BufWriter, Write};

use indicatif::{ProgressBar, ProgressStyle};
use mmbridge_core::Address;

use super::Archive;
use crate::clock;
use crate::operator::{Query, Summary};
use crate::store::Delivery;

const PAGE: usize = 1000;
const COLUMNS: [&str; 15] = [
    "id",
    "created_at",
    "updated_at",
    "direction",
    "account",
    "from",
    "to",
    "route",
    "carrier",
    "carrier_id",
    "state",
    "carrier_code",
    "parts",
    "price",
    "client_reference",
];

/// A cell that a spreadsheet would run, or would round as a number, gets the apostrophe that marks text.
fn spreadsheet_safe(text: &str) -> String {
    let start = text.trim_start();
    let is_long_number =
        start.parse::<f64>().is_ok() && (start.len() > 11 || start.starts_with('0') || start.contains(['e', 'E']));
    let is_live =
        start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) || text.starts_with(['\t', '\r', '\n']);
    // Where the list separator is a semicolon or a tab, what follows one starts a cell.
    let text = text.replace(['\t', '\r', '\n'], " ").replace(';', ",");
    if is_live || is_long_number { format!("'{text}") } else { text }
}

/// As a `tel:` URI a number keeps its plus, its zeros and its last digits in any spreadsheet.
fn address(address: &Address) -> String {
    if address.is_number() { format!("tel:{address}") } else { spreadsheet_safe(address.as_str()) }
}

fn row(delivery: &Delivery) -> [String; COLUMNS.len()] {
    let summary = Summary::of(delivery);
    let text = |text: Option<&str>| spreadsheet_safe(text.unwrap_or_default());
    [
        summary.id,
        summary.created_at.to_string(),
        summary.updated_at.to_string(),
        summary.direction.into(),
        spreadsheet_safe(summary.account),
        delivery.sender.as_ref().map(address).unwrap_or_default(),
        address(delivery.address()),
        text(summary.route),
        text(summary.carrier),
        text(summary.carrier_id),
        summary.state.name().into(),
        text(summary.carrier_code),
        summary.parts.to_string(),
        summary.price.unwrap_or_default(),
        text(summary.client_reference),
    ]
}

pub async fn run(archive: &Archive, mut query: Query, json: bool) -> anyhow::Result<()> {
    // Under load there would always be more.
    let end = *query.until.get_or_insert(clock::after(clock::now(), std::time::Duration::from_millis(1)));
    query.oldest_first = true;
    let bar =
        ProgressBar::no_length().with_style(ProgressStyle::with_template("{wide_bar} {percent}%, {msg} records")?);
    let mut out = BufWriter::new(std::io::stdout());
    let mut start = None;
    let mut count = 0;
    loop {
        let page = archive.find(&query, PAGE).await?;
        let mut table = csv::Writer::from_writer(Vec::new());
        if !json && count == 0 {
            table.write_record(COLUMNS)?;
        }
        for delivery in &page {
            if json {
                writeln!(out, "{}", serde_json::to_string(&Summary::of(delivery))?)?
            } else {
                table.write_record(row(delivery))?
            }
        }
        out.write_all(&table.into_inner()?)?;
        let Some(last) = page.last() else { break };
        // Counting the records first would take as long as writing them, so the bar goes by time.
        let start = *start.get_or_insert(page[0].accepted);
        query.past = Some(last.id);
        count += page.len();
        bar.set_length(clock::between(start, end.min(clock::now())).as_millis() as u64);
        bar.set_position(clock::between(start, last.accepted).as_millis() as u64);
        bar.set_message(count.to_string());
    }
    bar.finish();
    Ok(out.flush()?)
}
