//! A simulated carrier in a SOAP protocol. It takes any credentials on any path.

use std::sync::Arc;

use async_trait::async_trait;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use mmbridge_adapters::{Adapter, Entity, Verdict};
use mmbridge_core::Request;

use super::network::{Behaviour, Network, Outlet, Witness};
use crate::config::{self, Remote};
use crate::engine::{CallContext, Link};
use crate::http::client::{Transport, content_type};
use crate::http::server::{Intake, respond};
use crate::protocols::SoapLink;
use crate::random;

#[async_trait]
impl Outlet for SoapLink {
    async fn tell(&self, event: &Request, dialect: Option<&str>) -> Verdict {
        let transaction = random::token();
        self.call(event, CallContext { dialect, ..CallContext::new(&transaction, fastrand::u32(..)) }).await.verdict
    }
}

pub fn router(behaviour: Behaviour, transport: &Transport, witness: Witness) -> Router {
    let protocol = behaviour.protocol;
    let outlet =
        behaviour.bridge.as_ref().map(|bridge| Arc::new(SoapLink::new(protocol, bridge, transport)) as Arc<dyn Outlet>);
    Router::new()
        .fallback(answer)
        .with_state((protocol.adapter(&Remote::default()), Network::new(behaviour, outlet, witness)))
}

async fn answer(
    State((adapter, network)): State<(Arc<dyn Adapter>, Arc<Network>)>,
    request: axum::extract::Request,
) -> Response {
    let (head, body) = request.into_parts();
    let max = config::Server::default().max_body.0;
    let (bytes, defect, _) = Intake::default().receive(body, max, &config::Limits::default()).await;
    let incoming = adapter.read_trusted(&Entity::new(content_type(&head.headers), bytes));
    let request = match defect {
        Some(defect) => Err(defect),
        None => incoming.request,
    };
    let response = incoming.reply.write(&network.answer(request, incoming.reply.dialect()).await);
    respond(response.status, response.payload, ())
}
