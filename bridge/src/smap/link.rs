//! The half of a session that the bridge calls.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::smap::{Bind, Call, Features, Header, Mode, Outcome, Replier, ReturnPath, SessionError, Terms};
use mmbridge_adapters::{Secret, Smap, Written};
use mmbridge_core::{Address, Disposition, Loss, Refusal, Request, Status};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::session::{self, Back, Owner, State};
use super::{DELIVER, Sessions, WayBack};
use crate::config::Remote;
use crate::engine::{Abilities, Arrival, Attempt, Exchange, Interest, Likelihood, Link, Obstacle, log_losses};
use crate::north::Doors;
use crate::protocols::Wiring;
use crate::south::{SoapLink, is_event};
use crate::store::Key;
use crate::{clock, random};

/// The open requests that the bridge wishes for, and grants a carrier.
pub const WINDOW: u32 = 256;
/// How long an unbind may hold up a reload or the end of the process.
const FAREWELL: Duration = Duration::from_secs(2);
/// How long a return half stays quiet, so that the peer first has the answer to its bind, and with it our id.
const COURTESY: Duration = Duration::from_millis(50);

type Failed<T> = Result<T, Box<Attempt>>;
/// The session that it opened; or when it failed, and how.
type LastBind = Result<Arc<Channel>, (Instant, Box<Attempt>)>;

pub enum Opening {
    /// The link binds, and binds again when the session is lost.
    Bind { parameters: Option<String> },
    /// It is the return half of the peer-to-peer session `own`, and ends with that.
    Given { id: Secret, window: u32, features: Features, own: Key },
}

/// A session that is open.
struct Channel {
    terms: Terms,
    window: Semaphore,
    /// The other half, which the peer calls.
    own: Option<Key>,
    is_peer: bool,
    last_answer: Mutex<Instant>,
}

impl Channel {
    fn new(id: Secret, window: u32, features: &Features, own: Option<Key>, is_peer: bool) -> Arc<Self> {
        Arc::new(Self {
            terms: Terms::of_session(id, features),
            window: Semaphore::new(window.clamp(1, 1 << 20) as usize),
            own,
            is_peer,
            last_answer: Mutex::new(Instant::now()),
        })
    }
}

pub struct SessionLink {
    soap: SoapLink,
    smap: Smap,
    remote: Remote,
    sessions: Weak<Sessions>,
    opening: Opening,
    way_back: Option<WayBack>,
    keep_alive: Duration,
    current: tokio::sync::Mutex<Option<LastBind>>,
    /// The window that the last bind was granted, or 0 before the first.
    granted_window: AtomicUsize,
    /// Set whenever the peer answers.
    used: Option<Arc<AtomicBool>>,
    quiet_until: Instant,
    /// It has been unbound, and must not bind again for a call that comes late.
    is_over: AtomicBool,
    /// What the peer has announced: in the bind that asked for this link, and in its last answer to a bind of ours.
    asked_with: Features,
    answered_with: Mutex<Features>,
    /// The carrier has taken only a bind that announced nothing but submits.
    only_submits: AtomicBool,
}

impl SessionLink {
    pub fn new(wiring: &Wiring<'_>, opening: Opening) -> Self {
        let given = match &opening {
            Opening::Given { id, window, features, own } => {
                Some(Ok(Channel::new(id.clone(), *window, features, Some(own.clone()), true)))
            }
            Opening::Bind { .. } => None,
        };
        let answered_with = match &opening {
            Opening::Given { features, .. } => features.clone(),
            Opening::Bind { .. } => Features::default(),
        };
        Self {
            soap: SoapLink::new(super::protocol(), wiring.remote, wiring.transport),
            smap: super::adapter(wiring.remote, None),
            remote: wiring.remote.clone(),
            sessions: Arc::downgrade(wiring.sessions),
            opening,
            way_back: wiring.way_back.clone(),
            keep_alive: wiring.keep_alive,
            current: given.into(),
            granted_window: AtomicUsize::new(0),
            used: None,
            quiet_until: Instant::now(),
            is_over: AtomicBool::new(false),
            asked_with: Features::default(),
            answered_with: Mutex::new(answered_with),
            only_submits: AtomicBool::new(false),
        }
    }

    /// The link to the other half of the session `own`, with the settings of its owner, if that is still configured.
    pub fn back(sessions: &Arc<Sessions>, doors: &Doors, own: &Key, state: &State, back: &Back) -> Option<Self> {
        let (mut remote, transport) = match &state.owner {
            Owner::Account(name) => doors.returns.get(name).map(|(remote, transport)| (remote.clone(), transport))?,
            Owner::Carrier(name) => doors.carriers.get(name).map(|door| (door.remote.clone(), &door.transport))?,
        };
        let (url, opening) = match back.clone() {
            Back::Client { url, service_name, login, parameters } => {
                let smap = remote.dialects.smap.get_or_insert_default();
                smap.mode = Mode::Client;
                smap.service_name = service_name.unwrap_or_else(|| smap.service_name.clone());
                if let Some((user, password)) = login {
                    (remote.username, remote.password, remote.auth) = (Some(user), Some(Secret::new(password)), None);
                }
                (Some(url), Opening::Bind { parameters })
            }
            Back::Peer { url, id, window, features } => {
                (url, Opening::Given { id: Secret::new(id), window, features, own: own.clone() })
            }
        };
        remote.url = url.and_then(|url| url.parse().ok()).or(remote.url);
        let (public_url, keep_alive) = (&doors.setup.public_url, state.idle);
        let wiring = Wiring { public_url, remote: &remote, transport, sessions, way_back: None, keep_alive };
        Some(Self { asked_with: state.features.clone(), ..Self::new(&wiring, opening) })
    }

    /// The link as the return half of a session, which it keeps alive by setting `used`.
    pub fn returning(self, used: Arc<AtomicBool>) -> Self {
        Self { used: Some(used), quiet_until: Instant::now() + COURTESY, ..self }
    }

    fn sessions(&self) -> Failed<Arc<Sessions>> {
        self.sessions.upgrade().ok_or_else(|| not_sent(Refusal::new(Status::Unavailable, "the bridge is stopping")))
    }

    /// Posts a request. Anything but an outcome that is no refusal comes back as an attempt.
    async fn post(&self, written: &Written, is_event: bool) -> Failed<(Header, Outcome, Vec<Loss>)> {
        let answer = self.soap.post(written, None).await?;
        match self.smap.read_whole_outcome(&answer.entity) {
            Ok((_, Outcome::Verdict(Err(refusal)), _)) => {
                Err(self.soap.judge(&answer, Ok(Err(refusal)), is_event).into())
            }
            Ok(outcome) => Ok(outcome),
            Err(_)
                if answer.status.is_success()
                    && answer.defect.is_none()
                    && answer.entity.body.trim_ascii().is_empty() =>
            {
                Ok((Header::default(), Outcome::Accepted, Vec::new()))
            }
            Err(error) => Err(self.soap.judge(&answer, Err(error), is_event).into()),
        }
    }

    async fn post_call(&self, call: &Call, terms: &Terms) -> Failed<(Header, Outcome)> {
        let context = self.soap.context(Exchange::new("", fastrand::u32(..)));
        let written = self.smap.write_call(call, terms, &context).map_err(not_sent)?;
        let (header, outcome, losses) = self.post(&written, false).await?;
        log_losses(&self.remote.name, "session", &losses);
        Ok((header, outcome))
    }

    /// Asks for a session, and gives its id, its window, and what the peer offers. A bind has no message to blame.
    pub async fn request(&self, call: &Call) -> Failed<(Secret, u32, Features)> {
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
        let (mut bind, is_peer) = (Bind::default(), super::mode(&self.remote) == Mode::Peer);
        (bind.peer, bind.window, bind.parameters) = (is_peer, Some(WINDOW), parameters.clone());
        bind.features = super::features(self.remote.is_carrier);
        let Some(way) = &self.way_back else {
            let (id, window, features) = self.request(&Call::Bind(bind)).await?;
            return Ok(Channel::new(id, window, &features, None, false));
        };

        // The half that the carrier will call exists first. Its id is the token that the carrier repeats to claim it.
        let (sessions, token) = (self.sessions()?, random::token());
        let (own, owner) = (session::key(&Secret::new(&token)), Owner::Carrier(self.remote.name.clone()));
        let proof = State::proof(&owner, &own, &sessions.north().map_err(not_sent)?.doors()).unwrap_or_default();
        let idle = self.keep_alive * 3 + self.remote.timeout;
        let mut state = State {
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
        sessions.put(&own, &state, usize::MAX).await.map_err(not_sent)?;
        let mut path = ReturnPath::with_token(&way.url, &token);
        (path.service_name, path.login) = (Some(self.smap.settings().service_name.clone()), way.login.clone());
        bind.return_path = Some(path);
        let bound = self.request(&Call::Bind(bind)).await;
        match &bound {
            Ok((id, window, features)) if is_peer => {
                state.back =
                    Some(Back::Peer { url: None, id: id.expose().into(), window: *window, features: features.clone() });
                sessions.put(&own, &state, usize::MAX).await.map_err(not_sent)?;
            }
            Ok(_) => {}
            Err(_) => _ = sessions.end(&own).await,
        }
        let (id, window, features) = bound?;
        tracing::info!(carrier = self.remote.name, window, "a session is open");
        Ok(Channel::new(id, window, &features, Some(own), is_peer))
    }

    /// The open session. Those who wait for a bind together share its failure.
    async fn channel(&self) -> Failed<Arc<Channel>> {
        if Instant::now() < self.quiet_until {
            sleep_until(self.quiet_until).await;
        }
        let (asked, mut current) = (Instant::now(), self.current.lock().await);
        let ended = || Err(Attempt::unreachable("the session has ended").into());
        match (&*current, &self.opening) {
            _ if self.is_over.load(Relaxed) => return ended(),
            (Some(Ok(channel)), Opening::Given { .. }) => return Ok(channel.clone()),
            (_, Opening::Given { .. }) => return ended(),
            (Some(Err((when, attempt))), _) if *when >= asked => return Err(attempt.clone()),
            (Some(Ok(channel)), _) => match channel.own.as_ref().filter(|_| channel.is_peer) {
                // With its other half gone, no result could come.
                Some(own) if self.sessions()?.find(own).await.map_err(not_sent)?.is_none() => {}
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
    async fn is_lost(&self, channel: &Channel, refusal: &Refusal, arrival: Arrival) -> bool {
        if refusal.status != Status::Refused && arrival != Arrival::DidNotArrive(Obstacle::Forbidden) {
            return denies_session(refusal);
        }
        let test = self.post_call(&Call::EnquireLink, &channel.terms).await;
        test.is_err_and(|test| test.verdict.is_err_and(|own| own.code == refusal.code || denies_session(&own)))
    }

    /// Forgets a session that the peer no longer knows.
    async fn lose(&self, channel: &Arc<Channel>, cause: &Refusal) {
        let is_current = |current: &mut Result<_, _>| current.as_ref().is_ok_and(|own| Arc::ptr_eq(own, channel));
        if self.current.lock().await.take_if(is_current).is_some() {
            tracing::warn!(peer = self.remote.name, %cause, "a session is lost");
            // A return client session is independent, and ends when it has been idle.
            if let (Some(own), Ok(sessions), true) = (&channel.own, self.sessions(), channel.is_peer) {
                _ = Box::pin(sessions.end(own)).await;
            }
            // Any other code leaves a doubt, and a peer may bound its sessions.
            if !SessionError::InvalidSession.is(cause) {
                _ = timeout(FAREWELL, self.post_call(&Call::Unbind, &channel.terms)).await;
            }
        }
    }

    /// Refuses a request that the session was not bound for.
    fn check_terms(&self, request: &Request) -> Result<(), Refusal> {
        // It waits, and the next attempt goes another way.
        if is_event(request) && !self.answered_with.lock().supports(DELIVER) {
            return Err(Refusal::new(Status::Unavailable, "the session takes no deliveries"));
        }
        let is_submit = matches!(request, Request::Submit(_) | Request::SubmitReport(_));
        if self.only_submits.load(Relaxed) && !is_submit {
            return Err(Refusal::new(Status::UnsupportedOperation, "the carrier's session is only for submits"));
        }
        Ok(())
    }

    async fn operate(&self, channel: &Channel, request: &Request, exchange: Exchange<'_>) -> Failed<Attempt> {
        self.check_terms(request).map_err(not_sent)?;
        let full = || not_sent(Refusal::new(Status::Throttled, "the session's window stayed full"));
        let _place = timeout(self.soap.timeout(), channel.window.acquire()).await.map_err(|_| full())?;
        let variant = exchange.number_format.map(|format| super::adapter(&self.remote, Some(format)));
        let written = variant.as_ref().unwrap_or(&self.smap).write_operation(
            request,
            &channel.terms,
            &self.soap.context(exchange),
        );
        let (written, sessions, until) =
            (written.map_err(not_sent)?, self.sessions()?, Instant::now() + self.soap.timeout());
        let own = channel.own.as_ref().filter(|_| channel.is_peer);
        let mut awaited = own.map(|own| sessions.results.expect(own, exchange.reference));
        // The end of a session wakes only those who already wait.
        if let Some(own) = own
            && sessions.find(own).await.map_err(not_sent)?.is_none()
        {
            return Err(Attempt::unreachable("the session has ended").into());
        }
        let mut answer = self.post(&written, is_event(request) && own.is_none()).await;
        let mut losses = written.losses;
        if let Ok((.., unread)) = &mut answer {
            losses.append(unread);
        }
        let outcome = match (answer, &mut awaited) {
            (Ok((_, Outcome::Accepted, _)), Some(awaited)) => match timeout_at(until, &mut awaited.result).await {
                Ok(Ok(verdict)) => Outcome::Verdict(verdict),
                Ok(Err(_)) => return Err(unanswered("the session ended before the result")),
                Err(_) => return Err(unanswered("no result came within the time-out")),
            },
            // A result that has overtaken the acknowledgement stands, whatever became of that.
            (Err(attempt), Some(awaited)) => Outcome::Verdict(awaited.result.try_recv().map_err(|_| attempt)?),
            (answer, _) => answer?.1,
        };
        *channel.last_answer.lock() = Instant::now();
        self.used.iter().for_each(|used| used.store(true, Relaxed));
        let attempt = match outcome.into_result(Some(request)) {
            Ok(verdict) => Attempt::answered(self.soap.apply_meanings(verdict)),
            Err(error) => Attempt::unanswered(&error.to_string(), Likelihood::Likely),
        };
        Ok(Attempt { losses, ..attempt })
    }

    /// Posts the result of a request that the peer made in a peer-to-peer session.
    pub async fn tell(&self, replier: &Replier, outcome: &Outcome) -> Result<(), Refusal> {
        let told = async { self.post(&replier.write_later(outcome, &self.channel().await?.terms), true).await };
        told.await.map_or_else(|attempt| attempt.verdict.map(drop), |_| Ok(()))
    }

    pub async fn unbind(&self) {
        self.is_over.store(true, Relaxed);
        let Some(Ok(channel)) = self.current.lock().await.take() else { return };
        let ours = channel.own.as_ref().zip(self.sessions().ok()).filter(|_| self.way_back.is_some());
        ours.iter()
            .filter_map(|(own, sessions)| sessions.get(own))
            .for_each(|session| session.is_closing.store(true, Relaxed));
        _ = timeout(FAREWELL, self.post_call(&Call::Unbind, &channel.terms)).await;
        if let Some((own, sessions)) = ours {
            _ = sessions.end(own).await;
        }
    }
}

fn not_sent(refusal: Refusal) -> Box<Attempt> {
    Box::new(Attempt::not_sent(refusal))
}

fn unanswered(reason: &str) -> Box<Attempt> {
    Box::new(Attempt::unanswered(reason, Likelihood::Possible))
}

/// A request in a session has no credentials, so a peer that has forgotten the session may miss those instead.
fn denies_session(refusal: &Refusal) -> bool {
    SessionError::InvalidSession.is(refusal) || refusal.status == Status::BadCredentials
}

impl Interest for SessionLink {
    fn takes(&self, number: Option<&Address>) -> bool {
        let takes = |features: &Features| features.supports(DELIVER) && number.is_none_or(|one| features.wants(one));
        takes(&self.asked_with) && takes(&self.answered_with.lock())
    }
}

#[async_trait]
impl Link for SessionLink {
    fn abilities(&self) -> &dyn Abilities {
        self.soap.abilities()
    }

    async fn call(&self, request: &Request, exchange: Exchange<'_>) -> Attempt {
        if let Err(refusal) = self.smap.check_operation(request) {
            return Attempt::not_sent(refusal);
        }
        let once = async || {
            let channel = self.channel().await?;
            let attempt = self.operate(&channel, request, exchange).await.unwrap_or_else(|attempt| *attempt);
            match &attempt.verdict {
                Err(cause)
                    if !attempt.may_have_arrived()
                        && Box::pin(self.is_lost(&channel, cause, attempt.arrival)).await =>
                {
                    Box::pin(self.lose(&channel, cause)).await;
                    Failed::Ok((attempt, true))
                }
                _ => Ok((attempt, false)),
            }
        };
        // A request in a session that the peer had forgotten has had no effect.
        match once().await {
            Ok((_, true)) => once().await,
            other => other,
        }
        .map_or_else(|attempt| *attempt, |(attempt, _)| attempt)
    }

    async fn sms_size(&self) -> Failed<Option<u16>> {
        self.channel().await?;
        let sizes = [self.asked_with.max_message_size, self.answered_with.lock().max_message_size];
        Ok(sizes.into_iter().flatten().filter_map(|size| u16::try_from(size).ok()).filter(|size| *size > 0).min())
    }

    fn holds_session(&self) -> bool {
        true
    }

    fn window(&self) -> Option<usize> {
        Some(self.granted_window.load(Relaxed)).filter(|window| *window > 0)
    }

    async fn tend(&self) -> Failed<Duration> {
        let channel = self.channel().await?;
        let sessions = self.sessions()?;
        channel.own.iter().filter_map(|own| sessions.get(own)).for_each(|session| session.touch());
        let idle = channel.last_answer.lock().elapsed();
        if idle < self.keep_alive {
            return Ok(self.keep_alive - idle);
        }
        let Err(attempt) = self.post_call(&Call::EnquireLink, &channel.terms).await else { return Ok(self.keep_alive) };
        match &attempt.verdict {
            Err(cause) if cause.status == Status::Refused || denies_session(cause) => {
                self.lose(&channel, cause).await;
                Ok(Duration::ZERO)
            }
            Err(cause) if cause.status.disposition() != Disposition::Final => Err(attempt),
            _ => Ok(self.keep_alive),
        }
    }

    /// The return half of a peer-to-peer session belongs to all nodes, and outlasts this one.
    async fn close(&self) {
        if let Opening::Bind { .. } = self.opening {
            self.unbind().await;
        }
    }
}
