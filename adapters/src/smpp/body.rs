//! The mandatory fields of PDUs, as octets: how they are read from a body and written to one.
//!
//! Strings are read at any length and in any bytes. Whether a value can be used is for [`super::read`] to say.

use bytes::BufMut;
use mmbridge_core::{Refusal, Status};

use super::pdu::Command;

/// The names of the extras for mandatory fields that the model has no place for.
pub const CANNED_MESSAGE: &str = "sm_default_msg_id";
pub const MESSAGE_TYPE: &str = "message_type";
pub const PROTOCOL_ID: &str = "protocol_id";
pub const REPLY_PATH: &str = "reply_path";
pub const DATA_CODING: &str = "data_coding";

/// The most destinations of a `submit_multi`, and the most octets of a `short_message`.
pub const MAX_COUNT: usize = 254;

/// The bits of `esm_class` (5.2.12).
pub mod esm_class {
    pub const MODE: u8 = 0x03;
    pub const TYPE: u8 = 0x3c;
    pub const RECEIPT: u8 = 0x04;
    pub const DEVICE_ACKNOWLEDGEMENT: u8 = 0x08;
    pub const USER_ACKNOWLEDGEMENT: u8 = 0x10;
    pub const INTERIM_RECEIPT: u8 = 0x20;
    pub const HAS_HEADER: u8 = 0x40;
    pub const REPLY_PATH: u8 = 0x80;
}

/// The bits of `registered_delivery` (5.2.17).
pub mod registered_delivery {
    pub const RECEIPTS: u8 = 0x03;
    pub const EVERY_OUTCOME: u8 = 0x01;
    pub const FAILURES: u8 = 0x02;
    pub const DEVICE_ACKNOWLEDGEMENT: u8 = 0x04;
    pub const USER_ACKNOWLEDGEMENT: u8 = 0x08;
    pub const INTERIM: u8 = 0x10;
}

const SME_ADDRESS: u8 = 1;
const DISTRIBUTION_LIST: u8 = 2;

/// What has not been read of a body.
pub struct Fields<'a>(pub &'a [u8]);

fn cut_off(field: &str) -> Refusal {
    Refusal::new(Status::Malformed, format!("the PDU ends before the end of its {field}"))
}

impl<'a> Fields<'a> {
    pub fn octet(&mut self, field: &str) -> Result<u8, Refusal> {
        self.0.split_off_first().copied().ok_or_else(|| cut_off(field))
    }

    pub fn word(&mut self, field: &str) -> Result<u32, Refusal> {
        let (word, rest) = self.0.split_first_chunk().ok_or_else(|| cut_off(field))?;
        self.0 = rest;
        Ok(u32::from_be_bytes(*word))
    }

    pub fn string(&mut self, field: &str) -> Result<&'a [u8], Refusal> {
        let end = memchr::memchr(0, self.0).ok_or_else(|| cut_off(field))?;
        let string = &self.0[..end];
        self.0 = &self.0[end + 1..];
        Ok(string)
    }

    /// A string that the peer may have left out, or left without its NUL, at the end of the body.
    pub fn last_string(&mut self) -> &'a [u8] {
        self.string("").unwrap_or_else(|_| std::mem::take(&mut self.0))
    }

    pub fn address(&mut self, field: &str) -> Result<RawAddress, Refusal> {
        Ok(RawAddress { ton: self.octet(field)?, npi: self.octet(field)?, octets: self.string(field)?.into() })
    }

    /// `sm_length` and `short_message`.
    pub fn short_message(&mut self) -> Result<&'a [u8], Refusal> {
        let length = self.octet("sm_length")?.into();
        let too_long =
            || Refusal::new(Status::Malformed, "sm_length is more than the PDU holds").with_part("sm_length");
        self.0.split_off(..length).ok_or_else(too_long)
    }

    fn destinations(&mut self) -> Result<Vec<Destination>, Refusal> {
        let mut destinations = Vec::new();
        for _ in 0..self.octet("number_of_dests")? {
            destinations.push(match self.octet("dest_flag")? {
                SME_ADDRESS => Destination::Address(self.address("destination_addr")?),
                DISTRIBUTION_LIST => Destination::List(self.string("dl_name")?.into()),
                flag => {
                    let refusal = Refusal::new(Status::BadRecipient, format!("a dest_flag is {flag}, and not 1 or 2"));
                    return Err(refusal.with_part("dest_flag"));
                }
            });
        }
        Ok(destinations)
    }
}

pub fn put_string(body: &mut Vec<u8>, string: &[u8]) {
    body.extend(string.iter().filter(|octet| **octet != 0));
    body.push(0);
}

/// A string that should be ASCII. Peers also send UTF-8 and Latin-1.
pub fn text_of(octets: &[u8]) -> String {
    std::str::from_utf8(octets).map_or_else(|_| latin1_text(octets), String::from)
}

pub fn latin1_text(octets: &[u8]) -> String {
    octets.iter().copied().map(char::from).collect()
}

pub fn latin1_octets(text: &str) -> Option<Vec<u8>> {
    text.chars().map(|character| u8::try_from(character).ok()).collect()
}

/// An address as it stands in a PDU.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RawAddress {
    pub ton: u8,
    pub npi: u8,
    pub octets: Vec<u8>,
}

impl RawAddress {
    pub fn write_to(&self, body: &mut Vec<u8>) {
        body.extend([self.ton, self.npi]);
        put_string(body, &self.octets);
    }
}

#[derive(Debug, Clone)]
pub enum Destination {
    Address(RawAddress),
    List(Vec<u8>),
}

impl Destination {
    /// As an address, which is how a response names even a list.
    pub fn to_address(&self) -> RawAddress {
        match self {
            Self::Address(address) => address.clone(),
            Self::List(name) => RawAddress { octets: name.clone(), ..RawAddress::default() },
        }
    }
}

/// The fields of `submit_sm`, `submit_multi`, `deliver_sm` and `data_sm`. The last of these has only some of them.
#[derive(Default)]
pub struct MessageFields<'a> {
    pub service_type: &'a [u8],
    pub source: RawAddress,
    pub destinations: Vec<Destination>,
    pub esm_class: u8,
    pub protocol_id: u8,
    pub priority: u8,
    pub schedule: &'a [u8],
    pub validity: &'a [u8],
    pub registered_delivery: u8,
    pub replace_if_present: u8,
    pub data_coding: u8,
    pub canned_message: u8,
    pub short_message: &'a [u8],
}

impl<'a> MessageFields<'a> {
    /// Reads them, and leaves the TLVs.
    pub fn read(command: Command, fields: &mut Fields<'a>) -> Result<Self, Refusal> {
        let service_type = fields.string("service_type")?;
        let source = fields.address("source_addr")?;
        let destinations = match command {
            Command::SUBMIT_MULTI => fields.destinations()?,
            _ => vec![Destination::Address(fields.address("destination_addr")?)],
        };
        let start =
            Self { service_type, source, destinations, esm_class: fields.octet("esm_class")?, ..Self::default() };
        if command == Command::DATA_SM {
            return Ok(Self {
                registered_delivery: fields.octet("registered_delivery")?,
                data_coding: fields.octet("data_coding")?,
                ..start
            });
        }
        Ok(Self {
            protocol_id: fields.octet("protocol_id")?,
            priority: fields.octet("priority_flag")?,
            schedule: fields.string("schedule_delivery_time")?,
            validity: fields.string("validity_period")?,
            registered_delivery: fields.octet("registered_delivery")?,
            replace_if_present: fields.octet("replace_if_present_flag")?,
            data_coding: fields.octet("data_coding")?,
            canned_message: fields.octet("sm_default_msg_id")?,
            short_message: fields.short_message()?,
            ..start
        })
    }

    /// The start of a body. There must be at most [`MAX_COUNT`] destinations and octets.
    pub fn write(&self, command: Command) -> Vec<u8> {
        let mut body = Vec::with_capacity(128 + self.short_message.len());
        put_string(&mut body, self.service_type);
        self.source.write_to(&mut body);
        if command == Command::SUBMIT_MULTI {
            body.push(self.destinations.len() as u8);
        }
        for destination in &self.destinations {
            match destination {
                Destination::List(name) => {
                    body.push(DISTRIBUTION_LIST);
                    put_string(&mut body, name);
                }
                Destination::Address(address) => {
                    body.extend((command == Command::SUBMIT_MULTI).then_some(SME_ADDRESS));
                    address.write_to(&mut body);
                }
            }
        }
        body.push(self.esm_class);
        if command == Command::DATA_SM {
            body.extend([self.registered_delivery, self.data_coding]);
            return body;
        }
        body.extend([self.protocol_id, self.priority]);
        put_string(&mut body, self.schedule);
        put_string(&mut body, self.validity);
        body.extend([self.registered_delivery, self.replace_if_present, self.data_coding, self.canned_message]);
        body.push(self.short_message.len() as u8);
        body.put_slice(self.short_message);
        body
    }
}
