//! The SQL of a group of batches: one statement for all the writes of a kind, with an array for each column.

use std::collections::{BTreeMap, HashMap};

use deadpool_postgres::Client;
use futures_util::future::join_all;
use tokio_postgres::types::ToSql;

use crate::store::batch::{Write, received_key};
use crate::store::rows::{CarrierIdRow, DeliveryRow, JobRow, NewDeliveryRow};
use crate::store::{Result, StoreError};

#[derive(Clone, Copy)]
enum Value<'a> {
    Number(Option<i64>),
    Text(Option<&'a str>),
    Flag(bool),
    Bytes(&'a [bytes::Bytes]),
}

fn n(number: impl Into<i64>) -> Value<'static> {
    Value::Number(Some(number.into()))
}

fn t(text: &str) -> Value<'_> {
    Value::Text(Some(text))
}

/// The row that a write is about. Two writes to one row cannot share a statement, nor change places.
#[derive(PartialEq, Eq, Hash)]
enum Row<'a> {
    Delivery(crate::store::DeliveryId),
    Job(i64),
    CarrierId(&'a str, crate::store::DeliveryId),
    Named(&'a str),
}

/// One write: its row, its statement, its values, and the error if it changes nothing.
type Step<'a> = (Option<Row<'a>>, &'static str, Vec<Value<'a>>, Option<StoreError>);

fn job(row: &JobRow) -> Vec<Value<'_>> {
    let JobRow { id, lane, share, rank, due, deadline, lease, attempts, repeat, task } = row;
    let deadline = Value::Number(*deadline);
    let lease = Value::Number(*lease);
    vec![n(*id), t(lane), t(share), n(*rank), n(*due), deadline, lease, n(*attempts), Value::Flag(*repeat), t(task)]
}

fn carrier_id(CarrierIdRow { carrier, key, recipient_key, delivery }: &CarrierIdRow) -> Vec<Value<'_>> {
    vec![t(carrier), t(key), t(recipient_key), n(delivery.message.0), n(delivery.index)]
}

fn step(write: &Write) -> Option<Step<'_>> {
    let leased = |id: i64, sql, values| (Some(Row::Job(id)), sql, values, Some(StoreError::Leased));
    Some(match write {
        Write::InsertMessage { id, owner, head, content } => (
            None,
            "INSERT INTO messages SELECT * FROM unnest($1::int8[], $2::int8[], $3::text[], $4::bytea[])",
            vec![n(id.0), n(owner.0), t(head), Value::Bytes(content)],
            None,
        ),
        Write::InsertDelivery(NewDeliveryRow { row, inbound, handset_key, service }) => {
            let DeliveryRow { id, version, account, state, updated, record } = row;
            let mut values = vec![n(id.message.0), n(id.index), n(*version), t(account), Value::Flag(*inbound)];
            values.extend([t(state), t(handset_key), Value::Text(service.as_deref()), n(*updated), t(record)]);
            let sql = "INSERT INTO deliveries SELECT * FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::text[],
                       $5::bool[], $6::text[], $7::text[], $8::text[], $9::int8[], $10::text[])";
            (Some(Row::Delivery(*id)), sql, values, None)
        }
        Write::UpdateDelivery(DeliveryRow { id, version, account, state, updated, record }) => (
            Some(Row::Delivery(*id)),
            "UPDATE deliveries SET version = v + 1, account = a, state = s, updated = u, record = r
             FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::text[], $5::text[], $6::int8[], $7::text[])
             AS w(m, n, v, a, s, u, r) WHERE message = m AND number = n AND version = v",
            vec![n(id.message.0), n(id.index), n(*version), t(account), t(state), n(*updated), t(record)],
            Some(StoreError::Stale),
        ),
        Write::DeleteDelivery(id) => (
            Some(Row::Delivery(*id)),
            "DELETE FROM deliveries USING unnest($1::int8[], $2::int8[]) AS w(m, n) WHERE message = m AND number = n",
            vec![n(id.message.0), n(id.index)],
            None,
        ),
        Write::DeleteReceived(message) => {
            (None, "DELETE FROM received WHERE message = ANY($1)", vec![n(message.0)], None)
        }
        Write::InsertCarrierId { row, given } => (
            Some(Row::CarrierId(&row.key, row.delivery)),
            "INSERT INTO carrier_ids SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::int8[], $5::int8[],
             $6::int8[]) ON CONFLICT (carrier, key, recipient_key, message, number) DO UPDATE SET given = excluded.given
             WHERE carrier_ids.given IS DISTINCT FROM excluded.given",
            [carrier_id(row), vec![n(given.0)]].concat(),
            None,
        ),
        Write::DeleteCarrierId(row) => (
            Some(Row::CarrierId(&row.key, row.delivery)),
            "DELETE FROM carrier_ids USING unnest($1::text[], $2::text[], $3::text[], $4::int8[], $5::int8[])
             AS w(c, k, r, m, n) WHERE (carrier, key, recipient_key, message, number) = (c, k, r, m, n)",
            carrier_id(row),
            None,
        ),
        Write::InsertJob(row) => {
            let sql = "INSERT INTO jobs SELECT * FROM unnest($1::int8[], $2::text[], $3::text[], $4::int8[], $5::int8[],
                       $6::int8[], $7::int8[], $8::int8[], $9::bool[], $10::text[])";
            (Some(Row::Job(row.id)), sql, job(row), None)
        }
        Write::UpdateJob { row, lease } => leased(
            row.id,
            "UPDATE jobs SET (lane, share, rank, due, deadline, lease, attempts, repeat, task) = (a, b, c, d, e, f, g, h, i)
             FROM unnest($1::int8[], $2::text[], $3::text[], $4::int8[], $5::int8[], $6::int8[], $7::int8[], $8::int8[],
             $9::bool[], $10::text[], $11::int8[]) AS w(job, a, b, c, d, e, f, g, h, i, held)
             WHERE id = job AND lease IS NOT DISTINCT FROM held",
            [job(row), vec![Value::Number(*lease)]].concat(),
        ),
        Write::DeleteJob { id, lease } => leased(
            id.0,
            "DELETE FROM jobs USING unnest($1::int8[], $2::int8[]) AS w(job, held)
             WHERE id = job AND lease IS NOT DISTINCT FROM held",
            vec![n(id.0), Value::Number(*lease)],
        ),
        Write::TouchJob { id, lease } => leased(
            id.0,
            "UPDATE jobs SET attempts = attempts FROM unnest($1::int8[], $2::int8[]) AS w(job, held)
             WHERE id = job AND lease IS NOT DISTINCT FROM held",
            vec![n(id.0), Value::Number(*lease)],
        ),
        Write::DiscardJob(id) => (Some(Row::Job(id.0)), "DELETE FROM jobs WHERE id = ANY($1)", vec![n(id.0)], None),
        Write::Reschedule { id, from, to } => (
            Some(Row::Job(id.0)),
            "UPDATE jobs SET due = t FROM unnest($1::int8[], $2::int8[], $3::int8[]) AS w(job, f, t)
             WHERE id = job AND due = f",
            vec![n(id.0), n(*from), n(*to)],
            None,
        ),
        Write::TakeCorrelator { key, message } => (
            Some(Row::Named(key)),
            "INSERT INTO correlators SELECT * FROM unnest($1::text[], $2::int8[])
             ON CONFLICT (key) DO UPDATE SET message = excluded.message
             WHERE (SELECT bool_and(state NOT IN ('queued', 'sent', 'waiting')) FROM deliveries
                    WHERE deliveries.message = correlators.message)",
            vec![t(key), n(message.0)],
            Some(StoreError::Taken),
        ),
        Write::DeleteCorrelator { key, message } => (
            Some(Row::Named(key)),
            "DELETE FROM correlators USING unnest($1::text[], $2::int8[]) AS w(k, m) WHERE key = k AND message = m",
            vec![t(key), n(message.0)],
            None,
        ),
        Write::PutRecord { key, value, until, over } => (
            Some(Row::Named(key)),
            "INSERT INTO records SELECT * FROM unnest($1::text[], $2::text[], $3::int8[])
             ON CONFLICT (key) DO UPDATE SET value = excluded.value, until = excluded.until
             WHERE records.until <= ($4::int8[])[array_position($1::text[], excluded.key)]",
            vec![t(key), t(value), n(*until), n(*over)],
            Some(StoreError::Taken),
        ),
        Write::ExtendRecord { key, until } => (
            Some(Row::Named(key)),
            "UPDATE records SET until = greatest(until, u) FROM unnest($1::text[], $2::int8[]) AS w(k, u) WHERE key = k",
            vec![t(key), n(*until)],
            None,
        ),
        Write::DeleteRecord { key, must_exist: true } => {
            (Some(Row::Named(key)), "DELETE FROM records WHERE key = ANY($1)", vec![t(key)], Some(StoreError::Taken))
        }
        Write::DeleteRecord { key, .. } => {
            (Some(Row::Named(key)), "DELETE FROM records WHERE key = ANY($1::text[])", vec![t(key)], None)
        }
        Write::InsertReceived { .. } | Write::Requeue { .. } | Write::Count { .. } => return None,
    })
}

/// The values at one index of each row, as an array.
fn column<'a>(rows: &[Vec<Value<'a>>], index: usize) -> Box<dyn ToSql + Send + Sync + 'a> {
    let values = rows.iter().map(|row| row[index]);
    match rows[0][index] {
        Value::Number(_) => {
            Box::new(values.map(|v| if let Value::Number(v) = v { v } else { None }).collect::<Vec<_>>())
        }
        Value::Text(_) => Box::new(values.map(|v| if let Value::Text(v) = v { v } else { None }).collect::<Vec<_>>()),
        Value::Flag(_) => Box::new(values.map(|v| matches!(v, Value::Flag(true))).collect::<Vec<_>>()),
        Value::Bytes(_) => {
            Box::new(values.map(|v| if let Value::Bytes(v) = v { v.concat() } else { Vec::new() }).collect::<Vec<_>>())
        }
    }
}

async fn execute(client: &Client, sql: &str, rows: Vec<Vec<Value<'_>>>, guard: Option<StoreError>) -> Result<()> {
    let columns: Vec<_> = (0..rows[0].len()).map(|index| column(&rows, index)).collect();
    let parameters: Vec<_> = columns.iter().map(|column| &**column as &(dyn ToSql + Sync)).collect();
    let changed = client.execute(&client.prepare_cached(sql).await?, &parameters).await?;
    match guard {
        Some(error) if changed < rows.len() as u64 => Err(error),
        _ => Ok(()),
    }
}

pub async fn apply<'a>(client: &Client, writes: impl Iterator<Item = &'a Write>) -> Result<()> {
    // A row's second write goes in a second wave of statements.
    let mut waves = Vec::<BTreeMap<_, (Vec<_>, _)>>::new();
    let mut seen = HashMap::new();
    let mut counts = BTreeMap::new();
    let mut received = BTreeMap::new();
    let mut requeues = Vec::new();
    for write in writes {
        match (write, step(write)) {
            (_, Some((row, sql, values, guard))) => {
                let wave = row.map_or(0, |row| *seen.entry(row).and_modify(|wave| *wave += 1).or_insert(0));
                waves.resize_with(waves.len().max(wave + 1), BTreeMap::new);
                waves[wave].entry(sql).or_insert((Vec::new(), guard)).0.push(values);
            }
            (Write::Count { key, amount, max, until }, _) => {
                let (sum, least, _) = counts.entry(key).or_insert((0, i64::MAX, until));
                *sum += amount;
                *least = *max.min(least);
            }
            (Write::InsertReceived { account, message, floor }, _) => {
                let (messages, highest) = received.entry(account).or_insert((Vec::new(), 0));
                messages.push(message.0);
                *highest = floor.0.max(*highest);
            }
            (Write::Requeue { lane, from, to, due }, _) => requeues.push((lane, from, to, due)),
            _ => {}
        }
    }
    for wave in waves {
        let statements: Vec<_> =
            wave.into_iter().map(|(sql, (rows, guard))| execute(client, sql, rows, guard)).collect();
        super::first_cause(join_all(statements).await)?;
    }
    for (lane, from, to, due) in requeues {
        let sql = "UPDATE jobs SET share = $1, due = $2 WHERE lane = $3 AND share = $4 AND lease IS NULL";
        client.execute(&client.prepare_cached(sql).await?, &[to, due, lane, from]).await?;
    }
    // Every node wants these rows, so they are locked last and in order.
    for (key, (amount, max, until)) in counts {
        let sql = "INSERT INTO counters VALUES ($1, $2, $3)
                   ON CONFLICT (key) DO UPDATE SET amount = counters.amount + excluded.amount RETURNING amount";
        if client.query_one(&client.prepare_cached(sql).await?, &[key, &amount, until]).await?.get::<_, i64>(0) > max {
            return Err(StoreError::Spent(key.clone()));
        }
    }
    // The counter stays locked until the commit, so no node can show a later position before this one shows.
    for (account, (messages, floor)) in received {
        let sql = "WITH last AS (
                       INSERT INTO counters VALUES ($1, $2::int8 + cardinality($3::int8[]), $5) ON CONFLICT (key)
                       DO UPDATE SET amount = greatest(counters.amount + cardinality($3), excluded.amount) RETURNING amount)
                   INSERT INTO received SELECT message, $4, amount - cardinality($3) + place
                   FROM last, unnest($3) WITH ORDINALITY AS w(message, place) ON CONFLICT DO NOTHING";
        let statement = client.prepare_cached(sql).await?;
        client.execute(&statement, &[&received_key(account), &floor, &messages, account, &i64::MAX]).await?;
    }
    Ok(())
}
