//! The JSON API: the bodies of its requests and answers, and its webhooks.
//!
//! Only applications speak it. The [`Adapter`] methods read a new message and write webhooks; a change and the views
//! of stored messages have functions and types of their own, since HTTP's method and path say which is meant.

mod form;
mod problem;
mod request;
mod view;
mod webhook;

use mmbridge_core::{Address, Answer, Message, Refusal, Request, Status};
pub use problem::Problem;
pub use request::{MessageChange, NewMessage};
pub use view::{Accepted, MediaView, MessagePage, MessageView, RecipientView};
pub use webhook::{Event, SigningKey};

use crate::{
    Adapter, Admit, Context, Entity, Incoming, Outline, Payload, Peer, Reply, Response, Verdict, WireError, Written,
};

/// The protocol's name in configuration.
pub const NAME: &str = "json";

/// The JSON adapter.
#[derive(Debug, Clone, Default)]
pub struct Json {
    peer: Peer,
}

impl Json {
    /// An adapter for one application.
    pub fn new(peer: Peer) -> Self {
        Self { peer }
    }
}

/// A value as the body of an answer.
pub fn answer(status: u16, value: &impl serde::Serialize) -> Response {
    Response { status, payload: payload("application/json", value) }
}

fn payload(content_type: &str, value: &impl serde::Serialize) -> Payload {
    Payload::new(content_type, serde_json::to_vec(value).expect("these types have only text keys"))
}

struct JsonReply;

impl Reply for JsonReply {
    fn write(&self, verdict: &Verdict) -> Response {
        match verdict {
            Ok(Answer::Accepted(acceptance)) => answer(202, &Accepted::of(acceptance)),
            Ok(_) => Response { status: 204, payload: Payload::new("", "") },
            Err(refusal) => Problem::of(refusal).response(),
        }
    }
}

impl Adapter for Json {
    fn name(&self) -> &'static str {
        NAME
    }

    fn recognises(&self, _outline: &Outline) -> bool {
        false
    }

    fn read_request(&self, entity: &Entity, admit: Admit<'_>) -> Incoming {
        let message =
            admit(None).and_then(|numbering| NewMessage::read(entity, &self.peer.limits)?.into_message(&numbering));
        Incoming::new(message.map(|message| (Request::Submit(Box::new(message)), Vec::new())), JsonReply)
    }

    fn write_request(&self, request: &Request, context: &Context<'_>) -> Result<Written, Refusal> {
        let (event, losses) = Event::of(request, context)?;
        Ok(Written { payload: payload("application/json", &event), action: "", url: None, dialect: None, losses })
    }

    /// The answer to a webhook is only its HTTP status.
    fn read_answer(&self, _request: Option<&Request>, _entity: &Entity) -> Result<Verdict, WireError> {
        Err(WireError::NotSoap("the answer to a webhook has no meaning beyond its status".into()))
    }

    fn check(&self, _message: &Message, _recipient: &Address) -> Result<(), Refusal> {
        Err(Refusal::new(Status::UnsupportedOperation, "no carrier speaks JSON"))
    }

    fn sends_sms(&self, _message: &Message) -> bool {
        false
    }
}
