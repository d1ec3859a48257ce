//! What operators and their probes call.

use crate::north::North;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use std::sync::Arc;
pub fn router(north: Arc<North>) -> Router {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route(
            "/metrics",
            get(async |State(north): State<Arc<North>>| north.engine.metrics.text(&[], &[], crate::clock::now())),
        )
        .with_state(north)
}
async fn ready(State(north): State<Arc<North>>) -> (StatusCode, String) {
    match north.engine.store.check().await {
        _ if north.engine.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}
