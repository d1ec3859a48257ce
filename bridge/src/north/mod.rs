//! What applications and carriers call.

mod content;
mod gate;
mod soap;

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{ALLOW, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
pub use gate::{basic_credentials, challenge};
use mmbridge_adapters::{Adapter, Payload};
pub use soap::receive;

use crate::body::Chunks;
use crate::engine::{Carrier, Engine, Setup};

/// The first segments of the paths that are not for accounts to take.
pub const RESERVED: [&str; 4] = ["carriers", "content", "m", "v1"];

/// The configuration in the form that the server works with.
pub struct Doors {
    pub setup: Arc<Setup>,
    /// The adapter for applications of each protocol.
    pub adapters: HashMap<&'static str, Arc<dyn Adapter>>,
    /// The protocol on each of the accounts' own paths.
    pub paths: HashMap<String, &'static str>,
    /// The adapter in each carrier's dialect.
    pub carriers: HashMap<String, Arc<dyn Adapter>>,
    pub max_body: usize,
}

/// Who may call a path.
pub enum Callers {
    /// Any account, or on an account's own path those that list it.
    Accounts {
        own_path: Option<String>,
    },
    Carrier(Arc<Carrier>),
}

impl Doors {
    fn find(&self, path: &str) -> Option<(&Arc<dyn Adapter>, Callers)> {
        let (path, mut segments) = (path.trim_end_matches('/'), path.split('/').skip(1));
        if let Some(protocol) = self.paths.get(path) {
            let is_standard = segments.next() == Some(protocol);
            return Some((
                self.adapters.get(protocol)?,
                Callers::Accounts { own_path: (!is_standard).then(|| path.into()) },
            ));
        }
        match segments.next()? {
            "carriers" => {
                let name = segments.next()?;
                Some((self.carriers.get(name)?, Callers::Carrier(self.setup.carriers.get(name)?.clone())))
            }
            protocol => Some((self.adapters.get(protocol)?, Callers::Accounts { own_path: None })),
        }
    }
}

pub struct North {
    pub engine: Arc<Engine>,
    pub doors: Arc<Doors>,
}

pub fn router(north: Arc<North>) -> Router {
    Router::new().route("/content/{id}/{number}", get(content::inbound_part)).fallback(enter).with_state(north)
}

async fn enter(State(north): State<Arc<North>>, request: Request) -> Response {
    let doors = north.doors.clone();
    let path = request.uri().path();
    let Some((adapter, callers)) = doors.find(path) else {
        let text = "Nothing is here. Applications post to /mm7, /smap or /parlayx, and a configured carrier to /carriers/NAME.\n";
        return (StatusCode::NOT_FOUND, text).into_response();
    };
    if request.method() == Method::POST {
        return soap::serve(north, doors.clone(), adapter.clone(), callers, request).await;
    }
    let wants_wsdl = request.method() == Method::GET
        && request.uri().query().is_some_and(|query| query.eq_ignore_ascii_case("wsdl"));
    match wants_wsdl.then(|| adapter.describe(path, &format!("{}{path}", doors.setup.public_url))).flatten() {
        Some(wsdl) => respond(200, wsdl, ()),
        None => (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "POST")], "Post a SOAP request here.\n").into_response(),
    }
}

/// `keep` lives until the body has left.
pub fn respond(status: u16, payload: Payload, keep: impl Send + Unpin + 'static) -> Response {
    let mut response = Response::new(Body::new(Chunks::new(payload.chunks, keep)));
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response.headers_mut().extend(HeaderValue::try_from(payload.content_type).map(|value| (CONTENT_TYPE, value)));
    if status == 401 { challenge(response) } else { response }
}
