//! A connection from its first PDU to its bind, and that bind from its start to its end.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::Credentials;
use mmbridge_adapters::smpp::{self, Bind, BindKind, CommandStatus, Pdu};
use mmbridge_core::{Refusal, Status};

use super::Server;
use super::bound::{BoundSession, Registration};
use crate::auth::{Authentication, Source, WRONG_SOURCE};
use crate::capture::{CapturedPeer, Requester};
use crate::engine::Account;
use crate::protocols::session_board::SessionState;
use crate::protocols::smpp::connection::Connection;
use crate::protocols::smpp::requests::{Requests, answer_routine};

/// What the bridge calls itself in the response to a bind.
const SYSTEM_ID: &str = "mmbridge";
/// The longest time between two of the bridge's `enquire_link`s.
const ENQUIRE_LINK: Duration = Duration::from_secs(60);
/// The most characters of a password that the specification allows, to which some libraries cut it.
const STANDARD_PASSWORD_LENGTH: usize = 8;

/// A bind that is to be accepted, and has not been answered yet.
pub struct Login {
    request: Pdu,
    bind: Bind,
    account: Arc<Account>,
    registration: Registration,
}

impl Server {
    /// Answers a connection's requests until one is a bind that can be accepted.
    pub(super) async fn wait_for_bind(
        self: &Arc<Self>,
        mut requests: Requests,
        from: SocketAddr,
    ) -> Option<(Requests, Login)> {
        let connection = requests.connection.clone();
        while let Some(request) = requests.next().await {
            let Some(request) = answer_routine(&connection, request).await else { continue };
            let status = match BindKind::of(request.command) {
                None => CommandStatus::WRONG_BIND_STATE,
                Some(kind) => match self.log_in(kind, &request, &connection, from).await {
                    Ok(login) => return Some((requests, login)),
                    Err(status) => status,
                },
            };
            connection.respond(&request, request.response(status), None).await;
        }
        if requests.is_corrupt() {
            tracing::warn!(source = %from.ip(), cause = connection.cause(), "an SMPP connection is closed");
        }
        requests.close().await;
        None
    }

    async fn log_in(
        self: &Arc<Self>,
        kind: BindKind,
        request: &Pdu,
        connection: &Arc<Connection>,
        from: SocketAddr,
    ) -> Result<Login, CommandStatus> {
        let source = from.ip().to_canonical();
        let refuse = |account: Option<&str>, status: CommandStatus, cause: &dyn std::fmt::Display| {
            tracing::warn!(account, %source, protocol = smpp::NAME, %cause, "a bind is refused");
            if let Some(account) = account {
                let texts = || (request.transcript(), request.response(status).transcript());
                self.context.capture.record(&CapturedPeer::Account(account.into()), Requester::Peer, texts);
            }
            status
        };
        let bind =
            Bind::read(kind, &request.body).map_err(|cause| refuse(None, CommandStatus::INVALID_LENGTH, &cause))?;
        let directory = self.context.peers.load().directory.clone();
        let credentials = Credentials::password(&bind.system_id, bind.password.expose());
        let mut authentication =
            Authentication::new(Some(credentials), None, Some(Source { address: source, certificates: None }));
        let account = match authentication.authenticate_account(&directory, None, |_| true) {
            Ok(account) => account,
            Err(cause) => {
                // Only a name that is an account's goes into the log, since a wrong one may be a password.
                let known = directory.setup.accounts.contains_key(&bind.system_id).then_some(bind.system_id.as_str());
                let (status, cause) = explain(cause, &bind, known.is_some());
                refuse(known, status, &cause);
                authentication.delay_if_failed(&directory).await;
                return Err(status);
            }
        };
        let session = BoundSession::new(&account, bind.clone(), connection.clone(), from);
        let Some(registration) = self.register(session, &account) else {
            let cause = format!("the account is at its limit sessions.max = {}", account.config.sessions.max);
            return Err(refuse(Some(&account.name), CommandStatus::BIND_FAILED, &cause));
        };
        Ok(Login { request: request.clone(), bind, account, registration })
    }

    /// Accepts a bind, and serves it until it ends.
    pub(super) async fn serve_bind(
        self: &Arc<Self>,
        mut requests: Requests,
        Login { request, bind, account, registration }: Login,
    ) {
        let connection = requests.connection.clone();
        let session = registration.session.clone();
        let name = &session.account;
        let kind = bind.kind.name();
        let source = session.from.ip().to_canonical();
        let sessions = account.config.sessions;
        drop(account);
        requests.timers.silence = sessions.idle.0;
        requests.timers.enquire_link = ENQUIRE_LINK.min(sessions.idle.0 / 2);
        let peer = CapturedPeer::Account(name.clone());
        connection.capture_as(self.context.capture.clone(), peer.clone());
        connection.respond(&request, bind.acceptance(&request, SYSTEM_ID), None).await;
        // Only now may receipts follow the response.
        registration.start_receiving();
        let entry = self.board.add(peer, kind, session.from.to_string(), SessionState::Bound);
        tracing::info!(account = name, %source, kind, "bound");

        let handle = |request| self.answer(&session, request);
        let leave = async {
            if self.context.stopping.run_until_cancelled(connection.until_draining()).await.is_none() {
                connection.unbind("the bridge is stopping");
            }
            drop((registration, entry));
        };
        let ((), cause) = tokio::join!(leave, requests.serve(sessions.window.get() as usize, handle));
        tracing::info!(account = name, %source, kind, cause, "unbound");
    }
}

/// The status for a bind that is not authenticated, and the cause for the log.
fn explain(mut cause: Refusal, bind: &Bind, names_account: bool) -> (CommandStatus, Refusal) {
    if cause.status != Status::BadCredentials {
        return (CommandStatus::TRY_AGAIN, cause);
    }
    if cause.reason == WRONG_SOURCE {
        return (CommandStatus::BIND_FAILED, cause);
    }
    if !names_account {
        cause.reason += "; the system_id is no account's name";
    } else if bind.password.expose().len() == STANDARD_PASSWORD_LENGTH {
        cause.reason += "; some libraries cut a password to 8 characters";
    }
    (CommandStatus::WRONG_PASSWORD, cause)
}
