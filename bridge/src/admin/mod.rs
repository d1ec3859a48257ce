//! What operators and their probes call. The console is drawn here, and has no script.

mod actions;
mod capture;
mod guard;
mod layout;
mod message;
mod overview;
mod plot;
mod search;
mod sessions;
mod translate;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};

use self::layout::Failure;
use crate::engine::Engine;
use crate::http::server::HttpServer;
use crate::metrics::CarrierGauge;
use crate::protocols::Drivers;
use crate::store::{LaneId, Queue};
use crate::{clock, random};

pub use self::actions::Done;
pub use self::guard::TOOL_HEADER;

struct Console {
    engine: Arc<Engine>,
    server: Arc<HttpServer>,
    drivers: Drivers,
    /// In every form, and unknown to other sites.
    token: String,
}

type Shared = State<Arc<Console>>;

pub fn router(server: Arc<HttpServer>, drivers: Drivers) -> Router {
    let console = Arc::new(Console { engine: server.state.engine.clone(), server, drivers, token: random::token() });
    Router::new()
        .route("/", get(overview::page))
        .route("/console.css", get(([(CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("console.css"))))
        .route("/favicon.ico", get(StatusCode::NO_CONTENT))
        .route("/messages", get(search::page))
        .route("/messages/{id}", get(message::page))
        .route("/messages/{id}/parts/{number}", get(message::part))
        .route("/messages/{id}/retry", post(actions::retry))
        .route("/messages/{id}/cancel", post(actions::cancel))
        .route("/carriers/{name}/{action}", post(actions::pause))
        .route("/capture", get(capture::page).post(capture::set))
        .route("/translate", get(translate::empty).post(translate::page))
        .route("/metrics", get(metrics))
        .fallback(async || Failure::not_found("There is no such page."))
        .layer(DefaultBodyLimit::disable())
        .layer(axum::middleware::from_fn_with_state(console.clone(), guard::guard))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .with_state(console)
}

/// A carrier that is down does not count: the bridge still takes its messages.
async fn ready(State(console): Shared) -> (StatusCode, String) {
    let engine = &console.engine;
    match engine.store().check().await {
        _ if engine.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

/// The counters are still served while the store is out of reach, which is when they are wanted most.
async fn metrics(State(console): Shared) -> impl IntoResponse {
    let engine = &console.engine;
    let setup = console.engine.setup();
    let binds = console.drivers.sessions();
    let is_up = |name: &String| {
        let status = engine.lane_status(&Queue::of(LaneId::Carrier(name.clone())));
        status.outage.is_none() && !status.is_paused && sessions::outage_of(name, &binds).is_none()
    };
    let carriers: Vec<_> = setup.carriers.keys().map(|name| CarrierGauge { name, is_up: is_up(name) }).collect();
    let depths = engine.store().depths().await.unwrap_or_default();
    let text = engine.metrics().text(&carriers, &sessions::gauges(&binds), &depths, clock::now());
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}
