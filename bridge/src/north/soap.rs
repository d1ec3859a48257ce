//! One SOAP request, from its bytes to its answer.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use mmbridge_adapters::{Adapter, Entity, Incoming};
use mmbridge_core::{Refusal, Status};
use tokio::time::timeout;

use super::gate::Gate;
use super::{Callers, Doors, North, respond};
use crate::body::{self, Unread};
use crate::engine::{Answered, Caller};
use crate::south::content_type;
use crate::store::Origin;

/// How long a caller may take to send a body.
const SENDING_TIME: Duration = Duration::from_secs(120);
/// How long the rest of a body that is too large is read and thrown away. Most clients look for an answer only when
/// they have sent everything, and would otherwise see only a reset.
const DISCARD_TIME: Duration = Duration::from_secs(5);

/// A request's body, or as much of it as there is and why that is not all.
pub struct Body {
    pub entity: Entity,
    pub defect: Option<Refusal>,
}

pub async fn receive(request: Request, most: usize) -> (Parts, Body) {
    let (head, mut body) = request.into_parts();
    let cut_off = |reason| (Default::default(), Some(Refusal::new(Status::Malformed, reason)));
    let (bytes, defect) = match timeout(SENDING_TIME, body::read(&mut body, most)).await {
        Ok(Ok(bytes)) => (bytes, None),
        Ok(Err(Unread::TooLarge(start))) => {
            tokio::spawn(timeout(DISCARD_TIME, async move { while let Some(Ok(_)) = body.frame().await {} }));
            (
                start,
                Some(Refusal::new(Status::TooLarge, format!("the request is over the limit max_body = {most} bytes"))),
            )
        }
        Ok(Err(Unread::Broken(_))) => cut_off("the HTTP body is cut off"),
        Err(_) => cut_off("the HTTP body did not arrive in time"),
    };
    let entity = Entity::new(content_type(&head.headers), bytes);
    (head, Body { entity, defect })
}

pub async fn serve(
    north: Arc<North>,
    doors: Arc<Doors>,
    adapter: Arc<dyn Adapter>,
    callers: Callers,
    request: Request,
) -> Response {
    let (head, body) = receive(request, doors.max_body).await;
    let gate = Gate::of(&head);
    // The engine's work must run to its end even if the caller hangs up, so it has a task of its own.
    let work = tokio::spawn(async move { carry_out(&north, &doors, &*adapter, &callers, gate, body).await });
    work.await.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

async fn carry_out(
    north: &North,
    doors: &Doors,
    adapter: &dyn Adapter,
    callers: &Callers,
    mut gate: Gate,
    body: Body,
) -> Response {
    let mut account = None;
    let Incoming { request, reply, .. } = adapter.read_request(&body.entity, &mut |inside| match callers {
        Callers::Accounts { own_path } => {
            Ok(account.insert(gate.account(&doors.setup, inside, own_path.as_deref())?).numbering)
        }
        Callers::Carrier(carrier) => gate.carrier(carrier, inside).map(|()| carrier.numbering),
    });
    let request = gate.spend(&*north.engine.store).await.and(body.defect.map_or(request, Err));
    let origin = Origin { protocol: adapter.name().into(), dialect: reply.dialect() };
    let answered: Answered = match (request, callers, account) {
        (Ok(request), Callers::Carrier(carrier), _) => north.engine.for_carrier(carrier, origin, request).await.into(),
        (Ok(request), _, Some(account)) => {
            north.engine.for_application(&Caller { account, origin, itemises: reply.itemises() }, request).await
        }
        (request, _, account) => {
            let refusal =
                request.err().unwrap_or_else(|| Refusal::new(Status::BadCredentials, "the caller is not known"));
            let carrier = if let Callers::Carrier(carrier) = callers { Some(&carrier.name) } else { None };
            let (account, source) =
                (account.as_ref().map(|account| &account.name), gate.source.map(tracing::field::display));
            tracing::warn!(account, carrier, source, protocol = adapter.name(), cause = %refusal, "a request is refused");
            Err(refusal).into()
        }
    };
    let response = reply.write(&answered.verdict);
    respond(response.status, response.payload, answered.hold)
}
