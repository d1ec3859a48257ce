//! A carrier as the engine works with it.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::routing::Prefixes;
use mmbridge_core::{Address, Numbering, Topic};

use crate::config;
use crate::engine::content::Fitter;
use crate::engine::link::Link;
use crate::engine::queue::RateLimit;

pub struct Carrier {
    pub name: String,
    pub config: config::Carrier,
    pub numbering: Numbering,
    pub link: Arc<dyn Link>,
    /// Where the carrier posts its reports and inbound messages.
    pub return_url: String,
    /// Where the bridge hosts media for it.
    pub media_url: String,
    /// The kinds of inbound message that it can be asked for.
    pub topics: Vec<Topic>,
    /// In millionths.
    pub prices: Prefixes<u64>,
}

impl Carrier {
    pub fn fitter(&self) -> Fitter<'_> {
        Fitter { config: &self.config, capabilities: self.link.capabilities(), media_url: &self.media_url }
    }

    pub fn rate_limit(&self) -> Option<RateLimit> {
        let burst = self.config.burst.map(|burst| burst.get() as usize);
        Some(RateLimit { rate: self.config.rate?.0, burst })
    }

    pub fn price(&self, to: &Address) -> Option<u64> {
        self.prices.of(to.as_str()).next().copied()
    }

    /// One request must not be more than a second's worth of the rate.
    pub fn recipients_at_once(&self) -> usize {
        let in_a_second = self.config.rate.map_or(usize::MAX, |rate| rate.0.count_in(Duration::from_secs(1)));
        in_a_second.min(self.config.max_recipients.get().into())
    }
}
