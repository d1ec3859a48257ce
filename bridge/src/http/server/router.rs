//! Giving each of the server listener's requests to its handler.

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::extract::{Request, State};
use axum::http::header::ALLOW;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use futures_util::FutureExt;

use super::context::{RequestContext, ServerState};
use super::endpoints::Endpoints;
use super::listener::{Site, log_refusal};
use super::media;
use super::response::respond;
use super::unstoppable::Unstoppable;
use crate::auth::Source;

pub struct HttpServer {
    pub state: Arc<ServerState>,
    /// Each reload replaces them.
    pub endpoints: ArcSwap<Endpoints>,
}

/// The handlers' paths change with a reload and take most requests, so they are looked up before axum's router.
#[derive(Clone)]
pub struct ServerSite {
    server: Arc<HttpServer>,
    others: Router,
}

impl ServerSite {
    pub fn new(server: Arc<HttpServer>) -> Self {
        let hosted_media = Router::new()
            .route("/m/{token}", get(media::page))
            .route("/m/{token}/{number}", get(media::part))
            .with_state(server.state.engine.clone());
        let others = hosted_media.fallback(explain).with_state(server.clone());
        Self { server, others }
    }
}

impl Site for ServerSite {
    fn answer(&self, request: Request) -> impl Future<Output = Response> + Send + use<> {
        let endpoints = self.server.endpoints.load_full();
        let Some((handler, callers)) = endpoints.find(request.method(), request.uri().path()) else {
            return self.others.answer(request).boxed();
        };
        let handler = handler.clone();
        let state = self.server.state.clone();
        let answer = async move {
            let tasks = state.tasks.clone();
            let Endpoints { directory, max_body, limits, .. } = &*endpoints;
            let context = RequestContext::receive(state, directory.clone(), callers, request, *max_body, limits).await;
            Unstoppable::new(handler.serve(context), tasks).await
        };
        answer.boxed()
    }
}

/// Answers a request that no handler takes.
async fn explain(
    State(server): State<Arc<HttpServer>>,
    Extension(source): Extension<Source>,
    request: Request,
) -> Response {
    let endpoints = server.endpoints.load();
    let path = request.uri().path();
    // The path is cut short, since it is the caller's own text.
    let log = |problem: &str| log_refusal(source.address, &format!("{} {path:.100}: {problem}", request.method()));
    let Some((handler, _)) = endpoints.find_post(path) else {
        log("there is no such path");
        let paths = endpoints.paths_in_words();
        let text =
            format!("Nothing is here. Applications post to {paths}, and a configured carrier to /carriers/NAME.\n");
        return (StatusCode::NOT_FOUND, text).into_response();
    };
    let query = request.uri().query().unwrap_or_default();
    if request.method() == Method::GET
        && let Some(description) = handler.describe(path, query, &endpoints.directory.setup.public_url)
    {
        return respond(200, description, ());
    }
    log("the path takes only POST");
    (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "POST")], handler.usage()).into_response()
}
