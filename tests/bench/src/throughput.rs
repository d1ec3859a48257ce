//! Messages a second from door to door: those at the sink, over the time to the last arrival.

use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::gateway::{Gateway, Postgres};
use crate::requests::{self, APP, PROTOCOLS};
use crate::sink::{Sink, drained};
use crate::smpp;
use crate::table::Table;
use crate::{Suite, load};

const NGINX: &str = "nginx, 2 KB";
const NGINX_IMAGE: &str = "nginx, 100 KB";
const KANNEL: &str = "Kannel, no store";
const KANNEL_SMPP: &str = "Kannel to SMPP, no store";
const QUEUED_NAME: &str = "2 KB, ack = queued";
pub const QUEUED: &str = "accounts.app.ack = 'queued'\n";
const IMAGE: usize = 100 * 1024;
/// What 256 requests of 100 ms at a time allow in a second.
const SLOW_LIMIT: f64 = 2560.0;

pub struct Case {
    pub suite: Suite,
    pub name: String,
    /// The application's and the carrier's.
    protocols: [&'static str; 2],
    config: String,
    base: Option<&'static str>,
}

/// Routes that all come before the one that matches: by prefix, by pattern, by sender and by service code.
fn routes(count: usize) -> String {
    let when = |n: usize| match n % 4 {
        0 => format!("to = ['+9990{n:04}']"),
        1 => format!("to_pattern = '+9991{n:04}\\d+'"),
        2 => format!("sender = ['9{n:04}']"),
        _ => format!("service_code = ['code-{n}']"),
    };
    (1..count).map(|n| format!("[[routes]]\nwhen.{}\nvia = ['net']\n", when(n))).collect()
}

impl Case {
    pub fn all() -> Vec<Self> {
        let case = |suite, name: &str, config: &str, base| Self {
            suite,
            name: name.into(),
            protocols: ["parlayx", "mm7"],
            config: config.into(),
            base,
        };
        let mut all = vec![
            case(Suite::Peers, NGINX, "", None),
            Self { protocols: ["kannel", "http"], ..case(Suite::Peers, KANNEL, "", Some(NGINX)) },
            case(Suite::Basic, QUEUED_NAME, QUEUED, Some(KANNEL)),
            case(Suite::Routes, "10,000 routes", &(QUEUED.to_owned() + &routes(10_000)), Some(QUEUED_NAME)),
            case(Suite::Basic, "2 KB, ack = carrier", "", Some(KANNEL)),
            case(Suite::Reports, "With a report for each", QUEUED, Some(KANNEL)),
            case(Suite::Postgres, "PostgreSQL", QUEUED, Some(KANNEL)),
            case(Suite::Peers, NGINX_IMAGE, "", None),
            case(Suite::Image, "100 KB image", QUEUED, Some(NGINX_IMAGE)),
            case(
                Suite::SlowCarrier,
                "A carrier that takes 100 ms",
                &format!("{QUEUED}carriers.net.concurrency = 256"),
                None,
            ),
        ];
        let pairs = PROTOCOLS.into_iter().flat_map(|from| PROTOCOLS.map(|to| [from, to]));
        all.extend(pairs.map(|protocols| Self {
            protocols,
            ..case(Suite::Pairs, &format!("{}, ack = carrier", protocols.join(" to ")), "", Some(KANNEL))
        }));
        all.push(Self { protocols: ["kannel", "smpp"], ..case(Suite::Smpp, KANNEL_SMPP, "", None) });
        for from in ["json", "smpp"] {
            for ack in ["queued", "carrier"] {
                let name = format!("{from} to smpp, ack = {ack}");
                let config = format!("accounts.app.ack = '{ack}'");
                all.push(Self { protocols: [from, "smpp"], ..case(Suite::Smpp, &name, &config, Some(KANNEL_SMPP)) });
            }
        }
        all
    }

    pub async fn run(&self, time: Duration, table: &mut Table) -> anyhow::Result<()> {
        let has_reports = self.suite == Suite::Reports;
        let is_slow = self.suite == Suite::SlowCarrier;
        let (taken, to_report) = mpsc::unbounded_channel();
        let sink =
            Sink::start(Duration::from_millis(if is_slow { 100 } else { 0 }), has_reports.then_some(taken)).await?;
        let (size, image) = if self.suite == Suite::Image || self.name == NGINX_IMAGE { (0, IMAGE) } else { (2048, 0) };
        let [from, to] = self.protocols;
        let template = match from {
            "kannel" => requests::kannel(),
            "json" => requests::json(),
            "smpp" => requests::submit_sm(),
            _ => requests::submit(from, APP, size, image, has_reports.then(|| sink.url("callback")).as_deref()),
        };
        let database = (self.suite == Suite::Postgres).then(Postgres::start).transpose()?;
        let gateway = match &*self.name {
            NGINX | NGINX_IMAGE => Gateway::nginx(&sink).await?,
            KANNEL | KANNEL_SMPP => Gateway::kannel(&sink, to == "smpp").await?,
            _ => {
                let store =
                    database.as_ref().map(|database| format!("store.url = '{}'\n", database.url)).unwrap_or_default();
                let mut bridge = Gateway::bridge(&sink, to, &(store + &self.config))?;
                bridge.serve().await.map(|()| bridge)?
            }
        };
        let reporter = has_reports.then(|| tokio::spawn(load::follow(gateway.port, requests::report(), to_report)));
        let idle = gateway.megabytes("VmRSS")?;
        let cpu = gateway.cpu_seconds()?;
        let started = Instant::now();
        let most = if is_slow { (SLOW_LIMIT * time.as_secs_f64()) as usize * 2 } else { usize::MAX };
        let sent = if from == "smpp" {
            smpp::flood(gateway.smpp, template, time).await?
        } else {
            load::flood(gateway.port, &template, 0..most, time).await?
        };
        let mut end = drained(&sink.messages, sent.clone()).await?;
        if let Some(reporter) = reporter {
            end = drained(&sink.callbacks, sent.clone()).await?;
            reporter.abort();
        }
        let rate = sent.len() as f64 / (end - started).as_secs_f64();
        table.add(&self.name, "messages/s", rate, self.base);
        if is_slow {
            table.add(&self.name, "% of 2,560/s", rate / SLOW_LIMIT * 100.0, None);
        } else if self.suite != Suite::Pairs {
            table.add(&self.name, "us of CPU each", (gateway.cpu_seconds()? - cpu) * 1e6 / sent.len() as f64, None);
            table.add(&self.name, "MB at the peak", gateway.megabytes("VmHWM")?, None);
        }
        if self.name == QUEUED_NAME {
            table.add(&self.name, "MB idle", idle, None);
        }
        Ok(())
    }
}

pub async fn latency(time: Duration, table: &mut Table) -> anyhow::Result<()> {
    let sink = Sink::start(Duration::ZERO, None).await?;
    let mut bridge = Gateway::bridge(&sink, "mm7", "")?;
    bridge.serve().await?;
    let due = load::steady(bridge.port, requests::usual(), time.as_millis() as usize * 2).await?;
    drained(&sink.messages, 0..due.len()).await?;
    let arrivals = sink.messages.lock();
    let mut times: Vec<_> =
        due.iter().enumerate().filter_map(|(serial, due)| Some(arrivals.of(serial)? - *due)).collect();
    times.sort();
    for (unit, share) in [("ms, median", 50), ("ms, 99th percentile", 99)] {
        table.add(
            "From request to arrival at 1,000/s",
            unit,
            times[times.len() * share / 100].as_secs_f64() * 1e3,
            None,
        );
    }
    Ok(())
}
