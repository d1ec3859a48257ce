//! A link on which each request is one POST, and its answer is the response.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use axum::http::StatusCode;
use mmbridge_adapters::{Adapter, Context, Verdict, WireError};
use mmbridge_core::{Address, Answer, Message, Refusal, Request, Status};

use super::http::{self, Http, Transport};
use crate::clock;
use crate::config::{Meaning, Remote};
use crate::engine::{Abilities, Attempt, Exchange, Link};
use crate::protocols::Protocol;

pub struct SoapLink {
    pub(super) adapter: Arc<dyn Adapter>,
    pub(super) http: Http,
    /// What the peer's own codes mean.
    meanings: BTreeMap<String, Meaning>,
    has_nonce: bool,
}

impl SoapLink {
    pub fn new(protocol: Protocol, remote: &Remote, transport: &Transport) -> Self {
        let auth = protocol.auth(remote);
        Self {
            adapter: protocol.adapter(remote),
            http: Http::new(transport, remote, auth),
            meanings: remote.status.clone(),
            has_nonce: auth == Some(crate::config::Auth::WsseDigest),
        }
    }

    pub(super) fn context<'a>(&self, exchange: Exchange<'a>) -> Context<'a> {
        let mut context = Context::new(exchange.transaction, exchange.reference);
        (context.now, context.dialect) = (Some(clock::now()), exchange.dialect);
        if self.has_nonce {
            context.nonce = crate::random::bytes();
        }
        context
    }

    /// Judges an answer by its body, and by its HTTP status only where the body is no answer in the protocol.
    pub(super) fn judge(&self, answer: &http::Answer, read: Result<Verdict, WireError>, is_event: bool) -> Attempt {
        let (code, mut uncertain) = (answer.status.as_str(), false);
        let verdict = match read {
            Ok(Err(refusal)) if answer.status == StatusCode::UNAUTHORIZED => {
                Err(reread(refusal, Status::BadCredentials))
            }
            Ok(verdict) => verdict,
            // Many applications acknowledge with an empty body, or a word.
            Err(_) if is_event && answer.status.is_success() => Ok(Answer::Done),
            Err(error) => {
                let status = match answer.status.as_u16() {
                    401 | 403 | 407 => Status::BadCredentials,
                    429 => Status::Throttled,
                    413 => Status::TooLarge,
                    // A wrong URL or a proxy's page is no verdict on the message.
                    100..=399 | 404 | 405 | 408 | 500.. => Status::Unavailable,
                    _ => Status::Failed,
                };
                uncertain = answer.status.is_success() || answer.status == StatusCode::GATEWAY_TIMEOUT;
                let detail =
                    if answer.status.is_success() { error.to_string() } else { "there is no SOAP answer".into() };
                Err(Refusal::new(status, format!("HTTP {}: {detail}", answer.status)).with_code(code))
            }
        };
        Attempt { uncertain, retry_after: answer.retry_after, ..self.apply_meanings(verdict).into() }
    }

    pub(super) fn apply_meanings(&self, mut verdict: Verdict) -> Verdict {
        let apply = |refusal: &mut Refusal| {
            if let Some(meaning) = refusal.code.as_ref().and_then(|code| self.meanings.get(code)) {
                refusal.status = meaning.0;
            }
        };
        match &mut verdict {
            Err(refusal) => apply(refusal),
            Ok(Answer::Accepted(acceptance)) => {
                acceptance.recipients.iter_mut().filter_map(|one| one.result.as_mut().err()).for_each(apply)
            }
            Ok(_) => {}
        }
        verdict
    }
}

fn reread(mut refusal: Refusal, status: Status) -> Refusal {
    refusal.status = status;
    refusal
}

pub(super) fn is_event(request: &Request) -> bool {
    matches!(request, Request::Report(_) | Request::Inbound(_))
}

#[async_trait]
impl Link for SoapLink {
    fn abilities(&self) -> &dyn Abilities {
        self
    }

    async fn call(&self, request: &Request, exchange: Exchange<'_>) -> Attempt {
        let written = match self.adapter.write_request(request, &self.context(exchange)) {
            Ok(written) => written,
            Err(refusal) => return Err(refusal).into(),
        };
        let attempt = match self.http.post(&written, exchange.url).await {
            Ok(answer) => {
                self.judge(&answer, self.adapter.read_answer(Some(request), &answer.entity), is_event(request))
            }
            Err(failure) => *failure,
        };
        Attempt { losses: written.losses, dialect: written.dialect, ..attempt }
    }
}

impl Abilities for SoapLink {
    fn protocol(&self) -> &'static str {
        self.adapter.name()
    }

    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal> {
        self.adapter.check(message, recipient)
    }

    fn sends_sms(&self, message: &Message) -> bool {
        self.adapter.sends_sms(message)
    }

    fn recalls(&self) -> bool {
        self.adapter.recalls()
    }
}
