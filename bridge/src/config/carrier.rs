//! `[carriers.NAME]`

use std::collections::BTreeMap;
use std::num::{NonZeroU8, NonZeroU16, NonZeroU32};
use std::path::PathBuf;

use mmbridge_adapters::smpp;
use mmbridge_core::{BareNumbers, Numbering, segments};
use schemars::JsonSchema;
use serde::Deserialize;

use super::Config;
use super::connection::Connection;
use super::meaning::Meaning;
use super::password::Password;
use super::remote::Remote;
use super::values::{Network, Price, Rate, Size, Time, numbering};

/// A network.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Carrier {
    #[serde(rename = "(connection)")]
    #[schemars(flatten)]
    pub connection: Connection,
    pub inbound: Inbound,
    /// The recipients, times the SMS that each takes, that it may be sent in a time.
    pub rate: Option<Rate>,
    /// How many may leave at once after a lull.
    pub burst: Option<NonZeroU32>,
    /// The price of one message or SMS, by prefix of the recipient; `"*"` is any other.
    pub prices: BTreeMap<String, Price>,
    /// By default `attach`, and for SMPP `refuse`.
    pub media: Media,
    /// How long a link to hosted media works.
    pub link_expiry: Time,
    /// The media types that it takes, such as `"image/*"`; any, if left out.
    pub types: Vec<String>,
    /// The most bytes of content. Images are scaled down to fit.
    pub max_size: Option<Size>,
    /// Whether it takes binary SMS.
    pub binary_sms: bool,
    /// The bytes of user data in one of its SMS, usually 140. If it is set, the bridge splits longer texts. For SMPP it
    /// is 140 by default, unless long messages go as `payload`.
    pub sms_size: Option<u16>,
    /// The most SMS that one message is split into.
    pub max_parts: NonZeroU8,
    /// How long the missing parts of a long inbound message are awaited.
    pub join_timeout: Time,
    /// How often an idle session is tested.
    pub keep_alive: Time,

    /// Recipients in one request.
    pub max_recipients: NonZeroU16,

    /// The different messages that must fail in a row to mark it down; also the attempts after which one moves on.
    pub down_after: NonZeroU32,
    /// What its own codes in answers, and its own words in reports, mean.
    pub status: BTreeMap<String, Meaning>,
    pub reports: Reports,
    /// How long a report is awaited before the state becomes unknown.
    pub report_timeout: Time,
    /// How long a report that matches no message is kept.
    pub keep_unmatched: Time,
    /// How often it is polled for states and inbound messages.
    pub poll_interval: Time,
    pub receive: Receive,
    /// The numbers to subscribe to or poll for; those of all accounts, if left out.
    pub numbers: Vec<String>,
    /// The names under which to poll, if they are not the numbers.
    pub registrations: Vec<String>,
    /// The account for inbound messages that no other owns.
    pub default_account: Option<String>,
    /// Whether it may be sent messages that bill subscribers.
    pub charging: bool,
    /// Whether the subject of a Parlay X message becomes the sender of an SMS.
    pub subject_as_sender: bool,
    /// The calling code of its country.
    pub country: Option<u16>,
    /// What its long numbers without `+` are.
    pub bare_numbers: Option<BareNumbers>,
    /// The most digits of a short code.
    pub short_code_digits: Option<usize>,
}

impl Default for Carrier {
    fn default() -> Self {
        Self {
            connection: Connection::default(),
            inbound: Inbound::default(),
            rate: None,
            burst: None,
            prices: BTreeMap::new(),
            media: Media::Attach,
            link_expiry: Time::hours(7 * 24),
            types: Vec::new(),
            max_size: None,
            binary_sms: true,
            sms_size: None,
            max_parts: NonZeroU8::MAX,
            join_timeout: Time::seconds(300),
            keep_alive: Time::seconds(30),

            max_recipients: NonZeroU16::MIN,

            down_after: const { NonZeroU32::new(3).unwrap() },
            status: BTreeMap::new(),
            reports: Reports::Push,
            report_timeout: Time::hours(72),
            keep_unmatched: Time::hours(1),
            poll_interval: Time::seconds(30),
            receive: Receive::Push,
            numbers: Vec::new(),
            registrations: Vec::new(),
            default_account: None,
            charging: true,
            subject_as_sender: true,
            country: None,
            bare_numbers: None,
            short_code_digits: None,
        }
    }
}

/// How the carrier proves itself when it calls the bridge. Whatever is set must hold; with nothing set, it cannot call.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Inbound {
    pub username: Option<String>,
    pub password: Option<Password>,
    /// The IP addresses and networks that it calls from.
    pub sources: Vec<Network>,
    /// The PEM file of the authorities that sign its client certificate.
    pub ca: Option<PathBuf>,
    /// The DNS name that its client certificate must have.
    pub cert_name: Option<String>,
}

/// What becomes of a message's media.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Media {
    /// It goes with the message.
    Attach,
    /// The bridge hosts it, and the text gains a link.
    Link,
    /// Only the text goes.
    Drop,
    /// The carrier is passed over.
    Refuse,
}

/// How the bridge learns what became of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reports {
    Push,
    Poll,
    None,
}

/// How inbound messages come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Receive {
    Push,
    Subscribe,
    Poll,
}

impl Carrier {
    /// The defaults for a carrier with this connection, where they differ by protocol.
    pub fn defaults_for(connection: Connection) -> Self {
        let mut carrier = Self { connection, ..Self::default() };
        if carrier.connection.protocol.is_some_and(|protocol| protocol.as_str() == smpp::NAME) {
            let form = carrier.connection.smpp.as_ref().map(|settings| settings.long_messages);
            carrier.media = Media::Refuse;
            carrier.sms_size = (form != Some(smpp::LongMessages::Payload)).then_some(segments::SMS_SIZE as u16);
        }
        carrier
    }

    pub fn numbering(&self) -> Numbering {
        numbering(self.country, self.bare_numbers, self.short_code_digits)
    }

    pub fn remote(&self, name: &str, config: &Config) -> Remote {
        let remote = Remote::new(name, &self.connection, self.numbering(), config);
        Remote { is_carrier: true, status: self.status.clone(), ..remote }
    }
}
