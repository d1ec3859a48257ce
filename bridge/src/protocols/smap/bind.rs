//! Opening and ending the sessions that peers ask for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mmbridge_adapters::Secret;
use mmbridge_adapters::smap::{Billing, Bind, Call, Outcome, SessionError};
use mmbridge_core::{Refusal, Status};
use tokio::time::{Instant, sleep};

use super::dialect::{WINDOW, features_for_applications, features_for_carriers};
use super::link::SessionLink;
use super::session::Session;
use super::sessions::Sessions;
use super::stored::{Owner, ReturnHalf, StoredSession, session_key};
use crate::auth::Principal;
use crate::engine::{Account, Setup, check_billing};
use crate::store::Key;
use crate::{clock, random};

/// How long an unbind waits for the results that are still owed.
const LAST_RESULTS: Duration = Duration::from_secs(10);
/// The most sessions of one carrier.
const CARRIER_SESSIONS: usize = 1000;
/// How long a session that a carrier opens unasked may be idle.
const CARRIER_IDLE: Duration = Duration::from_secs(600);

pub fn bound_outcome(session: &Session) -> Outcome {
    let features = match session.state.owner {
        Owner::Carrier(_) => features_for_carriers(),
        Owner::Account(_) => features_for_applications(),
    };
    Outcome::Bound { window: session.state.window, features }
}

/// The session that waits for a carrier which repeats our parameters, and its id.
pub async fn find_awaited_session(
    sessions: &Arc<Sessions>,
    carrier: &str,
    bind: &Bind,
) -> Result<Option<(Secret, Arc<Session>)>, Refusal> {
    let words = bind.parameters.iter().flat_map(|markup| markup.split(|c: char| !c.is_ascii_hexdigit()));
    let Some(id) = words.into_iter().find(|word| word.len() == 32).map(Secret::new) else { return Ok(None) };
    let session = sessions.find(&session_key(&id)).await?;
    Ok(session.filter(|session| session.state.owner == Owner::Carrier(carrier.into())).map(|session| (id, session)))
}

pub async fn open_session(
    sessions: &Arc<Sessions>,
    setup: &Setup,
    principal: &Principal,
    bind: Bind,
) -> Result<(Secret, Arc<Session>), Refusal> {
    let id = Secret::new(random::token());
    let key = session_key(&id);
    let (owner, max, idle, widest) = match principal {
        Principal::Account(account) => {
            let limits = account.config.sessions;
            (Owner::Account(account.name.clone()), limits.max.into(), limits.idle.0, limits.window.get())
        }
        Principal::Carrier(_) if bind.peer => {
            return Err(SessionError::BindBackFailed.refusal("the bridge opens peer sessions with carriers itself"));
        }
        Principal::Carrier(carrier) => (Owner::Carrier(carrier.name.clone()), CARRIER_SESSIONS, CARRIER_IDLE, WINDOW),
    };
    let mut state = StoredSession {
        proof: StoredSession::proof(&owner, &key, setup).unwrap_or_default(),
        owner,
        opened: clock::now(),
        idle,
        is_peer: bind.peer,
        window: bind.window.unwrap_or(widest).clamp(1, widest),
        features: bind.features.clone(),
        billing: bind.billing.clone(),
        back: None,
    };
    let Principal::Account(account) = principal else { return Ok((id, sessions.put(&key, &state, max).await?)) };
    if let Some(number) = bind.features.addresses.iter().find(|number| !setup.may_receive(account, number)) {
        return Err(Refusal::new(Status::NotPermitted, format!("{number} is not among the account's `numbers`")));
    }
    if bind.billing.as_ref().is_some_and(Billing::bills) {
        check_billing(account)?;
    }
    state.back = return_path(account, &bind)?;
    if bind.peer {
        // The session takes its place before the application is called, so that a bind over the limit calls nobody.
        let path = state
            .back
            .take()
            .ok_or_else(|| SessionError::BindBackFailed.refusal("a peer session needs a ReturnSession"))?;
        sessions.put(&key, &state, max).await?;
        match bind_back(sessions, &key, &state, &path).await {
            Ok(back) => state.back = Some(back),
            Err(refusal) => return sessions.end(&key).await.and(Err(refusal)),
        }
    }
    let session = sessions.put(&key, &state, max).await?;
    tracing::info!(account = account.name, peer = bind.peer, window = state.window, "a session is open");
    Ok((id, session))
}

fn return_path(account: &Account, bind: &Bind) -> Result<Option<ReturnHalf>, Refusal> {
    let Some(path) = bind.return_path.clone() else { return Ok(None) };
    let refuse =
        |refusal: Refusal| if bind.peer { SessionError::BindBackFailed.refusal(refusal.reason) } else { refusal };
    account.urls.check(&path.link).map_err(refuse)?;
    let login = path.login.map(|(user, password)| (user, password.expose().into()));
    Ok(Some(ReturnHalf::Client { url: path.link, service_name: path.service_name, login, parameters: path.parameters }))
}

async fn bind_back(
    sessions: &Arc<Sessions>,
    key: &Key,
    state: &StoredSession,
    path: &ReturnHalf,
) -> Result<ReturnHalf, Refusal> {
    let failed = |reason: &str| SessionError::BindBackFailed.refusal(reason);
    let link = SessionLink::to_return_half(sessions, &sessions.context()?.peers.load(), key, state, path);
    let (ReturnHalf::Client { url, parameters, .. }, Some(link)) = (path, link) else {
        return Err(failed("the account is no longer configured"));
    };
    let mut bind = Bind::default();
    bind.window = Some(state.window);
    bind.parameters = parameters.clone();
    bind.features = features_for_applications();
    match link.request_session(&Call::BindBack(bind)).await {
        Ok((id, window, mut features)) => {
            features.extended_headers |= state.features.extended_headers;
            features.extended_addresses |= state.features.extended_addresses;
            Ok(ReturnHalf::Peer { url: Some(url.clone()), id: id.expose().into(), window, features })
        }
        Err(attempt) => Err(failed(attempt.reason())),
    }
}

/// The return half is unbound before the answer to the unbind leaves.
pub async fn close_session(sessions: &Arc<Sessions>, session: &Session) -> Result<(), Refusal> {
    if !session.is_closing.swap(true, Relaxed) {
        let until = Instant::now() + LAST_RESULTS;
        while session.is_busy() && Instant::now() < until {
            sleep(Duration::from_millis(10)).await;
        }
        // No delivery may open the return half again once it is unbound.
        let back = session.return_link.clone();
        sessions.end(&session.key).await.inspect_err(|_| session.is_closing.store(false, Relaxed))?;
        if let Some(link) = back {
            link.unbind().await;
        }
    }
    Ok(())
}
