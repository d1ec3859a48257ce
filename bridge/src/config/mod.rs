//! The configuration file: its keys, their defaults, and what can be wrong with it.

mod account;
mod carrier;
mod load;
mod problem;
mod remote;
mod route;
mod validate;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use account::{Account, Ack};
pub use carrier::{Carrier, Receive, Reports};
use mmbridge_adapters::Secret;
pub use problem::remedy;
pub use remote::{Auth, Dialects, Remote};
pub use route::Route;
use serde::Deserialize;
pub use values::{HttpUrl, Listen, Meaning, Size, Time};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub admin: Admin,
    pub store: Store,
    pub log: Log,
    /// The applications, by name.
    pub accounts: BTreeMap<String, Account>,
    /// The networks, by name.
    pub carriers: BTreeMap<String, Carrier>,
    /// The rules for each recipient; the first that matches wins.
    pub routes: Vec<Route>,
    /// The folder of the file, from which its relative paths start.
    #[serde(skip)]
    pub folder: PathBuf,
}

/// The listener for applications and carriers.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    pub listen: Listen,
    /// How carriers and handsets reach the bridge.
    pub public_url: Option<HttpUrl>,
    /// The largest request, and the largest answer or fetched content.
    pub max_body: Size,
}

impl Default for Server {
    fn default() -> Self {
        Self { listen: Listen::loopback(8080), public_url: None, max_body: Size(10 << 20) }
    }
}

/// The listener for operators.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    pub listen: Listen,
    /// The password of the user `admin`.
    pub password: Option<Secret>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: Listen::loopback(8081), password: None }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    /// `sqlite://` and a path, which may be relative to this file.
    pub url: String,
}

impl Default for Store {
    fn default() -> Self {
        Self { url: "sqlite://data/mmbridge.db".into() }
    }
}

impl Store {
    pub fn path(&self) -> Option<&str> {
        self.url.strip_prefix("sqlite://").filter(|path| !path.is_empty() && *path != ":memory:")
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
}
