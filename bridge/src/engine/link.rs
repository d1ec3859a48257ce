//! The seam between the engine and a peer. Nothing here assumes HTTP.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::{Adapter, Context, Entity, NumberFormat};
use mmbridge_core::{Address, Message, Recipient, Refusal, Request};
use url::Url;

use super::{Account, Attempt};
use crate::store::Job;

#[async_trait]
pub trait Link: Send + Sync {
    /// What the link's protocol and dialect can carry.
    fn abilities(&self) -> &dyn Abilities;

    /// Makes one attempt, which ends within the link's time-out.
    async fn call(&self, request: &Request, exchange: Exchange<'_>) -> Attempt;

    /// The most bytes in an SMS, if the peer announces that; or the failure to reach it.
    async fn sms_size(&self) -> Result<Option<u16>, Box<Attempt>> {
        Ok(None)
    }

    /// How many calls can share one request.
    fn batch_size(&self) -> usize {
        1
    }

    /// How many calls the peer lets be open at once, if it has said.
    fn window(&self) -> Option<usize> {
        None
    }

    /// Whether it needs [`Link::tend`] and [`Link::close`].
    fn holds_session(&self) -> bool {
        false
    }

    /// Opens or tests whatever the link holds open, and says how soon to do so again.
    async fn tend(&self) -> Result<Duration, Box<Attempt>> {
        Ok(Duration::MAX)
    }

    /// Ends whatever the link holds open.
    async fn close(&self) {}
}

pub trait Abilities: Send + Sync {
    fn protocol(&self) -> &'static str;

    /// Refuses a message that cannot be sent to this recipient.
    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal>;

    fn sends_sms(&self, message: &Message) -> bool;

    /// Whether a message tells the handset something even with no user data.
    fn is_signal(&self, _message: &Message) -> bool {
        false
    }

    /// Whether a message can be cancelled or replaced even on the handset.
    fn recalls(&self) -> bool;

    /// Whether content can be given by its URL instead of its bytes.
    fn carries_links(&self) -> bool;

    /// Refuses a request that the protocol cannot say.
    fn offers(&self, request: &Request) -> Result<(), Refusal>;
}

impl Abilities for Arc<dyn Adapter> {
    fn protocol(&self) -> &'static str {
        self.name()
    }

    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal> {
        Adapter::check(&**self, message, recipient)
    }

    fn sends_sms(&self, message: &Message) -> bool {
        Adapter::sends_sms(&**self, message)
    }

    fn is_signal(&self, message: &Message) -> bool {
        Adapter::is_signal(&**self, message)
    }

    fn recalls(&self) -> bool {
        Adapter::recalls(&**self)
    }

    fn carries_links(&self) -> bool {
        Adapter::carries_links(&**self)
    }

    fn offers(&self, request: &Request) -> Result<(), Refusal> {
        self.write_request(request, &Context::new("1", 1)).map(drop)
    }
}

/// Gets at most `most` bytes from a URL that an account is allowed.
#[async_trait]
pub trait Fetcher: Send + Sync {
    async fn content(&self, account: &Account, url: Url, most: usize) -> Result<Entity, Refusal>;

    async fn list(&self, account: &Account, url: Url, most: usize) -> Result<Vec<Recipient>, Refusal>;
}

/// What names one attempt. A repeat has the same transaction and reference.
#[derive(Debug, Clone, Copy)]
pub struct Exchange<'a> {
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

impl<'a> Exchange<'a> {
    pub fn new(transaction: &'a str, reference: u32) -> Self {
        Self { transaction, reference, dialect: None, url: None, number_format: None, share: "", is_repeat: false }
    }

    /// The same, as an attempt of a job.
    pub(super) fn of(self, job: &'a Job) -> Self {
        Self { share: &job.queue.share, is_repeat: job.repeat, ..self }
    }
}
