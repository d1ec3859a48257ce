//! The three binds and their responses (4.1).

use mmbridge_core::Refusal;

use super::body::{Fields, put_string, text_of};
use super::pdu::{Command, Pdu};
use super::status::CommandStatus;
use super::tlv::{self, Tlv};
use crate::Secret;

const VERSION_3_4: u8 = 0x34;

/// The ways in which an ESME can bind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BindKind {
    /// It sends messages.
    Transmitter,
    /// It takes receipts and inbound messages.
    Receiver,
    /// It does both.
    Transceiver,
}

impl BindKind {
    /// The kind that a command asks for, if it is a bind.
    pub fn of(command: Command) -> Option<Self> {
        [Self::Transmitter, Self::Receiver, Self::Transceiver].into_iter().find(|kind| kind.command() == command)
    }

    fn command(self) -> Command {
        match self {
            Self::Transmitter => Command::BIND_TRANSMITTER,
            Self::Receiver => Command::BIND_RECEIVER,
            Self::Transceiver => Command::BIND_TRANSCEIVER,
        }
    }

    /// Its name in logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Transmitter => "transmitter",
            Self::Receiver => "receiver",
            Self::Transceiver => "transceiver",
        }
    }

    /// Whether the ESME may send messages on it.
    pub fn transmits(self) -> bool {
        self != Self::Receiver
    }

    /// Whether the ESME takes receipts and inbound messages on it.
    pub fn receives(self) -> bool {
        self != Self::Transmitter
    }
}

/// An ESME's request to open a session. Its strings are read and written at any length.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bind {
    /// What it binds as.
    pub kind: BindKind,
    /// Its user name.
    pub system_id: String,
    /// Its password.
    pub password: Secret,
    /// The kind of system that it is.
    pub system_type: String,
    /// Its `interface_version`.
    pub version: u8,
    /// The addresses that it serves.
    pub address_range: String,
}

impl Bind {
    /// A bind in version 3.4.
    pub fn new(kind: BindKind, system_id: impl Into<String>, password: Secret) -> Self {
        Self {
            kind,
            system_id: system_id.into(),
            password,
            system_type: String::new(),
            version: VERSION_3_4,
            address_range: String::new(),
        }
    }

    /// Reads the body of a bind of this kind.
    pub fn read(kind: BindKind, body: &[u8]) -> Result<Self, Refusal> {
        let mut fields = Fields(body);
        let system_id = text_of(fields.string("system_id")?);
        let password = Secret::new(text_of(fields.string("password")?));
        let system_type = text_of(fields.string("system_type")?);
        let version = fields.octet("interface_version")?;
        let address_range = text_of(&fields.address("address_range")?.octets);
        Ok(Self { kind, system_id, password, system_type, version, address_range })
    }

    /// Whether the ESME knows no TLVs, and no message id of over 8 characters (3.4).
    pub fn is_before_3_4(&self) -> bool {
        self.version < VERSION_3_4
    }

    /// The request.
    pub fn to_pdu(&self) -> Pdu {
        let mut body = Vec::new();
        for string in [&self.system_id, self.password.expose(), &self.system_type] {
            put_string(&mut body, string.as_bytes());
        }
        // The address range has an unknown TON and NPI.
        body.extend([self.version, 0, 0]);
        put_string(&mut body, self.address_range.as_bytes());
        Pdu::request(self.kind.command(), body)
    }

    /// The response by which the SMSC of this name accepts it. `request` is the PDU that it was read from.
    pub fn acceptance(&self, request: &Pdu, smsc: &str) -> Pdu {
        let mut body = Vec::new();
        put_string(&mut body, smsc.as_bytes());
        if !self.is_before_3_4() {
            Tlv::new(tlv::SC_INTERFACE_VERSION, [VERSION_3_4]).write_to(&mut body);
        }
        Pdu { body: body.into(), ..request.response(CommandStatus::OK) }
    }
}
