//! MM7, as in 3GPP TS 23.140 (8.7), releases 5 and 6.

mod address;
mod answer;
mod names;
mod read;
mod release;
mod settings;
mod smil;
mod status;
mod write;

use mmbridge_core::{Address, AddressKind, Loss, Message, Refusal, Request, Status};
pub use release::Release;
pub use settings::{SenderForm, Settings};

use crate::adapter::{check_submit, check_tariff};
use crate::wire::soap;
use crate::wire::unread::Unread;
use crate::{
    Adapter, Admit, Context, Credentials, Entity, Incoming, Outline, Peer, Reply, Verdict, WireError, Written,
};

/// The protocol's name in configuration and in [extras](mmbridge_core::Extra).
pub const NAME: &str = "mm7";

/// The MM7 adapter.
#[derive(Debug, Clone, Default)]
pub struct Mm7 {
    settings: Settings,
    peer: Peer,
}

impl Mm7 {
    /// An adapter for one peer.
    pub fn new(settings: Settings, peer: Peer) -> Self {
        Self { settings, peer }
    }
}

impl Adapter for Mm7 {
    fn name(&self) -> &'static str {
        NAME
    }

    fn recognises(&self, outline: &Outline) -> bool {
        outline.names.iter().any(|(namespace, name)| namespace.contains("MM7") || name == "TransactionID")
            || ["Req", "Rsp"].iter().any(|suffix| outline.operation.ends_with(suffix))
            || outline.fault_code.as_deref() == Some("Client.TransactionID")
    }

    fn read_request(&self, entity: &Entity, admit: Admit<'_>) -> Incoming {
        soap::read(entity, &self.peer.limits, |message| {
            let reply = answer::Mm7Reply::to(&message, self.peer.is_carrier);
            let admitted = admit(Credentials::read(&message).as_ref());
            let request = admitted.and_then(|numbering| read::request(message, &numbering, reply.release()));
            Incoming::new(request, reply)
        })
    }

    fn write_request(&self, request: &Request, context: &Context<'_>) -> Result<Written, Refusal> {
        check_submit(self, request)?;
        write::request(self, request, context)
    }

    fn read_answer(&self, request: Option<&Request>, entity: &Entity) -> Result<Verdict, WireError> {
        Ok(self.read_whole_answer(request, entity)?.0)
    }

    fn read_whole_answer(&self, request: Option<&Request>, entity: &Entity) -> Result<(Verdict, Vec<Loss>), WireError> {
        soap::read(entity, &self.peer.limits, |message| {
            let verdict = answer::read(&message, request, &self.peer.numbering)?;
            Ok((verdict, message.losses_of_answer(Unread::lenient(NAME))))
        })
    }

    fn reply_to(&self, request: &Request, context: &Context<'_>) -> Result<Box<dyn Reply>, Refusal> {
        let mut reader = self.clone();
        reader.peer.is_carrier = matches!(request, Request::Report(_) | Request::Inbound(_));
        Ok(reader.read_trusted(&self.write_request(request, context)?.payload.to_entity()).reply)
    }

    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal> {
        const KINDS: &[AddressKind] =
            &[AddressKind::Alphanumeric, AddressKind::Email, AddressKind::Ip, AddressKind::Opaque, AddressKind::Group];
        if message.charging.charge.is_some() {
            return Err(Refusal::new(Status::ChargingRefused, "the carrier's protocol cannot carry an amount to bill"));
        }
        if message.charging.code.is_some() && (message.service_code.is_some() || self.settings.omits("ServiceCode")) {
            return Err(Refusal::new(Status::ChargingRefused, "the tariff code needs ServiceCode, which is not free"));
        }
        check_tariff(message, NAME)?;
        self.peer.check(message, recipient, KINDS)
    }

    fn sends_sms(&self, _message: &Message) -> bool {
        false
    }

    fn recalls(&self) -> bool {
        self.settings.schema.unwrap_or_default() >= Release::R6_4
    }
}
