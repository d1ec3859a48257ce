//! The seams between the engine and its peers. Nothing here assumes HTTP.
//!
//! The engine calls a peer through a [`Link`]. A link on which the carrier also speaks hands what it says to an
//! [`EventSink`]. A link that an application has opened itself is an [`ApplicationSession`].

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::{NumberFormat, Verdict};
use mmbridge_core::{Address, Request};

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

    /// Ends whatever the link holds open.
    async fn close(&self) {}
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
