//! The SQL that reads deliveries and jobs.

use tokio_postgres::Row;

use super::Parameters;
use super::connections::Connections;
use crate::store::rows::{JobRow, OPEN_FIRST, decode_delivery};
use crate::store::{Delivery, Filter, LaneId, Queue, Result, carrier_key};

pub fn job_row(row: &Row) -> JobRow {
    JobRow {
        id: row.get(0),
        lane: row.get(1),
        share: row.get(2),
        rank: row.get(3),
        due: row.get(4),
        deadline: row.get(5),
        lease: row.get(6),
        attempts: row.get(7),
        repeat: row.get(8),
        task: row.get(9),
    }
}

/// The queue in a row's first two columns.
pub fn queue(row: &Row) -> Queue {
    Queue::from_columns(row.get(0), row.get(1))
}

fn delivery(row: &Row) -> Result<Delivery> {
    decode_delivery(row.get(0), row.get(1))
}

async fn select(pool: &Connections, condition: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
    pool.query(&["SELECT version, record FROM deliveries ", condition].concat(), parameters).await
}

pub async fn deliveries(pool: &Connections, filter: Filter) -> Result<Vec<Delivery>> {
    let rows = match &filter {
        Filter::Message(id) => select(pool, "WHERE message = $1 ORDER BY number", &[&id.0]).await,
        Filter::Some(id, indexes) => {
            let indexes: Vec<i64> = indexes.iter().copied().map(i64::from).collect();
            let sql =
                "JOIN unnest($2::int8[]) WITH ORDINALITY AS w(n, place) ON message = $1 AND number = n ORDER BY place";
            select(pool, sql, &[&id.0, &indexes]).await
        }
        Filter::CarrierId { carrier, id, recipient_keys } if recipient_keys.is_empty() => {
            let sql = format!(
                "JOIN (SELECT message, number, coalesce(given, message) AS given FROM carrier_ids
                       WHERE carrier = $1 AND key = $2 LIMIT 1000) AS c USING (message, number) {OPEN_FIRST}"
            );
            select(pool, &sql, &[&carrier, &carrier_key(id)]).await
        }
        Filter::CarrierId { carrier, id, recipient_keys } => {
            let sql = format!(
                "SELECT version, record FROM unnest($3::text[]) AS r, LATERAL (
                     SELECT version, record FROM deliveries JOIN (
                         SELECT message, number, coalesce(given, message) AS given FROM carrier_ids
                         WHERE carrier = $1 AND key = $2 AND recipient_key = r ORDER BY message DESC LIMIT 1000) AS c
                     USING (message, number) {OPEN_FIRST}) AS found"
            );
            pool.query(&sql, &[&carrier, &carrier_key(id), &recipient_keys]).await
        }
        Filter::LaterHolders { carrier, id, holder, recipient_key } => {
            let sql = "JOIN (SELECT message, number FROM carrier_ids WHERE carrier = $1 AND key = $2
                             AND coalesce(given, message) > (SELECT coalesce(given, message) FROM carrier_ids
                                 WHERE (carrier, key, recipient_key, message, number) = ($1, $2, $3, $4, $5))
                             LIMIT 16) AS c USING (message, number)";
            select(
                pool,
                sql,
                &[&carrier, &carrier_key(id), &recipient_key, &holder.message.0, &i64::from(holder.index)],
            )
            .await
        }
        Filter::InFlight { carrier, recipient_key } => {
            // The offsets keep the planner from reading the task of any other job, or from starting at `deliveries`.
            let sql = "SELECT version, record
                       FROM (SELECT task::json -> 'send' AS task FROM jobs WHERE lease IS NOT NULL AND lane = $1 OFFSET 0) AS j,
                       json_array_elements_text(task -> 'indexes') AS one,
                       LATERAL (SELECT * FROM deliveries WHERE message = (task ->> 'message')::int8 AND number = one::int8
                                OFFSET 0) AS d
                       WHERE state = 'queued' AND ($2::text IS NULL OR handset_key = $2) LIMIT 1";
            pool.query(sql, &[&LaneId::Carrier(carrier.clone()).text(), &recipient_key]).await
        }
        Filter::Received { account, after, handset_key, max } => {
            let sql = "SELECT version, record FROM received JOIN deliveries USING (message)
                       WHERE received.account = $1 AND ($3::text IS NULL OR handset_key = $3)
                       AND position > coalesce((SELECT position FROM received WHERE message = $2 AND account = $1), $2)
                       ORDER BY position LIMIT $4";
            let handset_key = handset_key.as_ref().map(|key| key.replace('\0', ""));
            pool.scan(sql, &[&account, &after.0, &handset_key, &(*max as i64)]).await
        }
        Filter::Inbox { account, after } => {
            let sql = "WHERE account = $1 AND message > $2 AND inbound AND state = 'queued' ORDER BY message LIMIT 100";
            select(pool, sql, &[&account, &after.0]).await
        }
        Filter::Open { account, recipient_key, service } => {
            let sql = "WHERE handset_key = $2 AND account || '' = $1 AND ($3::text IS NULL OR service = $3)
                       AND state IN ('queued', 'sent', 'waiting') ORDER BY message + 0, number";
            select(pool, sql, &[&account, &recipient_key, &service]).await
        }
        Filter::Search(search) => {
            let sql = format!(
                "SELECT version, record FROM deliveries WHERE {} AND ($1::text IS NULL OR account = $1)
                 AND ($2::text IS NULL OR handset_key = $2) {}",
                search.conditions(),
                search.order()
            );
            let without_nul = |text: &String| text.replace('\0', "");
            let account = search.account.as_ref().map(without_nul);
            let handset = search.handset_key.as_ref().map(without_nul);
            pool.scan(&sql, &[&account, &handset]).await
        }
    };
    filter.sift(rows?.iter().map(delivery).collect())
}
