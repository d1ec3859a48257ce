//! The link to an application that takes JSON.

use std::sync::Arc;

use async_trait::async_trait;
use axum::http::StatusCode;
use mmbridge_adapters::json::SigningKey;
use mmbridge_adapters::{Adapter, Context};
use mmbridge_core::{Answer, Disposition, Refusal, Request, Status};

use crate::clock;
use crate::engine::{Attempt, CallContext, Capabilities, Link};
use crate::http::client::{HttpClient, arrival};
use crate::protocols::driver::LinkSettings;
use crate::protocols::protocol::Protocol;

struct WebhookLink {
    http: HttpClient,
    keys: Vec<SigningKey>,
    /// The URL under which inbound messages are found.
    inbound_url: String,
    adapter: Arc<dyn Adapter>,
}

/// The URL under which applications find their inbound messages.
pub fn inbound_url(public_url: &str) -> String {
    format!("{public_url}/v1/inbound")
}

pub fn webhook_link(
    protocol: Protocol,
    LinkSettings { remote, transport, public_url, .. }: &LinkSettings<'_>,
) -> Arc<dyn Link> {
    Arc::new(WebhookLink {
        http: HttpClient::new(transport, remote, protocol.auth(remote)),
        keys: remote.secrets.iter().filter_map(SigningKey::new).collect(),
        inbound_url: inbound_url(public_url),
        adapter: protocol.adapter(remote),
    })
}

#[async_trait]
impl Link for WebhookLink {
    fn capabilities(&self) -> &dyn Capabilities {
        &self.adapter
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        let mut context = Context::new(call_context.transaction, call_context.reference);
        let now = clock::now();
        context.now = Some(now);
        context.dialect = Some(&*self.inbound_url);
        let written = match self.adapter.write_request(request, &context) {
            Ok(written) => written,
            Err(refusal) => return Attempt::not_sent(refusal),
        };
        let sign = || SigningKey::headers_by_all(&self.keys, call_context.transaction, now, &written.payload);
        let signed = (!self.keys.is_empty()).then(sign);
        let headers: Vec<_> = signed.iter().flatten().map(|(name, value)| (*name, value.as_str())).collect();
        let answer = match self.http.post(&written.payload, &headers, call_context.url).await {
            Ok(answer) => answer,
            Err(failure) => return *failure,
        };
        let mut attempt = if answer.status.is_success() {
            Attempt::answered(Ok(Answer::Done))
        } else {
            arrival::by_status(answer.status, "")
        };
        // No other answer is taken as a verdict on the event, since a half-deployed application can give any.
        if answer.status == StatusCode::GONE {
            attempt = Attempt::answered(Err(Refusal::new(Status::Refused, "HTTP 410 Gone")));
        } else if let Err(refusal) = &mut attempt.verdict
            && refusal.status.disposition() == Disposition::Final
        {
            refusal.status = Status::Failed;
        }
        Attempt { losses: written.losses, retry_after: answer.retry_after(), ..attempt }
    }
}
