//! The link to an application that takes JSON.

use std::sync::Arc;

use async_trait::async_trait;
use mmbridge_adapters::json::SigningKey;
use mmbridge_adapters::{Adapter, Context, Json};
use mmbridge_core::{Answer, Disposition, Request, Status};

use crate::clock;
use crate::engine::{Abilities, Attempt, Exchange, Link};
use crate::protocols::{Protocol, Wiring};
use crate::south::{Http, SoapLink, arrival};

struct WebhookLink {
    http: Http,
    key: Option<SigningKey>,
    /// The URL under which inbound messages are found.
    inbound_url: String,
    /// It is never called: it only answers for the adapter.
    abilities: SoapLink,
}

pub fn webhook_link(protocol: Protocol, Wiring { remote, transport, public_url, .. }: &Wiring<'_>) -> Arc<dyn Link> {
    Arc::new(WebhookLink {
        http: Http::new(transport, remote, protocol.auth(remote)),
        key: remote.secret.as_ref().and_then(SigningKey::new),
        inbound_url: format!("{public_url}/v1/inbound"),
        abilities: SoapLink::new(protocol, remote, transport),
    })
}

#[async_trait]
impl Link for WebhookLink {
    fn abilities(&self) -> &dyn Abilities {
        &self.abilities
    }

    async fn call(&self, request: &Request, exchange: Exchange<'_>) -> Attempt {
        let (mut context, now) = (Context::new(exchange.transaction, exchange.reference), clock::now());
        (context.now, context.dialect) = (Some(now), Some(&*self.inbound_url));
        let written = match Json::default().write_request(request, &context) {
            Ok(written) => written,
            Err(refusal) => return Attempt::not_sent(refusal),
        };
        let signed = self.key.as_ref().map(|key| key.headers(exchange.transaction, now, &written.payload));
        let headers: Vec<_> = signed.iter().flatten().map(|(name, value)| (*name, value.as_str())).collect();
        let answer = match self.http.post(&written.payload, &headers, None).await {
            Ok(answer) => answer,
            Err(failure) => return *failure,
        };
        let mut attempt = match answer.status.is_success() {
            true => Attempt::answered(Ok(Answer::Done)),
            false => arrival::by_status(answer.status, ""),
        };
        // No answer is taken as a verdict on the event, since a half-deployed application can give any.
        if let Err(refusal) = &mut attempt.verdict
            && refusal.status.disposition() == Disposition::Final
        {
            refusal.status = Status::Failed;
        }
        Attempt { losses: written.losses, retry_after: answer.retry_after(), ..attempt }
    }
}
