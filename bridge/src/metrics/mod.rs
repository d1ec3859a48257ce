//! Counters for Prometheus. A label is a configured name or one of ours, never a peer's text.

mod recent;

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{DeliveryState, Disposition, Refusal};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

use self::recent::Recent;
use crate::clock;
use crate::store::{Delivery, Depth, LaneId};

pub use self::recent::{Minute, Reason, Series};

type Labels<const N: usize> = [(&'static str, String); N];
type Counters<const N: usize> = Family<Labels<N>, Counter>;
type Histograms = Family<Labels<1>, Histogram, fn() -> Histogram>;

const SECONDS: [f64; 14] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

pub struct Metrics {
    /// The last hour, for the console.
    pub recent: Recent,
    registry: Registry,
    submits: Counters<2>,
    attempts: Counters<3>,
    deliveries: Counters<3>,
    inbound: Counters<2>,
    callbacks: Counters<2>,
    unmatched: Counters<1>,
    matched_late: Counters<1>,
    answer_time: Histograms,
    carrier_time: Histograms,
}

/// A configured carrier, as it stands at this instant.
pub struct CarrierGauge<'a> {
    pub name: &'a str,
    /// It is neither down nor paused.
    pub is_up: bool,
}

/// How many of a peer's binds are in a state at this instant.
pub struct BindGauge {
    /// `carrier` or `account`.
    pub side: &'static str,
    pub name: String,
    pub state: &'static str,
    pub count: i64,
}

/// A delivery that has ended.
pub struct Ending {
    account: String,
    carrier: String,
    state: DeliveryState,
    /// The code and the words of a failure.
    cause: (Option<String>, Option<String>),
}

impl Ending {
    pub fn of(delivery: &Delivery) -> Self {
        let last = delivery.history.last().filter(|_| delivery.state != DeliveryState::Delivered);
        Self {
            account: delivery.account.clone(),
            carrier: delivery.carrier.clone().unwrap_or_default(),
            state: delivery.state,
            cause: last.map(|event| (event.code.clone(), event.text.clone())).unwrap_or_default(),
        }
    }
}

fn register<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn counters<const N: usize>(registry: &mut Registry, name: &str, help: &str) -> Counters<N> {
    register(registry, name, help, Counters::default())
}

fn histograms(registry: &mut Registry, name: &str, help: &str) -> Histograms {
    register(registry, name, help, Histograms::new_with_constructor(|| Histogram::new(SECONDS)))
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("mmbridge");
        let all = &mut registry;
        Self {
            recent: Recent::default(),
            submits: counters(all, "submits", "Messages from applications"),
            attempts: counters(all, "attempts", "Attempts to send to carriers, for each recipient"),
            deliveries: counters(all, "deliveries", "Deliveries that have ended"),
            inbound: counters(all, "inbound", "Inbound messages from carriers"),
            callbacks: counters(all, "callbacks", "Attempts to give reports and inbound messages to applications"),
            unmatched: counters(all, "reports_unmatched", "Reports that matched no message when they came"),
            matched_late: counters(all, "reports_matched_late", "Unmatched reports that found their message"),
            answer_time: histograms(all, "answer_seconds", "The time from a submit to its answer"),
            carrier_time: histograms(all, "carrier_seconds", "The time that a carrier takes to answer"),
            registry,
        }
    }
}

fn outcome(refusal: Option<&Refusal>) -> (&'static str, String) {
    ("outcome", refusal.map_or("taken", |refusal| refusal.status.name()).into())
}

impl Metrics {
    /// `unstored` is the refusal of a message that has no delivery to be counted by.
    pub fn count_submit(&self, account: &str, unstored: Option<&Refusal>, outcome: &'static str) {
        self.submits.get_or_create(&[("account", account.into()), ("outcome", outcome.into())]).inc();
        self.recent.count(Series::Account, account, outcome == "accepted");
        if let Some(refusal) = unstored {
            self.recent.blame(account, outcome, None, Some(&refusal.reason));
        }
    }

    pub fn time_submit(&self, account: &str, time: Duration) {
        self.answer_time.get_or_create(&[("account", account.into())]).observe(time.as_secs_f64());
    }

    pub fn count_attempt(&self, account: &str, carrier: &str, refusal: Option<&Refusal>) {
        self.attempts
            .get_or_create(&[("account", account.into()), ("carrier", carrier.into()), outcome(refusal)])
            .inc();
        self.recent.count(Series::Carrier, carrier, refusal.is_none());
        if let Some(refusal) = refusal.filter(|refusal| refusal.status.disposition() != Disposition::Final) {
            self.recent.blame(carrier, refusal.status.name(), refusal.code.as_deref(), Some(&refusal.reason));
        }
    }

    pub fn time_attempt(&self, carrier: &str, time: Duration) {
        self.carrier_time.get_or_create(&[("carrier", carrier.into())]).observe(time.as_secs_f64());
        self.recent.time(carrier, time);
    }

    pub fn count_ending(&self, Ending { account, carrier, state, cause: (code, text) }: Ending) {
        if matches!(state, DeliveryState::Rejected | DeliveryState::Expired) {
            let peer = if carrier.is_empty() { &account } else { &carrier };
            self.recent.blame(peer, state.name(), code.as_deref(), text.as_deref());
        }
        self.deliveries
            .get_or_create(&[("account", account), ("carrier", carrier), ("outcome", state.name().into())])
            .inc();
    }

    pub fn count_inbound(&self, carrier: &str, outcome: &'static str) {
        self.inbound.get_or_create(&[("carrier", carrier.into()), ("outcome", outcome.into())]).inc();
    }

    pub fn count_callback(&self, account: &str, refusal: Option<&Refusal>) {
        self.callbacks.get_or_create(&[("account", account.into()), outcome(refusal)]).inc();
    }

    pub fn count_unmatched(&self, carrier: &str) {
        self.unmatched.get_or_create(&[("carrier", carrier.into())]).inc();
    }

    pub fn count_matched_late(&self, carrier: &str) {
        self.matched_late.get_or_create(&[("carrier", carrier.into())]).inc();
    }

    /// The counters, and the gauges of this instant, in the OpenMetrics text format.
    pub fn text(&self, carriers: &[CarrierGauge<'_>], binds: &[BindGauge], depths: &[Depth], now: Timestamp) -> String {
        let mut gauges = Registry::with_prefix("mmbridge");
        let mut family =
            |name, help| register(&mut gauges, name, help, Family::<Vec<(&str, String)>, Gauge>::default());
        let up = family("carrier_up", "Whether a carrier is neither down nor paused");
        let depth = family("queue_depth", "Requests that wait for a carrier, by the account that sent them");
        let age = family("queue_oldest_seconds", "The age of the oldest request that waits for a carrier");
        let callback_depth =
            family("callback_queue_depth", "Reports and inbound messages that wait for an application");
        let callback_age =
            family("callback_queue_oldest_seconds", "The age of the oldest that waits for an application");
        let bind_counts = family("binds", "This node's SMPP binds with a carrier or an account, by their state");
        let set_aside = family("set_aside", "Jobs that could not be read or run");
        _ = set_aside.get_or_create(&Vec::new());
        for &CarrierGauge { name, is_up } in carriers {
            up.get_or_create(&vec![("carrier", name.to_string())]).set(is_up.into());
            // A carrier with nothing waiting still has a series, so that a sum over it is zero and not absent.
            let idle = vec![("account", String::new()), ("carrier", name.to_string())];
            _ = (depth.get_or_create(&idle), age.get_or_create(&idle));
        }
        for bind in binds {
            bind_counts
                .get_or_create(&vec![(bind.side, bind.name.clone()), ("state", bind.state.into())])
                .inc_by(bind.count);
        }
        for Depth { queue, jobs, oldest } in depths {
            let (labels, depth, age) = match &queue.lane {
                LaneId::Carrier(name) => {
                    (vec![("account", queue.share.clone()), ("carrier", name.clone())], &depth, Some(&age))
                }
                LaneId::Account(name) => (vec![("account", name.clone())], &callback_depth, Some(&callback_age)),
                _ => (Vec::new(), &set_aside, None),
            };
            depth.get_or_create(&labels).inc_by(*jobs as i64);
            if let Some(age) = age.map(|age| age.get_or_create(&labels)) {
                age.set(age.get().max(clock::between(oldest.time(), now).as_secs() as i64));
            }
        }
        let mut text = String::new();
        let written = prometheus_client::encoding::text::encode_registry(&mut text, &self.registry);
        written.and(prometheus_client::encoding::text::encode(&mut text, &gauges)).expect("a string takes any write");
        text
    }
}
