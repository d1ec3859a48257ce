//! The keys by which a peer is called: an account's `callback`, and the same keys of a carrier.

use std::collections::BTreeMap;
use std::num::NonZeroU16;

use mmbridge_adapters::{NumberFormat, Secret, TransferEncoding, mm7, parlayx, smap};
use mmbridge_core::Numbering;
use schemars::JsonSchema;
use serde::Deserialize;

use super::remote::TIMEOUT;
use super::{Auth, ClientTls, Config, Dialects, HttpUrl, Proxy, Remote, Retry, Secrets, Time};
use crate::protocols::Protocol;

/// How the bridge calls a peer.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Connection {
    pub protocol: Option<Protocol>,
    pub url: Option<HttpUrl>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub auth: Option<Auth>,
    pub headers: BTreeMap<String, Secret>,
    /// The key that signs JSON webhooks: `whsec_` and 24 or more bytes in base64. With a list, each key signs.
    pub secret: Option<Secrets>,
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
            secret: None,
            tls: ClientTls::default(),
            proxy: None,
            timeout: Time(TIMEOUT),
            concurrency: const { NonZeroU16::new(32).unwrap() },
            retry: Retry::default(),
            number_format: NumberFormat::default(),
            transfer_encoding: TransferEncoding::default(),
            mm7: None,
            smap: None,
            parlayx: None,
        }
    }
}

impl Connection {
    /// The peer as an account. A carrier adds its own settings to this.
    pub fn into_remote(self, name: &str, numbering: Numbering, config: &Config) -> Remote {
        Remote {
            name: name.into(),
            is_carrier: false,
            url: self.url.map(|url| url.0),
            username: self.username,
            password: self.password,
            auth: self.auth,
            headers: self.headers,
            secrets: self.secret.map(|secrets| secrets.as_slice().to_vec()).unwrap_or_default(),
            tls: self.tls.in_folder(&config.folder),
            proxy: self.proxy,
            limits: config.limits.wire(),
            timeout: self.timeout.0,
            status: BTreeMap::new(),
            numbering,
            number_format: self.number_format,
            transfer_encoding: self.transfer_encoding,
            dialects: Dialects { mm7: self.mm7, smap: self.smap, parlayx: self.parlayx },
        }
    }
}
