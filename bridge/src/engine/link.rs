//! The seams between the engine and its peers. Nothing here assumes HTTP.
//!
//! The engine calls a peer through a [`Link`]. A link on which the carrier also speaks hands what it says to an
//! [`EventSink`]. A link that an application has opened itself is an [`ApplicationSession`].

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::{NumberFormat, Verdict};
use mmbridge_core::{Address, Backoff, Report, Request};
use tokio_util::sync::CancellationToken;

use super::attempt::Attempt;
use super::content::Capabilities;
use crate::store::{Job, Origin};

#[async_trait]
pub trait Link: Send + Sync {
    /// What the link's protocol and dialect can carry.
    fn capabilities(&self) -> &dyn Capabilities;

    /// Makes one attempt, which ends within the link's time-out.
    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt;

    /// Gives a carrier's link the sink for the reports and inbound messages that arrive on it. The engine does this
    /// before it first uses the link, and again at each reload.
    fn attach(&self, _sink: Arc<dyn EventSink>) {}

    /// The most bytes in an SMS, if the peer announces that; or the failure to reach it.
    async fn sms_size(&self) -> Result<Option<u16>, Box<Attempt>> {
        Ok(None)
    }

    /// How many calls can share one request.
    fn batch_size(&self) -> usize {
        1
    }

    /// How many calls the peer lets be open at once, if it has said.
    fn max_open_requests(&self) -> Option<usize> {
        None
    }

    /// Whether it must outlast a reload that does not change it, and
    /// needs [`Link::keep_alive_once`] and [`Link::close`].
    fn holds_session(&self) -> bool {
        false
    }

    /// Opens or tests whatever the link holds open, and says how soon to do so again.
    async fn keep_alive_once(&self) -> Result<Duration, Box<Attempt>> {
        Ok(Duration::MAX)
    }

    /// How many sessions the whole cluster may have with the carrier, if that is limited. The link opens one only
    /// under a lease from its [`SessionKeeper`], and a node that has no such lease does not call it.
    fn session_limit(&self) -> Option<u16> {
        None
    }

    /// Has a link with a session limit open its sessions, and keep them open until it is closed. The engine calls this
    /// again at each reload.
    fn keep_sessions(&self, _keeper: Arc<dyn SessionKeeper>) {}

    /// The ids that a report may mean, if that depends on the link's settings.
    fn readings_of(&self, _report: &Report) -> Vec<IdReading> {
        Vec::new()
    }

    /// Ends whatever the link holds open.
    async fn close(&self) {}
}

/// One way to read the id in a report.
pub struct IdReading {
    pub id: String,
    /// The change of settings that would have it read so, unless it is read so now.
    pub advice: Option<String>,
}

/// The engine's side of one carrier's sessions, where the cluster may have only so many.
#[async_trait]
pub trait SessionKeeper: Send + Sync {
    /// Waits until this node may have the session of a number, or gives `None` if the link is `closing` first.
    async fn lease(&self, number: u16, closing: &CancellationToken) -> Option<Arc<dyn SessionLease>>;

    /// Takes note that a session has opened, so that what waits for the carrier is tried at once.
    fn note_opening(&self);

    /// The carrier's `retry`, as it is configured now.
    fn backoff(&self) -> Backoff;

    /// This node's part of the carrier's `concurrency`.
    fn window(&self) -> usize;

    /// Whether other nodes may be waiting for its sessions.
    fn has_rivals(&self) -> bool;
}

/// A node's right to have one session open.
#[async_trait]
pub trait SessionLease: Send + Sync {
    /// Once this is false another node may take the session, so its connection must be closed.
    fn is_held(&self) -> bool;

    /// Lets another node or link have it.
    async fn release(&self);
}

/// Takes one carrier's reports and inbound messages.
#[async_trait]
pub trait EventSink: Send + Sync {
    /// Success means that the event is on disk, so the link may acknowledge it. The future must run to its end.
    async fn receive(&self, origin: Origin, event: Request) -> Verdict;
}

/// A link that an application has opened itself, on which it takes reports and inbound messages.
pub trait ApplicationSession: Link {
    /// Whether it takes what comes for one of the account's numbers or, with `None`, what concerns none of them.
    fn takes(&self, number: Option<&Address>) -> bool;

    /// Whether it takes inbound messages that hold more than an SMS can.
    fn takes_media(&self) -> bool {
        true
    }

    /// Whether every node of a cluster registers it. If only the node that holds its connection does, the other nodes
    /// pass the account's jobs to that one.
    fn is_on_every_node(&self) -> bool;
}

/// What a link needs for one call, besides the request.
#[derive(Debug, Clone, Copy)]
pub struct CallContext<'a> {
    /// The request's transaction id or correlator, and a number for it. A repeat has the same two.
    pub transaction: &'a str,
    pub reference: u32,
    pub dialect: Option<&'a str>,
    /// An address that the application gave, in place of the configured one.
    pub url: Option<&'a str>,
    /// How the route wants numbers written, in place of the link's own setting.
    pub number_format: Option<NumberFormat>,
    /// Whose call it is. The calls of different shares never go in one request, where one could spoil the others.
    pub share: &'a str,
    /// An earlier attempt may have arrived. This call may be what broke that request, so it shares none.
    pub is_repeat: bool,
}

impl<'a> CallContext<'a> {
    pub fn new(transaction: &'a str, reference: u32) -> Self {
        Self { transaction, reference, dialect: None, url: None, number_format: None, share: "", is_repeat: false }
    }

    /// The same, as an attempt of a job.
    pub fn of(self, job: &'a Job) -> Self {
        Self { share: &job.queue.share, is_repeat: job.repeat, ..self }
    }
}
