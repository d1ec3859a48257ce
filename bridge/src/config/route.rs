//! `[[routes]]`

use serde::Deserialize;

/// One rule.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    pub name: Option<String>,
    pub when: When,
    /// The carriers, in order of preference.
    pub via: Vec<String>,
}

/// The conditions of a route. All that are given must hold, and a list holds if any of its items does.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct When {
    /// Prefixes of the recipient.
    pub to: Vec<String>,
    pub account: Vec<String>,
}
