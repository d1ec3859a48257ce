//! The framing of PDUs (3.2), and their commands (5.1.2).

use std::fmt;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::status::CommandStatus;
use crate::WireError;

const RESPONSE_BIT: u32 = 1 << 31;

/// A `command_id`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Command(pub u32);

#[expect(missing_docs, reason = "each is the command of its name")]
impl Command {
    pub const BIND_RECEIVER: Self = Self(0x01);
    pub const BIND_TRANSMITTER: Self = Self(0x02);
    pub const QUERY_SM: Self = Self(0x03);
    pub const SUBMIT_SM: Self = Self(0x04);
    pub const DELIVER_SM: Self = Self(0x05);
    pub const UNBIND: Self = Self(0x06);
    pub const REPLACE_SM: Self = Self(0x07);
    pub const CANCEL_SM: Self = Self(0x08);
    pub const BIND_TRANSCEIVER: Self = Self(0x09);
    pub const OUTBIND: Self = Self(0x0b);
    pub const ENQUIRE_LINK: Self = Self(0x15);
    pub const SUBMIT_MULTI: Self = Self(0x21);
    pub const ALERT_NOTIFICATION: Self = Self(0x102);
    pub const DATA_SM: Self = Self(0x103);
    pub const GENERIC_NACK: Self = Self(RESPONSE_BIT);
}

const REQUESTS: [(Command, &str); 14] = [
    (Command::BIND_RECEIVER, "bind_receiver"),
    (Command::BIND_TRANSMITTER, "bind_transmitter"),
    (Command::QUERY_SM, "query_sm"),
    (Command::SUBMIT_SM, "submit_sm"),
    (Command::DELIVER_SM, "deliver_sm"),
    (Command::UNBIND, "unbind"),
    (Command::REPLACE_SM, "replace_sm"),
    (Command::CANCEL_SM, "cancel_sm"),
    (Command::BIND_TRANSCEIVER, "bind_transceiver"),
    (Command::OUTBIND, "outbind"),
    (Command::ENQUIRE_LINK, "enquire_link"),
    (Command::SUBMIT_MULTI, "submit_multi"),
    (Command::ALERT_NOTIFICATION, "alert_notification"),
    (Command::DATA_SM, "data_sm"),
];

impl Command {
    /// Whether it answers a request.
    pub fn is_response(self) -> bool {
        self.0 & RESPONSE_BIT != 0
    }

    /// The command that answers this one.
    #[must_use]
    pub fn response(self) -> Self {
        Self(self.0 | RESPONSE_BIT)
    }

    /// The command that this one answers; a request is its own.
    #[must_use]
    pub fn request(self) -> Self {
        Self(self.0 & !RESPONSE_BIT)
    }

    pub(super) fn request_name(self) -> Option<&'static str> {
        REQUESTS.iter().find(|(command, _)| *command == self.request()).map(|(_, name)| *name)
    }

    /// Whether SMPP 3.4 has it.
    pub fn is_known(self) -> bool {
        self == Self::GENERIC_NACK || self.request_name().is_some()
    }

    /// Whether it is a request about messages, and not about the session.
    pub fn is_operation(self) -> bool {
        [
            Self::SUBMIT_SM,
            Self::SUBMIT_MULTI,
            Self::DELIVER_SM,
            Self::DATA_SM,
            Self::QUERY_SM,
            Self::CANCEL_SM,
            Self::REPLACE_SM,
        ]
        .contains(&self)
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.request_name() {
            Some(name) if self.is_response() => write!(f, "{name}_resp"),
            Some(name) => f.write_str(name),
            None if *self == Self::GENERIC_NACK => f.write_str("generic_nack"),
            None => write!(f, "command {:#010X}", self.0),
        }
    }
}

/// One PDU, whose body has not been read yet. A body that is malformed therefore never spoils the framing.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pdu {
    /// Its `command_id`.
    pub command: Command,
    /// Its `command_status`.
    pub status: CommandStatus,
    /// Its `sequence_number`.
    pub sequence: u32,
    /// All that follows the header.
    pub body: Bytes,
}

/// The body is left out, since it may hold a password.
impl fmt::Debug for Pdu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} #{}", self.command, self.status, self.sequence)
    }
}

/// A `command_length` that no PDU can have. Nothing after it can be framed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a command_length of {0} is not from {least} to {most}{hint}", least = Pdu::HEADER_SIZE, most = Pdu::MAX_SIZE, hint = self.hint())]
pub struct BadLength(pub u32);

impl BadLength {
    /// Names the protocol whose first bytes it is, since a wrong port or scheme is the usual cause.
    fn hint(&self) -> &'static str {
        match &self.0.to_be_bytes() {
            b"GET " | b"POST" | b"HEAD" | b"HTTP" => ": this looks like HTTP",
            [0x15 | 0x16, 0x03, ..] => ": this looks like TLS",
            _ => "",
        }
    }
}

impl Pdu {
    /// The bytes of the header.
    pub const HEADER_SIZE: usize = 16;
    /// The most bytes of a PDU. That leaves room for a `message_payload` of 64 KB and 254 destinations.
    pub const MAX_SIZE: usize = 72 * 1024;

    /// A request with the sequence number 1.
    pub fn request(command: Command, body: impl Into<Bytes>) -> Self {
        Self { command, status: CommandStatus::OK, sequence: 1, body: body.into() }
    }

    /// A `generic_nack`. Its sequence number is 0 if that of the bad PDU is not known.
    pub fn generic_nack(status: CommandStatus, sequence: u32) -> Self {
        Self { command: Command::GENERIC_NACK, status, sequence, body: Bytes::new() }
    }

    /// The response to this request, with no body.
    #[must_use]
    pub fn response(&self, status: CommandStatus) -> Self {
        Self { command: self.command.response(), status, sequence: self.sequence, body: Bytes::new() }
    }

    /// Takes the first PDU out of a buffer, once all of it is there.
    pub fn take_from(buffer: &mut BytesMut) -> Result<Option<Self>, BadLength> {
        let Some(length) = buffer.first_chunk().map(|length| u32::from_be_bytes(*length)) else { return Ok(None) };
        let size = length as usize;
        if !(Self::HEADER_SIZE..=Self::MAX_SIZE).contains(&size) {
            return Err(BadLength(length));
        }
        if buffer.len() < size {
            return Ok(None);
        }
        let mut body = buffer.split_to(size).freeze();
        body.advance(4);
        let command = Command(body.get_u32());
        let status = CommandStatus(body.get_u32());
        let sequence = body.get_u32();
        Ok(Some(Self { command, status, sequence, body }))
    }

    /// Reads bytes that are exactly one PDU.
    pub fn from_bytes(bytes: Bytes) -> Result<Self, WireError> {
        let size = bytes.len();
        let mut buffer = BytesMut::from(bytes);
        let problem = match Self::take_from(&mut buffer) {
            Ok(Some(pdu)) if buffer.is_empty() => return Ok(pdu),
            Ok(Some(pdu)) => format!("{} more bytes follow its {}: give one PDU at a time", buffer.len(), pdu.command),
            Ok(None) => format!("it is cut off after {size} bytes"),
            Err(error) => error.to_string(),
        };
        Err(WireError::Pdu(problem))
    }

    /// Adds its bytes to a buffer.
    pub fn write_to(&self, buffer: &mut impl BufMut) {
        buffer.put_u32((Self::HEADER_SIZE + self.body.len()) as u32);
        buffer.put_u32(self.command.0);
        buffer.put_u32(self.status.0);
        buffer.put_u32(self.sequence);
        buffer.put_slice(&self.body);
    }

    /// Its bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(Self::HEADER_SIZE + self.body.len());
        self.write_to(&mut bytes);
        bytes
    }
}
