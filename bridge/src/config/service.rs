//! `[server]`, `[admin]`, `[smpp]`, `[store]`, `[log]` and `[limits]`

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use mmbridge_adapters::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use super::password::Password;
use super::values::{HttpUrl, Listen, Size, Time};
use crate::store::{Database, Location};

/// The listener for applications and carriers.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    pub listen: Listen,
    /// How carriers and handsets reach the bridge.
    pub public_url: Option<HttpUrl>,
    /// The largest request, and the most content that is fetched for one.
    pub max_body: Size,
    pub tls: Option<ServerTls>,
}

impl Default for Server {
    fn default() -> Self {
        Self { listen: Listen::loopback(8080), public_url: None, max_body: Size(10 << 20), tls: None }
    }
}

/// The listener for operators.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    pub listen: Listen,
    /// The password of the user `admin`.
    pub password: Option<Password>,
    pub tls: Option<ServerTls>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: Listen::loopback(8081), password: None, tls: None }
    }
}

/// The listener for applications that bind by SMPP.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SmppListener {
    /// Without it, nothing listens.
    pub listen: Option<Listen>,
    pub tls: Option<ServerTls>,
    /// The time that a new connection has to bind.
    pub bind_timeout: Time,
    /// The most connections that have not bound yet. Each further one closes the oldest.
    pub max_unbound: NonZeroUsize,
}

impl Default for SmppListener {
    fn default() -> Self {
        Self {
            listen: None,
            tls: None,
            bind_timeout: Time::seconds(10),
            max_unbound: const { NonZeroUsize::new(256).unwrap() },
        }
    }
}

/// A listener's certificate.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServerTls {
    /// The PEM file of the certificate and its chain.
    pub cert: PathBuf,
    /// The PEM file of the private key.
    pub key: PathBuf,
}

/// Where messages are kept, and for how long.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    /// `sqlite://` and a path, which may be relative to this file; or `postgres://...`.
    pub url: Secret,
    /// How long content is kept after the last news of its message.
    pub keep_content: Time,
    /// How long the record of a delivery is kept after it has ended.
    pub keep_records: Time,
}

impl Default for Store {
    fn default() -> Self {
        let url = Secret::new("sqlite://data/mmbridge.db");
        Self { url, keep_content: Time::hours(7 * 24), keep_records: Time::hours(35 * 24) }
    }
}

impl Store {
    pub fn location(&self, folder: &Path) -> Result<Location, String> {
        match self.url.expose().split_once("://") {
            Some(("sqlite", path)) if !["", ":memory:"].contains(&path) => Ok(Location::Sqlite(folder.join(path))),
            Some(("postgres" | "postgresql", _)) => Ok(Location::Postgres(Database::parse(self.url.expose(), folder)?)),
            _ => Err("give a file, as in \"sqlite://data/mmbridge.db\", or a `postgres://` URL".into()),
        }
    }
}

/// The log, on standard error.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
}

/// Bounds on what peers can make the bridge do.
#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Elements inside one another.
    pub xml_depth: NonZeroUsize,
    /// Elements and attributes in a document.
    pub xml_elements: NonZeroUsize,
    /// Multiparts inside one another.
    pub mime_depth: NonZeroUsize,
    /// Parts in a message.
    pub mime_parts: NonZeroUsize,
    /// Operations in a batch.
    pub batch_entries: NonZeroUsize,
    /// The headers of a request, or of one part.
    pub header_size: Size,
    /// A peer's answer.
    pub answer_size: Size,
    /// Open connections to each listener.
    pub connections: NonZeroUsize,
    /// The time to send a request's body.
    pub request_timeout: Time,
    /// The time for which a connection may be idle, or take over its handshake or a request's headers.
    pub idle_timeout: Time,
    /// The bodies of all the requests in progress.
    pub receiving: Size,
    /// Pixels in an image that is to be scaled.
    pub image_pixels: NonZeroUsize,
}

impl Default for Limits {
    fn default() -> Self {
        let wire = mmbridge_adapters::Limits::default();
        let count = |n| NonZeroUsize::new(n).unwrap_or(NonZeroUsize::MIN);
        Self {
            xml_depth: count(wire.xml_depth),
            xml_elements: count(wire.xml_elements),
            mime_depth: count(wire.mime_depth),
            mime_parts: count(wire.mime_parts),
            batch_entries: count(wire.batch_entries),
            header_size: Size(wire.header_size),
            answer_size: Size(10 << 20),
            connections: count(10_000),
            request_timeout: Time::seconds(120),
            idle_timeout: Time::seconds(75),
            receiving: Size(256 << 20),
            image_pixels: count(50_000_000),
        }
    }
}

impl Limits {
    pub fn wire(&self) -> mmbridge_adapters::Limits {
        let mut wire = mmbridge_adapters::Limits::default();
        wire.xml_depth = self.xml_depth.get();
        wire.xml_elements = self.xml_elements.get();
        wire.mime_depth = self.mime_depth.get();
        wire.mime_parts = self.mime_parts.get();
        wire.batch_entries = self.batch_entries.get();
        wire.header_size = self.header_size.0;
        wire
    }
}
