//! Searching by handset or account, through the sorted runs of `search_keys`.

use mmbridge_core::DeliveryState;
use rusqlite::{Connection, Row, params};

use super::select::{delivery, select};
use super::{rows, run};
use crate::store::rows::readable;
use crate::store::{Delivery, DeliveryId, Id, Result, Search};

/// The deliveries in a run. Fewer than this are quicker scanned than indexed.
const RUN: i64 = 2048;

/// Writes one more run, if enough deliveries are older than `settled`, and says whether it did. A first run starts at
/// `cutoff`, or [`shorten`] would delete it and it would be written again, without end.
pub fn extend(connection: &Connection, cutoff: Id, settled: Id) -> Result<bool> {
    let number = |row: &Row<'_>| row.get::<_, i64>(0);
    let after = rows(connection, "SELECT ifnull(max(run), ?) FROM search_runs", [cutoff.0], number)?[0];
    let sql = "SELECT message FROM deliveries WHERE message > ? AND message < ? ORDER BY message LIMIT 1 OFFSET ?";
    let Some(last) = rows(connection, sql, [after, settled.0, RUN], number)?.pop() else { return Ok(false) };
    // An inbound message may get its account only later, so any account's search looks at those that have none.
    let sql = "INSERT INTO search_keys
               SELECT ?2, handset_key, message, number FROM deliveries WHERE message > ?1 AND message <= ?2
               UNION ALL SELECT ?2, ' ' || account, message, number FROM deliveries WHERE message > ?1 AND message <= ?2
               ORDER BY 2, 3, 4 ON CONFLICT DO NOTHING";
    run(connection, sql, [after, last])?;
    run(connection, "INSERT INTO search_runs VALUES (?, ?)", [last, after]).map(|_| true)
}

/// Deletes the oldest run, if it is older than `cutoff`, and says whether it did.
pub fn shorten(connection: &Connection, cutoff: Id) -> Result<bool> {
    let sql = "DELETE FROM search_runs WHERE run = (SELECT min(run) FROM search_runs) AND run < ? RETURNING run";
    match rows(connection, sql, [cutoff.0], |row| row.get::<_, i64>(0))?.pop() {
        Some(oldest) => run(connection, "DELETE FROM search_keys WHERE run = ?", [oldest]).map(|_| true),
        None => Ok(false),
    }
}

pub fn page(connection: &Connection, search: &Search) -> Result<Vec<Delivery>> {
    let account = &search.account;
    let handset = &search.handset_key;
    let conditions_of = |search: &Search| {
        search.conditions() + " AND account = ifnull(?1, account) AND handset_key = ifnull(?2, handset_key)"
    };
    let conditions = conditions_of(search);
    let order = search.order();
    let by_state = search.is_for_unusual_state() || search.state == Some(DeliveryState::Queued);
    let keys = match (handset, account) {
        (Some(key), _) => [key.clone(), key.clone()],
        (None, Some(account)) if !by_state => [format!(" {account}"), " ".into()],
        _ => {
            let index = match search.state {
                Some(DeliveryState::Queued) => "INDEXED BY deliveries_queued",
                _ if by_state => "INDEXED BY deliveries_unusual",
                _ => "",
            };
            return select(connection, &format!("{index} WHERE {conditions} {order}"), params![account, handset])
                .map(readable);
        }
    };

    // What lies before and after the runs is scanned.
    let sql = "SELECT after, run FROM search_runs WHERE run >= ? AND after < ? ORDER BY run";
    let bounds = [search.after.message.0, search.before.message.0];
    let mut spans =
        rows(connection, sql, bounds, |row| Ok(Span { after: row.get(0)?, last: row.get(1)?, is_run: true }))?;
    let first = spans.first().map_or(0, |span| span.after);
    let last = spans.last().map_or(0, |span| span.last);
    spans.insert(0, Span { after: 0, last: first, is_run: false });
    spans.push(Span { after: last, last: i64::MAX, is_run: false });
    if !search.oldest_first {
        spans.reverse();
    }
    let in_run = format!(
        "SELECT version, record FROM search_keys CROSS JOIN deliveries USING (message, number)
         WHERE run = ?3 AND key IN (?4, ?5) AND {conditions} {order}"
    );
    let mut found = Vec::new();
    for Span { after, last, is_run } in spans {
        found.extend(if is_run {
            rows(connection, &in_run, params![account, handset, last, keys[0], keys[1]], delivery)?
        } else {
            let mut part = search.clone();
            part.after = part.after.max(DeliveryId { message: Id(after), index: u32::MAX });
            part.before = part.before.min(DeliveryId { message: Id(last), index: u32::MAX });
            let sql = format!("WHERE {} {order}", conditions_of(&part));
            select(connection, &sql, params![account, handset])?
        });
        if found.len() >= search.max {
            break;
        }
    }
    // Damaged ones count towards the page, or the next page would start beyond sound ones that this one has not had.
    found.truncate(search.max);
    Ok(readable(found))
}

/// A span of message ids.
struct Span {
    after: i64,
    last: i64,
    /// Its deliveries are in `search_keys`.
    is_run: bool,
}
