//! Whatever can answer a call.

use mmbridge_core::{Acceptance, Answer, Loss, Numbering, Refusal, Request, Status};
use serde::Serialize;

use super::batch::{batch_reference, entry_number};
use super::bind::read_window;
use super::post::bare_post;
use super::result::{self, Expectation};
use super::terms::Terms;
use super::{BodyType, Features, Header, MMAP, NAME, Smap};
use crate::wire::soap::{self, Blame, Envelope, Fault, Version};
use crate::wire::unread::Unread;
use crate::wire::xml::Element;
use crate::{Entity, Reply, Response, Secret, Verdict, WireError, Written};

const NO_RESULT: &str = "the answer is not the result of an operation: check `smap.mode`";

/// The answer to a [`Call`](super::Call).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// The result of an operation, or the refusal of any call.
    Verdict(Verdict),
    /// The request has arrived, and its result will follow.
    Accepted,
    /// The session is open. Its id is in the header.
    Bound {
        /// The number of open requests that the binder may have.
        window: u32,
        /// What the responder offers.
        features: Features,
    },
    /// The session has ended.
    Unbound,
    /// The session is alive.
    Alive,
    /// The results of a batch.
    Batch {
        /// The requester's name for the batch.
        reference: String,
        /// Each result under its entry's number, in the order of the entries.
        results: Vec<(u32, Verdict)>,
    },
}

impl Outcome {
    /// The outcome as the verdict on one operation. `SuccessResponse` answers several, so the request tells which.
    pub fn into_verdict(self, request: Option<&Request>) -> Verdict {
        self.into_result(request).unwrap_or_else(|_| Err(Refusal::new(Status::Failed, NO_RESULT)))
    }

    /// The same, but an outcome that does not say what became of the operation is an error, not a refusal.
    pub fn into_result(self, request: Option<&Request>) -> Result<Verdict, WireError> {
        Ok(match (self, request) {
            (Self::Verdict(Ok(Answer::Done)), Some(Request::Submit(_) | Request::SubmitReport(_))) => {
                Ok(Answer::Accepted(Acceptance::default()))
            }
            (Self::Verdict(Ok(Answer::Done)), Some(Request::Cancel(_) | Request::Replace(_))) => {
                Ok(Answer::Changed(Acceptance::default()))
            }
            (Self::Verdict(verdict), _) => verdict,
            (Self::Accepted, Some(Request::Inbound(_) | Request::Report(_))) | (_, None) => Ok(Answer::Done),
            _ => return Err(WireError::NotSoap(NO_RESULT.into())),
        })
    }
}

/// The errors that are about a session and not about an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionError {
    /// The session is not known; bind again.
    InvalidSession,
    /// The return half of the session could not be opened.
    BindBackFailed,
    /// There are more open requests than the window allows.
    WindowExceeded,
}

impl SessionError {
    fn code(self) -> &'static str {
        match self {
            Self::InvalidSession => "InvalidSession",
            Self::BindBackFailed => "BindBackFailed",
            Self::WindowExceeded => "WindowExceeded",
        }
    }

    /// A refusal that is written with this error's code.
    pub fn refusal(self, reason: impl AsRef<str>) -> Refusal {
        Refusal::new(super::names::error_status(self.code()), reason).with_part(self.code())
    }

    /// Whether a peer refused with this error.
    pub fn is(self, refusal: &Refusal) -> bool {
        refusal.code.as_deref().is_some_and(|code| code.eq_ignore_ascii_case(self.code()))
    }
}

/// Writes the answer to one call.
#[derive(Debug, Clone)]
pub struct Replier {
    soap: Version,
    reference: Option<u32>,
    session: Option<Secret>,
    /// One for each operation of the call.
    expectations: Vec<Expectation>,
    had_credentials: bool,
    expand: bool,
}

impl Replier {
    pub(super) fn new(soap: Version, header: &Header, expectations: Vec<Expectation>, had_credentials: bool) -> Self {
        Self {
            soap,
            reference: header.reference,
            session: header.session.clone(),
            expectations,
            had_credentials,
            expand: true,
        }
    }

    /// A replier for a call of which nothing is known but its reference.
    pub(super) fn for_reference(reference: u32) -> Self {
        Self {
            soap: Version::V11,
            reference: Some(reference),
            session: None,
            expectations: Vec::new(),
            had_credentials: false,
            expand: true,
        }
    }

    /// Answers under this session id: that of a session that the call has just opened.
    pub fn set_session(&mut self, id: Secret) {
        self.session = Some(id);
    }

    /// Whether a submit to several destinations gets a result for each, as it does by default.
    pub fn set_expanded(&mut self, expand: bool) {
        self.expand = expand;
    }

    /// Whether the result of the operation at this index gives each destination its own reference or error.
    pub fn itemises_entry(&self, index: usize) -> bool {
        self.expand && self.expectations.get(index).is_some_and(|expectation| expectation.several)
    }

    /// The outcome as the HTTP response to the call.
    pub fn write_outcome(&self, outcome: &Outcome) -> Response {
        if let Outcome::Verdict(Err(refusal)) = outcome
            && refusal.status == Status::Malformed
            && refusal.code.is_none()
        {
            let mut envelope = Envelope::new(self.soap);
            return Response {
                status: envelope.fault(Blame::Caller, None, &refusal.reason),
                payload: envelope.finish_bare(),
            };
        }
        // A client that uses HTTP Basic may be waiting for the challenge.
        let is_challenge = !self.had_credentials
            && matches!(outcome, Outcome::Verdict(Err(refusal)) if refusal.status == Status::BadCredentials);
        Response {
            status: if is_challenge { 401 } else { 200 },
            payload: self.envelope(outcome, self.session.clone()).finish_bare(),
        }
    }

    /// The outcome as a POST of its own on the return half of a peer-to-peer session.
    pub fn write_later(&self, outcome: &Outcome, terms: &Terms) -> Written {
        bare_post(self.envelope(outcome, terms.session.clone()))
    }

    fn envelope(&self, outcome: &Outcome, session: Option<Secret>) -> Envelope<'static> {
        let body_type = match outcome {
            Outcome::Verdict(verdict) if result::refusal_of(verdict).is_some() => BodyType::Error,
            Outcome::Accepted => BodyType::Accepted,
            _ => BodyType::Success,
        };
        let mut envelope = Envelope::new(self.soap);
        Header { body_type, session, reference: self.reference }.open(&mut envelope).close();
        let expectation = |index: usize| self.expectations.get(index).cloned().unwrap_or_default();
        match outcome {
            Outcome::Verdict(verdict) => result::write(envelope.body(), verdict, &expectation(0), self.expand),
            Outcome::Accepted => {
                envelope.body();
            }
            Outcome::Unbound => {
                envelope.payload("mmap", MMAP, "UnbindResponse");
            }
            Outcome::Alive => {
                envelope.payload("mmap", MMAP, "EnquireLinkResponse");
            }
            Outcome::Bound { window, features } => {
                let xml = envelope.payload("mmap", MMAP, "BindResponse");
                features.write(
                    xml.open("SessionControl").attribute("maxOutstandingRequests", &window.to_string()).close(),
                    None,
                );
            }
            Outcome::Batch { reference, results } => {
                let xml = envelope.payload("mmap", MMAP, "BatchResponse").attribute("batchRequestReference", reference);
                for (index, (number, verdict)) in results.iter().enumerate() {
                    let name = if result::refusal_of(verdict).is_some() { "RequestFailed" } else { "RequestSucceeded" };
                    result::write(
                        xml.open(name).attribute("batchOperationReference", &number.to_string()),
                        verdict,
                        &expectation(index),
                        self.expand,
                    );
                    xml.close();
                }
            }
        }
        envelope
    }
}

impl Reply for Replier {
    fn write(&self, verdict: &Verdict) -> Response {
        self.write_outcome(&Outcome::Verdict(verdict.clone()))
    }

    fn transaction(&self) -> Option<String> {
        self.reference.map(|reference| reference.to_string())
    }

    fn itemises(&self) -> bool {
        self.itemises_entry(0)
    }
}

impl Smap {
    /// Reads the HTTP response to a call.
    pub fn read_outcome(&self, entity: &Entity) -> Result<(Header, Outcome), WireError> {
        self.read_whole_outcome(entity).map(|(header, outcome, _)| (header, outcome))
    }

    /// The same, with what the response held that an outcome has no place for.
    pub fn read_whole_outcome(&self, entity: &Entity) -> Result<(Header, Outcome, Vec<Loss>), WireError> {
        soap::read(entity, &self.peer.limits, |received| {
            if !received.lacks_only_boundary {
                received.result.clone()?;
            }
            let (header, soundness) = Header::read(&received);
            if received.payload.is_none() && received.header("MMAPHeader").is_none() {
                soundness.map_err(|refusal| WireError::NotSoap(refusal.reason))?;
            }
            // Some services echo the request's own context, against 3.2.1.
            if let Some(echoed) = received.header("MMAPHeader").and_then(|header| header.child("ServiceContext")) {
                echoed.take_whole();
            }
            let unread = Unread::lenient(NAME);
            let outcome = read(received.payload, &header, &self.peer.numbering, &unread)?;
            Ok((header, outcome, received.losses_of_answer(unread)))
        })
    }
}

pub(super) fn read(
    payload: Option<&Element<'_>>,
    header: &Header,
    numbering: &Numbering,
    unread: &Unread,
) -> Result<Outcome, WireError> {
    let failed = header.body_type == BodyType::Error;
    let unreadable = |refusal: Refusal| WireError::NotSoap(refusal.reason);
    if let Some(fault) = payload.and_then(Fault::read) {
        return Ok(Outcome::Verdict(Err(fault.refusal())));
    }
    Ok(match payload.filter(|_| !failed) {
        _ if header.body_type == BodyType::Accepted => Outcome::Accepted,
        Some(element) if element.is("BindResponse") || element.is("BindBackResponse") => Outcome::Bound {
            window: read_window(element).map_err(unreadable)?.unwrap_or(1).max(1),
            features: Features::read(element, numbering, unread).map_err(unreadable)?,
        },
        Some(element) if element.is("UnbindResponse") => Outcome::Unbound,
        Some(element) if element.is("EnquireLinkResponse") => Outcome::Alive,
        _ => match payload {
            Some(element) if element.is("BatchResponse") => {
                let result = |entry: &Element<'_>| {
                    let verdict = result::read(entry.children.first(), entry.is("RequestFailed"), numbering, unread);
                    Ok((entry_number(entry).map_err(unreadable)?, verdict.unwrap_or(Ok(Answer::Done))))
                };
                let entries = element.children.iter().filter(|entry| entry.name.starts_with("Request"));
                let results = entries.map(result).collect::<Result<_, WireError>>()?;
                Outcome::Batch { reference: batch_reference(element).unwrap_or_default().into(), results }
            }
            _ => Outcome::Verdict(result::read(payload, failed, numbering, unread).ok_or_else(|| {
                WireError::NotSoap(format!("<{}> is not a SMAP response", payload.map_or("", |element| element.name)))
            })?),
        },
    })
}
