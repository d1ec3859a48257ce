//! How one attempt at a peer ended, as its link reports it: whether the request arrived, and what that shows of the
//! peer's health.

use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::{Disposition, Loss, Refusal, Status};

/// Whether a request reached its peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// The peer answered in its protocol.
    Answered,
    /// It surely had no effect, so it may be sent again or elsewhere.
    DidNotArrive(Obstacle),
    /// It may have taken effect, so sending it again may make a copy.
    MayHaveArrived(Likelihood),
}

/// What kept a request from arriving.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// The bridge could not make the request.
    NotSent,
    /// No connection was made.
    Unreachable,
    /// Something in front of the peer's service turned it away.
    TurnedAway,
    /// The same, but perhaps for what the request held, as a firewall may.
    Forbidden,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Likelihood {
    /// An outage looks the same.
    Possible,
    /// The transport reported success, and only the answer could not be read.
    Likely,
}

/// What an attempt shows of the peer's health.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HealthSignal {
    /// The peer is there, even if it refused the request.
    Works,
    Nothing,
    /// The peer has failed, in a way that no message causes.
    PeerAtFault,
    /// The peer has failed, but the message could have made it.
    EitherAtFault,
}

#[derive(Debug, Clone)]
pub struct Attempt {
    pub verdict: Verdict,
    pub arrival: Arrival,
    /// How long the peer has asked to be left alone.
    pub retry_after: Option<Duration>,
    /// What the request could not carry, and what its answer held that the bridge has no place for.
    pub losses: Vec<Loss>,
    /// The dialect for later requests about the same message.
    pub dialect: Option<String>,
}

impl Attempt {
    pub fn new(verdict: Verdict, arrival: Arrival) -> Self {
        Self { verdict, arrival, retry_after: None, losses: Vec::new(), dialect: None }
    }

    pub fn answered(verdict: Verdict) -> Self {
        Self::new(verdict, Arrival::Answered)
    }

    /// The bridge could not make the request.
    pub fn not_sent(refusal: Refusal) -> Self {
        Self::new(Err(refusal), Arrival::DidNotArrive(Obstacle::NotSent))
    }

    /// There is no connection or session to send the request in.
    pub fn unreachable(reason: &str) -> Self {
        Self::new(Err(Refusal::new(Status::Unavailable, reason)), Arrival::DidNotArrive(Obstacle::Unreachable))
    }

    /// The request left, and no answer to it came.
    pub fn unanswered(reason: &str, likelihood: Likelihood) -> Self {
        Self::new(Err(Refusal::new(Status::Unavailable, reason)), Arrival::MayHaveArrived(likelihood))
    }

    /// Why it failed; empty if it did not.
    pub fn reason(&self) -> &str {
        self.verdict.as_ref().err().map_or("", |refusal| &refusal.reason)
    }

    pub fn status(&self) -> Option<Status> {
        self.verdict.as_ref().err().map(|refusal| refusal.status)
    }

    pub fn may_have_arrived(&self) -> bool {
        matches!(self.arrival, Arrival::MayHaveArrived(_))
    }

    pub fn health_signal(&self) -> HealthSignal {
        let Some(status) = self.status() else { return HealthSignal::Works };
        match (self.arrival, status.disposition()) {
            (Arrival::DidNotArrive(Obstacle::NotSent), _) => HealthSignal::Nothing,
            (_, Disposition::Final | Disposition::Split) => HealthSignal::Works,
            _ if status == Status::Throttled => HealthSignal::Nothing,
            (Arrival::MayHaveArrived(_) | Arrival::DidNotArrive(Obstacle::Forbidden), _)
            | (_, Disposition::RetryFew) => HealthSignal::EitherAtFault,
            (_, Disposition::Retry) => HealthSignal::PeerAtFault,
        }
    }
}

/// Logs the losses of an exchange with a peer that has no message on which to record them.
pub fn log_losses(peer: &str, what: &str, losses: &[Loss]) {
    if !losses.is_empty() {
        let lost = losses.iter().map(|loss| loss.field.as_str()).collect::<Vec<_>>().join(",");
        tracing::info!(peer, what, lost, "some of an exchange is not passed on");
    }
}
