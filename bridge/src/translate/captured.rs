//! One captured message of any kind, and what it is in another protocol.

use std::sync::Arc;

use anyhow::Context as _;
use mmbridge_adapters::smap::{self, Call, Outcome, Terms};
use mmbridge_adapters::smpp::{self, Command, Pdu};
use mmbridge_adapters::{Adapter, Context, Entity, Outline, Payload, Smap, Smpp, Verdict, Written};
use mmbridge_core::{
    Answer, Cancel, CancelTarget, DeliveryState, Loss, Message, Numbering, Poll, Query, Recipient, Refusal, Report,
    ReportEvent, Request, Role, Status, Topic,
};
use serde::Serialize;

use super::preview::{Preview, Previewed};
use crate::config::Remote;
use crate::protocols::Protocol;

/// A protocol and its dialect.
pub struct TargetDialect {
    pub protocol: Protocol,
    adapter: Arc<dyn Adapter>,
    remote: Remote,
}

impl TargetDialect {
    pub fn new(protocol: Protocol, remote: Remote) -> Self {
        Self { protocol, adapter: protocol.adapter(&remote), remote }
    }

    /// The protocol with every setting left out.
    pub fn plain(protocol: Protocol) -> Self {
        Self::new(protocol, Remote::default())
    }

    fn write(&self, mut request: Request, context: &Context<'_>) -> Result<Written, Refusal> {
        let mut displaced = None;
        if let Request::Submit(message) = &mut request
            && self.adapter.sends_sms(message)
        {
            displaced = message.use_subject_as_sender(&self.remote.numbering, |_| true);
        }
        let mut written = self.adapter.write_request(&request, context)?;
        written.losses.extend(displaced);
        Ok(written)
    }
}

#[derive(Clone, Serialize)]
pub struct CapturedMessage {
    pub protocol: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    transaction: Option<String>,
    #[serde(flatten)]
    body: Body,
    /// What it held that was not read. A message or a report has this among its extras instead.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<Loss>,
    /// Why a service would not carry it out, though it can be read.
    #[serde(skip)]
    objection: Option<Refusal>,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "snake_case")]
enum Body {
    Answer(Answer),
    Refusal(Refusal),
    /// A request about a SMAP session, or a batch.
    SessionRequest(Box<Call>),
    SessionAnswer(Outcome),
    /// An SMPP PDU that is about its session, by the name of its command.
    SessionPdu(String),
    #[serde(untagged)]
    Request(Request),
}

impl From<Verdict> for Body {
    fn from(verdict: Verdict) -> Self {
        verdict.map_or_else(Self::Refusal, Self::Answer)
    }
}

impl From<Outcome> for Body {
    fn from(outcome: Outcome) -> Self {
        if let Outcome::Verdict(verdict) = outcome { verdict.into() } else { Self::SessionAnswer(outcome) }
    }
}

impl CapturedMessage {
    pub fn read(bytes: Vec<u8>, numbering: &Numbering) -> anyhow::Result<Self> {
        if let Some(pdu) = Pdu::from_capture(&bytes) {
            return Self::read_pdu(&pdu?, numbering);
        }
        let entity = Entity::from_capture(bytes)?;
        let outline = Outline::of(&entity)?;
        // A bare SOAP fault reads the same in any protocol.
        let known = Protocol::recognise(&outline);
        let protocol = known.or_else(|| outline.fault_code.as_ref().map(|_| crate::protocols::PROTOCOLS[0]));
        let protocol =
            protocol.with_context(|| format!("<{}> is SOAP, but not MM7, SMAP or Parlay X", outline.operation))?;
        let remote = Remote { numbering: *numbering, ..Remote::default() };
        let mut objection = None;
        let (transaction, body, losses) = match (protocol.name, outline.is_answer()) {
            (smap::NAME, true) => {
                let smap = Smap::new(Default::default(), protocol.peer(&remote));
                let (header, outcome, losses) = smap.read_whole_outcome(&entity)?;
                (header.reference.map(|reference| reference.to_string()), outcome.into(), losses)
            }
            (smap::NAME, false) => {
                let frame = Smap::default().read_call(&entity, &mut |_, _| Ok(*numbering));
                let body = match frame.call? {
                    Call::Operation(request) => Body::Request(request),
                    Call::Result(outcome) => outcome.into(),
                    call => Body::SessionRequest(Box::new(call)),
                };
                (frame.header.reference.map(|reference| reference.to_string()), body, frame.losses)
            }
            (_, is_answer) => {
                let adapter = protocol.adapter(&remote);
                let incoming = adapter.read_request(&entity, &mut |_| Ok(*numbering));
                if is_answer {
                    let (verdict, losses) = adapter.read_whole_answer(None, &entity)?;
                    (incoming.reply.transaction(), verdict.into(), losses)
                } else {
                    let request = incoming.request?;
                    objection = adapter.check_received(&request).err();
                    (incoming.reply.transaction(), Body::Request(request), incoming.losses)
                }
            }
        };
        Ok(Self { protocol: known.map_or("soap", |known| known.name), transaction, body, losses, objection })
    }

    fn read_pdu(pdu: &Pdu, numbering: &Numbering) -> anyhow::Result<Self> {
        let adapter = Smpp::default();
        let body = match pdu.command {
            command if command.is_operation() => Body::Request(adapter.read(pdu, numbering).0?),
            command if command.request().is_operation() || command == Command::GENERIC_NACK => {
                adapter.read_response(pdu).into()
            }
            command if command.is_known() => Body::SessionPdu(command.to_string()),
            command => anyhow::bail!("it looks like a PDU, but SMPP 3.4 has no {command}"),
        };
        Ok(Self {
            protocol: smpp::NAME,
            transaction: Some(pdu.sequence.to_string()),
            body,
            losses: Vec::new(),
            objection: None,
        })
    }

    /// The operations that it asks for.
    pub fn into_requests(self) -> Vec<Result<Request, Refusal>> {
        match self.body {
            Body::Request(request) => match self.objection {
                Some(refusal) => vec![Err(refusal)],
                None => vec![Ok(request)],
            },
            Body::SessionRequest(call) => match *call {
                Call::Batch { entries, .. } => entries.into_iter().map(|(_, entry)| entry).collect(),
                _ => Vec::new(),
            },
            _ => Vec::new(),
        }
    }

    /// What a running bridge would send for it to a carrier. What is no request is only put in the carrier's dialect.
    pub fn preview(self, carrier: &Preview, numbering: &Numbering) -> Result<Previewed, Refusal> {
        let is_batch = matches!(&self.body, Body::SessionRequest(call) if matches!(**call, Call::Batch { .. }));
        if !is_batch && !matches!(self.body, Body::Request(_)) {
            let (payload, losses) = self.write(&TargetDialect::new(carrier.protocol, carrier.remote.clone()))?;
            return Ok(Previewed { payloads: vec![payload], losses, notes: Vec::new() });
        }
        let transaction = self.transaction.clone();
        let mut all = Previewed::default();
        all.losses.clone_from(&self.losses);
        for (request, number) in self.into_requests().into_iter().zip(1..) {
            match request.and_then(|request| carrier.show(request, numbering, &context_of(transaction.as_deref()))) {
                Ok(Previewed { payloads, losses, notes }) => {
                    all.payloads.extend(payloads);
                    all.losses.extend(losses);
                    all.notes.extend(notes);
                }
                Err(refusal) if is_batch => {
                    all.notes.push(format!("entry {number} of the batch is refused: {refusal}"))
                }
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(all)
    }

    pub fn write(self, target: &TargetDialect) -> Result<(Payload, Vec<Loss>), Refusal> {
        let context = context_of(self.transaction.as_deref());
        let write_call = |call: &Call| {
            if target.protocol.name != smap::NAME {
                let hint = "only SMAP has sessions and batches; to see what a batch would lose, give its folder";
                return Err(Refusal::new(Status::UnsupportedOperation, hint));
            }
            Smap::new(target.remote.connection.smap.clone().unwrap_or_default(), target.protocol.peer(&target.remote))
                .write_call(call, &Terms::default(), &context)
        };
        let write_verdict = |verdict: Verdict| {
            let reply = target.adapter.reply_to(&question(&verdict), &context)?;
            let mut losses = self.losses.clone();
            if let Ok(Answer::Messages(polled)) = &verdict {
                losses.extend(polled.iter().flat_map(|inbound| reply.losses_of(inbound)));
            }
            Ok((reply.write(&verdict).payload, losses))
        };
        let written = match self.body {
            Body::Request(request) => target.write(request, &context)?,
            Body::SessionRequest(call) => write_call(&call)?,
            Body::SessionAnswer(outcome) => write_call(&Call::Result(outcome))?,
            Body::SessionPdu(command) => {
                return Err(Refusal::new(
                    Status::UnsupportedOperation,
                    format!("{command} is about an SMPP session, and holds no message"),
                ));
            }
            Body::Answer(answer) => return write_verdict(Ok(answer)),
            Body::Refusal(refusal) => return write_verdict(Err(refusal)),
        };
        Ok((written.payload, [self.losses, written.losses].concat()))
    }
}

fn context_of(transaction: Option<&str>) -> Context<'_> {
    let transaction = transaction.unwrap_or("1");
    Context::new(transaction, transaction.parse().unwrap_or(1))
}

/// A request of the kind that a verdict answers. Only its kind shows in the answer.
fn question(verdict: &Verdict) -> Request {
    let id = String::from("1");
    match verdict {
        Ok(Answer::Done) => Request::Report(Box::new(Report::new(ReportEvent::Delivery(DeliveryState::Delivered)))),
        Ok(Answer::Changed(_)) => Request::Cancel(Cancel::new(CancelTarget::Id(id))),
        Ok(Answer::States(_)) => {
            let mut query = Query::default();
            query.id = id;
            Request::Query(query)
        }
        Ok(Answer::Messages(_)) => Request::Poll(Poll::new(Topic::Messages, id)),
        Ok(Answer::Content(_)) => Request::Fetch { id },
        Ok(Answer::Links(_)) => Request::FetchLinks { id },
        _ => {
            let mut message = Message::default();
            message.recipients.push(Recipient::new(Numbering::default().read(&id), Role::To));
            Request::Submit(Box::new(message))
        }
    }
}
