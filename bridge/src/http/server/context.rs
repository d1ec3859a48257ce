//! One request as a handler has it: its bytes, its caller, and the way to answer it.

use std::sync::Arc;

use axum::extract::Request as HttpRequest;
use axum::http::request::Parts;
use axum::response::Response;
use mmbridge_adapters::{Credentials, Entity};
use mmbridge_core::Refusal;
use tokio_util::task::TaskTracker;

use super::basic::authentication_of;
use super::intake::{Intake, Reservation};
use super::response::{HandlerResponse, respond};
use crate::auth::{Authentication, Directory, NO_CREDENTIALS, Principal};
use crate::capture::{CapturedPeer, Requester, WireCapture};
use crate::config::Limits;
use crate::engine::{Account, Engine};
use crate::http::client::content_type;
use crate::http::transcript::transcript;

/// Who may call a path.
pub enum Callers {
    /// Any account, or on an account's own path those that list it.
    Accounts {
        own_path: Option<String>,
    },
    Carrier(String),
}

/// What all requests share, and a reload does not change.
pub struct ServerState {
    pub engine: Arc<Engine>,
    pub capture: Arc<WireCapture>,
    pub intake: Intake,

    /// Work that goes on after its request has been answered.
    pub tasks: TaskTracker,
}

pub struct RequestContext {
    pub server: Arc<ServerState>,
    /// As it was when the request came.
    pub directory: Arc<Directory>,
    pub callers: Callers,
    pub head: Parts,
    pub entity: Entity,
    pub authentication: Authentication,
    pub principal: Option<Principal>,
    /// Why the body is not whole.
    defect: Option<Refusal>,
    _reservation: Reservation,
}

impl RequestContext {
    /// Reads a request's body, within the limits.
    pub async fn receive(
        server: Arc<ServerState>,
        directory: Arc<Directory>,
        callers: Callers,
        request: HttpRequest,
        max_body: usize,
        limits: &Limits,
    ) -> Self {
        let (head, body) = request.into_parts();
        let (bytes, defect, _reservation) = server.intake.receive(body, max_body, limits).await;
        let entity = Entity::new(content_type(&head.headers), bytes);
        let authentication = authentication_of(&head);
        Self { server, directory, callers, head, entity, authentication, principal: None, defect, _reservation }
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.server.engine
    }

    /// The caller that HTTP's credentials prove, or else those `inside` the body.
    pub fn authenticate(&mut self, inside: Option<&Credentials>) -> Result<Principal, Refusal> {
        let directory = &self.directory;
        let mut result = match &self.callers {
            Callers::Accounts { own_path } => {
                let is_served = |account: &Account| {
                    own_path.as_ref().is_none_or(|path| {
                        account.config.paths.keys().any(|listed| listed.trim_end_matches('/') == path)
                    })
                };
                self.authentication.authenticate_account(directory, inside, is_served).map(Principal::Account)
            }
            Callers::Carrier(name) => {
                let carrier = &directory.setup.carriers[name];
                let proved = self.authentication.authenticate_carrier(directory, carrier, inside);
                proved.map(|()| Principal::Carrier(carrier.clone()))
            }
        };
        match &mut result {
            Ok(principal) => self.principal = Some(principal.clone()),
            Err(refusal) if refusal.reason == NO_CREDENTIALS => refusal.reason += ": send them by HTTP Basic",
            Err(_) => {}
        }
        result
    }

    /// Passes on what was read from the body, unless the credentials are a replay or the body is not whole.
    pub async fn check_read<T>(&mut self, read: Result<T, Refusal>) -> Result<T, Refusal> {
        self.authentication.refuse_replay(self.server.engine.store()).await?;
        match self.defect.take() {
            Some(defect) => Err(defect),
            None => read,
        }
    }

    /// Logs the refusal of a request that did not reach the engine.
    pub fn refuse(&self, protocol: &str, refusal: Refusal) -> Refusal {
        let account = if let Some(Principal::Account(account)) = &self.principal { Some(&account.name) } else { None };
        let carrier = if let Callers::Carrier(name) = &self.callers { Some(name) } else { None };
        let source = self.authentication.source().map(tracing::field::display);
        tracing::warn!(account, carrier, source, protocol, cause = %refusal, "a request is refused");
        refusal
    }

    /// Makes the HTTP response. It is captured if an operator has asked, and held back after a wrong password.
    pub async fn finish(self, HandlerResponse { response, holds }: HandlerResponse) -> Response {
        if self.server.capture.is_on() {
            let peer = match (&self.principal, &self.callers) {
                (_, Callers::Carrier(name)) => CapturedPeer::Carrier(name.clone()),
                (Some(Principal::Account(account)), _) => CapturedPeer::Account(account.name.clone()),
                _ => CapturedPeer::Account(self.authentication.claimed.clone().unwrap_or_default()),
            };
            self.server.capture.record(&peer, Requester::Peer, || {
                let line = format!("{} {}", self.head.method, self.head.uri.path());
                let body = [self.entity.body.clone()];
                let answer = transcript(&response.status.to_string(), &response.headers, &response.payload.chunks);
                (transcript(&line, &self.head.headers, &body), answer)
            });
        }
        if self.principal.is_none() {
            drop(self.entity);
            drop(self._reservation);
            self.authentication.delay_if_failed(&self.directory).await;
        }
        let mut answer = respond(response.status, response.payload, holds);
        answer.headers_mut().extend(response.headers);
        answer
    }
}
