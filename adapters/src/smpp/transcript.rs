//! A PDU as text for people, with any password masked.

use std::fmt::Write;

use super::bind::{Bind, BindKind};
use super::pdu::{Command, Pdu};
use super::status::CommandStatus;

/// The most bytes of a PDU that a transcript shows.
const SHOWN: usize = 4096;

impl Pdu {
    /// Its command and status on one line. Below that are its bytes, in a dump that [`Pdu::from_capture`] reads, unless
    /// they may hold a password.
    pub fn transcript(&self) -> String {
        let mut text = self.command.to_string();
        if self.status != CommandStatus::OK {
            _ = write!(text, " {} {}", self.status, self.status.to_refusal().reason);
        }
        _ = writeln!(text, "\nsequence_number: {}\n", self.sequence);
        if let Some(Ok(bind)) = BindKind::of(self.command).map(|kind| Bind::read(kind, &self.body)) {
            _ = writeln!(text, "system_id: {:?}\npassword: ********", bind.system_id);
            _ = writeln!(text, "system_type: {:?}\ninterface_version: {:#04X}", bind.system_type, bind.version);
        } else if self.command.is_operation()
            || self.command.is_response()
            || self.command == Command::ALERT_NOTIFICATION
        {
            let bytes = self.to_bytes();
            let (shown, rest) = bytes.split_at(bytes.len().min(SHOWN));
            text += &dump(shown);
            if !rest.is_empty() {
                _ = writeln!(text, "({} more bytes)", rest.len());
            }
        }
        text
    }

    /// Its bytes in lines of 16, each with its offset and with the bytes as text.
    pub fn dump(&self) -> String {
        dump(&self.to_bytes())
    }
}

fn dump(bytes: &[u8]) -> String {
    let mut text = String::new();
    for (number, line) in bytes.chunks(16).enumerate() {
        let digits: String = line.iter().map(|byte| format!("{byte:02x} ")).collect();
        let characters: String =
            line.iter().map(|byte| if byte.is_ascii_graphic() { char::from(*byte) } else { '.' }).collect();
        _ = writeln!(text, "{:04x}  {digits:48}  {characters}", number * 16);
    }
    text
}
