//! SMAP, and the MMAP framework that carries it (SMS Forum, version 1.0, draft 12).
//!
//! The [`Adapter`] methods speak immediate mode. Sessions and batches are made of [`Call`]s and [`Outcome`]s, which
//! [`Smap::read_call`], [`Smap::write_call`], [`Smap::read_outcome`] and [`Replier`] read and write; whoever owns the
//! sockets keeps the sessions.

mod address;
mod batch;
mod billing;
mod bind;
mod body;
mod call;
mod extensions;
mod header;
mod meaning;
mod names;
mod outcome;
mod post;
mod read;
mod restate;
mod result;
mod settings;
mod shared;
mod terms;
mod write;

pub use billing::Billing;
pub use bind::{Bind, Features, ReturnPath};
pub use call::{AdmitCall, Call, Frame};
pub use header::{BodyType, Header};
use mmbridge_core::{Address, AddressKind, Loss, Message, Numbering, Recipient, Refusal, Request, Status};
pub use outcome::{Outcome, Replier, SessionError};
pub use settings::{Mode, Settings};
pub use terms::Terms;

use crate::adapter::check_tariff;
use crate::peer::check_kind;
use crate::wire::unread::Unread;
use crate::{Adapter, Admit, Context, Entity, Incoming, Outline, Peer, Verdict, WireError, Written};

/// The protocol's name in configuration and in [extras](mmbridge_core::Extra).
pub const NAME: &str = "smap";

const MMAP: &str = "http://www.smsforum.net/schemas/mmap/v1.0";
const SMAP: &str = "http://www.smsforum.net/schemas/smap/v1.0";

/// The SMAP adapter.
#[derive(Debug, Clone, Default)]
pub struct Smap {
    settings: Settings,
    peer: Peer,
}

impl Smap {
    /// An adapter for one peer.
    pub fn new(settings: Settings, peer: Peer) -> Self {
        Self { settings, peer }
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Reads a distribution list: a `Destinations` document.
    pub fn read_list(&self, entity: &Entity, numbering: &Numbering) -> Result<Vec<Recipient>, Refusal> {
        address::read_list(
            &entity.body,
            &mmbridge_core::MediaType::parse(&entity.content_type),
            numbering,
            &self.peer.limits,
            &Unread::strict(NAME),
        )
    }
}

impl Adapter for Smap {
    fn name(&self) -> &'static str {
        NAME
    }

    fn recognises(&self, outline: &Outline) -> bool {
        outline.names.iter().any(|(namespace, name)| namespace.contains("smsforum.net") || name == "MMAPHeader")
    }

    fn read_request(&self, entity: &Entity, admit: Admit<'_>) -> Incoming {
        let frame = self.read_call(entity, &mut |_, credentials| admit(credentials));
        let request = frame.call.and_then(|call| match call {
            Call::Operation(request) => Ok((request, frame.losses)),
            _ => Err(Refusal::new(
                Status::UnsupportedOperation,
                "only single operations in immediate mode are offered here",
            )),
        });
        Incoming::new(request, frame.replier)
    }

    fn write_request(&self, request: &Request, context: &Context<'_>) -> Result<Written, Refusal> {
        self.write_operation(request, &Terms::default(), context)
    }

    fn read_answer(&self, request: Option<&Request>, entity: &Entity) -> Result<Verdict, WireError> {
        self.read_outcome(entity)?.1.into_result(request)
    }

    fn read_whole_answer(&self, request: Option<&Request>, entity: &Entity) -> Result<(Verdict, Vec<Loss>), WireError> {
        let (_, outcome, losses) = self.read_whole_outcome(entity)?;
        Ok((outcome.into_result(request)?, losses))
    }

    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal> {
        if message.charging.code.is_some() {
            return Err(Refusal::new(Status::ChargingRefused, "the carrier's protocol has no place for a tariff code"));
        }
        check_tariff(message, NAME)?;
        check_kind(recipient, &[AddressKind::Alphanumeric, AddressKind::Email, AddressKind::Ip, AddressKind::Group])
    }

    fn is_signal(&self, message: &Message) -> bool {
        let signals = ["MessageWaitInd", "ApplicationOptions", "GSMOptions", "ReceiveAlert"];
        let message = crate::restate::restated(message, NAME, restate::message);
        let has = |name: &&str| mmbridge_core::Extra::find(&message.extras, NAME, name).is_some();
        !message.sms.header.is_empty() || signals.iter().any(has)
    }

    fn sends_sms(&self, _message: &Message) -> bool {
        true
    }

    fn carries_links(&self) -> bool {
        true
    }
}
