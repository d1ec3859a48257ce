//! A link on which each request is one POST, and its answer is the response.

use std::sync::Arc;

use async_trait::async_trait;
use axum::http::StatusCode;
use mmbridge_adapters::{Adapter, Context, NumberFormat, Verdict, WireError, Written};
use mmbridge_core::{Answer, Refusal, Request, Status};
use parking_lot::Mutex;

use crate::clock;
use crate::config::Remote;
use crate::engine::{Attempt, CallContext, Capabilities, Link};
use crate::http::client::{HttpClient, PeerResponse, Transport, arrival};
use crate::protocols::meanings::apply_meanings;
use crate::protocols::protocol::Protocol;

/// What a request needs in return.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expected {
    /// An answer in the protocol.
    Answer,
    /// Any sign of success.
    Acknowledgement,
}

impl Expected {
    pub fn of(request: &Request) -> Self {
        if is_event(request) { Self::Acknowledgement } else { Self::Answer }
    }
}

pub struct SoapLink {
    adapter: Arc<dyn Adapter>,
    /// The same, for each way of writing numbers that a route has asked for.
    variants: Mutex<Vec<(NumberFormat, Arc<dyn Adapter>)>>,
    pub protocol: Protocol,
    pub remote: Remote,
    http: HttpClient,
    has_nonce: bool,
}

impl SoapLink {
    pub fn new(protocol: Protocol, remote: &Remote, transport: &Transport) -> Self {
        let auth = protocol.auth(remote);
        Self {
            adapter: protocol.adapter(remote),
            http: HttpClient::new(transport, remote, auth),
            variants: Mutex::default(),
            protocol,
            remote: remote.clone(),
            has_nonce: auth == Some(crate::config::Auth::WsseDigest),
        }
    }

    pub fn context<'a>(&self, call_context: CallContext<'a>) -> Context<'a> {
        let mut context = Context::new(call_context.transaction, call_context.reference);
        context.now = Some(clock::now());
        context.dialect = call_context.dialect;
        if self.has_nonce {
            context.nonce = crate::random::bytes();
        }
        context
    }

    fn adapter(&self, format: Option<NumberFormat>) -> Arc<dyn Adapter> {
        let Some(number_format) = format else { return self.adapter.clone() };
        let mut variants = self.variants.lock();
        let at = variants.iter().position(|(made_for, _)| *made_for == number_format).unwrap_or_else(|| {
            let mut remote = self.remote.clone();
            remote.connection.number_format = number_format;
            variants.push((number_format, self.protocol.adapter(&remote)));
            variants.len() - 1
        });
        variants[at].1.clone()
    }

    pub fn timeout(&self) -> std::time::Duration {
        self.http.timeout
    }

    /// Posts to `url`, else where the request itself says, else to the configured URL.
    pub async fn post(&self, written: &Written, url: Option<&str>) -> Result<PeerResponse, Box<Attempt>> {
        self.http.post(&written.payload, &[("soapaction", written.action)], url.or(written.url.as_deref())).await
    }

    /// The body says how the attempt ended, and the HTTP status only where the body is no answer in the protocol.
    pub fn attempt_of(&self, answer: &PeerResponse, read: Result<Verdict, WireError>, expected: Expected) -> Attempt {
        let attempt = match read {
            Ok(Err(refusal)) if answer.status == StatusCode::UNAUTHORIZED => {
                Attempt::answered(Err(reread(refusal, Status::BadCredentials)))
            }
            Ok(Err(fault)) if is_gateways_fault(answer.status, &fault) => {
                arrival::by_status(answer.status, &fault.reason)
            }
            Ok(verdict) => Attempt::answered(verdict),
            // Many applications acknowledge with an empty body, or a word.
            Err(_) if expected == Expected::Acknowledgement && answer.status.is_success() => {
                Attempt::answered(Ok(Answer::Done))
            }
            Err(_) if let Some(defect) = &answer.defect => arrival::by_status(answer.status, defect),
            Err(error) if answer.status.is_success() => arrival::by_status(answer.status, &error.to_string()),
            Err(_) => arrival::by_status(answer.status, "there is no SOAP answer"),
        };
        Attempt { verdict: self.apply_meanings(attempt.verdict), retry_after: answer.retry_after(), ..attempt }
    }

    pub fn apply_meanings(&self, verdict: Verdict) -> Verdict {
        apply_meanings(verdict, |code| self.remote.status.get(code).copied())
    }
}

fn reread(mut refusal: Refusal, status: Status) -> Refusal {
    refusal.status = status;
    refusal
}

pub fn is_event(request: &Request) -> bool {
    matches!(request, Request::Report(_) | Request::Inbound(_))
}

#[async_trait]
impl Link for SoapLink {
    fn capabilities(&self) -> &dyn Capabilities {
        &self.adapter
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        let written = match self.adapter(call_context.number_format).write_request(request, &self.context(call_context))
        {
            Ok(written) => written,
            Err(refusal) => return Attempt::not_sent(refusal),
        };
        let answer = self.post(&written, call_context.url).await;
        let mut losses = written.losses;
        let attempt = match answer {
            Ok(answer) => {
                let verdict = self.adapter.read_whole_answer(Some(request), &answer.entity).map(|(verdict, unread)| {
                    losses.extend(unread);
                    verdict
                });
                self.attempt_of(&answer, verdict, Expected::of(request))
            }
            Err(failure) => *failure,
        };
        Attempt { losses, dialect: written.dialect, ..attempt }
    }
}

/// Whether a SOAP fault is only the error page of a gateway in front of the peer's service. Such a fault has none but
/// SOAP's own codes, and comes with an HTTP status that says more than it does.
fn is_gateways_fault(http_status: StatusCode, fault: &Refusal) -> bool {
    let class = fault.code.as_deref().and_then(|code| code.split('.').next()).unwrap_or_default();
    matches!(http_status.as_u16(), 429 | 502..=504)
        && fault.status != Status::BadCredentials
        && ["Client", "Server", "Sender", "Receiver"].iter().any(|known| known.eq_ignore_ascii_case(class))
}
