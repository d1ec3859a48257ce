//! What operators and their probes call.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use mmbridge_adapters::Secret;

use crate::engine::Engine;
use crate::north::{basic_credentials, challenge};

#[derive(Clone)]
struct Admin {
    engine: Arc<Engine>,
    password: Option<Secret>,
}

pub fn router(engine: Arc<Engine>, password: Option<Secret>) -> Router {
    Router::new()
        .route("/", get("mmbridge\n/healthz\n/readyz\n/metrics\n"))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(Admin { engine, password })
}

/// A carrier that is down does not count: the bridge still takes its messages.
async fn ready(State(admin): State<Admin>) -> (StatusCode, String) {
    match admin.engine.store.check().await {
        _ if admin.engine.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

async fn metrics(State(admin): State<Admin>, headers: HeaderMap) -> Response {
    let is_proved =
        |password| basic_credentials(&headers).is_some_and(|given| given.prove(password) & (given.user() == "admin"));
    if !admin.password.as_ref().is_none_or(is_proved) {
        return challenge((StatusCode::UNAUTHORIZED, "log in as admin, with `admin.password`\n").into_response());
    }
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], admin.engine.metrics.text())
        .into_response()
}
