//! Opening the session, noticing that the peer has forgotten it, and ending it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mmbridge_adapters::Secret;
use mmbridge_adapters::smap::{Bind, Call, Features, Header, Mode, Outcome, ReturnPath, SessionError, Terms};
use mmbridge_core::{Disposition, Refusal, Status};
use tokio::time::{Instant, sleep_until, timeout};

use super::{Channel, Failed, Opening, SessionLink, not_sent};
use crate::engine::{Arrival, Attempt, Obstacle};
use crate::protocols::smap::dialect::{WINDOW, features_for_applications, features_for_carriers, mode};
use crate::protocols::smap::stored::{Owner, ReturnHalf, StoredSession, session_key};
use crate::{clock, random};

/// How long an unbind may hold up a reload or the end of the process.
const UNBIND_TIMEOUT: Duration = Duration::from_secs(2);

impl SessionLink {
    /// Asks for a session, and gives its id, its window, and what the peer offers. A bind has no message to blame.
    pub async fn request_session(&self, call: &Call) -> Failed<(Secret, u32, Features)> {
        let mut answer = self.post_call(call, &Terms::default()).await;
        // A carrier that cannot query, cancel or replace may refuse a bind that announces them.
        if let (Call::Bind(bind), Err(attempt)) = (call, &answer)
            && bind.features.required.len() > 1
            && attempt.arrival == Arrival::Answered
            && attempt.verdict.as_ref().is_err_and(|refusal| refusal.status.disposition() == Disposition::Final)
        {
            let mut submits_only = bind.clone();
            submits_only.features.required.truncate(1);
            answer = self.post_call(&Call::Bind(submits_only), &Terms::default()).await;
            self.only_submits.store(answer.is_ok(), Relaxed);
        } else {
            self.only_submits.store(false, Relaxed);
        }
        match answer {
            Ok((Header { session: Some(id), .. }, Outcome::Bound { window, features })) => {
                self.answered_with.lock().clone_from(&features);
                Ok((id, window, features))
            }
            Ok(_) => Err(Attempt::unreachable("the answer to the bind names no session").into()),
            Err(attempt) => {
                let mut refusal =
                    attempt.verdict.err().unwrap_or_else(|| Refusal::new(Status::Unavailable, "it got no answer"));
                refusal.reason = format!("the bind failed: {}", refusal.reason);
                if refusal.status.disposition() != Disposition::Retry {
                    refusal.status = Status::Unavailable;
                }
                let arrival = Arrival::DidNotArrive(Obstacle::Unreachable);
                Err(Box::new(Attempt { retry_after: attempt.retry_after, ..Attempt::new(Err(refusal), arrival) }))
            }
        }
    }

    async fn bind(&self, parameters: &Option<String>) -> Failed<Arc<Channel>> {
        let mut bind = Bind::default();
        let is_peer = mode(&self.soap.remote.connection) == Mode::Peer;
        bind.peer = is_peer;
        bind.window = Some(WINDOW);
        bind.parameters = parameters.clone();
        bind.features = if self.soap.remote.is_carrier { features_for_carriers() } else { features_for_applications() };
        let Some(address) = &self.return_address else {
            let (id, window, features) = self.request_session(&Call::Bind(bind)).await?;
            return Ok(Arc::new(Channel::new(id, window, &features)));
        };

        // The half that the carrier will call exists first. Its id is the token that the carrier repeats to claim it.
        let sessions = self.sessions()?;
        let token = random::token();
        let other_half = session_key(&Secret::new(&token));
        let owner = Owner::Carrier(self.soap.remote.name.clone());
        let setup = sessions.context().map_err(not_sent)?.peers.load().directory.setup.clone();
        let proof = StoredSession::proof(&owner, &other_half, &setup).unwrap_or_default();
        let idle = self.keep_alive * 3 + self.soap.remote.connection.timeout.0;
        let mut state = StoredSession {
            owner,
            proof,
            opened: clock::now(),
            idle,
            is_peer,
            window: WINDOW,
            billing: None,
            features: Features::default(),
            back: None,
        };
        sessions.put(&other_half, &state, usize::MAX).await.map_err(not_sent)?;
        let mut path = ReturnPath::with_token(&address.url, &token);
        path.service_name = Some(self.smap.settings().service_name.clone());
        path.login = address.login.clone();
        bind.return_path = Some(path);
        let bound = self.request_session(&Call::Bind(bind)).await;
        match &bound {
            Ok((id, window, features)) if is_peer => {
                state.back = Some(ReturnHalf::Peer {
                    url: None,
                    id: id.expose().into(),
                    window: *window,
                    features: features.clone(),
                });
                sessions.put(&other_half, &state, usize::MAX).await.map_err(not_sent)?;
            }
            Ok(_) => {}
            Err(_) => {
                _ = sessions.end(&other_half).await;
            }
        }
        let (id, window, features) = bound?;
        tracing::info!(carrier = self.soap.remote.name, window, "a session is open");
        Ok(Arc::new(Channel { other_half: Some(other_half), is_peer, ..Channel::new(id, window, &features) }))
    }

    /// The open session. Those who wait for a bind together share its failure.
    pub(super) async fn channel(&self) -> Failed<Arc<Channel>> {
        if Instant::now() < self.quiet_until {
            sleep_until(self.quiet_until).await;
        }
        let asked = Instant::now();
        let mut current = self.current.lock().await;
        let ended = || Err(Attempt::unreachable("the session has ended").into());
        match (&*current, &self.opening) {
            _ if self.is_over.load(Relaxed) => return ended(),
            (Some(Ok(channel)), Opening::Given { .. }) => return Ok(channel.clone()),
            (_, Opening::Given { .. }) => return ended(),
            (Some(Err((when, attempt))), _) if *when >= asked => return Err(attempt.clone()),
            (Some(Ok(channel)), _) => match channel.other_half.as_ref().filter(|_| channel.is_peer) {
                // With its other half gone, no result could come.
                Some(other_half) if self.sessions()?.find(other_half).await.map_err(not_sent)?.is_none() => {}
                _ => return Ok(channel.clone()),
            },
            _ => {}
        }
        let parameters = if let Opening::Bind { parameters } = &self.opening { parameters } else { &None };
        let bound = Box::pin(self.bind(parameters)).await;
        if let Ok(channel) = &bound {
            self.granted_window.store(channel.window.available_permits(), Relaxed);
        }
        *current = Some(bound.clone().map_err(|attempt| (Instant::now(), attempt)));
        bound
    }

    /// Whether a refusal means that the peer no longer knows the session. The draft gives that no code, so one that
    /// could also be about the message counts if an enquire-link gets it too.
    pub(super) async fn is_lost(&self, channel: &Channel, refusal: &Refusal, arrival: Arrival) -> bool {
        if refusal.status != Status::Refused && arrival != Arrival::DidNotArrive(Obstacle::Forbidden) {
            return denies_session(refusal);
        }
        let test = self.post_call(&Call::EnquireLink, &channel.terms).await;
        test.is_err_and(|test| test.verdict.is_err_and(|again| again.code == refusal.code || denies_session(&again)))
    }

    /// Forgets a session that the peer no longer knows.
    pub(super) async fn forget_session(&self, channel: &Arc<Channel>, cause: &Refusal) {
        let is_current = |current: &mut Result<_, _>| current.as_ref().is_ok_and(|open| Arc::ptr_eq(open, channel));
        if self.current.lock().await.take_if(is_current).is_some() {
            tracing::warn!(peer = self.soap.remote.name, %cause, "a session is lost");
            // A return client session is independent, and ends when it has been idle.
            if channel.is_peer
                && let Some(other_half) = &channel.other_half
                && let Ok(sessions) = self.sessions()
            {
                _ = Box::pin(sessions.end(other_half)).await;
            }
            // Any other code leaves a doubt, and a peer may bound its sessions.
            if !SessionError::InvalidSession.is(cause) {
                _ = timeout(UNBIND_TIMEOUT, self.post_call(&Call::Unbind, &channel.terms)).await;
            }
        }
    }

    /// Unbinds, and makes sure that the link does not bind again.
    pub async fn end_session(&self) {
        self.is_over.store(true, Relaxed);
        let Some(Ok(channel)) = self.current.lock().await.take() else { return };
        let ours = channel.other_half.as_ref().zip(self.sessions().ok()).filter(|_| self.return_address.is_some());
        if let Some((other_half, sessions)) = &ours
            && let Some(session) = sessions.get(other_half)
        {
            session.is_closing.store(true, Relaxed);
        }
        _ = timeout(UNBIND_TIMEOUT, self.post_call(&Call::Unbind, &channel.terms)).await;
        if let Some((other_half, sessions)) = ours {
            _ = sessions.end(other_half).await;
        }
    }
}

/// A request in a session has no credentials, so a peer that has forgotten the session may miss those instead.
pub(super) fn denies_session(refusal: &Refusal) -> bool {
    SessionError::InvalidSession.is(refusal) || refusal.status == Status::BadCredentials
}
