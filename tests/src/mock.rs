//! A peer that the bridge calls: a carrier, or an application's callback.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{ConnectInfo, Request, State};
use axum::response::Response;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use crate::capture::Capture;
use crate::envelope::serial;
use crate::wait::RUNTIME;
use crate::{Envelope, PATIENCE, Part, Soap, eventually, parlayx};

/// A request that a mock has had.
#[derive(Debug, Clone)]
pub struct Call {
    /// The request, to which a call dereferences.
    pub request: Soap,
    /// Its path and query.
    pub path: String,
    /// The client's end of its connection.
    pub source: SocketAddr,
    /// When it came.
    pub time: Timestamp,
    /// The id that a success answer gives to the message. Every mock counts from the same one.
    pub carrier_id: String,
}

impl Deref for Call {
    type Target = Soap;

    fn deref(&self) -> &Soap {
        &self.request
    }
}

impl Call {
    /// The success answer in the request's protocol; 404 if it has none.
    pub fn success(&self) -> Envelope {
        self.protocol().map_or_else(|| Envelope::http(404), |protocol| protocol.success(self, &self.carrier_id))
    }

    /// An error answer with a code of the request's protocol, or with one like `HTTP 503` and no SOAP.
    pub fn refusal(&self, code: &str) -> Envelope {
        match code.strip_prefix("HTTP ") {
            Some(status) => Envelope::http(status.parse().unwrap()),
            None => self.protocol().expect("a request of a known protocol").refusal(self, code),
        }
    }
}

type Rule = Arc<dyn Fn(&Call) -> Option<Envelope> + Send + Sync>;

struct Shared {
    calls: Mutex<Vec<Call>>,
    /// The newest is asked first.
    rules: Mutex<Vec<Rule>>,
    content: Mutex<HashMap<String, Vec<Part>>>,
    /// The gate that requests coming now wait at.
    gate: Mutex<Option<watch::Receiver<()>>>,
    capture: Capture,
}

/// Holds back answers until it is dropped.
#[must_use = "dropping it lets the answers go"]
pub struct Gate(watch::Sender<()>);

impl Gate {
    /// Lets the answers go.
    pub fn open(self) {
        drop(self.0);
    }
}

/// A server that records each request, and unless told otherwise answers with success in the request's protocol.
pub struct Mock {
    address: SocketAddr,
    shared: Arc<Shared>,
    /// Dropping it stops the server.
    _running: oneshot::Sender<()>,
}

async fn serve(
    State(shared): State<Arc<Shared>>,
    ConnectInfo(source): ConnectInfo<SocketAddr>,
    request: Request,
) -> Response {
    let (head, body) = request.into_parts();
    // A bridge that is killed may leave a request half sent.
    let Ok(body) = to_bytes(body, 64 << 20).await else { return Response::default() };
    let request = Soap::read(0, head.headers, body.into());
    shared.capture.save(request.header("content-type"), &request.body);
    let mut call =
        Call { request, path: head.uri.to_string(), source, time: Timestamp::now(), carrier_id: String::new() };
    // The answer is settled before a test can see the call, so a rule or gate that it sets next is for later calls.
    let (answer, gate) = {
        let mut calls = shared.calls.lock();
        call.carrier_id = format!("Net-{}x", calls.len() + 1);
        let answer =
            shared.rules.lock().iter().rev().find_map(|rule| rule(&call)).unwrap_or_else(|| usual(&shared, &call));
        calls.push(call);
        (answer, shared.gate.lock().clone())
    };
    if let Some(mut gate) = gate {
        _ = tokio::time::timeout(PATIENCE * 4, gate.changed()).await;
    }
    let (content_type, body) = answer.entity();
    let response = Response::builder().status(answer.status).header("Content-Type", content_type);
    let response = answer.http_headers.iter().fold(response, |response, (name, value)| response.header(name, value));
    response.body(Body::from(body)).unwrap()
}

fn usual(shared: &Shared, call: &Call) -> Envelope {
    match call.get("getMessage/messageRefIdentifier").map(|id| shared.content.lock().get(id).cloned()) {
        Some(Some(parts)) => call.success().with_parts(parts),
        Some(None) => parlayx::refusal("SVC0002", &["messageRefIdentifier"]),
        None => call.success(),
    }
}

impl Mock {
    /// Starts one on a free loopback port.
    pub fn start() -> Self {
        let shared = Arc::new(Shared {
            calls: Mutex::default(),
            rules: Mutex::default(),
            content: Mutex::default(),
            gate: Mutex::default(),
            capture: Capture::new(),
        });
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let (running, stopped) = oneshot::channel();
        let router = Router::new().fallback(serve).with_state(shared.clone());
        let server = axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>());
        RUNTIME.spawn(server.with_graceful_shutdown(async { _ = stopped.await }).into_future());
        Self { address, shared, _running: running }
    }

    /// The URL of a path on it.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// Keeps its requests from the schema check, which knows only SOAP 1.1 and the published namespaces.
    pub fn stop_capturing(&self) {
        self.shared.capture.stop();
    }

    /// Lets a rule answer. Where it gives `None`, earlier rules are asked. It must not block or call the mock.
    pub fn answer(&self, rule: impl Fn(&Call) -> Option<Envelope> + Send + Sync + 'static) {
        self.shared.rules.lock().push(Arc::new(rule));
    }

    /// Lets a rule answer the next request only.
    pub fn answer_next(&self, rule: impl FnOnce(&Call) -> Envelope + Send + 'static) {
        let rule = Mutex::new(Some(rule));
        self.answer(move |call| rule.lock().take().map(|rule| rule(call)));
    }

    /// Refuses the next request; see [`Call::refusal`].
    pub fn refuse_next(&self, code: &'static str) {
        self.answer_next(move |call| call.refusal(code));
    }

    /// Refuses every submit for one recipient.
    pub fn refuse_for(&self, recipient: &str, code: &'static str) {
        let recipient = recipient.to_owned();
        self.answer(move |call| call.is_for(&recipient).then(|| call.refusal(code)));
    }

    /// Refuses every request.
    pub fn refuse_all(&self, code: &'static str) {
        self.answer(move |call| Some(call.refusal(code)));
    }

    /// Forgets all rules.
    pub fn recover(&self) {
        self.shared.rules.lock().clear();
    }

    /// Keeps content for Parlay X's `getMessage`, and gives its id.
    pub fn offer(&self, parts: Vec<Part>) -> String {
        let id = format!("stored-{}", serial());
        self.shared.content.lock().insert(id.clone(), parts);
        id
    }

    /// Holds back the answers to requests from now on. They are recorded as they come.
    pub fn hold(&self) -> Gate {
        let (gate, waiting) = watch::channel(());
        *self.shared.gate.lock() = Some(waiting);
        Gate(gate)
    }

    /// Answers later requests at once, while those at a gate go on waiting.
    pub fn stop_holding(&self) {
        *self.shared.gate.lock() = None;
    }

    /// The requests so far that meet a condition, in order of arrival.
    pub fn calls(&self, wanted: impl Fn(&Call) -> bool) -> Vec<Call> {
        self.shared.calls.lock().iter().filter(|call| wanted(call)).cloned().collect()
    }

    /// Waits until at least `count` requests meet a condition, and gives all that do.
    #[track_caller]
    pub fn wait_for(&self, count: usize, wanted: impl Fn(&Call) -> bool) -> Vec<Call> {
        let what = format!("{count} such requests at {}", self.address);
        eventually(&what, || Some(self.calls(&wanted)).filter(|calls| calls.len() >= count))
    }

    /// Waits for the first request that meets a condition.
    #[track_caller]
    pub fn wait(&self, wanted: impl Fn(&Call) -> bool) -> Call {
        self.wait_for(1, wanted).remove(0)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        if let Some(last) = self.shared.calls.lock().last().filter(|_| std::thread::panicking()) {
            eprintln!("--- the last request to {}: {:?}", self.address, last.request);
        }
    }
}
