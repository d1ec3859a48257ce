//! The half of a session that the bridge calls.

mod binding;
mod operation;
mod return_half;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::smap::{Call, Features, Header, Outcome, Terms};
use mmbridge_adapters::{Secret, Smap, Written};
use mmbridge_core::{Disposition, Loss, Refusal, Request, Status};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use self::binding::denies_session;
use self::operation::InSession;
use super::dialect::smap_adapter;
use super::sessions::Sessions;
use crate::engine::{Attempt, CallContext, Capabilities, EventSink, Link, log_losses};
use crate::protocols::driver::{LinkSettings, ReturnAddress};
use crate::protocols::soap::{Expected, SoapLink};
use crate::store::Key;

pub use self::return_half::make_return_link;

type Failed<T> = Result<T, Box<Attempt>>;
/// The session that it opened; or when it failed, and how.
type LastBind = Result<Arc<Channel>, (Instant, Box<Attempt>)>;

pub enum Opening {
    /// The link binds, and binds again when the session is lost.
    Bind { parameters: Option<String> },
    /// It is the return half of the peer-to-peer session `other_half`, and ends with that.
    Given { id: Secret, window: u32, features: Features, other_half: Key },
}

/// A session that is open.
struct Channel {
    terms: Terms,
    window: Semaphore,
    /// The other half, which the peer calls.
    other_half: Option<Key>,
    is_peer: bool,
    last_answer: Mutex<Instant>,
}

impl Channel {
    /// A client session that has no other half.
    fn new(id: Secret, window: u32, features: &Features) -> Self {
        Self {
            terms: Terms::of_session(id, features),
            window: Semaphore::new(window.clamp(1, 1 << 20) as usize),
            other_half: None,
            is_peer: false,
            last_answer: Mutex::new(Instant::now()),
        }
    }
}

pub struct SessionLink {
    soap: SoapLink,
    smap: Smap,

    sessions: Weak<Sessions>,
    opening: Opening,
    return_address: Option<ReturnAddress>,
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
    pub fn new(sessions: &Arc<Sessions>, settings: &LinkSettings<'_>, opening: Opening) -> Self {
        let given = match &opening {
            Opening::Given { id, window, features, other_half } => {
                let channel = Channel::new(id.clone(), *window, features);
                Some(Ok(Arc::new(Channel { other_half: Some(other_half.clone()), is_peer: true, ..channel })))
            }
            Opening::Bind { .. } => None,
        };
        let answered_with = match &opening {
            Opening::Given { features, .. } => features.clone(),
            Opening::Bind { .. } => Features::default(),
        };
        Self {
            soap: SoapLink::new(sessions.protocol, settings.remote, settings.transport),
            smap: smap_adapter(sessions.protocol, settings.remote, None),

            sessions: Arc::downgrade(sessions),
            opening,
            return_address: settings.return_address.clone(),
            keep_alive: settings.keep_alive,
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

    fn sessions(&self) -> Failed<Arc<Sessions>> {
        self.sessions.upgrade().ok_or_else(|| not_sent(Refusal::new(Status::Unavailable, "the bridge is stopping")))
    }

    /// Posts a request. Anything but an outcome that is no refusal comes back as an attempt.
    async fn post(&self, written: &Written, expected: Expected) -> Failed<(Header, Outcome, Vec<Loss>)> {
        let answer = self.soap.post(written, None).await?;
        match self.smap.read_whole_outcome(&answer.entity) {
            Ok((_, Outcome::Verdict(Err(refusal)), _)) => {
                Err(self.soap.attempt_of(&answer, Ok(Err(refusal)), expected).into())
            }
            Ok(outcome) => Ok(outcome),
            Err(_)
                if answer.status.is_success()
                    && answer.defect.is_none()
                    && answer.entity.body.trim_ascii().is_empty() =>
            {
                Ok((Header::default(), Outcome::Accepted, Vec::new()))
            }
            Err(error) => Err(self.soap.attempt_of(&answer, Err(error), expected).into()),
        }
    }

    async fn post_call(&self, call: &Call, terms: &Terms) -> Failed<(Header, Outcome)> {
        let context = self.soap.context(CallContext::new("", fastrand::u32(..)));
        let written = self.smap.write_call(call, terms, &context).map_err(not_sent)?;
        let (header, outcome, losses) = self.post(&written, Expected::Answer).await?;
        log_losses(&self.soap.remote.name, "session", &losses);
        Ok((header, outcome))
    }
}

fn not_sent(refusal: Refusal) -> Box<Attempt> {
    Box::new(Attempt::not_sent(refusal))
}

#[async_trait]
impl Link for SessionLink {
    fn capabilities(&self) -> &dyn Capabilities {
        self.soap.capabilities()
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        if let Err(refusal) = self.smap.check_operation(request) {
            return Attempt::not_sent(refusal);
        }
        match self.call_in_session(request, call_context).await {
            // A request in a session that the peer had forgotten has had no effect.
            InSession::Forgotten(_) => self.call_in_session(request, call_context).await.into_attempt(),
            InSession::Ended(attempt) => attempt,
        }
    }

    /// The carrier's own requests arrive at the handler, which finds the sink by the carrier's name.
    fn attach(&self, sink: Arc<dyn EventSink>) {
        if let Some(sessions) = self.sessions.upgrade() {
            sessions.sinks.write().insert(self.soap.remote.name.clone(), sink);
        }
    }

    async fn sms_size(&self) -> Failed<Option<u16>> {
        self.channel().await?;
        let sizes = [self.asked_with.max_message_size, self.answered_with.lock().max_message_size];
        Ok(sizes.into_iter().flatten().filter_map(|size| u16::try_from(size).ok()).filter(|size| *size > 0).min())
    }

    fn holds_session(&self) -> bool {
        true
    }

    fn max_open_requests(&self) -> Option<usize> {
        Some(self.granted_window.load(Relaxed)).filter(|window| *window > 0)
    }

    async fn keep_alive_once(&self) -> Failed<Duration> {
        let channel = self.channel().await?;
        let sessions = self.sessions()?;
        if let Some(session) = channel.other_half.as_ref().and_then(|key| sessions.get(key)) {
            session.touch();
        }
        let idle = channel.last_answer.lock().elapsed();
        if idle < self.keep_alive {
            return Ok(self.keep_alive - idle);
        }
        let Err(attempt) = self.post_call(&Call::EnquireLink, &channel.terms).await else { return Ok(self.keep_alive) };
        match &attempt.verdict {
            Err(cause) if cause.status == Status::Refused || denies_session(cause) => {
                self.forget_session(&channel, cause).await;
                Ok(Duration::ZERO)
            }
            Err(cause) if cause.status.disposition() != Disposition::Final => Err(attempt),
            _ => Ok(self.keep_alive),
        }
    }

    /// The return half of a peer-to-peer session belongs to all nodes, and outlasts this one.
    async fn close(&self) {
        if let Opening::Bind { .. } = self.opening {
            self.end_session().await;
        }
    }
}
