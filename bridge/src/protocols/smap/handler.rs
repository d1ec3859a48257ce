//! One POST in any of SMAP's modes, from an application or a carrier.

use std::sync::Arc;

use async_trait::async_trait;
use axum::response::Response;
use mmbridge_adapters::Smap;
use mmbridge_adapters::smap::{Billing, Bind, Call, Frame, Header, NAME, Outcome, Replier, SessionError};
use mmbridge_core::{Refusal, Request, Status};

use super::batch::run_batch;
use super::bind::{bound_outcome, close_session, find_awaited_session, open_session};
use super::incoming::IncomingOperation;
use super::session::Session;
use super::sessions::Sessions;
use super::stored::{Owner, session_key};
use crate::auth::Principal;
use crate::engine::{ApplicationAnswer, EventSink, ReportHold, log_losses};
use crate::http::server::{Callers, Handler, HandlerResponse, RequestContext};
use crate::protocols::soap::SOAP_USAGE;

pub struct SmapHandler {
    pub smap: Smap,
    pub sessions: Arc<Sessions>,
}

/// Who a POST is from.
struct Sender {
    /// The session that it names, with its owner, if that may call this path.
    by_session: Option<(Arc<Session>, Principal)>,
    by_credentials: Result<Principal, Refusal>,
}

#[async_trait]
impl Handler for SmapHandler {
    async fn serve(self: Arc<Self>, mut context: RequestContext) -> Response {
        let (mut frame, mut sender) = self.read(&mut context);
        if sender.by_session.is_none()
            && let Some(id) = &frame.header.session
        {
            // Another node may have just opened it.
            match self.sessions.find(&session_key(id)).await {
                Ok(Some(_)) => (frame, sender) = self.read(&mut context),
                Ok(None) => {}
                Err(refusal) => frame.call = Err(refusal),
            }
        }
        let Frame { header, call, mut replier, losses, .. } = frame;
        let owner = sender.by_session.as_ref().map(|(_, owner)| owner);
        if let Some(principal) = owner.or(sender.by_credentials.as_ref().ok()) {
            log_losses(principal.name(), NAME, &losses);
        }
        let mut holds = Vec::new();
        let outcome = match context.check_read(call).await {
            Ok(call) => self.carry_out(&mut context, sender, &header, call, &mut replier, &mut holds).await,
            Err(refusal) => Err(refusal),
        };
        let outcome = outcome.unwrap_or_else(|refusal| Outcome::Verdict(Err(context.refuse(NAME, refusal))));
        let response = replier.write_outcome(&outcome).into();
        context.finish(HandlerResponse { response, holds }).await
    }

    fn usage(&self) -> &'static str {
        SOAP_USAGE
    }
}

impl SmapHandler {
    fn read(&self, context: &mut RequestContext) -> (Frame, Sender) {
        let unknown = Refusal::new(Status::BadCredentials, "the caller is not known");
        let mut sender = Sender { by_session: None, by_credentials: Err(unknown) };
        let frame = self.smap.read_call(&context.entity.clone(), &mut |header, credentials| {
            let session = header.session.as_ref().and_then(|id| self.sessions.get(&session_key(id)));
            sender.by_session =
                session.and_then(|session| Some((session.clone(), owner_at(&session.state.owner, context)?)));
            if sender.by_session.is_none() || credentials.is_some() || context.authentication.has_credentials() {
                sender.by_credentials = context.authenticate(credentials);
            }
            match (&sender.by_session, &sender.by_credentials, &context.callers) {
                (Some((_, principal)), ..) | (_, Ok(principal), _) => Ok(principal.numbering()),
                // A carrier that binds back may prove itself by what the body repeats.
                (.., Callers::Carrier(name)) => Ok(context.directory.setup.carriers[name].numbering),
                _ if header.session.is_some() => Err(unknown_session()),
                (_, Err(refusal), _) => Err(refusal.clone()),
            }
        });
        (frame, sender)
    }

    async fn carry_out(
        &self,
        context: &mut RequestContext,
        sender: Sender,
        header: &Header,
        mut call: Call,
        replier: &mut Replier,
        holds: &mut Vec<ReportHold>,
    ) -> Result<Outcome, Refusal> {
        if let Call::Bind(bind) | Call::BindBack(bind) = &call {
            return self.bind(context, sender.by_credentials, &call, bind, replier).await;
        }
        let (session, principal) = match sender.by_session {
            Some((session, owner)) => (Some(session), owner),
            None if header.session.is_some() && !matches!(call, Call::Batch { .. }) => return Err(unknown_session()),
            None => (None, sender.by_credentials?),
        };
        context.principal = Some(principal.clone());
        if let Some(session) = &session {
            session.touch();
            if session.state.features.expanded_responses == Some(false) {
                replier.set_expanded(false);
            }
            if let Some(billing) = &session.state.billing {
                apply_billing(billing, &mut call);
            }
        }
        let engine = context.engine();
        match (call, session) {
            (Call::Batch { reference, entries }, _) => {
                let results = run_batch(engine, &principal, &reference, entries, replier, holds).await;
                Ok(Outcome::Batch { reference, results })
            }
            (Call::Operation(request), session) => {
                let operation = IncomingOperation {
                    engine: engine.clone(),
                    sink: session.as_ref().and_then(|session| self.sink_of(session)),
                    principal,
                    request,
                };
                let full = || {
                    SessionError::WindowExceeded.refusal("the session has as many open requests as its window allows")
                };
                let open = session.as_ref().map(|session| session.enter().ok_or_else(full)).transpose()?;
                if let Some(session) = session
                    && session.state.is_peer
                    && let Some(link) = session.return_link.clone()
                {
                    context.server.tasks.spawn(operation.answer_later(link, replier.clone(), open));
                    return Ok(Outcome::Accepted);
                }
                let ApplicationAnswer { verdict, hold } = operation.perform(replier).await;
                holds.extend(hold);
                Ok(Outcome::Verdict(verdict))
            }
            (Call::Result(Outcome::Verdict(verdict)), Some(session)) => {
                let reference = header
                    .reference
                    .ok_or_else(|| Refusal::new(Status::Invalid, "a result needs its sourceOperationReference"))?;
                self.sessions.results.deliver(engine.store(), &session.key, reference, verdict).await?;
                Ok(Outcome::Accepted)
            }
            (Call::Result(_), Some(_)) => Ok(Outcome::Accepted),
            (Call::Unbind, Some(session)) => close_session(&self.sessions, &session).await.map(|()| Outcome::Unbound),
            (Call::EnquireLink, Some(_)) => Ok(Outcome::Alive),
            _ => Err(unknown_session()),
        }
    }

    /// Opens a session, or gives a carrier that binds back the one that waits for it.
    async fn bind(
        &self,
        context: &RequestContext,
        principal: Result<Principal, Refusal>,
        call: &Call,
        bind: &Bind,
        replier: &mut Replier,
    ) -> Result<Outcome, Refusal> {
        let setup = &context.directory.setup;
        let mut awaited = None;
        if let Callers::Carrier(name) = &context.callers {
            context.authentication.check_connection(&context.directory, &setup.carriers[name])?;
            awaited = find_awaited_session(&self.sessions, name, bind).await?;
        }
        let (id, session) = match (awaited, call) {
            (Some(awaited), _) => awaited,
            (None, Call::Bind(_)) => open_session(&self.sessions, setup, &principal?, bind.clone()).await?,
            (None, _) => {
                principal?;
                return Err(SessionError::BindBackFailed.refusal("no bind of ours has these parameters"));
            }
        };
        replier.set_session(id);
        if !session.state.is_peer
            && let Some(link) = session.return_link.clone()
        {
            context.server.tasks.spawn(async move {
                if let Err(attempt) = link.keep_alive_once().await {
                    tracing::warn!(cause = attempt.reason(), "the return session cannot be opened for now");
                }
            });
        }
        Ok(bound_outcome(&session))
    }

    /// The sink of the link that holds a carrier's sessions, if the bridge has such a link to it.
    fn sink_of(&self, session: &Session) -> Option<Arc<dyn EventSink>> {
        match &session.state.owner {
            Owner::Carrier(name) => self.sessions.sinks.read().get(name).cloned(),
            Owner::Account(_) => None,
        }
    }
}

/// A session's owner, if it may call this path.
fn owner_at(owner: &Owner, context: &RequestContext) -> Option<Principal> {
    let setup = &context.directory.setup;
    match (owner, &context.callers) {
        (Owner::Account(name), Callers::Accounts { .. }) => {
            let account = setup.accounts.get(name)?;
            context.authentication.check_source(account).ok()?;
            Some(Principal::Account(account.clone()))
        }
        (Owner::Carrier(name), Callers::Carrier(called)) if name == called => {
            let carrier = &setup.carriers[name];
            context.authentication.check_connection(&context.directory, carrier).ok()?;
            Some(Principal::Carrier(carrier.clone()))
        }
        _ => None,
    }
}

fn unknown_session() -> Refusal {
    SessionError::InvalidSession.refusal("the session is not known, or has ended: bind again")
}

/// Gives the `Billing` of a session's bind to the messages of a call.
fn apply_billing(billing: &Billing, call: &mut Call) {
    let requests = match call {
        Call::Operation(request) => vec![request],
        Call::Batch { entries, .. } => entries.iter_mut().filter_map(|(_, entry)| entry.as_mut().ok()).collect(),
        _ => Vec::new(),
    };
    for request in requests {
        match request {
            Request::Submit(message) => billing.apply(message),
            Request::Inbound(inbound) => billing.apply(&mut inbound.message),
            _ => {}
        }
    }
}
