//! The SQL of a batch.

use bytes::Bytes;
use rusqlite::blob::ZeroBlob;
use rusqlite::{Connection, MAIN_DB, Params, ToSql, params};

use super::{number, run};
use crate::store::batch::{Write, received_key};
use crate::store::rows::{CarrierIdRow, DeliveryRow, JobRow, NewDeliveryRow};
use crate::store::{Id, Result, StoreError};

/// Runs a statement that must change a row.
fn guarded(connection: &Connection, sql: &str, parameters: impl Params, otherwise: StoreError) -> Result<usize> {
    Some(run(connection, sql, parameters)?).filter(|changed| *changed > 0).ok_or(otherwise)
}

/// Binding a value copies it twice on its way to the pages, so large content is written into them piece by piece.
fn insert_message(connection: &Connection, id: Id, owner: Id, head: &str, content: &[Bytes]) -> Result<usize> {
    const LARGE: usize = 16 * 1024;
    let insert = |content: &dyn ToSql| {
        run(connection, "INSERT INTO messages VALUES (?, ?, ?, ?)", params![id.0, owner.0, head, content])
    };
    match (content, content.iter().map(Bytes::len).sum()) {
        ([only], ..LARGE) => insert(&&only[..]),
        (_, ..LARGE) => insert(&content.concat()),
        (_, size) => {
            insert(&ZeroBlob(size as u64))?;
            let mut blob = connection.blob_open(MAIN_DB, "messages", "content", id.0, false)?;
            content.iter().try_fold(0, |at, piece| blob.write_at(piece, at).map(|()| at + piece.len()))?;
            Ok(blob.close().map(|()| 1)?)
        }
    }
}

pub fn apply(c: &Connection, write: &Write) -> Result<usize> {
    match write {
        Write::InsertMessage { id, owner, head, content } => insert_message(c, *id, *owner, head, content),
        Write::InsertDelivery(NewDeliveryRow { row, inbound, handset_key, service }) => {
            let DeliveryRow { id, version, account, state, updated, record } = row;
            let values = params![
                id.message.0,
                id.index,
                version,
                account,
                inbound,
                state,
                handset_key,
                service,
                updated,
                record
            ];
            run(c, "INSERT INTO deliveries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
        }
        Write::UpdateDelivery(DeliveryRow { id, version, account, state, updated, record }) => {
            let sql = "UPDATE deliveries SET version = version + 1, account = ?, state = ?, updated = ?, record = ?
                       WHERE message = ? AND number = ? AND version = ?";
            guarded(
                c,
                sql,
                params![account, state, updated, record, id.message.0, id.index, version],
                StoreError::Stale,
            )
        }
        Write::DeleteDelivery(id) => {
            run(c, "DELETE FROM deliveries WHERE message = ? AND number = ?", params![id.message.0, id.index])
        }
        Write::InsertReceived { account, message, floor } => {
            let sql = "INSERT INTO counters VALUES (?, ?, ?)
                       ON CONFLICT DO UPDATE SET amount = max(amount + 1, excluded.amount) RETURNING amount";
            let position = number(c, sql, params![received_key(account), floor.0, i64::MAX])?;
            run(c, "INSERT OR IGNORE INTO received VALUES (?, ?, ?)", params![message.0, account, position])
        }
        Write::DeleteReceived(message) => run(c, "DELETE FROM received WHERE message = ?", [message.0]),
        Write::InsertCarrierId { row: CarrierIdRow { carrier, key, recipient_key, delivery }, given } => {
            let values = params![carrier, key, recipient_key, delivery.message.0, delivery.index, given.0];
            let sql = "INSERT INTO carrier_ids VALUES (?, ?, ?, ?, ?, ?)
                       ON CONFLICT DO UPDATE SET given = excluded.given WHERE given IS NOT excluded.given";
            run(c, sql, values)
        }
        Write::DeleteCarrierId(CarrierIdRow { carrier, key, recipient_key, delivery }) => {
            let sql = "DELETE FROM carrier_ids WHERE (carrier, key, recipient_key, message, number) = (?, ?, ?, ?, ?)";
            run(c, sql, params![carrier, key, recipient_key, delivery.message.0, delivery.index])
        }
        Write::InsertJob(JobRow { id, lane, share, rank, due, deadline, lease, attempts, repeat, task }) => {
            let values = params![id, lane, share, rank, due, deadline, lease, attempts, repeat, task];
            run(c, "INSERT INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
        }
        Write::UpdateJob { row, lease: held } => {
            let JobRow { id, lane, share, rank, due, deadline, lease, attempts, repeat, task } = row;
            let sql = "UPDATE jobs SET lane = ?, share = ?, rank = ?, due = ?, deadline = ?, lease = ?, attempts = ?,
                       repeat = ?, task = ? WHERE id = ? AND lease IS ?";
            let values = params![lane, share, rank, due, deadline, lease, attempts, repeat, task, id, held];
            guarded(c, sql, values, StoreError::Leased)
        }
        Write::DeleteJob { id, lease } => {
            guarded(c, "DELETE FROM jobs WHERE id = ? AND lease IS ?", params![id.0, lease], StoreError::Leased)
        }
        Write::TouchJob { id, lease } => {
            let sql = "UPDATE jobs SET attempts = attempts WHERE id = ? AND lease IS ?";
            guarded(c, sql, params![id.0, lease], StoreError::Leased)
        }
        Write::DiscardJob(id) => run(c, "DELETE FROM jobs WHERE id = ?", [id.0]),
        Write::Reschedule { id, from, to } => {
            run(c, "UPDATE jobs SET due = ? WHERE id = ? AND due = ?", params![to, id.0, from])
        }
        Write::Requeue { lane, from, to, due } => {
            let sql = "UPDATE jobs SET share = ?, due = ? WHERE lane = ? AND share = ? AND lease IS NULL";
            run(c, sql, params![to, due, lane, from])
        }
        Write::TakeCorrelator { key, message } => {
            let sql = "INSERT INTO correlators VALUES (?, ?) ON CONFLICT DO UPDATE SET message = excluded.message
                       WHERE NOT EXISTS (SELECT 1 FROM deliveries WHERE deliveries.message = correlators.message
                                         AND state IN ('queued', 'sent', 'waiting'))";
            guarded(c, sql, params![key, message.0], StoreError::Taken)
        }
        Write::DeleteCorrelator { key, message } => {
            run(c, "DELETE FROM correlators WHERE key = ? AND message = ?", params![key, message.0])
        }
        Write::PutRecord { key, value, until, over } => {
            let sql = "INSERT INTO records VALUES (?, ?, ?)
                       ON CONFLICT DO UPDATE SET value = excluded.value, until = excluded.until WHERE until <= ?";
            guarded(c, sql, params![key, value, until, over], StoreError::Taken)
        }
        Write::ExtendRecord { key, until } => {
            run(c, "UPDATE records SET until = max(until, ?) WHERE key = ?", params![until, key])
        }
        Write::DeleteRecord { key, must_exist } => match run(c, "DELETE FROM records WHERE key = ?", [key])? {
            0 if *must_exist => Err(StoreError::Taken),
            deleted => Ok(deleted),
        },
        Write::Count { key, amount, until, .. } => {
            let sql =
                "INSERT INTO counters VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET amount = amount + excluded.amount";
            run(c, sql, params![key, amount, until])
        }
    }
}
