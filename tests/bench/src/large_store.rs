//! The rate with many messages in the store, all of which await their reports.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use rusqlite::Connection;

use crate::gateway::Gateway;
use crate::load;
use crate::requests::{self, APP};
use crate::sink::{Sink, drained};
use crate::table::Table;
use crate::throughput::QUEUED;

/// The short messages that go through the bridge. The rest are copies of their rows, which is many times quicker.
const SEEDS: usize = 10_000;

/// Each copy has other ids and times, as if it had come before the next. The carrier's ids are in no order.
const COPY: &str = "
    CREATE TEMP TABLE m AS SELECT * FROM messages;
    CREATE TEMP TABLE d AS SELECT *, record ->> 'job' AS job, record ->> '$.pieces[0].id' AS piece FROM deliveries;
    CREATE TEMP TABLE j AS SELECT *, task ->> '$.watch.message' AS message FROM jobs;
    CREATE TEMP TABLE copies AS
        WITH RECURSIVE n(back) AS (SELECT COPIES UNION ALL SELECT back - 1 FROM n WHERE back > 1)
        SELECT back, back * (SELECT max(id) - min(id) + 1024000 FROM j) AS shift FROM n;
    DELETE FROM messages; DELETE FROM deliveries; DELETE FROM jobs; DELETE FROM carrier_ids;
    DELETE FROM search_runs; DELETE FROM search_keys;
    INSERT INTO messages SELECT id - shift, owner - shift, head, content FROM copies CROSS JOIN m;
    INSERT INTO deliveries
        SELECT message - shift, number, version, account, inbound, state, handset_key, service, updated,
               replace(replace(replace(record, job, job - shift), message, message - shift), piece, piece || back)
        FROM copies CROSS JOIN d;
    INSERT INTO jobs SELECT id - shift, lane, share, rank, due - shift / 1024000, deadline, lease, attempts, repeat,
        replace(task, message, message - shift) FROM copies CROSS JOIN j;
    INSERT INTO carrier_ids SELECT 'net', ltrim(piece, '0') || back, handset_key, message - shift, number
        FROM (SELECT * FROM d ORDER BY ltrim(piece, '0')) CROSS JOIN (SELECT * FROM copies ORDER BY back || '');";

fn count(path: &Path, rows: &str) -> anyhow::Result<usize> {
    let sql = format!("SELECT count(*) FROM {rows}");
    Ok(Connection::open(path)?.query_row(&sql, [], |row| row.get::<_, i64>(0))? as usize)
}

async fn until(path: &Path, rows: &str, is_done: impl Fn(usize) -> bool) -> anyhow::Result<()> {
    let started = Instant::now();
    while !is_done(count(path, rows)?) {
        ensure!(started.elapsed() < Duration::from_secs(1800), "gave up waiting for {rows}");
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    Ok(())
}

async fn fill(stored: usize) -> anyhow::Result<Gateway> {
    let sink = Sink::start(Duration::ZERO, None).await?;
    let mut bridge = Gateway::bridge(&sink, "mm7-scattered", "")?;
    let path = bridge.folder.path().join("data/mmbridge.db");
    bridge.serve().await?;
    load::flood(bridge.port, &requests::submit("smap", APP, 0, 0, None), 0..SEEDS, Duration::MAX).await?;
    until(&path, "carrier_ids", |sent| sent == SEEDS).await?;
    bridge.kill();

    eprintln!("copying {SEEDS} messages to make {stored}");
    let copy = COPY.replace("COPIES", &stored.div_ceil(SEEDS).to_string());
    Connection::open(&path)?.execute_batch(&format!("PRAGMA journal_mode = OFF; BEGIN; {copy} COMMIT;"))?;
    ensure!(count(&path, "carrier_ids")? >= stored, "the store is not full");

    eprintln!("waiting for the bridge to index them");
    bridge.serve().await?;
    let unindexed =
        "(SELECT 1 FROM deliveries WHERE message > (SELECT ifnull(max(run), 0) FROM search_runs) LIMIT 5000)";
    until(&path, unindexed, |rest| rest < 5000).await?;
    bridge.kill();
    Ok(bridge)
}

pub async fn run(stored: usize, rounds: u8, time: Duration, table: &mut Table) -> anyhow::Result<()> {
    let mut full = fill(stored).await?;
    let mut next = 0;
    for _ in 0..rounds {
        for (path, ids) in [("mm7", "growing ids"), ("mm7-scattered", "random ids")] {
            let sink = Sink::start(Duration::ZERO, None).await?;
            let (mut empty, base) = (Gateway::bridge(&sink, path, "")?, format!("An empty store, {ids}"));
            for (bridge, name) in [(&mut empty, base.clone()), (&mut full, format!("{stored} stored, {ids}"))] {
                bridge.configure(&sink, path, QUEUED)?;
                bridge.serve().await?;
                let started = Instant::now();
                let sent = load::flood(bridge.port, &requests::usual(), next..usize::MAX, time).await?;
                let rate = sent.len() as f64 / (drained(&sink.messages, sent.clone()).await? - started).as_secs_f64();
                table.add(&name, "messages/s", rate, Some(&*base).filter(|base| *base != name));
                next = sent.end;
                bridge.stop()?;
            }
        }
    }
    Ok(())
}
