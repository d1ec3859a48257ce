//! SMPP 3.4, in the roles of both the ESME (an application) and the SMSC (a carrier).
//!
//! [`Pdu::take_from`] cuts a stream of bytes into PDUs. [`Smpp`] reads and writes those that carry a request of the
//! model or its verdict, and [`Bind`] those that open a session. Whoever owns the socket keeps the session and numbers
//! its requests. As an [`Adapter`], it takes an [`Entity`] whose body is one PDU.

mod address;
mod bind;
mod body;
mod capture;
mod coding;
mod dialect;
mod ids;
mod names;
mod packing;
mod pdu;
mod read;
mod receipt;
mod response;
mod restate;
mod settings;
mod status;
mod time;
mod tlv;
mod transcript;
mod user_data;
mod write;

use mmbridge_core::{Address, Alphabet, Extra, Message, Refusal, Request, SmsOption, Status};

pub use self::bind::{Bind, BindKind};
pub use self::ids::ReceiptIds;
pub use self::pdu::{BadLength, Command, Pdu};
pub use self::response::Responder;
pub use self::settings::{BindMode, DefaultAlphabet, LongMessages, Settings};
pub use self::status::CommandStatus;
pub use self::write::WrittenPdu;
use crate::adapter::check_tariff;
use crate::restate::restated;
use crate::{
    Adapter, Admit, Context, Entity, Incoming, NumberFormat, Outline, Payload, Peer, Verdict, WireError, Written,
};

/// The protocol's name in configuration and in [extras](mmbridge_core::Extra).
pub const NAME: &str = "smpp";

/// The content type of a [`Payload`] that is one PDU.
pub const CONTENT_TYPE: &str = "application/octet-stream";

/// The SMPP adapter.
#[derive(Debug, Clone, Default)]
pub struct Smpp {
    settings: Settings,
    peer: Peer,
    /// The peer speaks version 3.3, which has no TLVs.
    omits_tlvs: bool,
}

impl Smpp {
    /// An adapter for one peer.
    pub fn new(settings: Settings, peer: Peer) -> Self {
        Self { settings, peer, omits_tlvs: false }
    }

    /// The same, for the peer that has made this bind.
    #[must_use]
    pub fn bound_by(self, bind: &Bind) -> Self {
        Self { omits_tlvs: bind.is_before_3_4(), ..self }
    }

    /// The same, with another way of writing numbers.
    #[must_use]
    pub fn with_number_format(mut self, format: NumberFormat) -> Self {
        self.peer.number_format = format;
        self
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }
}

fn whole_pdu(entity: &Entity) -> Result<Pdu, WireError> {
    Pdu::from_bytes(entity.body.clone())
}

impl From<&Pdu> for Payload {
    fn from(pdu: &Pdu) -> Self {
        Self::new(CONTENT_TYPE, pdu.to_bytes())
    }
}

impl Adapter for Smpp {
    fn name(&self) -> &'static str {
        NAME
    }

    fn recognises(&self, _outline: &Outline) -> bool {
        false
    }

    fn read_request(&self, entity: &Entity, admit: Admit<'_>) -> Incoming {
        let admitted = admit(None);
        let pdu = match whole_pdu(entity) {
            Ok(pdu) => pdu,
            Err(error) => return Incoming::new(admitted.and(Err(error.into())), Responder::to_unreadable()),
        };
        let (request, responder) = match admitted {
            Ok(numbering) => self.read(&pdu, &numbering),
            Err(refusal) => (Err(refusal), Responder::to(&pdu)),
        };
        Incoming::new(request.map(|request| (request, Vec::new())), responder)
    }

    fn write_request(&self, request: &Request, context: &Context<'_>) -> Result<Written, Refusal> {
        let WrittenPdu { pdu, dialect, losses } = self.write(request, context)?;
        Ok(Written { payload: (&pdu).into(), action: "", url: None, dialect, losses })
    }

    fn read_answer(&self, _request: Option<&Request>, entity: &Entity) -> Result<Verdict, WireError> {
        match whole_pdu(entity)? {
            pdu if pdu.command.is_response() => Ok(self.read_response(&pdu)),
            pdu => Err(WireError::Pdu(format!("{} is no response", pdu.command))),
        }
    }

    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal> {
        check_tariff(message, NAME)?;
        if message.bills() {
            return Err(Refusal::new(Status::ChargingRefused, "SMPP has no place for an amount or a tariff"));
        }
        user_data::check(message)?;
        if let Some(sender) = &message.sender {
            self.check_source(sender)?;
        }
        self.check_destination(recipient)
    }

    fn is_signal(&self, message: &Message) -> bool {
        let is_signal = |option: &SmsOption| {
            matches!(
                option,
                SmsOption::MessageWaiting { .. }
                    | SmsOption::WaitingCount(_)
                    | SmsOption::ProtocolId(_)
                    | SmsOption::Alert
            )
        };
        // A canned message and the end of a USSD dialogue have no user data either.
        let has_own = |name: &&str| Extra::find(&message.extras, NAME, name).is_some();
        !message.sms.header.is_empty()
            || message.extras.iter().flat_map(|extra| &extra.meaning).any(is_signal)
            || [body::CANNED_MESSAGE, body::MESSAGE_TYPE, "ussd_service_op"].iter().any(has_own)
    }

    fn sends_sms(&self, _message: &Message) -> bool {
        true
    }

    fn alphabet_for(&self, message: &Message) -> Option<Alphabet> {
        user_data::alphabet_for(&restated(message, NAME, restate::message), self.settings.alphabet)
    }
}
