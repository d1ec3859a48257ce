//! What a carrier and an application's callback have in common: both are peers that the bridge calls.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mmbridge_adapters::{Limits, NumberFormat, Secret, TransferEncoding, mm7, parlayx, smap};
use mmbridge_core::{Backoff, BareNumbers, Numbering};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::{Meaning, Proxy, Time};

/// How long one request may take, unless it is set.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// All that a link needs to know of its peer, with paths resolved.
#[derive(Debug, Clone, Default)]
pub struct Remote {
    /// The name of the account or carrier.
    pub name: String,
    pub is_carrier: bool,
    /// The keys that sign webhooks.
    pub secrets: Vec<Secret>,
    pub tls: ClientTls,
    pub proxy: Option<Proxy>,
    pub limits: Limits,
    pub url: Option<Url>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub auth: Option<Auth>,
    pub headers: BTreeMap<String, Secret>,
    pub timeout: Duration,
    pub status: BTreeMap<String, Meaning>,
    pub numbering: Numbering,
    pub number_format: NumberFormat,
    pub transfer_encoding: TransferEncoding,
    pub dialects: Dialects,
}

impl Remote {
    /// A peer with default settings, for the tools that have no configuration file.
    pub fn at(url: Option<Url>, username: Option<String>, password: Option<Secret>) -> Self {
        Self { url, username, password, timeout: TIMEOUT, ..Self::default() }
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
        let [ca, cert, key] = [self.ca, self.cert, self.key].map(|path| Some(folder.join(path?)));
        Self { ca, cert, key }
    }

    /// Reads its files, if it names any.
    pub fn load(&self) -> anyhow::Result<Option<rustls::ClientConfig>> {
        anyhow::ensure!(self.cert.is_some() == self.key.is_some(), "give both `cert` and `key`");
        let identity = self.cert.as_deref().zip(self.key.as_deref());
        (*self != Self::default()).then(|| crate::tls::client(self.ca.as_deref(), identity)).transpose()
    }
}

/// Each protocol's own settings.
#[derive(Debug, Clone, Default)]
pub struct Dialects {
    pub mm7: Option<mm7::Settings>,
    pub smap: Option<smap::Settings>,
    pub parlayx: Option<parlayx::Settings>,
}

impl Dialects {
    /// Each table that is given, with its keys whose values cannot be used.
    pub fn problems(&self) -> Vec<(&'static str, Vec<(&'static str, String)>)> {
        let mut of_parlayx = self.parlayx.as_ref().map(parlayx::Settings::problems);
        for url in self.parlayx.iter().flat_map(|settings| settings.urls.values()) {
            of_parlayx.get_or_insert_default().extend(super::HttpUrl::parse(url).err().map(|error| ("urls", error)));
        }
        let tables = [
            (mm7::NAME, self.mm7.as_ref().map(mm7::Settings::problems)),
            (smap::NAME, self.smap.as_ref().map(smap::Settings::problems)),
            (parlayx::NAME, of_parlayx),
        ];
        tables.into_iter().filter_map(|(name, problems)| Some((name, problems?))).collect()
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

pub fn numbering(country: Option<u16>, bare: Option<BareNumbers>, short_code_digits: Option<usize>) -> Numbering {
    let mut numbering = Numbering::default();
    (numbering.country, numbering.bare) = (country, bare);
    numbering.short_code_digits = short_code_digits.unwrap_or(numbering.short_code_digits);
    numbering
}
