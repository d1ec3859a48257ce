//! PDUs that are laid out with no help from the adapter, and short cuts to it.

use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;
use std::path::PathBuf;

use mmbridge_adapters::smpp::{Command, CommandStatus, DefaultAlphabet, Pdu, Settings, WrittenPdu};
use mmbridge_adapters::{Peer, Smpp};
use mmbridge_core::{Loss, Message, Numbering, Refusal, Report, Request};

use crate::support::{context, submit};

/// The address of the handset, with its TON, NPI and NUL.
pub const TO: &[u8] = b"\x01\x01447700900123\0";
/// The address of a short code.
pub const SHORT_CODE: &[u8] = b"\x03\x0080001\0";
pub const NO_ADDRESS: &[u8] = b"\0\0\0";

/// The octets of hexadecimal digits, which may have spaces between them.
pub fn hex(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(' ', "")).unwrap()
}

pub fn tlv(tag: u16, value: &[u8]) -> Vec<u8> {
    [&tag.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

pub fn pdu(command: u32, fields: &[&[u8]]) -> Pdu {
    let pdu = Pdu::request(Command(command), fields.concat());
    if let Some(folder) = std::env::var_os("MMBRIDGE_CAPTURE_SMPP").map(PathBuf::from) {
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join(name_for(&pdu.to_bytes())), pdu.to_bytes()).unwrap();
    }
    pdu
}

/// A file name that differs with the content.
pub fn name_for(content: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    hasher.write(content);
    format!("{:016x}", hasher.finish())
}

pub fn response(command: u32, status: u32, body: &[u8]) -> Pdu {
    let mut response = pdu(command, &[body]);
    response.status = CommandStatus(status);
    response
}

/// A `submit_sm` (4.4.1), or a `deliver_sm` or `submit_multi`, which have the same fields.
#[derive(Clone)]
pub struct Sm<'a> {
    pub command: u32,
    pub service_type: &'a str,
    pub source: &'a [u8],
    pub destination: &'a [u8],
    pub esm_class: u8,
    pub protocol_id: u8,
    pub priority: u8,
    pub schedule: &'a str,
    pub validity: &'a str,
    pub registered_delivery: u8,
    pub replace_if_present: u8,
    pub data_coding: u8,
    pub canned: u8,
    pub text: &'a [u8],
    pub tlvs: &'a [u8],
}

pub const SUBMIT: Sm<'static> = Sm {
    command: 4,
    service_type: "",
    source: NO_ADDRESS,
    destination: TO,
    esm_class: 0,
    protocol_id: 0,
    priority: 0,
    schedule: "",
    validity: "",
    registered_delivery: 0,
    replace_if_present: 0,
    data_coding: 0,
    canned: 0,
    text: b"Your parcel is here",
    tlvs: b"",
};

pub const DELIVER: Sm<'static> = Sm { command: 5, source: TO, destination: SHORT_CODE, ..SUBMIT };

impl Sm<'_> {
    pub fn pdu(&self) -> Pdu {
        pdu(
            self.command,
            &[
                self.service_type.as_bytes(),
                b"\0",
                self.source,
                self.destination,
                &[self.esm_class, self.protocol_id, self.priority],
                self.schedule.as_bytes(),
                b"\0",
                self.validity.as_bytes(),
                b"\0",
                &[self.registered_delivery, self.replace_if_present, self.data_coding, self.canned],
                &[u8::try_from(self.text.len()).unwrap()],
                self.text,
                self.tlvs,
            ],
        )
    }

    pub fn read(&self) -> Result<Request, Refusal> {
        read(&Smpp::default(), &self.pdu())
    }

    pub fn message(&self) -> Message {
        self.message_from(&Smpp::default())
    }

    pub fn message_from(&self, smpp: &Smpp) -> Message {
        read(smpp, &self.pdu()).unwrap().message().expect("a request with a message").clone()
    }

    pub fn report_from(&self, smpp: &Smpp) -> Report {
        match read(smpp, &self.pdu()) {
            Ok(Request::Report(report)) => *report,
            other => panic!("not a report: {other:?}"),
        }
    }
}

/// Each field in the body of a `submit_sm` or `deliver_sm` with its place. A TLV is named by its tag.
pub fn layout(pdu: &Pdu) -> Vec<(String, Range<usize>)> {
    // A star marks a string.
    const MANDATORY: &str = "service_type* source_addr_ton source_addr_npi source_addr* dest_addr_ton dest_addr_npi \
        destination_addr* esm_class protocol_id priority_flag schedule_delivery_time* validity_period* \
        registered_delivery replace_if_present_flag data_coding sm_default_msg_id sm_length short_message";
    let body = &pdu.body;
    let mut fields = Vec::new();
    let mut start = 0;
    let mut names = MANDATORY.split(' ');
    while start < body.len() {
        let number = |at: usize| u16::from_be_bytes([body[at], body[at + 1]]);
        let (name, size) = match names.next() {
            Some("short_message") => ("short_message".into(), body[start - 1].into()),
            Some(name) if name.ends_with('*') => {
                (name.replace('*', ""), body[start..].iter().position(|octet| *octet == 0).unwrap() + 1)
            }
            Some(name) => (name.into(), 1),
            None => (format!("{:#06X}", number(start)), 4 + usize::from(number(start + 2))),
        };
        fields.push((name, start..start + size));
        start += size;
    }
    fields
}

pub fn read(smpp: &Smpp, pdu: &Pdu) -> Result<Request, Refusal> {
    smpp.read(pdu, &Numbering::default()).0
}

/// The `command_status` with which a request that cannot be read is answered.
pub fn refusal_of(pdu: &Pdu) -> u32 {
    let (request, responder) = Smpp::default().read(pdu, &Numbering::default());
    responder.response(&Err(request.unwrap_err())).status.0
}

pub fn write(smpp: &Smpp, request: &Request) -> WrittenPdu {
    smpp.write(request, &context()).unwrap()
}

pub fn write_submit(smpp: &Smpp, message: Message) -> WrittenPdu {
    write(smpp, &submit(message))
}

pub fn lost(losses: &[Loss]) -> Vec<&str> {
    losses.iter().map(|loss| loss.field.as_str()).collect()
}

#[track_caller]
pub fn assert_pdu(actual: &Pdu, expected: &Pdu) {
    let shown = |pdu: &Pdu| pdu.to_bytes().escape_ascii().to_string();
    assert_eq!(shown(actual), shown(expected));
}

/// Asserts that a request is written as this PDU, and loses nothing.
#[track_caller]
pub fn assert_written(smpp: &Smpp, request: &Request, expected: &Pdu) {
    let written = write(smpp, request);
    assert_pdu(&written.pdu, expected);
    assert_eq!(written.losses, []);
}

/// Asserts that a PDU goes on exactly as it came.
#[track_caller]
pub fn assert_relayed(smpp: &Smpp, pdu: &Pdu) {
    assert_written(smpp, &read(smpp, pdu).unwrap(), pdu);
}

pub fn configured(change: impl FnOnce(&mut Settings)) -> Smpp {
    let mut settings = Settings::default();
    change(&mut settings);
    Smpp::new(settings, Peer::default())
}

pub fn with_alphabet(alphabet: DefaultAlphabet) -> Smpp {
    configured(|settings| settings.alphabet = alphabet)
}

pub fn carrier(settings: Settings) -> Smpp {
    let mut peer = Peer::default();
    peer.is_carrier = true;
    Smpp::new(settings, peer)
}
