//! The configuration file: its keys, their defaults, and what can be wrong with it.

mod account;
mod carrier;
mod connection;
mod load;
mod meaning;
mod nesting;
mod password;
mod problem;
mod protocol;
mod remote;
mod route;
mod service;
mod substitute;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde::Deserialize;

pub use self::account::{Account, Ack, Callback};
pub use self::carrier::{Carrier, Media, Receive, Reports};
pub use self::connection::{Auth, ClientTls, Connection, Retry};
pub use self::meaning::Meaning;
pub use self::password::Password;
pub use self::problem::{Key, Problems, remedy};
pub use self::protocol::ProtocolName;
pub use self::remote::Remote;
pub use self::route::{Content, Failure, Route, Test, Via};
pub use self::service::{Admin, Limits, Log, LogFormat, LogLevel, Server, ServerTls, SmppListener, Store};
#[cfg(test)]
pub use self::values::Rate;
pub use self::values::{HttpUrl, Listen, PeerUrl, Proxy, Size, Time};

/// The JSON Schema of the file.
pub fn schema() -> serde_json::Value {
    let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(|schema: &mut schemars::Schema| {
        // TOML has no null, and the defaults that can be told here are only the empty ones.
        schema.remove("default");
    }));
    settings.into_generator().into_root_schema_for::<Config>().to_value()
}

/// The configuration of mmbridge.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub admin: Admin,
    pub smpp: SmppListener,
    pub store: Store,
    pub log: Log,
    pub limits: Limits,
    /// The applications, by name.
    pub accounts: BTreeMap<String, Account>,
    /// The networks, by name.
    pub carriers: BTreeMap<String, Carrier>,
    /// The rules for each recipient; the first that matches wins.
    pub routes: Vec<Route>,
    /// What the routes are expected to do.
    pub tests: Vec<Test>,
    /// The folder of the file, from which its relative paths start.
    #[serde(skip)]
    pub folder: PathBuf,
}

impl Config {
    pub fn expect_account(&self, key: Key, name: &str, problems: &mut Problems) {
        if !self.accounts.contains_key(name) {
            problems.add(
                key,
                format!("there is no account `{name}`; {}", remedy(name, self.accounts.keys().map(String::as_str))),
            );
        }
    }

    pub fn expect_carrier(&self, key: Key, name: &str, problems: &mut Problems) {
        if !self.carriers.contains_key(name) {
            problems.add(
                key,
                format!("there is no carrier `{name}`; {}", remedy(name, self.carriers.keys().map(String::as_str))),
            );
        }
    }
}
