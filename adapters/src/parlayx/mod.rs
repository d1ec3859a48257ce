//! Parlay X messaging: the multimedia and SMS interfaces of releases 2.0, 2.1 and 3.0.

mod answer;
mod fault;
mod huawei;
mod interface;
mod read;
mod settings;
mod structures;
mod write;
mod wsdl;

use mmbridge_core::{Address, Loss, Message, Refusal, Request, SmsBody, Status};
pub use settings::{Service, Settings, Version};

use crate::adapter::check_submit;
use crate::wire::soap;
use crate::wire::unread::Unread;
use crate::{
    Adapter, Admit, Context, Credentials, Entity, Incoming, Outline, Payload, Peer, Verdict, WireError, Written,
};

/// The protocol's name in configuration and in [extras](mmbridge_core::Extra).
pub const NAME: &str = "parlayx";

/// The Parlay X adapter.
#[derive(Debug, Clone, Default)]
pub struct ParlayX {
    settings: Settings,
    peer: Peer,
}

impl ParlayX {
    /// An adapter for one peer.
    pub fn new(settings: Settings, peer: Peer) -> Self {
        Self { settings, peer }
    }
}

impl Adapter for ParlayX {
    fn name(&self) -> &'static str {
        NAME
    }

    fn recognises(&self, outline: &Outline) -> bool {
        outline.names.iter().any(|(namespace, name)| namespace.contains("parlayx") || name.ends_with("Exception"))
            || interface::Operation::named(outline.operation.trim_end_matches("Response")).is_some()
            || outline.fault_code.as_deref().and_then(fault::find_id).is_some()
    }

    fn read_request(&self, entity: &Entity, admit: Admit<'_>) -> Incoming {
        soap::read(entity, &self.peer.limits, |message| {
            let reply = answer::ParlayReply::to(&message);
            let admitted = admit(Credentials::read(&message).as_ref());
            Incoming::new(admitted.and_then(|numbering| read::request(message, &numbering)), reply)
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
        soap::read(entity, &self.peer.limits, |mut message| {
            let verdict = answer::read(&mut message, request, &self.peer.numbering)?;
            Ok((verdict, message.losses_of_answer(Unread::lenient(NAME))))
        })
    }

    /// `sendMessage` has its content in one or more attachments (8.1.1). A subject alone is let pass.
    fn check_received(&self, request: &Request) -> Result<(), Refusal> {
        match request {
            Request::Submit(message) if message.content.is_empty() && message.subject.is_none() => {
                Err(Refusal::new(Status::ContentRefused, "the message has no attachment and no subject"))
            }
            _ => Ok(()),
        }
    }

    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal> {
        write::check(self, message, recipient)
    }

    fn sends_sms(&self, message: &Message) -> bool {
        match self.settings.service.unwrap_or_default() {
            Service::Mms => false,
            Service::Sms => true,
            Service::Auto => {
                let has_title = message.subject.is_some() && !message.sms.subject_is_sender;
                message.sms.body.is_some_and(|body| body != SmsBody::Binary) || !(message.has_media() || has_title)
            }
        }
    }

    fn describe(&self, path: &str, url: &str) -> Option<Payload> {
        wsdl::describe(path, url)
    }
}
