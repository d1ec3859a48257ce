//! The configuration file: its keys, their defaults, and what can be wrong with it.

mod account;
mod carrier;
mod connection;
mod load;
mod meaning;
mod password;
mod problem;
mod remote;
mod route;
mod service;
mod validate;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use account::{Account, Ack};
pub use carrier::{Carrier, Media, Receive, Reports};
pub use meaning::Meaning;
pub use password::Password;
pub use problem::{Key, Problems, remedy};
pub use remote::{Auth, ClientTls, Dialects, Remote, Retry};
pub use route::{Content, Failure, Route, Test, Via};
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde::Deserialize;
pub use service::{Admin, Limits, Log, LogFormat, LogLevel, Server, Store};
pub use validate::validate_country;
pub use values::{HttpUrl, Listen, Price, Proxy, Rate, Secrets, Size, Time};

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
