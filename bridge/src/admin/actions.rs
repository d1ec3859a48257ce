//! The changes that an operator can make. Each is logged.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use serde::{Deserialize, Serialize};

use super::guard::TOOL_HEADER;
use super::layout::Failure;
use super::{Shared, message};
use crate::auth::Source;
use crate::engine::{ChangeResult, Engine};
use crate::store::Delivery;

/// What a change came to for one recipient, as a program is told.
#[derive(Serialize, Deserialize)]
pub struct Done {
    pub to: String,
    pub error: Option<String>,
    /// What a change that was made could not undo.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// Runs a change to its end even if the operator hangs up, and answers a browser or a program.
async fn change<F: Future<Output = Vec<(String, ChangeResult)>> + Send + 'static>(
    (State(console), Path(id), Extension(source), headers): (Shared, Path<String>, Extension<Source>, HeaderMap),
    action: &str,
    work: impl FnOnce(Arc<Engine>, Vec<Delivery>) -> F,
) -> Result<Response, Failure> {
    let deliveries = message::named(&console, &id).await?;
    let message_id = deliveries[0].id.message;
    let outcomes = console.server.state.tasks.spawn(work(console.engine.clone(), deliveries)).await.unwrap_or_default();
    let done = outcomes.into_iter().map(|(to, outcome)| match outcome {
        Ok(warning) => Done { to, error: None, warning: warning.map(Into::into) },
        Err(refusal) => Done { to, error: Some(refusal.reason), warning: None },
    });
    let done: Vec<_> = done.collect();
    for Done { to, error, warning } in &done {
        tracing::warn!(%message_id, to, action, source = %source.address, error, warning, "an operator asked for a change");
    }
    if headers.contains_key(TOOL_HEADER) {
        return Ok(
            ([(CONTENT_TYPE, "application/json")], serde_json::to_string(&done).unwrap_or_default()).into_response()
        );
    }
    match done.first().and_then(|first| first.error.as_ref()).filter(|_| done.iter().all(|one| one.error.is_some())) {
        Some(error) => Err(Failure::new(StatusCode::CONFLICT, format!("Cannot {action} it: {error}."))),
        None => Ok(Redirect::to(&format!("/messages/{message_id}")).into_response()),
    }
}

pub async fn retry(request: (Shared, Path<String>, Extension<Source>, HeaderMap)) -> Result<Response, Failure> {
    change(request, "retry", |engine, deliveries| async move {
        let mut outcomes = Vec::new();
        for delivery in deliveries {
            outcomes.push((delivery.address().to_string(), engine.retry(delivery).await.map(|()| None)));
        }
        outcomes
    })
    .await
}

pub async fn cancel(request: (Shared, Path<String>, Extension<Source>, HeaderMap)) -> Result<Response, Failure> {
    change(request, "cancel", |engine, deliveries| async move {
        let all: Vec<_> = deliveries.iter().map(|delivery| delivery.address().to_string()).collect();
        match engine.cancel_as_operator(deliveries).await {
            Ok(outcomes) => outcomes.into_iter().map(|(one, outcome)| (one.address().to_string(), outcome)).collect(),
            Err(refusal) => all.into_iter().map(|to| (to, Err(refusal.clone()))).collect(),
        }
    })
    .await
}

pub async fn pause(
    State(console): Shared,
    Path((carrier, action)): Path<(String, String)>,
    Extension(source): Extension<Source>,
) -> Result<Redirect, Failure> {
    let engine = &console.engine;
    if !engine.setup().carriers.contains_key(&carrier) || !["pause", "resume"].contains(&action.as_str()) {
        return Err(Failure::not_found("There is no such carrier, or no such action."));
    }
    engine.set_paused(&carrier, action == "pause").await?;
    tracing::warn!(carrier, action, source = %source.address, "an operator asked for a change");
    Ok(Redirect::to("/"))
}
