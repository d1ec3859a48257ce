//! The SQL that reads deliveries and jobs.

use deadpool_postgres::Pool;
use tokio_postgres::Row;

use super::{Parameters, query};
use crate::store::rows::{JobRow, decode_delivery};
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
    Queue { lane: LaneId::parse(row.get(0)), share: row.get(1) }
}

fn delivery(row: &Row) -> Result<Delivery> {
    decode_delivery(row.get(0), row.get(1))
}

async fn select(pool: &Pool, condition: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
    query(pool, &["SELECT version, record FROM deliveries ", condition].concat(), parameters).await
}

pub async fn deliveries(pool: &Pool, filter: Filter) -> Result<Vec<Delivery>> {
    let rows = match &filter {
        Filter::Message(id) => select(pool, "WHERE message = $1 ORDER BY number", &[&id.0]).await,
        Filter::Some(id, indexes) => {
            let indexes: Vec<i64> = indexes.iter().copied().map(i64::from).collect();
            let sql =
                "JOIN unnest($2::int8[]) WITH ORDINALITY AS w(n, place) ON message = $1 AND number = n ORDER BY place";
            select(pool, sql, &[&id.0, &indexes]).await
        }
        Filter::CarrierId { carrier, id, recipient_keys } if recipient_keys.is_empty() => {
            let sql = "JOIN (SELECT message, number FROM carrier_ids WHERE carrier = $1 AND key = $2 LIMIT 16) AS c
                       USING (message, number)";
            select(pool, sql, &[&carrier, &carrier_key(id)]).await
        }
        Filter::CarrierId { carrier, id, recipient_keys } => {
            let sql = "JOIN (SELECT c.*, place FROM unnest($3::text[]) WITH ORDINALITY AS w(r, place), LATERAL (
                           SELECT message, number FROM carrier_ids WHERE carrier = $1 AND key = $2 AND recipient_key = r
                           ORDER BY message DESC LIMIT 16) AS c) AS c USING (message, number) ORDER BY place, message DESC";
            select(pool, sql, &[&carrier, &carrier_key(id), &recipient_keys]).await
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
            // Each is planned for its own values, and is of a form that may never come again.
            let sql = format!(
                "SELECT version, record FROM deliveries WHERE {} AND ($1::text IS NULL OR account = $1)
                 AND ($2::text IS NULL OR handset_key = $2) {}",
                search.conditions(),
                search.order()
            );
            let [account, handset] =
                [&search.account, &search.handset_key].map(|text| text.as_ref().map(|text| text.replace('\0', "")));
            Ok(pool.get().await?.query(&sql, &[&account, &handset]).await?)
        }
    };
    filter.sift(rows?.iter().map(delivery).collect())
}
