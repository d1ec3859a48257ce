//! The SQL.

use std::borrow::Cow;

use rusqlite::{Connection, OptionalExtension, Params, Row, params};

use crate::store::batch::{DeliveryRow, JobRow, RANKS, Write, decode_delivery};
use crate::store::{Claim, Delivery, Filter, Id, Job, LaneId, PARKED, Queue, Result, StoreError, carrier_key};

const JOB: &str = "SELECT id, lane, share, rank, due, deadline, lease, attempts, repeat, task FROM jobs";

fn run(connection: &Connection, sql: &str, parameters: impl Params) -> Result<usize> {
    Ok(connection.prepare_cached(sql)?.execute(parameters)?)
}

/// Runs a statement that must change a row.
fn guarded(connection: &Connection, sql: &str, parameters: impl Params, otherwise: StoreError) -> Result<usize> {
    Some(run(connection, sql, parameters)?).filter(|changed| *changed > 0).ok_or(otherwise)
}

pub fn rows<T>(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
    read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
) -> Result<Vec<T>> {
    Ok(connection.prepare_cached(sql)?.query_map(parameters, read)?.collect::<rusqlite::Result<_>>()?)
}

pub fn apply(connection: &Connection, write: &Write) -> Result<usize> {
    let c = connection;
    match write {
        Write::InsertMessage { id, head, content } => {
            let content = if let [only] = &content[..] { Cow::Borrowed(&only[..]) } else { content.concat().into() };
            run(c, "INSERT INTO messages VALUES (?, ?, ?)", params![id.0, head, &*content])
        }
        Write::InsertDelivery(DeliveryRow { id, version, account, inbound, state, recipient_key, service, record }) => run(
            c,
            "INSERT INTO deliveries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![id.message.0, id.index, version, account, inbound, state, recipient_key, service, record],
        ),
        Write::UpdateDelivery(DeliveryRow { id, version, account, state, record, .. }) => guarded(
            c,
            "UPDATE deliveries SET version = version + 1, account = ?, state = ?, record = ?
             WHERE message = ? AND number = ? AND version = ?",
            params![account, state, record, id.message.0, id.index, version],
            StoreError::Stale,
        ),
        Write::InsertCarrierId { carrier, key, delivery, recipient_key } => run(
            c,
            "INSERT OR IGNORE INTO carrier_ids VALUES (?, ?, ?, ?, ?)",
            params![carrier, key, recipient_key, delivery.message.0, delivery.index],
        ),
        Write::InsertJob(JobRow { id, lane, share, rank, due, deadline, lease, attempts, repeat, task }) => run(
            c,
            "INSERT INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![id, lane, share, rank, due, deadline, lease, attempts, repeat, task],
        ),
        Write::UpdateJob { row, lease } => guarded(
            c,
            "UPDATE jobs SET lane = ?, share = ?, rank = ?, due = ?, deadline = ?, lease = ?, attempts = ?, repeat = ?, task = ?
             WHERE id = ? AND lease IS ?",
            params![row.lane, row.share, row.rank, row.due, row.deadline, row.lease, row.attempts, row.repeat, row.task, row.id, lease],
            StoreError::Leased,
        ),
        Write::DeleteJob { id, lease } => guarded(c, "DELETE FROM jobs WHERE id = ? AND lease IS ?", params![id.0, lease], StoreError::Leased),
        Write::TouchJob { id, lease } => guarded(c, "UPDATE jobs SET attempts = attempts WHERE id = ? AND lease IS ?", params![id.0, lease], StoreError::Leased),
        Write::DiscardJob(id) => run(c, "DELETE FROM jobs WHERE id = ?", [id.0]),
        Write::Unpark { lane, due } => {
            run(c, "UPDATE jobs SET share = '', due = ? WHERE lane = ? AND share = ? AND lease IS NULL", params![due, lane, PARKED])
        }
        Write::TakeCorrelator { account, correlator, message } => guarded(
            c,
            "INSERT INTO correlators VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET message = excluded.message
             WHERE NOT EXISTS (SELECT 1 FROM deliveries WHERE deliveries.message = correlators.message
                                                          AND state IN ('queued', 'sent', 'waiting'))",
            params![account, correlator, message.0],
            StoreError::Taken,
        ),
        Write::PutSubscription { account, key, record } => run(c, "INSERT OR REPLACE INTO subscriptions VALUES (?, ?, ?)", [account, key, record]),
        Write::DeleteSubscription { account, key } => run(c, "DELETE FROM subscriptions WHERE account = ? AND key = ?", [account, key]),
        Write::UseOnce { key, now, until } => {
            run(c, "DELETE FROM nonces WHERE until < ?", [now])?;
            guarded(c, "INSERT OR IGNORE INTO nonces VALUES (?, ?)", params![key, until], StoreError::Taken)
        }
    }
}

fn job_row(row: &Row<'_>) -> rusqlite::Result<JobRow> {
    Ok(JobRow {
        id: row.get(0)?,
        lane: row.get(1)?,
        share: row.get(2)?,
        rank: row.get(3)?,
        due: row.get(4)?,
        deadline: row.get(5)?,
        lease: row.get(6)?,
        attempts: row.get(7)?,
        repeat: row.get(8)?,
        task: String::from_utf8_lossy(row.get_ref(9)?.as_bytes()?).into(),
    })
}

pub fn job(connection: &Connection, id: Id) -> Result<Option<Job>> {
    rows(connection, &format!("{JOB} WHERE id = ?"), [id.0], job_row)?.pop().map(JobRow::decode).transpose()
}

/// Puts jobs under our lease, and sets aside any that cannot be read.
fn take(connection: &Connection, found: Vec<JobRow>, lease: i64) -> Result<Vec<Job>> {
    let mut jobs = Vec::with_capacity(found.len());
    for row in found {
        let id = row.id;
        match (JobRow { lease: Some(lease), ..row }).decode() {
            Ok(job) => {
                run(connection, "UPDATE jobs SET lease = ? WHERE id = ?", [lease, id])?;
                jobs.push(job);
            }
            Err(error) => {
                tracing::error!(job = %Id(id), %error, "a job is set aside");
                run(
                    connection,
                    "UPDATE jobs SET lane = ?, deadline = NULL WHERE id = ?",
                    params![LaneId::SetAside.to_string(), id],
                )?;
            }
        }
    }
    Ok(jobs)
}

pub fn claim(connection: &Connection, queue: &Queue, now: i64, most: usize, lease: i64) -> Result<Claim> {
    let lane = queue.lane.to_string();
    let sql = format!("{JOB} WHERE lane = ? AND share = ? AND rank = ? AND lease IS NULL ORDER BY due");
    let (mut found, mut next_due) = (Vec::new(), None::<i64>);
    for rank in 0..RANKS.len() as i64 {
        let mut statement = connection.prepare_cached(&sql)?;
        for row in statement.query_map(params![lane, queue.share, rank], job_row)? {
            let row = row?;
            if row.due > now || found.len() == most {
                next_due = Some(next_due.map_or(row.due, |due| due.min(row.due)));
                break;
            }
            found.push(row);
        }
    }
    Ok(Claim { jobs: take(connection, found, lease)?, next_due: next_due.map(crate::clock::from_millis) })
}

pub fn claim_overdue(connection: &Connection, now: i64, most: usize, lease: i64) -> Result<Vec<Job>> {
    let sql = format!("{JOB} WHERE deadline <= ? AND lease IS NULL AND deadline IS NOT NULL LIMIT ?");
    take(connection, rows(connection, &sql, [now, most as i64], job_row)?, lease)
}

/// Skips from queue to queue in the index, so that a long backlog costs no more than a short one.
pub fn queues(connection: &Connection) -> Result<Vec<Queue>> {
    let first = |sql, parameters: &[&str]| {
        let read = |row: &Row<'_>| Ok((row.get::<_, String>(0)?, row.get::<_, String>(1)?));
        connection.prepare_cached(sql)?.query_row(rusqlite::params_from_iter(parameters), read).optional()
    };
    let in_next_lane = |lane: &str| {
        first("SELECT lane, share FROM jobs WHERE lease IS NULL AND lane > ? ORDER BY lane, share LIMIT 1", &[lane])
    };
    let mut queues = Vec::new();
    let mut next = in_next_lane("")?;
    while let Some((lane, share)) = next {
        let in_lane = first(
            "SELECT lane, share FROM jobs WHERE lease IS NULL AND lane = ? AND share > ? ORDER BY share LIMIT 1",
            &[&lane, &share],
        )?;
        next = if in_lane.is_some() { in_lane } else { in_next_lane(&lane)? };
        queues.push(Queue { lane: LaneId::parse(&lane), share });
    }
    Ok(queues)
}

pub fn deliveries(connection: &Connection, filter: &Filter) -> Result<Vec<Delivery>> {
    let read = |row: &Row<'_>| Ok(decode_delivery(row.get(0)?, &String::from_utf8_lossy(row.get_ref(1)?.as_bytes()?)));
    let select = |condition: &str, parameters: &[&dyn rusqlite::ToSql]| {
        rows(connection, &["SELECT version, record FROM deliveries ", condition].concat(), parameters, read)
    };
    let one = |message: i64, index: u32| select("WHERE message = ? AND number = ?", params![message, index]);
    let found = match filter {
        Filter::Message(id) => select("WHERE message = ? ORDER BY number", params![id.0])?,
        Filter::Some(id, indexes) => {
            indexes.iter().map(|index| one(id.0, *index)).collect::<Result<Vec<_>>>()?.concat()
        }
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
            ids.into_iter().map(|(message, index)| one(message, index)).collect::<Result<Vec<_>>>()?.concat()
        }
        Filter::Inbox { account, after } => select(
            "INDEXED BY deliveries_inbox WHERE account = ? AND message > ? AND inbound AND state = 'queued' ORDER BY message LIMIT 100",
            params![account, after.0],
        )?,
        Filter::Open { account, recipient_key, service: Some(service) } => select(
            "WHERE account = ? AND recipient_key = ? AND service = ? AND state IN ('queued', 'sent', 'waiting')",
            params![account, recipient_key, service],
        )?,
        Filter::Open { account, recipient_key, service: None } => select(
            "WHERE account = ? AND recipient_key = ? AND state IN ('queued', 'sent', 'waiting')",
            params![account, recipient_key],
        )?,
    };
    found.into_iter().collect()
}
