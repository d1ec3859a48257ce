//! `[accounts.NAME]`

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU32;

use mmbridge_adapters::Secret;
use mmbridge_adapters::smpp::{DefaultAlphabet, LongMessages};
use mmbridge_core::{BareNumbers, Numbering};
use schemars::JsonSchema;
use serde::Deserialize;

use super::Config;
use super::connection::Connection;
use super::password::Password;
use super::protocol::ProtocolName;
use super::remote::Remote;
use super::values::{HttpUrl, Network, Rate, Secrets, Time, numbering};

/// An application. Its name is its user name.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Account {
    pub password: Password,
    /// Bearer tokens, which serve in place of the name and password.
    pub tokens: Vec<Secret>,
    /// The IP addresses and networks that it may call from; any, if left out.
    pub sources: Vec<Network>,
    /// The recipients that it may send to in a time.
    pub rate: Option<Rate>,
    pub quota: Quota,
    /// The most recipients of one message.
    pub max_recipients: NonZeroU32,
    /// The most deliveries that may wait in the queue.
    pub max_queued: Option<NonZeroU32>,
    /// How long an identical resend gets the first answer again.
    pub resend_window: Option<Time>,
    /// Lists of recipients, by the name that a message is addressed to.
    pub lists: BTreeMap<String, Vec<String>>,
    pub sessions: Sessions,
    pub smpp: AccountSmpp,
    /// How long the missing parts of a long message that it sends by SMPP are awaited.
    pub join_timeout: Time,
    pub ack: Ack,
    /// How long an answer waits for the carrier's verdict.
    pub ack_wait: Time,
    /// How long messages, reports and inbound messages are tried, if they set no time of their own.
    pub expiry: Time,
    /// The senders that it may use; any, if left out.
    pub senders: Option<Vec<String>>,
    /// The numbers whose inbound messages it owns, each with or without a first word.
    pub numbers: Vec<String>,
    /// Whether it may bill subscribers.
    pub charging: bool,
    /// Whether it may cancel its messages.
    pub cancel: bool,
    /// Whether it may replace its messages.
    pub replace: bool,
    /// Whether it also gets reports of states that are not final.
    pub interim_reports: bool,
    /// Where the URLs in its requests may point; the callback's origin, if left out.
    pub allow_urls: Option<Vec<HttpUrl>>,
    /// Further paths on which it is served, each with its protocol.
    pub paths: BTreeMap<String, ProtocolName>,
    /// Where reports and inbound messages go. All but `protocol` and `url` also apply to URLs that requests name.
    pub callback: Callback,
    /// The calling code that completes its national numbers.
    pub country: Option<u16>,
    /// What its long numbers without `+` are.
    pub bare_numbers: Option<BareNumbers>,
    /// The most digits of a short code.
    pub short_code_digits: Option<usize>,
}

impl Default for Account {
    fn default() -> Self {
        Self {
            password: Password::default(),
            tokens: Vec::new(),
            sources: Vec::new(),
            rate: None,
            quota: Quota::default(),
            max_recipients: const { NonZeroU32::new(10_000).unwrap() },
            max_queued: None,
            resend_window: None,
            lists: BTreeMap::new(),
            sessions: Sessions::default(),
            smpp: AccountSmpp::default(),
            join_timeout: Time::seconds(300),
            ack: Ack::Carrier,
            ack_wait: Time::seconds(5),
            expiry: Time::hours(72),
            senders: None,
            numbers: Vec::new(),
            charging: false,
            cancel: true,
            replace: true,
            interim_reports: false,
            allow_urls: None,
            paths: BTreeMap::new(),
            callback: Callback::default(),
            country: None,
            bare_numbers: None,
            short_code_digits: None,
        }
    }
}

/// How the bridge calls an application.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Callback {
    #[serde(rename = "(connection)")]
    #[schemars(flatten)]
    pub connection: Connection,
    /// The key that signs JSON webhooks: `whsec_` and 24 or more bytes in base64. With a list, each key signs.
    pub secret: Option<Secrets>,
}

impl Callback {
    pub fn secrets(&self) -> &[Secret] {
        self.secret.as_ref().map_or(&[], Secrets::as_slice)
    }
}

/// The recipients that an account may send to in a calendar day and month, in UTC.
#[derive(Debug, Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Quota {
    pub day: Option<u32>,
    pub month: Option<u32>,
}

/// An account's dialect of SMPP.
#[derive(Debug, Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AccountSmpp {
    /// What `data_coding` 0 means.
    pub alphabet: DefaultAlphabet,
    /// How it gets an inbound message that is too long for one SMS.
    pub long_messages: LongMessages,
}

/// An account's SMAP sessions, and its SMPP binds on each node.
#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sessions {
    /// How many it may have.
    pub max: u16,
    /// How long one lasts with no traffic.
    pub idle: Time,
    /// The most open requests in each.
    pub window: NonZeroU32,
}

impl Default for Sessions {
    fn default() -> Self {
        Self { max: 32, idle: Time::seconds(300), window: const { NonZeroU32::new(32).unwrap() } }
    }
}

/// What a success answer waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Ack {
    /// The disk, and the carrier's verdict if the message can leave at once.
    Carrier,
    /// Only the disk.
    Queued,
}

impl Account {
    pub fn numbering(&self) -> Numbering {
        numbering(self.country, self.bare_numbers, self.short_code_digits)
    }

    /// Whether it may call from an address.
    pub fn admits_source(&self, source: Option<IpAddr>) -> bool {
        self.sources.is_empty()
            || source.is_some_and(|source| self.sources.iter().any(|network| network.0.contains(&source)))
    }

    pub fn remote(&self, name: &str, config: &Config) -> Remote {
        let secrets = self.callback.secrets().to_vec();
        Remote { secrets, ..Remote::new(name, &self.callback.connection, self.numbering(), config) }
    }
}
