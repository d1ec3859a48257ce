//! The keys by which a peer is called: an account's `callback`, and the same keys of a carrier.

use std::collections::BTreeMap;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::{Path, PathBuf};

use mmbridge_adapters::{NumberFormat, Secret, TransferEncoding, mm7, parlayx, smap, smpp};
use mmbridge_core::Backoff;
use schemars::JsonSchema;
use serde::Deserialize;

use super::protocol::ProtocolName;
use super::values::{HttpUrl, PeerUrl, Proxy, Time};

// It has no doc comment, since the schema would give that to each table that it is part of.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Connection {
    pub protocol: Option<ProtocolName>,
    pub url: Option<PeerUrl>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub auth: Option<Auth>,
    /// Further HTTP headers for each request.
    pub headers: BTreeMap<String, Secret>,

    pub tls: ClientTls,
    /// The HTTP proxy through which it is reached.
    pub proxy: Option<Proxy>,
    pub timeout: Time,
    /// Requests in flight.
    pub concurrency: NonZeroU16,
    pub retry: Retry,
    pub number_format: NumberFormat,
    pub transfer_encoding: TransferEncoding,
    pub mm7: Option<mm7::Settings>,
    pub smap: Option<smap::Settings>,
    pub parlayx: Option<parlayx::Settings>,
    pub smpp: Option<smpp::Settings>,
}

impl Default for Connection {
    fn default() -> Self {
        Self {
            protocol: None,
            url: None,
            username: None,
            password: None,
            auth: None,
            headers: BTreeMap::new(),

            tls: ClientTls::default(),
            proxy: None,
            timeout: Time::seconds(30),
            concurrency: const { NonZeroU16::new(32).unwrap() },
            retry: Retry::default(),
            number_format: NumberFormat::default(),
            transfer_encoding: TransferEncoding::default(),
            mm7: None,
            smap: None,
            parlayx: None,
            smpp: None,
        }
    }
}

impl Connection {
    /// Each protocol's table that is given, with its keys whose values cannot be used.
    pub fn dialect_problems(&self) -> Vec<(&'static str, Vec<(&'static str, String)>)> {
        let mut of_parlayx = self.parlayx.as_ref().map(parlayx::Settings::problems);
        for url in self.parlayx.iter().flat_map(|settings| settings.urls.values()) {
            of_parlayx.get_or_insert_default().extend(HttpUrl::parse(url).err().map(|error| ("urls", error)));
        }
        let tables = [
            (mm7::NAME, self.mm7.as_ref().map(mm7::Settings::problems)),
            (smap::NAME, self.smap.as_ref().map(smap::Settings::problems)),
            (parlayx::NAME, of_parlayx),
            (smpp::NAME, self.smpp.as_ref().map(smpp::Settings::problems)),
        ];
        tables.into_iter().filter_map(|(name, problems)| Some((name, problems?))).collect()
    }
}

/// TLS towards a peer, whose certificate is always verified.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClientTls {
    /// The PEM file of the authorities to trust, in place of the system's.
    pub ca: Option<PathBuf>,
    /// The PEM file of our client certificate and its chain.
    pub cert: Option<PathBuf>,
    /// The PEM file of its private key.
    pub key: Option<PathBuf>,
}

impl ClientTls {
    pub fn in_folder(self, folder: &Path) -> Self {
        let resolve = |path: Option<PathBuf>| path.map(|path| folder.join(path));
        Self { ca: resolve(self.ca), cert: resolve(self.cert), key: resolve(self.key) }
    }

    /// Reads its files, if it names any.
    pub fn load(&self) -> anyhow::Result<Option<rustls::ClientConfig>> {
        anyhow::ensure!(self.cert.is_some() == self.key.is_some(), "give both `cert` and `key`");
        let identity = self.cert.as_deref().zip(self.key.as_deref());
        (*self != Self::default()).then(|| crate::tls::client(self.ca.as_deref(), identity)).transpose()
    }
}

/// How the bridge presents its user name and password.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Auth {
    /// HTTP Basic: the default, except in SMAP.
    Basic,
    /// HTTP Digest.
    Digest,
    /// The password as an HTTP bearer token.
    Bearer,
    /// SMAP's `AccessControl`: the default in SMAP.
    AccessControl,
    /// A WS-Security UsernameToken with the password as text.
    WsseText,
    /// A WS-Security UsernameToken with a digest.
    WsseDigest,
    /// Huawei's header with an MD5 hash in lower case.
    HuaweiMd5,
    /// Huawei's header with an MD5 hash in upper case.
    HuaweiMd5Upper,
    /// Huawei's header with a SHA-256 hash.
    HuaweiSha256,
    /// Huawei's header with the password as text.
    HuaweiPlain,
}

/// Waits that double from `first` up to `max`, with jitter.
#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Retry {
    pub first: Time,
    pub max: Time,
    /// The most attempts at a message that may have arrived, and the most that a carrier fails with no cause given.
    pub tries: NonZeroU32,
}

impl Default for Retry {
    fn default() -> Self {
        Self { first: Time::seconds(1), max: Time::seconds(300), tries: const { NonZeroU32::new(5).unwrap() } }
    }
}

impl Retry {
    pub fn backoff(&self) -> Backoff {
        Backoff::new(self.first.0, self.max.0.max(self.first.0))
    }
}
