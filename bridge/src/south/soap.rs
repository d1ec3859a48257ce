//! A link on which each request is one POST, and its answer is the response.

use std::sync::Arc;

use async_trait::async_trait;
use axum::http::StatusCode;
use mmbridge_adapters::{Adapter, Context, NumberFormat, Verdict, WireError, Written};
use mmbridge_core::{Answer, Refusal, Request, Status};
use parking_lot::Mutex;

use super::http::{self, Http};
use super::{Transport, arrival};
use crate::clock;
use crate::config::Remote;
use crate::engine::{Abilities, Attempt, Exchange, Link};
use crate::protocols::Protocol;

pub struct SoapLink {
    adapter: Arc<dyn Adapter>,
    /// The same, for each way of writing numbers that a route has asked for.
    variants: Mutex<Vec<(NumberFormat, Arc<dyn Adapter>)>>,
    protocol: Protocol,
    remote: Remote,
    http: Http,
    has_nonce: bool,
}

impl SoapLink {
    pub fn new(protocol: Protocol, remote: &Remote, transport: &Transport) -> Self {
        let auth = protocol.auth(remote);
        Self {
            adapter: protocol.adapter(remote),
            http: Http::new(transport, remote, auth),
            variants: Mutex::default(),
            protocol,
            remote: remote.clone(),
            has_nonce: auth == Some(crate::config::Auth::WsseDigest),
        }
    }

    pub fn context<'a>(&self, exchange: Exchange<'a>) -> Context<'a> {
        let mut context = Context::new(exchange.transaction, exchange.reference);
        (context.now, context.dialect) = (Some(clock::now()), exchange.dialect);
        if self.has_nonce {
            context.nonce = crate::random::bytes();
        }
        context
    }

    fn adapter(&self, format: Option<NumberFormat>) -> Arc<dyn Adapter> {
        let Some(number_format) = format else { return self.adapter.clone() };
        let mut variants = self.variants.lock();
        let at = variants.iter().position(|(own, _)| *own == number_format).unwrap_or_else(|| {
            variants.push((number_format, self.protocol.adapter(&Remote { number_format, ..self.remote.clone() })));
            variants.len() - 1
        });
        variants[at].1.clone()
    }

    pub fn timeout(&self) -> std::time::Duration {
        self.http.timeout
    }

    /// Posts to `url`, else where the request itself says, else to the configured URL.
    pub async fn post(&self, written: &Written, url: Option<&str>) -> Result<http::Answer, Box<Attempt>> {
        self.http.post(&written.payload, &[("soapaction", written.action)], url.or(written.url.as_deref())).await
    }

    /// Judges an answer by its body, and by its HTTP status only where the body is no answer in the protocol.
    pub fn judge(&self, answer: &http::Answer, read: Result<Verdict, WireError>, is_event: bool) -> Attempt {
        let attempt = match read {
            Ok(Err(refusal)) if answer.status == StatusCode::UNAUTHORIZED => {
                Attempt::answered(Err(reread(refusal, Status::BadCredentials)))
            }
            Ok(Err(fault)) if arrival::is_gateways_fault(answer.status, &fault) => {
                arrival::by_status(answer.status, &fault.reason)
            }
            Ok(verdict) => Attempt::answered(verdict),
            // Many applications acknowledge with an empty body, or a word.
            Err(_) if is_event && answer.status.is_success() => Attempt::answered(Ok(Answer::Done)),
            Err(_) if let Some(defect) = &answer.defect => arrival::by_status(answer.status, defect),
            Err(error) if answer.status.is_success() => arrival::by_status(answer.status, &error.to_string()),
            Err(_) => arrival::by_status(answer.status, "there is no SOAP answer"),
        };
        Attempt { verdict: self.apply_meanings(attempt.verdict), retry_after: answer.retry_after(), ..attempt }
    }

    pub fn apply_meanings(&self, mut verdict: Verdict) -> Verdict {
        let apply = |refusal: &mut Refusal| {
            if let Some(meaning) = refusal.code.as_ref().and_then(|code| self.remote.status.get(code)) {
                refusal.status = meaning.in_answer(refusal.status);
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

pub fn is_event(request: &Request) -> bool {
    matches!(request, Request::Report(_) | Request::Inbound(_))
}

#[async_trait]
impl Link for SoapLink {
    fn abilities(&self) -> &dyn Abilities {
        &self.adapter
    }

    async fn call(&self, request: &Request, exchange: Exchange<'_>) -> Attempt {
        let written = match self.adapter(exchange.number_format).write_request(request, &self.context(exchange)) {
            Ok(written) => written,
            Err(refusal) => return Attempt::not_sent(refusal),
        };
        let answer = self.post(&written, exchange.url).await;
        let mut losses = written.losses;
        let attempt = match answer {
            Ok(answer) => {
                let verdict = self.adapter.read_whole_answer(Some(request), &answer.entity).map(|(verdict, unread)| {
                    losses.extend(unread);
                    verdict
                });
                self.judge(&answer, verdict, is_event(request))
            }
            Err(failure) => *failure,
        };
        Attempt { losses, dialect: written.dialect, ..attempt }
    }
}
