//! What applications, carriers and handsets call.

mod content;
mod gate;
mod intake;
mod media;
mod visit;

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{ALLOW, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum::{Extension, Router};
pub use content::inert;
use futures_util::FutureExt;
pub use gate::{Failures, Gate, challenge, token_digest};
pub use intake::Intake;
pub use media::show_parts;
use mmbridge_adapters::{Adapter, Payload, Smap};
use tokio_util::task::TaskTracker;
pub use visit::{Answer, Served, Visit, Who};

use crate::body::Chunks;
use crate::capture::Taps;
use crate::config::{Limits, Password, Remote};
use crate::engine::{Account, Carrier, Engine, Setup};
use crate::listener::{Site, Source, log_refusal};
use crate::smap::Sessions;
use crate::south::Transport;
use crate::tls::Identity;

/// The first segments of the paths that are not for accounts to take.
pub const RESERVED: [&str; 3] = ["carriers", "m", "v1"];

/// The configuration in the form that the listeners work with.
pub struct Doors {
    pub setup: Arc<Setup>,
    /// For applications, by protocol.
    pub entrances: HashMap<&'static str, Entrance>,
    /// The protocol on each of the accounts' own paths.
    pub paths: HashMap<String, &'static str>,
    pub carriers: HashMap<String, CarrierDoor>,
    /// Accounts by the [digest](token_digest) of each bearer token.
    pub tokens: HashMap<[u8; 32], Arc<Account>>,
    /// By account, how the URLs that it names are reached.
    pub returns: HashMap<String, (Remote, Transport)>,
    pub max_body: usize,
    pub limits: Limits,
    pub admin_password: Option<Password>,
}

pub struct CarrierDoor {
    pub carrier: Arc<Carrier>,
    /// In its dialect.
    pub entrance: Entrance,
    /// The client certificate that it must have.
    pub identity: Option<Identity>,
    pub remote: Remote,
    pub transport: Transport,
}

/// What serves a POST.
#[derive(Clone)]
pub enum Entrance {
    /// One request, one answer.
    Soap(Arc<dyn Adapter>),
    Smap(Arc<Smap>),
}

/// Who may call a path.
pub enum Callers {
    /// Any account, or on an account's own path those that list it.
    Accounts {
        own_path: Option<String>,
    },
    Carrier(String),
}

impl Doors {
    fn find(&self, path: &str) -> Option<(&Entrance, Callers)> {
        let (path, mut segments) = (path.trim_end_matches('/'), path.split('/').skip(1));
        if let Some(protocol) = self.paths.get(path) {
            let own_path = (segments.next() != Some(protocol)).then(|| path.into());
            return Some((self.entrances.get(protocol)?, Callers::Accounts { own_path }));
        }
        match segments.next()? {
            "carriers" => {
                let (name, door) = self.carriers.get_key_value(segments.next()?)?;
                Some((&door.entrance, Callers::Carrier(name.clone())))
            }
            protocol => Some((self.entrances.get(protocol)?, Callers::Accounts { own_path: None })),
        }
    }
}

pub struct North {
    pub engine: Arc<Engine>,
    pub doors: ArcSwap<Doors>,
    pub sessions: Arc<Sessions>,
    pub taps: Arc<Taps>,
    pub intake: Intake,
    pub failures: Failures,
    /// Work that goes on after its request has been answered.
    pub tasks: TaskTracker,
}

impl North {
    pub fn doors(&self) -> Arc<Doors> {
        self.doors.load_full()
    }
}

/// The server listener's requests. SOAP is most of them and has paths that a reload changes, so it skips the router.
#[derive(Clone)]
pub struct Front {
    north: Arc<North>,
    others: Router,
}

impl Front {
    pub fn new(north: Arc<North>) -> Self {
        let others = Router::new()
            .route("/m/{token}", get(media::page))
            .route("/m/{token}/{number}", get(media::part))
            .route("/v1/{*rest}", any(crate::api::enter))
            .fallback(describe)
            .with_state(north.clone());
        Self { north, others }
    }
}

impl Site for Front {
    fn answer(&self, request: Request) -> impl Future<Output = Response> + Send + use<> {
        let doors = self.north.doors();
        let Some((entrance, callers)) = doors.find(request.uri().path()).filter(|_| request.method() == Method::POST)
        else {
            return self.others.answer(request).boxed();
        };
        let entrance = entrance.clone();
        let serve = async move |mut visit: Visit| {
            let served = match &entrance {
                Entrance::Soap(adapter) => visit.soap(&**adapter).await,
                Entrance::Smap(smap) => Box::pin(crate::smap::serve(smap, &mut visit)).await,
            };
            visit.end(served).await
        };
        Visit::pay(self.north.clone(), doors, callers, request, serve).boxed()
    }
}

/// Answers whatever is no POST to a door.
async fn describe(State(north): State<Arc<North>>, Extension(source): Extension<Source>, request: Request) -> Response {
    let (doors, path) = (north.doors(), request.uri().path());
    let wants_wsdl = request.method() == Method::GET
        && request.uri().query().is_some_and(|query| query.eq_ignore_ascii_case("wsdl"));
    // The path is cut short, since it is the caller's own text.
    let log = |problem: &str| log_refusal(source.address, &format!("{} {path:.100}: {problem}", request.method()));
    match doors.find(path) {
        Some((Entrance::Soap(adapter), _))
            if wants_wsdl && let Some(wsdl) = adapter.describe(path, &format!("{}{path}", doors.setup.public_url)) =>
        {
            respond(200, wsdl, ())
        }
        Some(_) => {
            log("the path takes only POST");
            (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "POST")], "Post a SOAP request here.\n").into_response()
        }
        None => {
            log("there is no such path");
            let text = "Nothing is here. Applications post to /mm7, /smap, /parlayx or /v1/messages, and a configured \
                        carrier to /carriers/NAME.\n";
            (StatusCode::NOT_FOUND, text).into_response()
        }
    }
}

/// `keep` lives until the body has left.
pub fn respond(status: u16, payload: Payload, keep: impl Send + Unpin + 'static) -> Response {
    let mut response = Response::new(Body::new(Chunks::new(payload.chunks, keep)));
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response.headers_mut().extend(HeaderValue::try_from(payload.content_type).map(|value| (CONTENT_TYPE, value)));
    if status == 401 { challenge(response) } else { response }
}
