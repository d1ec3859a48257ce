//! The applications, and the carrier's reports. Any answer but success fails the run.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::ensure;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;

use crate::http::{Connection, is_success};
use crate::requests::Template;

pub const CONNECTIONS: usize = 32;

async fn post(connection: &mut Connection, request: &[u8]) -> anyhow::Result<()> {
    let answer = connection.ask(request).await?;
    ensure!(is_success(answer), "a request was refused: {}", String::from_utf8_lossy(answer));
    Ok(())
}

/// Posts as fast as answers come, until the serial numbers or the time run out, and gives those that were acknowledged.
pub async fn flood(
    port: u16,
    template: &Template,
    serials: Range<usize>,
    time: Duration,
) -> anyhow::Result<Range<usize>> {
    let next = Arc::new(AtomicUsize::new(serials.start));
    let started = Instant::now();
    let mut tasks = JoinSet::new();
    for _ in 0..CONNECTIONS {
        let mut connection = Connection::open(port).await?;
        let mut template = template.clone();
        let next = next.clone();
        tasks.spawn(async move {
            while started.elapsed() < time
                && let Some(serial) = Some(next.fetch_add(1, Relaxed)).filter(|serial| *serial < serials.end)
            {
                post(&mut connection, template.numbered(serial)).await?;
            }
            anyhow::Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect::<anyhow::Result<()>>()?;
    Ok(serials.start..next.load(Relaxed).min(serials.end))
}

/// Posts for each serial number that comes, on whichever connection is free, until they end.
pub async fn follow(port: u16, template: Template, serials: mpsc::UnboundedReceiver<usize>) -> anyhow::Result<()> {
    let serials = Arc::new(Mutex::new(serials));
    let mut tasks = JoinSet::new();
    for _ in 0..CONNECTIONS {
        let mut connection = Connection::open(port).await?;
        let mut template = template.clone();
        let serials = serials.clone();
        tasks.spawn(async move {
            loop {
                let Some(serial) = serials.lock().await.recv().await else { return anyhow::Ok(()) };
                post(&mut connection, template.numbered(serial)).await?;
            }
        });
    }
    tasks.join_all().await.into_iter().collect()
}

/// Posts one every millisecond whatever the answers do, and gives the time at which each was due to leave.
pub async fn steady(port: u16, template: Template, count: usize) -> anyhow::Result<Vec<Instant>> {
    let (sender, serials) = mpsc::unbounded_channel();
    let clock = tokio::task::spawn_blocking(move || {
        let start = Instant::now() + Duration::from_millis(200);
        let times: Vec<_> = (0..count).map(|serial| start + Duration::from_millis(serial as u64)).collect();
        for (serial, time) in times.iter().enumerate() {
            std::thread::sleep(time.saturating_duration_since(Instant::now()));
            _ = sender.send(serial);
        }
        times
    });
    follow(port, template, serials).await?;
    Ok(clock.await?)
}
