//! One POST in any of SMAP's modes, from an application or a carrier.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::smap::{Billing, Call, Frame, NAME, Outcome, Replier, SessionError};
use mmbridge_adapters::{Smap, Verdict};
use mmbridge_core::{Refusal, Request, Status};

use super::bind;
use super::session::{self, Owner, Session};
use crate::engine::{Answered, Caller, Hold, Link, log_losses};
use crate::north::{Callers, North, Served, Visit, Who};
use crate::store::Origin;

/// The waits before a result that the peer did not take is posted again.
const RESULT_WAITS: [Duration; 3] = [Duration::from_millis(100), Duration::from_secs(1), Duration::from_secs(3)];

/// Who a POST is from: by its session, and by its credentials.
struct Claims {
    session: Option<(Arc<Session>, Who)>,
    proved: Result<Who, Refusal>,
}

fn read(smap: &Smap, visit: &mut Visit) -> (Frame, Claims) {
    let mut claims =
        Claims { session: None, proved: Err(Refusal::new(Status::BadCredentials, "the caller is not known")) };
    let frame = smap.read_call(&visit.entity.clone(), &mut |header, credentials| {
        let session = header.session.as_ref().and_then(|id| visit.north.sessions.get(&session::key(id)));
        claims.session = session.and_then(|session| Some((session.clone(), owner_at(&session.state.owner, visit)?)));
        if claims.session.is_none() || credentials.is_some() || visit.gate.has_credentials() {
            claims.proved = visit.identify(credentials);
        }
        match (&claims.session, &claims.proved, &visit.callers) {
            (Some((_, who)), ..) | (_, Ok(who), _) => Ok(who.numbering()),
            // A carrier that binds back may prove itself by what the body repeats.
            (.., Callers::Carrier(name)) => Ok(visit.doors.carriers[name].carrier.numbering),
            _ if header.session.is_some() => Err(unknown_session()),
            (_, Err(refusal), _) => Err(refusal.clone()),
        }
    });
    (frame, claims)
}

/// A session's owner, if it may call this path.
fn owner_at(owner: &Owner, visit: &Visit) -> Option<Who> {
    match (owner, &visit.callers) {
        (Owner::Account(name), Callers::Accounts { .. }) => {
            visit.doors.setup.accounts.get(name).cloned().map(Who::Account)
        }
        (Owner::Carrier(name), Callers::Carrier(own)) if name == own => {
            let door = &visit.doors.carriers[name];
            visit.gate.check_connection(door).ok().map(|()| Who::Carrier(door.carrier.clone()))
        }
        _ => None,
    }
}

fn unknown_session() -> Refusal {
    SessionError::InvalidSession.refusal("the session is not known, or has ended: bind again")
}

pub async fn serve(smap: &Smap, visit: &mut Visit) -> Served {
    let (mut frame, mut claims) = read(smap, visit);
    if let Some(id) = frame.header.session.as_ref().filter(|_| claims.session.is_none()) {
        // Another node may have just opened it.
        match visit.north.sessions.find(&session::key(id)).await {
            Ok(Some(_)) => (frame, claims) = read(smap, visit),
            Ok(None) => {}
            Err(refusal) => frame.call = Err(refusal),
        }
    }
    let Frame { header, call, mut replier, losses, .. } = frame;
    if let Some(who) = claims.session.as_ref().map(|(_, who)| who).or(claims.proved.as_ref().ok()) {
        log_losses(who.name(), NAME, &losses);
    }
    let mut holds = Vec::new();
    let outcome = match visit.settle(call).await {
        Ok(call) => {
            carry_out(visit, claims, header.session.is_some(), header.reference, call, &mut replier, &mut holds).await
        }
        Err(refusal) => Err(refusal),
    };
    let outcome = outcome.unwrap_or_else(|refusal| Outcome::Verdict(Err(visit.refuse(NAME, refusal))));
    Served { response: replier.write_outcome(&outcome).into(), holds }
}

async fn carry_out(
    visit: &mut Visit,
    claims: Claims,
    names_session: bool,
    reference: Option<u32>,
    mut call: Call,
    replier: &mut Replier,
    holds: &mut Vec<Hold>,
) -> Result<Outcome, Refusal> {
    let north = &visit.north.clone();
    if let Call::Bind(bind) | Call::BindBack(bind) = &call {
        let claimed = match &visit.callers {
            Callers::Carrier(name) => {
                visit.gate.check_connection(&visit.doors.carriers[name])?;
                bind::claim(north, name, bind).await?
            }
            Callers::Accounts { .. } => None,
        };
        let (id, session) = match (claimed, &call) {
            (Some(claimed), _) => claimed,
            (None, Call::Bind(_)) => bind::open(north, &visit.doors, &claims.proved?, bind.clone()).await?,
            (None, _) => {
                return claims
                    .proved
                    .and(Err(SessionError::BindBackFailed.refusal("no bind of ours has these parameters")));
            }
        };
        replier.set_session(id);
        if let Some(link) = session.back.clone().filter(|_| !session.state.is_peer) {
            north.tasks.spawn(async move {
                link.tend().await.inspect_err(|attempt| {
                    tracing::warn!(cause = attempt.reason(), "the return session cannot be opened for now")
                })
            });
        }
        return Ok(bind::bound(&session));
    }

    let (session, who) = match claims.session {
        Some((session, who)) => (Some(session), who),
        None if names_session && !matches!(call, Call::Batch { .. }) => return Err(unknown_session()),
        None => (None, claims.proved?),
    };
    visit.who = Some(who.clone());
    if let Some(session) = &session {
        session.touch();
        if session.state.features.expanded_responses == Some(false) {
            replier.set_expanded(false);
        }
        if let Some(billing) = &session.state.billing {
            apply_billing(billing, &mut call);
        }
    }
    match (call, session) {
        (Call::Batch { reference, entries }, _) => {
            let results = batch(north, &who, &reference, entries, replier, holds).await;
            Ok(Outcome::Batch { reference, results })
        }
        (Call::Operation(request), session) => {
            let full =
                || SessionError::WindowExceeded.refusal("the session has as many open requests as its window allows");
            let place = session.as_ref().map(|session| session.enter().ok_or_else(full)).transpose()?;
            let Some(back) = session.filter(|session| session.state.is_peer).and_then(|session| session.back.clone())
            else {
                let Answered { verdict, hold } = north.carry_out(&who, origin(), &*replier, request).await;
                holds.extend(hold);
                return Ok(Outcome::Verdict(verdict));
            };
            let (north, replier) = (north.clone(), replier.clone());
            north.tasks.clone().spawn(async move {
                let Answered { verdict, hold: _hold } = north.carry_out(&who, origin(), &replier, request).await;
                let (outcome, mut waits) = (Outcome::Verdict(verdict), RESULT_WAITS.into_iter());
                // The peer may use the place as soon as it has the result, which is before we know that it has.
                let _owed = place.map(session::Place::into_owed);
                while let Err(cause) = back.tell(&replier, &outcome).await {
                    let Some(wait) = waits.next() else {
                        return tracing::warn!(%cause, "a peer did not take a result");
                    };
                    tokio::time::sleep(wait).await;
                }
            });
            Ok(Outcome::Accepted)
        }
        (Call::Result(Outcome::Verdict(verdict)), Some(session)) => {
            let reference = reference
                .ok_or_else(|| Refusal::new(Status::Invalid, "a result needs its sourceOperationReference"))?;
            north.sessions.results.deliver(&*north.engine.store, &session.key, reference, verdict).await?;
            Ok(Outcome::Accepted)
        }
        (Call::Result(_), Some(_)) => Ok(Outcome::Accepted),
        (Call::Unbind, Some(session)) => bind::close(north, &session).await.map(|()| Outcome::Unbound),
        (Call::EnquireLink, Some(_)) => Ok(Outcome::Alive),
        _ => Err(unknown_session()),
    }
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

fn origin() -> Origin {
    Origin { protocol: NAME.into(), dialect: None }
}

/// The entries run in order. Submits that follow one another share one commit, and a carrier's entries run together.
async fn batch(
    north: &Arc<North>,
    who: &Who,
    reference: &str,
    entries: Vec<(u32, Result<Request, Refusal>)>,
    replier: &Replier,
    holds: &mut Vec<Hold>,
) -> Vec<(u32, Verdict)> {
    let (numbers, entries): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
    let account = match who {
        Who::Account(account) => account,
        Who::Carrier(carrier) => {
            let all = entries.into_iter().map(async |entry| north.engine.for_carrier(carrier, origin(), entry?).await);
            return numbers.into_iter().zip(futures_util::future::join_all(all.collect::<Vec<_>>()).await).collect();
        }
    };
    let caller = |index: usize| Caller {
        account: account.clone(),
        origin: origin(),
        itemises: replier.itemises_entry(index),
        transaction: Some(format!("{reference}/{}", numbers[index])),
        idempotent: false,
    };
    let (mut answers, mut submits): (Vec<(usize, Answered)>, Vec<_>) = (Vec::new(), Vec::new());
    let mut entries = entries.into_iter().enumerate();
    loop {
        let other = match entries.next() {
            Some((index, Ok(Request::Submit(message)))) => {
                submits.push((index, (caller(index), *message)));
                continue;
            }
            Some((index, Err(refusal))) => {
                answers.push((index, Err(refusal).into()));
                continue;
            }
            Some((index, Ok(request))) => Some((index, request)),
            None => None,
        };
        let (indexes, all): (Vec<_>, Vec<_>) = std::mem::take(&mut submits).into_iter().unzip();
        if !all.is_empty() {
            answers.extend(indexes.into_iter().zip(north.engine.accept_all(all).await));
        }
        let Some((index, request)) = other else { break };
        answers.push((index, north.engine.for_application(&caller(index), request).await));
    }
    answers.sort_by_key(|(index, _)| *index);
    let results = answers.into_iter().map(|(index, Answered { verdict, hold })| {
        holds.extend(hold);
        (numbers[index], verdict)
    });
    results.collect()
}
