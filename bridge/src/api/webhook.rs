//! The link to an application that takes JSON.

use std::sync::Arc;

use async_trait::async_trait;
use axum::http::StatusCode;
use mmbridge_adapters::json::SigningKey;
use mmbridge_adapters::{Adapter, Context};
use mmbridge_core::{Answer, Disposition, Refusal, Request, Status};

use crate::clock;
use crate::engine::{Abilities, Attempt, Exchange, Link};
use crate::protocols::{Protocol, Wiring};
use crate::south::{Http, arrival};

struct WebhookLink {
    http: Http,
    keys: Vec<SigningKey>,
    /// The URL under which inbound messages are found.
    inbound_url: String,
    adapter: Arc<dyn Adapter>,
}

pub fn webhook_link(protocol: Protocol, Wiring { remote, transport, public_url, .. }: &Wiring<'_>) -> Arc<dyn Link> {
    Arc::new(WebhookLink {
        http: Http::new(transport, remote, protocol.auth(remote)),
        keys: remote.secrets.iter().filter_map(SigningKey::new).collect(),
        inbound_url: format!("{public_url}/v1/inbound"),
        adapter: protocol.adapter(remote),
    })
}

#[async_trait]
impl Link for WebhookLink {
    fn abilities(&self) -> &dyn Abilities {
        &self.adapter
    }

    async fn call(&self, request: &Request, exchange: Exchange<'_>) -> Attempt {
        let (mut context, now) = (Context::new(exchange.transaction, exchange.reference), clock::now());
        (context.now, context.dialect) = (Some(now), Some(&*self.inbound_url));
        let written = match self.adapter.write_request(request, &context) {
            Ok(written) => written,
            Err(refusal) => return Attempt::not_sent(refusal),
        };
        let sign = || SigningKey::headers_by_all(&self.keys, exchange.transaction, now, &written.payload);
        let signed = (!self.keys.is_empty()).then(sign);
        let headers: Vec<_> = signed.iter().flatten().map(|(name, value)| (*name, value.as_str())).collect();
        let answer = match self.http.post(&written.payload, &headers, exchange.url).await {
            Ok(answer) => answer,
            Err(failure) => return *failure,
        };
        let mut attempt = match answer.status.is_success() {
            true => Attempt::answered(Ok(Answer::Done)),
            false => arrival::by_status(answer.status, ""),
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
