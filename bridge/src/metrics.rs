//! Counters for Prometheus. A label is a configured name or one of ours, never a peer's text.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

type Counters<const N: usize> = Family<[(&'static str, String); N], Counter>;

pub struct Metrics {
    registry: Registry,
    submits: Counters<2>,
    attempts: Counters<2>,
    inbound: Counters<2>,
    unmatched: Counters<1>,
    matched_late: Counters<1>,
}

fn register<const N: usize>(registry: &mut Registry, name: &str, help: &str) -> Counters<N> {
    let counters = Counters::default();
    registry.register(name, help, counters.clone());
    counters
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("mmbridge");
        Self {
            submits: register(&mut registry, "submits", "Messages from applications"),
            attempts: register(&mut registry, "attempts", "Attempts to send to carriers, for each recipient"),
            inbound: register(&mut registry, "inbound", "Inbound messages from carriers"),
            unmatched: register(&mut registry, "reports_unmatched", "Reports that matched no message when they came"),
            matched_late: register(&mut registry, "reports_matched_late", "Unmatched reports that found their message"),
            registry,
        }
    }
}

impl Metrics {
    pub fn count_submit(&self, account: &str, outcome: &'static str) {
        self.submits.get_or_create(&[("account", account.into()), ("outcome", outcome.into())]).inc();
    }

    pub fn count_attempt(&self, carrier: &str, outcome: &'static str) {
        self.attempts.get_or_create(&[("carrier", carrier.into()), ("outcome", outcome.into())]).inc();
    }

    pub fn count_inbound(&self, carrier: &str, outcome: &'static str) {
        self.inbound.get_or_create(&[("carrier", carrier.into()), ("outcome", outcome.into())]).inc();
    }

    pub fn count_unmatched(&self, carrier: &str) {
        self.unmatched.get_or_create(&[("carrier", carrier.into())]).inc();
    }

    pub fn count_matched_late(&self, carrier: &str) {
        self.matched_late.get_or_create(&[("carrier", carrier.into())]).inc();
    }

    /// All of them in the OpenMetrics text format.
    pub fn text(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).expect("a string takes any write");
        text
    }
}
