//! One peer's dialect of SMPP.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::ids::ReceiptIds;
use super::tlv::{self, Tlv};

/// The most binds to one carrier.
const MAX_BINDS: u16 = 64;
/// The most octets of a fixed TLV.
const MAX_TLV_SIZE: usize = 1024;

/// One peer's dialect of SMPP.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[schemars(rename = "SmppSettings")]
pub struct Settings {
    /// What each bind is.
    pub bind: BindMode,
    /// How many binds there are, in the whole cluster.
    pub binds: u16,
    /// The `system_type` of a bind.
    pub system_type: String,
    /// The `address_range` of a bind.
    pub address_range: String,
    /// What `data_coding` 0 means.
    pub alphabet: DefaultAlphabet,
    /// How a text goes that is too long for one SMS.
    pub long_messages: LongMessages,
    /// How receipts write the id that the response gave.
    pub receipt_ids: ReceiptIds,
    /// The TON of every sender, in place of the one that fits it.
    pub source_ton: Option<u8>,
    /// The NPI of every sender.
    pub source_npi: Option<u8>,
    /// The TON of every recipient.
    pub destination_ton: Option<u8>,
    /// The NPI of every recipient.
    pub destination_npi: Option<u8>,
    /// Vendor TLVs for every submit, by tags such as `"0x1400"`. A value is text, or `hex:` and its octets.
    pub tlvs: BTreeMap<String, String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            bind: BindMode::default(),
            binds: 1,
            system_type: String::new(),
            address_range: String::new(),
            alphabet: DefaultAlphabet::default(),
            long_messages: LongMessages::default(),
            receipt_ids: ReceiptIds::default(),
            source_ton: None,
            source_npi: None,
            destination_ton: None,
            destination_npi: None,
            tlvs: BTreeMap::new(),
        }
    }
}

fn fixed_tlv(tag: &str, value: &str) -> Result<Tlv, String> {
    let number = tlv::parse_tag(tag).filter(|number| tlv::VENDOR_TAGS.contains(number));
    let number = number.ok_or_else(|| format!("`{tag}` is no vendor's tag: give one from \"0x1400\" to \"0x3FFF\""))?;
    let octets = match value.strip_prefix("hex:") {
        Some(digits) => hex::decode(digits)
            .map_err(|_| format!("the value of {tag} needs pairs of hexadecimal digits after `hex:`"))?,
        None => value.into(),
    };
    if octets.len() > MAX_TLV_SIZE {
        return Err(format!("the value of {tag} is over {MAX_TLV_SIZE} octets"));
    }
    Ok(Tlv::new(number, octets))
}

impl Settings {
    /// The keys whose values cannot be used, each with the remedy.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        let mut problems = Vec::new();
        if !(1..=MAX_BINDS).contains(&self.binds) {
            problems.push(("binds", format!("give a number from 1 to {MAX_BINDS}")));
        }
        for (key, ton) in [("source_ton", self.source_ton), ("destination_ton", self.destination_ton)] {
            if ton.is_some_and(|ton| ton > 6) {
                problems.push((key, "give a type of number from 0 to 6".into()));
            }
        }
        for (tag, value) in &self.tlvs {
            problems.extend(fixed_tlv(tag, value).err().map(|problem| ("tlvs", problem)));
        }
        problems
    }

    pub(super) fn fixed_tlvs(&self) -> impl Iterator<Item = Tlv> {
        self.tlvs.iter().filter_map(|(tag, value)| fixed_tlv(tag, value).ok())
    }
}

/// The sessions that make one bind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BindMode {
    /// One connection that sends and receives.
    #[default]
    Transceiver,
    /// A transmitter and a receiver.
    Pair,
}

/// What a peer means by the SMSC's default alphabet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DefaultAlphabet {
    /// GSM 03.38, with one septet in each octet.
    #[default]
    Gsm,
    /// GSM 03.38, with eight septets in seven octets.
    GsmPacked,
    /// ISO 8859-1.
    Latin1,
    /// ASCII.
    Ascii,
}

impl DefaultAlphabet {
    /// What it is under a `data_coding`. Any but 0 is from GSM's own scheme, and so means GSM's septets.
    pub(super) fn under(self, data_coding: u8) -> Self {
        if data_coding == 0 || self == Self::GsmPacked { self } else { Self::Gsm }
    }
}

/// The forms of a long message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LongMessages {
    /// A PDU for each part, with a user data header.
    #[default]
    Udh,
    /// A PDU for each part, with the three `sar_` TLVs.
    Sar,
    /// One PDU, with all the text in `message_payload`.
    Payload,
}
