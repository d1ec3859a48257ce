//! What a lane tells routing and operators about its peer.

use jiff::Timestamp;
use mmbridge_core::Refusal;

/// How a lane stands, for operators.
#[derive(Debug, Clone, Default)]
pub struct LaneStatus {
    pub is_paused: bool,
    /// Why the peer is down, unless the fault may lie with some accounts' messages while others use it.
    pub outage: Option<Refusal>,
    /// The shares for which it is down by their own failures, each with the cause.
    pub down_for: Vec<(String, Refusal)>,
    pub is_down_for_all: bool,
    pub throttled_until: Option<Timestamp>,
    pub in_flight: usize,
}

impl LaneStatus {
    /// Why the peer is down for a share, if it is.
    pub fn outage_for(&self, share: &str) -> Option<&Refusal> {
        let for_share = self.down_for.iter().find(|(name, _)| name == share).map(|(_, cause)| cause);
        for_share.or(self.outage.as_ref().filter(|_| self.is_down_for_all))
    }
}

/// Whether an account's messages can be routed to a carrier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Availability {
    Up,
    Paused,
    Down,
    /// It is down, and would take a new message as a probe.
    WantsProbe,
}
