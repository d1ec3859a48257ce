//! The bridge with much in it: a number file, or a backlog.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::gateway::Gateway;
use crate::requests::{self, OTHER, operator};
use crate::sink::{Sink, drained};
use crate::table::Table;
use crate::throughput::QUEUED;
use crate::{http, load};

const ROWS: u64 = 10_000_000;

pub async fn number_file(table: &mut Table) -> anyhow::Result<()> {
    const NAME: &str = "A number file of ten million rows";
    eprintln!("{NAME}");
    let sink = Sink::start(Duration::ZERO, None).await?;
    let mut bridge = Gateway::bridge(&sink, "mm7", "[[routes]]\nwhen.to_file = 'numbers.csv'\nrefuse = 'opted out'")?;
    // +999 is no country's code.
    let mut file = BufWriter::new(File::create(bridge.folder.path().join("numbers.csv"))?);
    for row in 0..ROWS {
        writeln!(file, "+999 {:09},2030-01-31", row * 7919 % 1_000_000_007 % 1_000_000_000)?;
    }
    file.flush()?;
    let started = Instant::now();
    bridge.serve().await?;
    table.add(NAME, "s to start", started.elapsed().as_secs_f64(), None);
    table.add(NAME, "MB at the peak", bridge.megabytes("VmHWM")?, None);
    Ok(())
}

pub async fn run(table: &mut Table) -> anyhow::Result<()> {
    for (count, name, base) in
        [(100_000, "A backlog of 100,000", None), (1_000_000, "A backlog of a million", Some("A backlog of 100,000"))]
    {
        eprintln!("{name}");
        let sink = Sink::start(Duration::ZERO, None).await?;
        let mut bridge = Gateway::bridge(&sink, "mm7", QUEUED)?;
        bridge.serve().await?;
        bridge.set_paused(true).await?;
        load::flood(bridge.port, &requests::usual(), 1..count, Duration::MAX).await?;
        let filling = bridge.megabytes("VmHWM")?;

        bridge.kill();
        let started = Instant::now();
        bridge.serve().await?;
        http::once(bridge.port, requests::usual().numbered(0)).await?;
        table.add(name, "s to serve again", started.elapsed().as_secs_f64(), None);

        bridge.set_paused(false).await?;
        let started = Instant::now();
        tokio::time::sleep(Duration::from_secs(1)).await;
        let asked = Instant::now();
        http::once(bridge.port, requests::submit("parlayx", OTHER, 2048, 0, None).numbered(count)).await?;
        let end = drained(&sink.messages, 0..count + 1).await?;
        let single = sink.messages.lock().of(count).context("the single message is missing")? - asked;
        table.add(name, "ms for another's", single.as_secs_f64() * 1e3, None);
        table.add(name, "messages/s", count as f64 / (end - started).as_secs_f64(), base);
        table.add(name, "MB at the peak", filling.max(bridge.megabytes("VmHWM")?), None);
        let size = std::fs::metadata(bridge.folder.path().join("data/mmbridge.db"))?.len();
        table.add(name, "bytes on disk each", size as f64 / count as f64, None);
        search(&bridge, name, table).await?;
    }
    Ok(())
}

/// The slowest of the console's searches, including those that find nothing.
async fn search(bridge: &Gateway, name: &str, table: &mut Table) -> anyhow::Result<()> {
    let mut slowest = Duration::ZERO;
    for (query, finds) in [
        ("q=%2B447700900123", true),
        ("q=%2B12025550100", false),
        ("q=SERIAL0000000042", true),
        ("account=other", true),
        ("account=nobody", false),
        ("state=rejected", false),
        ("state=delivered", false),
        ("account=other&state=sent", true),
        ("since=2030-01-01&until=2030-01-02", false),
    ] {
        let started = Instant::now();
        let page = http::once(bridge.admin, &operator("GET", &format!("/messages?{query}"))).await?;
        ensure!(page.contains("<tbody>") == finds, "the search {query} gives {page}");
        eprintln!("  {query}: {:?}", started.elapsed());
        slowest = slowest.max(started.elapsed());
    }
    table.add(name, "ms, slowest search", slowest.as_secs_f64() * 1e3, None);
    Ok(())
}
