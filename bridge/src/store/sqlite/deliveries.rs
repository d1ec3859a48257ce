//! The SQL that reads deliveries.

use rusqlite::{Connection, OptionalExtension, Row, ToSql, params};

use super::{rows, text};
use crate::store::rows::decode_delivery;
use crate::store::{Delivery, Filter, Result, carrier_key};

/// The delivery in a row's first two columns.
pub fn delivery(row: &Row<'_>) -> rusqlite::Result<Result<Delivery>> {
    Ok(decode_delivery(row.get(0)?, &text(row, 1)?))
}

pub fn select(connection: &Connection, condition: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Result<Delivery>>> {
    rows(connection, &["SELECT version, record FROM deliveries ", condition].concat(), parameters, delivery)
}

pub fn deliveries(connection: &Connection, filter: &Filter) -> Result<Vec<Delivery>> {
    let select = |condition: &str, parameters: &[&dyn ToSql]| select(connection, condition, parameters);
    let each = |ids: Vec<(i64, u32)>| {
        let mut found = Vec::with_capacity(ids.len());
        for id in ids {
            let sql = "SELECT version, record FROM deliveries WHERE message = ? AND number = ?";
            found.extend(connection.prepare_cached(sql)?.query_row(id, delivery).optional()?);
        }
        Result::Ok(found)
    };
    let found = match filter {
        Filter::Message(id) => select("WHERE message = ? ORDER BY number", params![id.0])?,
        Filter::Some(id, indexes) => each(indexes.iter().map(|index| (id.0, *index)).collect())?,
        Filter::CarrierId { carrier, id, recipient_keys } => {
            let (key, mut ids) = (carrier_key(id), Vec::new());
            let pair = |row: &Row<'_>| Ok((row.get(0)?, row.get(1)?));
            for recipient in recipient_keys {
                let sql = "SELECT message, number FROM carrier_ids WHERE carrier = ? AND key = ? AND recipient_key = ? ORDER BY message DESC LIMIT 16";
                ids.extend(rows(connection, sql, [carrier, &key, recipient], pair)?);
            }
            if recipient_keys.is_empty() {
                ids = rows(
                    connection,
                    "SELECT message, number FROM carrier_ids WHERE carrier = ? AND key = ? LIMIT 16",
                    [carrier, &key],
                    pair,
                )?;
            }
            each(ids)?
        }
        Filter::Inbox { account, after } => select(
            "INDEXED BY deliveries_queued WHERE account = ? AND message > ? AND inbound = 1 AND state = 'queued' ORDER BY message LIMIT 100",
            params![account, after.0],
        )?,
        Filter::Open { account, recipient_key, service: Some(service) } => select(
            "WHERE account = ? AND handset_key = ? AND service = ? AND state IN ('queued', 'sent', 'waiting')",
            params![account, recipient_key, service],
        )?,
        Filter::Open { account, recipient_key, service: None } => select(
            "WHERE account = ? AND handset_key = ? AND state IN ('queued', 'sent', 'waiting')",
            params![account, recipient_key],
        )?,
        Filter::Search(search) => return super::search::page(connection, search),
    };
    filter.sift(found)
}
