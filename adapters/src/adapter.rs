//! The seam that every protocol fills.

use jiff::Timestamp;
use mmbridge_core::{Address, Alphabet, Answer, Inbound, Loss, Message, Numbering, Refusal, Request, Status};

use crate::wire::soap;
use crate::{Credentials, Entity, Limits, NumberFormat, Payload, WireError};

/// What a request came to.
pub type Verdict = Result<Answer, Refusal>;

/// Judges a caller by the credentials inside its request, if any, and says how that caller spells numbers.
pub type Admit<'a> = &'a mut dyn FnMut(Option<&Credentials>) -> Result<Numbering, Refusal>;

/// One protocol, in one peer's dialect.
///
/// Requests travel both ways, so the same three methods serve both roles. A server reads applications' requests and
/// writes reports and inbound messages to them; a client writes requests to a carrier and reads the carrier's events.
pub trait Adapter: Send + Sync {
    /// The protocol's name: `mm7`, `smap`, `parlayx`, `smpp` or `json`.
    fn name(&self) -> &'static str;

    /// Whether a message looks like this protocol.
    fn recognises(&self, outline: &Outline) -> bool;

    /// Reads a request. `admit` is called once, before the operation is decoded, even for an unreadable request.
    fn read_request(&self, entity: &Entity, admit: Admit<'_>) -> Incoming;

    /// Reads a request without looking at its credentials.
    fn read_trusted(&self, entity: &Entity) -> Incoming {
        self.read_request(entity, &mut |_| Ok(Numbering::default()))
    }

    /// Writes a request, or refuses one that the protocol or dialect cannot say.
    fn write_request(&self, request: &Request, context: &Context<'_>) -> Result<Written, Refusal>;

    /// Reads the answer to `request`, or to an unknown request. The outer error means that it is no answer at all.
    fn read_answer(&self, request: Option<&Request>, entity: &Entity) -> Result<Verdict, WireError>;

    /// Like [`Adapter::read_answer`], with what the answer held that a verdict has no place for.
    fn read_whole_answer(&self, request: Option<&Request>, entity: &Entity) -> Result<(Verdict, Vec<Loss>), WireError> {
        Ok((self.read_answer(request, entity)?, Vec::new()))
    }

    /// Refuses a request that can be read, but that the protocol does not let a service carry out.
    fn check_received(&self, _request: &Request) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether a message tells the handset something even with no user data, as a voice mail indicator does.
    fn is_signal(&self, _message: &Message) -> bool {
        false
    }

    /// A way to answer `request` as if it had come in this adapter's own dialect.
    fn reply_to(&self, request: &Request, context: &Context<'_>) -> Result<Box<dyn Reply>, Refusal> {
        Ok(self.read_trusted(&self.write_request(request, context)?.payload.to_entity()).reply)
    }

    /// Refuses a message that [`Adapter::write_request`] would refuse to submit to this recipient, at less cost.
    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal>;

    /// Whether the message would travel as an SMS.
    fn sends_sms(&self, message: &Message) -> bool;

    /// The alphabet that a text needs for this peer, if that is not the one in which it would usually travel.
    fn alphabet_for(&self, _message: &Message) -> Option<Alphabet> {
        None
    }

    /// Whether content can be given by its URL instead of its bytes.
    fn carries_links(&self) -> bool {
        false
    }

    /// Whether a message can be cancelled or replaced even on the handset.
    fn recalls(&self) -> bool {
        false
    }

    /// The service description that a `GET` of `path` should give, with `url` as the service's address.
    fn describe(&self, _path: &str, _url: &str) -> Option<Payload> {
        None
    }
}

/// Refuses a submit that has no recipient, or that fails [`Adapter::check`] for any.
pub(crate) fn check_submit(adapter: &dyn Adapter, request: &Request) -> Result<(), Refusal> {
    let Request::Submit(message) = request else { return Ok(()) };
    if message.targets().next().is_none() {
        return Err(Refusal::new(Status::BadRecipient, "the message has no recipient"));
    }
    for recipient in message.targets() {
        adapter.check(message, recipient.address())?;
    }
    Ok(())
}

/// A request that was read, and the means to answer it.
#[non_exhaustive]
pub struct Incoming {
    /// The request, or why it is refused.
    pub request: Result<Request, Refusal>,
    /// Writes the answer in the caller's own dialect.
    pub reply: Box<dyn Reply>,
    /// What it held that was not read. A message or a report has this among its extras instead.
    pub losses: Vec<Loss>,
}

impl Incoming {
    pub(crate) fn new(read: Result<(Request, Vec<Loss>), Refusal>, reply: impl Reply + 'static) -> Self {
        let (request, losses) = match read {
            Ok((request, losses)) => (Ok(request), losses),
            Err(refusal) => (Err(refusal), Vec::new()),
        };
        Self { request, reply: Box::new(reply), losses }
    }
}

/// Refuses a message that bills by a tariff which only another protocol can state.
pub(crate) fn check_tariff(message: &Message, protocol: &str) -> Result<(), Refusal> {
    match message.own_tariff().filter(|tariff| tariff.protocol != protocol) {
        Some(_) => Err(Refusal::new(Status::ChargingRefused, "the carrier's protocol cannot state this tariff")),
        None => Ok(()),
    }
}

/// What an adapter remembers of a request in order to answer it.
pub trait Reply: Send + Sync {
    /// The answer, valid by the schema that the caller used.
    fn write(&self, verdict: &Verdict) -> Response;

    /// Has the answer spell numbers as the caller wants them, once it is known who that is.
    fn spell_for(&mut self, _numbering: Numbering, _format: NumberFormat) {}

    /// What an inbound message loses when the answer to a poll hands it over.
    fn losses_of(&self, _inbound: &Inbound) -> Vec<Loss> {
        Vec::new()
    }

    /// The caller's name for this exchange.
    fn transaction(&self) -> Option<String> {
        None
    }

    /// The caller's dialect, for the [`Context::dialect`] of later events to it.
    fn dialect(&self) -> Option<String> {
        None
    }

    /// Whether the answer to a submit gives each recipient its own id or error.
    fn itemises(&self) -> bool {
        false
    }
}

/// An answer, as HTTP carries it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The HTTP status.
    pub status: u16,
    /// The body.
    pub payload: Payload,
}

/// What a writer needs that is not in the request.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Context<'a> {
    /// The name of the exchange. A repeat must have the same one.
    pub transaction: &'a str,
    /// The same, for protocols that want a number.
    pub reference: u32,
    /// The time, without which an absolute time cannot become a relative one.
    pub now: Option<Timestamp>,
    /// Random bytes, for credentials that have a nonce.
    pub nonce: [u8; 16],
    /// The [dialect](Reply::dialect) that the peer has used, for whatever the adapter's settings leave open.
    pub dialect: Option<&'a str>,
}

impl<'a> Context<'a> {
    /// A context with no time, nonce or dialect.
    pub fn new(transaction: &'a str, reference: u32) -> Self {
        Self { transaction, reference, now: None, nonce: [0; 16], dialect: None }
    }
}

/// A request that was written.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// The body.
    pub payload: Payload,
    /// The value of the `SOAPAction` header.
    pub action: &'static str,
    /// Where it goes, if the settings give this operation a URL of its own.
    pub url: Option<String>,
    /// What a later request about the same message needs as its [`Context::dialect`].
    pub dialect: Option<String>,
    /// What the protocol could not carry.
    pub losses: Vec<Loss>,
}

/// The names at the top of a SOAP message, by which its protocol is told.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outline {
    /// The namespace and name of each header, of the body's element, and of a fault's details.
    pub names: Vec<(String, String)>,
    /// The name of the body's element; empty if there is none.
    pub operation: String,
    /// The code of a fault.
    pub fault_code: Option<String>,
}

impl Outline {
    /// The outline of a message.
    pub fn of(entity: &Entity) -> Result<Self, WireError> {
        soap::read(entity, &Limits::default(), |message| {
            if !message.lacks_only_boundary {
                message.result?;
            }
            let fault = message.payload.and_then(soap::Fault::read);
            let details = fault.iter().filter_map(|fault| fault.detail).flat_map(|detail| detail.children);
            let elements = message.headers.iter().chain(message.payload).chain(details);
            Ok(Self {
                names: elements.map(|element| (element.namespace.into(), element.name.into())).collect(),
                operation: message.payload.map(|payload| payload.name.into()).unwrap_or_default(),
                fault_code: fault.map(|fault| fault.code.into()),
            })
        })
    }

    /// Whether the message answers another, going by the naming habits of SOAP protocols.
    pub fn is_answer(&self) -> bool {
        self.operation.is_empty() || ["Fault", "Rsp", "Response"].iter().any(|suffix| self.operation.ends_with(suffix))
    }
}
