//! One captured message of any kind, and what it is in another protocol.

use std::sync::Arc;

use anyhow::Context as _;
use mmbridge_adapters::smap::{self, Call, Outcome, Terms};
use mmbridge_adapters::{Adapter, Context, Entity, Outline, Payload, Smap, Verdict, Written};
use mmbridge_core::{
    Answer, Cancel, CancelTarget, DeliveryState, Loss, Message, Numbering, Poll, Query, Recipient, Refusal, Report,
    ReportEvent, Request, Role, Status, Topic,
};
use serde::Serialize;

use crate::config::{Carrier, Remote};
use crate::protocols::Protocol;

pub struct Target {
    pub protocol: Protocol,
    adapter: Arc<dyn Adapter>,
    remote: Remote,
    subject_as_sender: bool,
}

impl Target {
    pub fn new(protocol: Protocol, remote: Remote, subject_as_sender: bool) -> Self {
        Self { protocol, adapter: protocol.adapter(&remote), remote, subject_as_sender }
    }

    /// A carrier with every setting left out.
    pub fn plain(protocol: Protocol) -> Self {
        Self::new(protocol, Remote::default(), Carrier::default().subject_as_sender)
    }

    pub fn write(&self, mut request: Request, context: &Context<'_>) -> Result<Written, Refusal> {
        let mut displaced = None;
        if let Request::Submit(message) = &mut request
            && self.subject_as_sender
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
pub struct Capture {
    pub protocol: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    transaction: Option<String>,
    #[serde(flatten)]
    body: Body,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "snake_case")]
enum Body {
    Answer(Answer),
    Refusal(Refusal),
    /// A request about a SMAP session, or a batch.
    SessionRequest(Call),
    SessionAnswer(Outcome),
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

impl Capture {
    pub fn read(bytes: Vec<u8>, numbering: &Numbering) -> anyhow::Result<Self> {
        let entity = Entity::from_capture(bytes)?;
        let outline = Outline::of(&entity)?;
        // A bare SOAP fault reads the same in any protocol.
        let known = Protocol::of(&outline);
        let protocol = known.or_else(|| outline.fault_code.as_ref().map(|_| crate::protocols::PROTOCOLS[0]));
        let protocol =
            protocol.with_context(|| format!("<{}> is SOAP, but not MM7, SMAP or Parlay X", outline.operation))?;
        let remote = Remote { numbering: *numbering, ..Remote::default() };
        let (transaction, body) = match (protocol.name, outline.is_answer()) {
            (smap::NAME, true) => {
                let (header, outcome) = Smap::new(Default::default(), protocol.peer(&remote)).read_outcome(&entity)?;
                (header.reference.map(|reference| reference.to_string()), outcome.into())
            }
            (smap::NAME, false) => {
                let frame = Smap::default().read_call(&entity, &mut |_, _| Ok(*numbering));
                let body = match frame.call? {
                    Call::Operation(request) => Body::Request(request),
                    Call::Result(outcome) => outcome.into(),
                    call => Body::SessionRequest(call),
                };
                (frame.header.reference.map(|reference| reference.to_string()), body)
            }
            (_, is_answer) => {
                let adapter = protocol.adapter(&remote);
                let incoming = adapter.read_request(&entity, &mut |_| Ok(*numbering));
                let body = if is_answer {
                    adapter.read_answer(None, &entity)?.into()
                } else {
                    Body::Request(incoming.request?)
                };
                (incoming.reply.transaction(), body)
            }
        };
        Ok(Self { protocol: known.map_or("soap", |known| known.name), transaction, body })
    }

    /// The operations that it asks for.
    pub fn into_requests(self) -> Vec<Result<Request, Refusal>> {
        match self.body {
            Body::Request(request) => vec![Ok(request)],
            Body::SessionRequest(Call::Batch { entries, .. }) => entries.into_iter().map(|(_, entry)| entry).collect(),
            _ => Vec::new(),
        }
    }

    pub fn write(self, target: &Target) -> Result<(Payload, Vec<Loss>), Refusal> {
        let transaction = self.transaction.as_deref().unwrap_or("1");
        let context = Context::new(transaction, transaction.parse().unwrap_or(1));
        let write_call = |call: &Call| {
            if target.protocol.name != smap::NAME {
                let hint = "only SMAP has sessions and batches; to see what a batch would lose, give its folder";
                return Err(Refusal::new(Status::UnsupportedOperation, hint));
            }
            Smap::new(target.remote.dialects.smap.clone().unwrap_or_default(), target.protocol.peer(&target.remote))
                .write_call(call, &Terms::default(), &context)
        };
        let write_verdict = |verdict: Verdict| {
            Ok((target.adapter.reply_to(&question(&verdict), &context)?.write(&verdict).payload, Vec::new()))
        };
        let written = match self.body {
            Body::Request(request) => target.write(request, &context)?,
            Body::SessionRequest(call) => write_call(&call)?,
            Body::SessionAnswer(outcome) => write_call(&Call::Result(outcome))?,
            Body::Answer(answer) => return write_verdict(Ok(answer)),
            Body::Refusal(refusal) => return write_verdict(Err(refusal)),
        };
        Ok((written.payload, written.losses))
    }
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
