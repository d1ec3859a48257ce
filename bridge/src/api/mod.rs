//! The JSON API. It only reads what the engine has stored, and asks the engine for every change.

mod listing;
mod messages;
mod openapi;
mod webhook;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{ALLOW, RETRY_AFTER};
use axum::http::{HeaderValue, Method};
use axum::response::Response;
use mmbridge_adapters::json::{self, Problem};
use mmbridge_core::{Refusal, Status};
pub use webhook::webhook_link;

use crate::north::{Answer, Callers, North, Served, Visit, Who, inert};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Send,
    List,
    Show,
    Change,
    Cancel,
    Media,
}

/// Both the dispatch and the OpenAPI document are made from these.
struct Operation {
    method: Method,
    path: &'static str,
    action: Action,
    name: &'static str,
    summary: &'static str,
}

const fn operation(
    method: Method,
    path: &'static str,
    action: Action,
    name: &'static str,
    summary: &'static str,
) -> Operation {
    Operation { method, path, action, name, summary }
}

static OPERATIONS: [Operation; 9] = [
    operation(Method::POST, "/v1/messages", Action::Send, "sendMessage", "Send a message"),
    operation(Method::GET, "/v1/messages", Action::List, "listMessages", "List the messages that the account has sent"),
    operation(
        Method::GET,
        "/v1/messages/{id}",
        Action::Show,
        "getMessage",
        "Get a message, and the state of each recipient",
    ),
    operation(
        Method::PATCH,
        "/v1/messages/{id}",
        Action::Change,
        "changeMessage",
        "Change a message that has not arrived",
    ),
    operation(
        Method::DELETE,
        "/v1/messages/{id}",
        Action::Cancel,
        "cancelMessage",
        "Cancel a message wherever it is not too late",
    ),
    operation(Method::GET, "/v1/messages/{id}/media/{number}", Action::Media, "getMedia", "Get an attachment"),
    operation(Method::GET, "/v1/inbound", Action::List, "listInbound", "List the account's inbound messages"),
    operation(Method::GET, "/v1/inbound/{id}", Action::Show, "getInbound", "Get an inbound message"),
    operation(
        Method::GET,
        "/v1/inbound/{id}/media/{number}",
        Action::Media,
        "getInboundMedia",
        "Get an attachment of an inbound message",
    ),
];

impl Operation {
    /// The values of the path's parameters, if it is this operation's path.
    fn parameters(&self, path: &str) -> Option<Vec<String>> {
        let (own, given): (Vec<_>, Vec<_>) = (self.path.split('/').collect(), path.split('/').collect());
        let pairs = || own.iter().zip(&given);
        let fits = own.len() == given.len() && pairs().all(|(own, given)| own == given || own.starts_with('{'));
        fits.then(|| pairs().filter(|(own, _)| own.starts_with('{')).map(|(_, given)| given.to_string()).collect())
    }

    fn is_inbound(&self) -> bool {
        self.path.starts_with("/v1/inbound")
    }
}

pub async fn enter(State(north): State<Arc<North>>, request: Request) -> Response {
    let doors = north.doors();
    Visit::pay(north, doors, Callers::Accounts { own_path: None }, request, async |mut visit| {
        let mut holds = Vec::new();
        let response = match serve(&mut visit, &mut holds).await {
            Ok(Reply::Json(answer)) => answer,
            Ok(Reply::Media(part)) => return inert(&part),
            Err(refusal) => problem(&refusal),
        };
        visit.end(Served { response, holds }).await
    })
    .await
}

/// Where the real wait is not known, as with a backlog, a caller that may try again is told a second.
fn problem(refusal: &Refusal) -> Answer {
    let mut answer = Answer::from(Problem::of(refusal).response());
    if refusal.retry_after.is_some() || matches!(answer.status, 429 | 503) {
        answer.headers.insert(RETRY_AFTER, refusal.retry_after.unwrap_or(1).max(1).into());
    }
    answer
}

enum Reply {
    Json(Answer),
    Media(mmbridge_core::Part),
}

impl From<mmbridge_adapters::Response> for Reply {
    fn from(response: mmbridge_adapters::Response) -> Self {
        Self::Json(response.into())
    }
}

async fn serve(visit: &mut Visit, holds: &mut Vec<crate::engine::Hold>) -> Result<Reply, Refusal> {
    let (path, method) = (visit.head.uri.path(), &visit.head.method);
    if path == "/v1/openapi.json" && method == Method::GET {
        return Ok(json::answer(200, &openapi::document(&visit.doors.setup.public_url)).into());
    }
    let at_path: Vec<_> =
        OPERATIONS.iter().filter_map(|operation| Some((operation, operation.parameters(path)?))).collect();
    let Some((operation, parameters)) = at_path.iter().find(|(operation, _)| operation.method == method) else {
        let allowed = at_path.iter().map(|(operation, _)| operation.method.as_str()).collect::<Vec<_>>().join(", ");
        if allowed.is_empty() {
            return Ok(Problem::new(404, "unknown_path", "/v1/openapi.json describes the API").response().into());
        }
        let mut answer =
            Answer::from(Problem::new(405, "wrong_method", format!("this path takes {allowed}")).response());
        answer.headers.extend(HeaderValue::try_from(allowed).map(|value| (ALLOW, value)));
        return Ok(Reply::Json(answer));
    };
    let who = visit.identify(None);
    let account = match visit.settle(who).await.map_err(|refusal| visit.refuse(json::NAME, refusal))? {
        Who::Account(account) => account,
        Who::Carrier(_) => return Err(Refusal::new(Status::BadCredentials, "only accounts may call the API")),
    };
    let call = messages::Call {
        visit,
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
