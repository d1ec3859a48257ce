//! Opening and ending the sessions that peers ask for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mmbridge_adapters::Secret;
use mmbridge_adapters::smap::{Billing, Bind, Call, Outcome, SessionError};
use mmbridge_core::{Refusal, Status};
use tokio::time::{Instant, sleep};

use super::link::{SessionLink, WINDOW};
use super::session::{self, Back, Owner, Session, State};
use crate::engine::{Account, check_billing};
use crate::north::{Doors, North, Who};
use crate::store::Key;
use crate::{clock, random};

/// How long an unbind waits for the results that are still owed.
const LAST_RESULTS: Duration = Duration::from_secs(10);
/// The most sessions of one carrier.
const CARRIER_SESSIONS: usize = 1000;
/// How long a session that a carrier opens unasked may be idle.
const CARRIER_IDLE: Duration = Duration::from_secs(600);

pub fn bound(session: &Session) -> Outcome {
    Outcome::Bound {
        window: session.state.window,
        features: super::features(matches!(session.state.owner, Owner::Carrier(_))),
    }
}

/// The session that waits for a carrier which repeats our parameters, and its id.
pub async fn claim(north: &North, carrier: &str, bind: &Bind) -> Result<Option<(Secret, Arc<Session>)>, Refusal> {
    let words = bind.parameters.iter().flat_map(|markup| markup.split(|c: char| !c.is_ascii_hexdigit()));
    let Some(id) = words.into_iter().find(|word| word.len() == 32).map(Secret::new) else { return Ok(None) };
    let session = north.sessions.find(&session::key(&id)).await?;
    Ok(session.filter(|session| session.state.owner == Owner::Carrier(carrier.into())).map(|session| (id, session)))
}

pub async fn open(north: &North, doors: &Doors, who: &Who, bind: Bind) -> Result<(Secret, Arc<Session>), Refusal> {
    let id = Secret::new(random::token());
    let key = session::key(&id);
    let (owner, most, idle, widest) = match who {
        Who::Account(account) => {
            let limits = account.config.sessions;
            (Owner::Account(account.name.clone()), limits.max.into(), limits.idle.0, limits.window.get())
        }
        Who::Carrier(_) if bind.peer => {
            return Err(SessionError::BindBackFailed.refusal("the bridge opens peer sessions with carriers itself"));
        }
        Who::Carrier(carrier) => (Owner::Carrier(carrier.name.clone()), CARRIER_SESSIONS, CARRIER_IDLE, WINDOW),
    };
    let mut state = State {
        proof: State::proof(&owner, &key, doors).unwrap_or_default(),
        owner,
        opened: clock::now(),
        idle,
        is_peer: bind.peer,
        window: bind.window.unwrap_or(widest).clamp(1, widest),
        features: bind.features.clone(),
        billing: bind.billing.clone(),
        back: None,
    };
    let Who::Account(account) = who else { return Ok((id, north.sessions.put(&key, &state, most).await?)) };
    if let Some(number) = bind.features.addresses.iter().find(|number| !north.engine.may_receive(account, number)) {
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
        north.sessions.put(&key, &state, most).await?;
        match bind_back(north, doors, &key, &state, &path).await {
            Ok(back) => state.back = Some(back),
            Err(refusal) => return north.sessions.end(&key).await.and(Err(refusal)),
        }
    }
    let session = north.sessions.put(&key, &state, most).await?;
    tracing::info!(account = account.name, peer = bind.peer, window = state.window, "a session is open");
    Ok((id, session))
}

fn return_path(account: &Account, bind: &Bind) -> Result<Option<Back>, Refusal> {
    let Some(path) = bind.return_path.clone() else { return Ok(None) };
    let refuse =
        |refusal: Refusal| if bind.peer { SessionError::BindBackFailed.refusal(refusal.reason) } else { refusal };
    account.urls.admit(&path.link).map_err(refuse)?;
    let login = path.login.map(|(user, password)| (user, password.expose().into()));
    Ok(Some(Back::Client { url: path.link, service_name: path.service_name, login, parameters: path.parameters }))
}

async fn bind_back(north: &North, doors: &Doors, key: &Key, state: &State, path: &Back) -> Result<Back, Refusal> {
    let failed = |reason: &str| SessionError::BindBackFailed.refusal(reason);
    let link = SessionLink::back(&north.sessions, doors, key, state, path);
    let (Back::Client { url, parameters, .. }, Some(link)) = (path, link) else {
        return Err(failed("the account is no longer configured"));
    };
    let mut bind = Bind::default();
    (bind.window, bind.parameters, bind.features) = (Some(state.window), parameters.clone(), super::features(false));
    match link.request(&Call::BindBack(bind)).await {
        Ok((id, window, mut features)) => {
            features.extended_headers |= state.features.extended_headers;
            features.extended_addresses |= state.features.extended_addresses;
            Ok(Back::Peer { url: Some(url.clone()), id: id.expose().into(), window, features })
        }
        Err(attempt) => Err(failed(attempt.reason())),
    }
}

/// The return half is unbound before the answer to the unbind leaves.
pub async fn close(north: &North, session: &Session) -> Result<(), Refusal> {
    if !session.is_closing.swap(true, Relaxed) {
        let until = Instant::now() + LAST_RESULTS;
        while session.is_busy() && Instant::now() < until {
            sleep(Duration::from_millis(10)).await;
        }
        // No delivery may open the return half again once it is unbound.
        let back = session.back.clone();
        north.sessions.end(&session.key).await.inspect_err(|_| session.is_closing.store(false, Relaxed))?;
        if let Some(link) = back {
            link.unbind().await;
        }
    }
    Ok(())
}
