//! One request to the JSON API. It only reads what the engine has stored, and asks the engine for every change.

use std::sync::Arc;

use async_trait::async_trait;
use axum::http::header::{ALLOW, RETRY_AFTER};
use axum::http::{HeaderValue, Method};
use axum::response::Response;
use mmbridge_adapters::Limits;
use mmbridge_adapters::json::{self, Problem};
use mmbridge_core::{Refusal, Status};

use super::messages::ApiCall;
use super::openapi::openapi_document;
use super::operations::{Action, OPERATIONS};
use crate::auth::Principal;
use crate::engine::ReportHold;
use crate::http::server::{Handler, HandlerResponse, HttpResponse, RequestContext, part_response};

pub struct JsonHandler {
    pub limits: Limits,
}

#[async_trait]
impl Handler for JsonHandler {
    async fn serve(self: Arc<Self>, mut context: RequestContext) -> Response {
        let mut holds = Vec::new();
        let response = match carry_out(&mut context, self.limits, &mut holds).await {
            Ok(Reply::Json(answer)) => answer,
            Ok(Reply::Media(part)) => return part_response(&part),
            Err(refusal) => problem(&refusal),
        };
        context.finish(HandlerResponse { response, holds }).await
    }
}

/// Where the real wait is not known, as with a backlog, a caller that may try again is told a second.
fn problem(refusal: &Refusal) -> HttpResponse {
    let mut answer = HttpResponse::from(Problem::of(refusal).response());
    if refusal.retry_after.is_some() || matches!(answer.status, 429 | 503) {
        answer.headers.insert(RETRY_AFTER, refusal.retry_after.unwrap_or(1).max(1).into());
    }
    answer
}

enum Reply {
    Json(HttpResponse),
    Media(mmbridge_core::Part),
}

impl From<mmbridge_adapters::Response> for Reply {
    fn from(response: mmbridge_adapters::Response) -> Self {
        Self::Json(response.into())
    }
}

async fn carry_out(
    context: &mut RequestContext,
    limits: Limits,
    holds: &mut Vec<ReportHold>,
) -> Result<Reply, Refusal> {
    let path = context.head.uri.path();
    let method = &context.head.method;
    if path == "/v1/openapi.json" && method == Method::GET {
        return Ok(json::answer(200, &openapi_document(&context.directory.setup.public_url)).into());
    }
    let at_path: Vec<_> =
        OPERATIONS.iter().filter_map(|operation| Some((operation, operation.parameters(path)?))).collect();
    let Some((operation, parameters)) = at_path.iter().find(|(operation, _)| operation.method == method) else {
        let allowed = at_path.iter().map(|(operation, _)| operation.method.as_str()).collect::<Vec<_>>().join(", ");
        if allowed.is_empty() {
            return Ok(Problem::new(404, "unknown_path", "/v1/openapi.json describes the API").response().into());
        }
        let mut answer =
            HttpResponse::from(Problem::new(405, "wrong_method", format!("this path takes {allowed}")).response());
        answer.headers.extend(HeaderValue::try_from(allowed).map(|value| (ALLOW, value)));
        return Ok(Reply::Json(answer));
    };
    let principal = context.authenticate(None);
    let account = match context.check_read(principal).await.map_err(|refusal| context.refuse(json::NAME, refusal))? {
        Principal::Account(account) => account,
        Principal::Carrier(_) => return Err(Refusal::new(Status::BadCredentials, "only accounts may call the API")),
    };
    let call = ApiCall {
        context,
        limits,
        account,
        inbound: operation.is_inbound(),
        id: parameters.first().map_or("", String::as_str),
    };
    Ok(match operation.action {
        Action::Send => Reply::Json(call.send(holds).await?),
        Action::List => json::answer(200, &call.list().await?).into(),
        Action::Show => json::answer(200, &call.show().await?).into(),
        Action::Change => json::answer(200, &call.change().await?).into(),
        Action::Cancel => json::answer(200, &call.cancel().await?).into(),
        Action::Media => Reply::Media(call.media(&parameters[1]).await?),
    })
}
