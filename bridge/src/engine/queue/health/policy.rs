//! The terms on which a lane's peer is marked down.

use mmbridge_core::Backoff;

#[derive(Debug, Clone, Copy)]
pub struct HealthPolicy {
    pub blame: Blame,
    /// The different messages that must fail in a row to mark the peer down.
    pub down_after: u32,
    pub backoff: Backoff,
}

/// What a lane's failures can mark down.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    /// The one peer, for some of its shares or for all.
    Carrier,
    /// Each share's own peer. What is for an application has nowhere else to go, so a failure that it could have
    /// caused marks nothing down.
    Application,
    Nobody,
}
