//! `[[routes]]` and `[[tests]]`

use std::collections::BTreeMap;
use std::path::PathBuf;

use mmbridge_adapters::NumberFormat;
use mmbridge_core::Priority;
use schemars::JsonSchema;
use serde::Deserialize;

use super::protocol::ProtocolName;
use super::values::{Size, numbering};

/// One rule.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// Its name in logs, records and tests.
    pub name: Option<String>,
    pub when: When,
    /// Tiers of carriers, in order of failover.
    pub via: Vec<Via>,
    /// The reason with which to refuse, in place of `via`.
    pub refuse: Option<String>,
    /// The sender to put in the place of the message's.
    pub sender: Option<String>,
    /// How to write numbers, in place of the carrier's own setting.
    pub number_format: Option<NumberFormat>,
    /// The failures of one message after which the next carrier is tried.
    pub failover_on: Vec<Failure>,
    /// The calling code that completes national numbers in its `to_file`.
    pub country: Option<u16>,
}

/// The conditions of a route. All that are given must hold, and a list holds if any of its items does.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct When {
    /// Prefixes of the recipient.
    pub to: Vec<String>,
    /// A regular expression for the whole recipient.
    pub to_pattern: Option<String>,
    /// A file of numbers and prefixes.
    pub to_file: Option<PathBuf>,
    /// Senders; one that ends in `*` is a prefix.
    pub sender: Vec<String>,
    pub account: Vec<String>,
    /// The protocols that the message may have come in.
    pub protocol: Vec<ProtocolName>,
    pub service_code: Vec<String>,
    pub priority: Vec<Priority>,
    pub content: Option<Content>,
    /// The fewest bytes of content.
    pub min_size: Option<Size>,
    /// The most bytes of content.
    pub max_size: Option<Size>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    /// Only text
    Text,
    /// Anything more
    Media,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Failure {
    /// The carrier refuses it for good.
    Refusal,
    /// There is no answer, so it may arrive twice.
    Timeout,
}

/// A tier.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(untagged, deny_unknown_fields)]
#[serde(expecting = "give tiers such as \"alpha\", { alpha = 10, beta = 90 } or { cheapest = [\"alpha\", \"beta\"] }")]
pub enum Via {
    /// One carrier.
    One(String),
    /// The cheapest for the recipient, by the carriers' `prices`.
    Cheapest { cheapest: Vec<String> },
    /// Carriers with their shares of the recipients.
    Weighted(BTreeMap<String, f64>),
}

/// A message, and the route that it is expected to take.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Test {
    pub account: String,
    pub to: String,
    pub sender: Option<String>,
    pub protocol: Option<ProtocolName>,
    pub service_code: Option<String>,
    pub priority: Option<Priority>,
    pub content: Option<Content>,
    pub size: Option<Size>,
    /// The name of the route, or "no route".
    pub expect: String,
    /// The carrier that takes it while all are up.
    pub carrier: Option<String>,
}

impl Route {
    /// How the numbers in its own keys are read.
    pub fn numbering(&self) -> mmbridge_core::Numbering {
        numbering(self.country, None, None)
    }
}
