//! The SQL for each filter on deliveries.

use rusqlite::{Connection, OptionalExtension, Row, ToSql, params};

use super::rows;
use super::select::{delivery, select};
use crate::store::rows::OPEN_FIRST;
use crate::store::{Delivery, Filter, LaneId, Result, carrier_key};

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
            let key = carrier_key(id);
let mut found = Vec::new();
            let among = |condition: &str, parameters: &[&dyn ToSql]| {
                let holders = format!("FROM carrier_ids WHERE carrier = ? AND key = ? {condition}");
                // Nearly every id has one holder, which needs no sorting.
                let pair = |row: &Row<'_>| Ok((row.get(0)?, row.get(1)?));
                let ids = rows(connection, &format!("SELECT message, number {holders} LIMIT 2"), parameters, pair)?;
                if ids.len() < 2 {
                    return each(ids);
                }
                let holders = format!("SELECT message, number, ifnull(given, message) AS given {holders} LIMIT 1000");
                select(&format!("JOIN ({holders}) USING (message, number) {OPEN_FIRST}"), parameters)
            };
            for recipient in recipient_keys {
                found.extend(among("AND recipient_key = ? ORDER BY message DESC", params![carrier, key, recipient])?);
            }
            if recipient_keys.is_empty() { among("", params![carrier, key])? } else { found }
        }
        Filter::LaterHolders { carrier, id, holder, recipient_key } => select(
            "JOIN (SELECT message, number FROM carrier_ids WHERE carrier = ?1 AND key = ?2 AND ifnull(given, message) > (
                 SELECT ifnull(given, message) FROM carrier_ids
                 WHERE (carrier, key, recipient_key, message, number) = (?1, ?2, ?3, ?4, ?5)) LIMIT 16)
             USING (message, number)",
            params![carrier, carrier_key(id), recipient_key, holder.message.0, holder.index],
        )?,
        Filter::InFlight { carrier, recipient_key } => {
            let sql = "SELECT version, record FROM jobs INDEXED BY jobs_leased
                       CROSS JOIN json_each(task, '$.send.indexes') AS one
                       CROSS JOIN deliveries ON message = task ->> '$.send.message' AND number = one.value
                       WHERE lease IS NOT NULL AND lane = ? AND state = 'queued'
                       AND handset_key = ifnull(?, handset_key) LIMIT 1";
            rows(connection, sql, params![LaneId::Carrier(carrier.clone()).text(), recipient_key], delivery)?
        }
        Filter::Received { account, after, handset_key, max } => {
            let sql = "SELECT version, record FROM received CROSS JOIN deliveries USING (message)
                       WHERE received.account = ?1 AND handset_key = ifnull(?3, handset_key)
                       AND position > ifnull((SELECT position FROM received WHERE message = ?2 AND account = ?1), ?2)
                       ORDER BY position LIMIT ?4";
            rows(connection, sql, params![account, after.0, handset_key, *max as i64], delivery)?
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
