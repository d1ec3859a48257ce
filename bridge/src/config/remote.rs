//! What a carrier and an application's callback have in common: both are peers that the bridge calls.

use std::collections::BTreeMap;

use mmbridge_adapters::{Limits, Secret};
use mmbridge_core::Numbering;
use url::Url;

use super::Config;
use super::connection::Connection;
use super::meaning::Meaning;
use super::values::PeerUrl;

/// All that a link needs to know of its peer, with paths resolved.
#[derive(Debug, Clone, Default)]
pub struct Remote {
    /// The name of the account or carrier.
    pub name: String,
    pub is_carrier: bool,
    pub connection: Connection,
    /// The keys that sign webhooks.
    pub secrets: Vec<Secret>,
    pub limits: Limits,
    pub status: BTreeMap<String, Meaning>,
    pub numbering: Numbering,
}

impl Remote {
    pub(super) fn new(name: &str, connection: &Connection, numbering: Numbering, config: &Config) -> Self {
        let connection = Connection { tls: connection.tls.clone().in_folder(&config.folder), ..connection.clone() };
        Self { name: name.into(), connection, limits: config.limits.wire(), numbering, ..Self::default() }
    }

    /// A peer with default settings, for the tools that have no configuration file.
    pub fn at(url: Option<Url>, username: Option<String>, password: Option<Secret>) -> Self {
        let connection = Connection { url: url.map(PeerUrl), username, password, ..Connection::default() };
        Self { connection, ..Self::default() }
    }
}
