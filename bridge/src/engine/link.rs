//! The seam between the engine and a peer. Nothing here assumes HTTP.

use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Address, Loss, Message, Refusal, Request};

#[async_trait]
pub trait Link: Send + Sync {
    /// What the link's protocol and dialect can carry.
    fn abilities(&self) -> &dyn Abilities;

    /// Makes one attempt, which ends within the link's time-out.
    async fn call(&self, request: &Request, exchange: Exchange<'_>) -> Attempt;

    /// Ends whatever the link holds open.
    async fn close(&self) {}
}

pub trait Abilities: Send + Sync {
    fn protocol(&self) -> &'static str;

    /// Refuses a message that cannot be sent to this recipient.
    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal>;

    fn sends_sms(&self, message: &Message) -> bool;

    /// Whether a message can be cancelled or replaced even on the handset.
    fn recalls(&self) -> bool;
}

/// What names one attempt. A repeat has the same transaction and reference.
#[derive(Debug, Clone, Copy)]
pub struct Exchange<'a> {
    pub transaction: &'a str,
    pub reference: u32,
    pub dialect: Option<&'a str>,
    /// An address that the application gave, in place of the configured one.
    pub url: Option<&'a str>,
}

impl<'a> Exchange<'a> {
    pub fn new(transaction: &'a str, reference: u32) -> Self {
        Self { transaction, reference, dialect: None, url: None }
    }
}

#[derive(Debug, Clone)]
pub struct Attempt {
    pub verdict: Verdict,
    /// There was no usable answer, and the request may have taken effect.
    pub uncertain: bool,
    /// How long the peer has asked to be left alone.
    pub retry_after: Option<Duration>,
    /// What the request could not carry.
    pub losses: Vec<Loss>,
    /// The dialect for later requests about the same message.
    pub dialect: Option<String>,
}

impl From<Verdict> for Attempt {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, uncertain: false, retry_after: None, losses: Vec::new(), dialect: None }
    }
}
