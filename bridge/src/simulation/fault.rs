//! The ways in which a scripted peer fails, and the truth about each.

use std::time::Duration;

use axum::http::StatusCode;
use fastrand::Rng;
use mmbridge_core::{Refusal, Status};

use crate::engine::{Attempt, Likelihood};
use crate::http::client::arrival;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// No answer comes within the time-out.
    Hang {
        arrives: bool,
    },
    Reset {
        arrives: bool,
    },
    /// A proxy answers HTTP 502.
    BadGateway {
        arrives: bool,
    },
    /// It takes the request, and answers HTTP 200 with something that cannot be read.
    Unreadable,
    NoConnection,
    /// HTTP 401, 403, 404 or 503.
    TurnAway(u16),
    /// HTTP 429, with the seconds of its `Retry-After`.
    Throttle(u64),
    /// HTTP 503, with the same.
    Maintenance(u64),
    /// An error in its protocol.
    Answer(Status),
}

impl Fault {
    /// One that a message can cause.
    pub fn of_message(rng: &mut Rng) -> Self {
        let arrives = rng.bool();
        let all = [
            Self::Hang { arrives },
            Self::Reset { arrives },
            Self::BadGateway { arrives },
            Self::Unreadable,
            Self::Answer(Status::Failed),
            Self::Answer(Status::Denied),
            Self::Answer(Status::ContentRefused),
        ];
        rng.choice(all).unwrap()
    }

    /// One that a peer can have for all requests.
    pub fn of_peer(rng: &mut Rng) -> Self {
        let all = [
            Self::NoConnection,
            Self::TurnAway(rng.choice([401, 403, 404, 503]).unwrap()),
            Self::Throttle(rng.choice([1, 5, 40]).unwrap()),
            Self::Maintenance(rng.choice([2, 15, 40]).unwrap()),
            Self::Answer(rng.choice([Status::Unavailable, Status::Throttled]).unwrap()),
        ];
        if rng.bool() { Self::of_message(rng) } else { rng.choice(all).unwrap() }
    }

    /// Whether the peer acts on the request all the same.
    pub fn arrives(self) -> bool {
        match self {
            Self::Hang { arrives } | Self::Reset { arrives } | Self::BadGateway { arrives } => arrives,
            other => other == Self::Unreadable,
        }
    }

    /// Whether the bridge cannot know that.
    pub fn leaves_doubt(self) -> bool {
        matches!(self, Self::Hang { .. } | Self::Reset { .. } | Self::BadGateway { .. } | Self::Unreadable)
    }

    /// Whether a message that keeps meeting it should move to another carrier.
    pub fn is_outage(self) -> bool {
        matches!(
            self,
            Self::NoConnection | Self::TurnAway(_) | Self::Maintenance(_) | Self::Answer(Status::Unavailable)
        )
    }

    /// What a link makes of it. HTTP statuses go through the real table.
    pub fn attempt(self) -> Attempt {
        let by_status = |status| arrival::by_status(StatusCode::from_u16(status).unwrap(), "");
        match self {
            Self::Hang { .. } => Attempt::unanswered("no answer came within the time-out", Likelihood::Possible),
            Self::Reset { .. } => Attempt::unanswered("the connection broke", Likelihood::Possible),
            Self::BadGateway { .. } => by_status(502),
            Self::Unreadable => by_status(200),
            Self::NoConnection => Attempt::unreachable("cannot connect"),
            Self::TurnAway(status) => by_status(status),
            Self::Throttle(seconds) => Attempt { retry_after: Some(Duration::from_secs(seconds)), ..by_status(429) },
            Self::Maintenance(seconds) => Attempt { retry_after: Some(Duration::from_secs(seconds)), ..by_status(503) },
            Self::Answer(status) => Attempt::answered(Err(Refusal::new(status, "as scripted"))),
        }
    }
}

/// A spell in which a peer fails some or all of its requests.
#[derive(Debug, Clone, Copy)]
pub struct Trouble {
    pub fault: Fault,
    pub percent: u8,
}

impl Trouble {
    pub fn draw(rng: &mut Rng) -> Self {
        Self { fault: Fault::of_peer(rng), percent: rng.choice([20, 60, 100, 100]).unwrap() }
    }

    pub fn strikes(self) -> Option<Fault> {
        (fastrand::u8(..100) < self.percent).then_some(self.fault)
    }
}
