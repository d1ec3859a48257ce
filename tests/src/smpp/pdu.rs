//! PDUs, and the requests that carry no message.

use std::io::Read;

use super::{Address, ShortMessage};

/// The values of `command_id`.
#[expect(missing_docs, reason = "each is the command of its name")]
pub mod command {
    pub const BIND_RECEIVER: u32 = 0x01;
    pub const BIND_TRANSMITTER: u32 = 0x02;
    pub const QUERY_SM: u32 = 0x03;
    pub const SUBMIT_SM: u32 = 0x04;
    pub const DELIVER_SM: u32 = 0x05;
    pub const UNBIND: u32 = 0x06;
    pub const REPLACE_SM: u32 = 0x07;
    pub const CANCEL_SM: u32 = 0x08;
    pub const BIND_TRANSCEIVER: u32 = 0x09;
    pub const ENQUIRE_LINK: u32 = 0x15;
    pub const SUBMIT_MULTI: u32 = 0x21;
    pub const DATA_SM: u32 = 0x103;
    pub const GENERIC_NACK: u32 = 0x8000_0000;
}

/// The values of `command_status`, without their `ESME_R`.
#[expect(missing_docs, reason = "each is the status of its name")]
pub mod status {
    pub const OK: u32 = 0x00;
    pub const INVMSGLEN: u32 = 0x01;
    pub const INVCMDLEN: u32 = 0x02;
    pub const INVCMDID: u32 = 0x03;
    pub const INVBNDSTS: u32 = 0x04;
    pub const ALYBND: u32 = 0x05;
    pub const SYSERR: u32 = 0x08;
    pub const INVSRCADR: u32 = 0x0a;
    pub const INVDSTADR: u32 = 0x0b;
    pub const INVMSGID: u32 = 0x0c;
    pub const BINDFAIL: u32 = 0x0d;
    pub const INVPASWD: u32 = 0x0e;
    pub const CANCELFAIL: u32 = 0x11;
    pub const REPLACEFAIL: u32 = 0x13;
    pub const MSGQFUL: u32 = 0x14;
    pub const SUBMITFAIL: u32 = 0x45;
    pub const THROTTLED: u32 = 0x58;
    pub const INVSCHED: u32 = 0x61;
    pub const X_T_APPN: u32 = 0x64;
}

const RESPONSE_BIT: u32 = 0x8000_0000;

/// A text with the NUL that ends it.
pub fn c_string(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}

/// What has not been read of a body.
pub struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    /// The next octets.
    #[track_caller]
    pub fn octets(&mut self, count: usize) -> Vec<u8> {
        self.0.split_off(..count).expect("the body is long enough").into()
    }

    /// The next octet.
    #[track_caller]
    pub fn octet(&mut self) -> u8 {
        self.octets(1)[0]
    }

    /// The next number of so many octets.
    #[track_caller]
    pub fn number(&mut self, size: usize) -> u32 {
        self.octets(size).into_iter().fold(0, |number, octet| number << 8 | u32::from(octet))
    }

    /// The next string, which may have `most` octets with its NUL.
    #[track_caller]
    pub fn string(&mut self, most: usize) -> String {
        let length = self.0.iter().take(most).position(|octet| *octet == 0).expect("a string ends in time");
        self.octets(length + 1)[..length].iter().copied().map(char::from).collect()
    }

    /// The next address.
    #[track_caller]
    pub fn address(&mut self) -> Address {
        Address { ton: self.octet(), npi: self.octet(), text: self.string(21) }
    }
}

/// One PDU.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pdu {
    /// Its `command_id`.
    pub command: u32,
    /// Its `command_status`.
    pub status: u32,
    /// Its `sequence_number`.
    pub sequence: u32,
    /// All that follows the header.
    pub body: Vec<u8>,
}

impl Pdu {
    /// A request. Its link gives it a sequence number.
    pub fn new(command: u32, body: impl Into<Vec<u8>>) -> Self {
        Self { command, status: 0, sequence: 0, body: body.into() }
    }

    /// One of the three binds, in version 3.4.
    pub fn bind(command: u32, system_id: &str, password: &str) -> Self {
        Self::bind_in(0x34, command, system_id, password)
    }

    /// The same in any version.
    pub fn bind_in(version: u8, command: u32, system_id: &str, password: &str) -> Self {
        Self::new(command, [c_string(system_id), c_string(password), vec![0, version, 0, 0, 0]].concat())
    }

    /// A `query_sm`.
    pub fn query(id: &str, source: &str) -> Self {
        Self::new(command::QUERY_SM, [c_string(id), Address::of(source).bytes()].concat())
    }

    /// A `cancel_sm`. Without an id, it is for all that go from `source` to `destination`.
    pub fn cancel(id: &str, source: &str, destination: &str) -> Self {
        let ends = [Address::of(source).bytes(), Address::of(destination).bytes()].concat();
        Self::new(command::CANCEL_SM, [c_string(""), c_string(id), ends].concat())
    }

    /// A `replace_sm` that asks for a receipt, with a new `schedule_delivery_time` unless that is empty.
    pub fn replace(id: &str, source: &str, schedule: &str, octets: &[u8]) -> Self {
        let start = [c_string(id), Address::of(source).bytes(), c_string(schedule), c_string("")].concat();
        Self::new(command::REPLACE_SM, [&start[..], &[1, 0, octets.len() as u8], octets].concat())
    }

    /// The response to it.
    pub fn response(&self, status: u32, body: impl Into<Vec<u8>>) -> Self {
        Self { command: self.command | RESPONSE_BIT, status, sequence: self.sequence, body: body.into() }
    }

    /// Whether it answers a request.
    pub fn is_response(&self) -> bool {
        self.command & RESPONSE_BIT != 0
    }

    /// Whether it is one of the three binds.
    pub fn is_bind(&self) -> bool {
        [command::BIND_RECEIVER, command::BIND_TRANSMITTER, command::BIND_TRANSCEIVER].contains(&self.command)
    }

    /// The message id in a response, which must be a success.
    #[track_caller]
    pub fn id(&self) -> String {
        assert_eq!(self.status, status::OK, "{self:?}");
        let id = Fields(&self.body).string(65);
        assert!(!id.is_empty(), "{self:?}");
        id
    }

    /// The `message_state` in the response to a query, which must be a success.
    #[track_caller]
    pub fn queried_state(&self) -> u8 {
        let mut fields = Fields(&self.body[self.id().len() + 1..]);
        fields.string(17);
        fields.octet()
    }

    /// The message that it carries, if it is a command that does.
    #[track_caller]
    pub fn message(&self) -> Option<ShortMessage> {
        let carriers = [command::SUBMIT_SM, command::SUBMIT_MULTI, command::DELIVER_SM, command::DATA_SM];
        carriers.contains(&self.command).then(|| ShortMessage::read(self))
    }

    /// Its bytes.
    pub fn bytes(&self) -> Vec<u8> {
        let header = [16 + self.body.len() as u32, self.command, self.status, self.sequence];
        [&header.map(u32::to_be_bytes).concat()[..], &self.body].concat()
    }

    /// The next PDU of a stream, unless that ends first.
    pub fn read(stream: &mut impl Read) -> Option<Self> {
        let mut header = [0; 16];
        stream.read_exact(&mut header).ok()?;
        let mut fields = Fields(&header);
        let [length, command, status, sequence] = [(); 4].map(|()| fields.number(4));
        assert!((16..100_000).contains(&length), "a command_length of {length}");
        let mut body = vec![0; length as usize - 16];
        stream.read_exact(&mut body).ok()?;
        Some(Self { command, status, sequence, body })
    }
}
