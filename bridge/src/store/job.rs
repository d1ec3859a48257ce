//! The work that waits in the queue.

use std::fmt;

use jiff::Timestamp;
use mmbridge_core::{Endpoint, Priority, Report};
use serde::{Deserialize, Serialize};

use super::{DeliveryId, Id, Origin, is_default};

/// Work for one peer. Each lane has its own room, so that a slow peer delays no other.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum LaneId {
    /// Messages to a carrier.
    Carrier(String),
    /// Everything else about a carrier: waiting for reports, polling, fetching.
    Aftercare(String),
    /// Reports and inbound messages to an application.
    Account(String),
    /// Jobs that cannot be read or run. Nothing serves it.
    SetAside,
}

impl LaneId {
    pub fn parse(text: &str) -> Self {
        match text.split_once(':') {
            Some(("carrier", name)) => Self::Carrier(name.into()),
            Some(("aftercare", name)) => Self::Aftercare(name.into()),
            Some(("account", name)) => Self::Account(name.into()),
            _ => Self::SetAside,
        }
    }

    /// What [`LaneId::parse`] reads.
    pub(super) fn text(&self) -> String {
        let kind = match self {
            Self::Carrier(_) => "carrier:",
            Self::Aftercare(_) => "aftercare:",
            Self::Account(_) => "account:",
            Self::SetAside => "set-aside:",
        };
        [kind, self.peer()].concat()
    }

    /// The name of the carrier or account.
    pub fn peer(&self) -> &str {
        match self {
            Self::Carrier(name) | Self::Aftercare(name) | Self::Account(name) => name,
            Self::SetAside => "",
        }
    }
}

impl fmt::Display for LaneId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

/// The share of an account's lane that waits for the application to subscribe, bind or poll.
pub const PARKED: &str = "(parked)";

/// A line of jobs. The queues of a lane take turns.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Queue {
    pub lane: LaneId,
    /// In a carrier's lane, the account; elsewhere empty, or [`PARKED`].
    pub share: String,
}

impl Queue {
    pub fn of(lane: LaneId) -> Self {
        Self { lane, share: String::new() }
    }
}

#[derive(Debug, Clone)]
pub struct Job {
    pub id: Id,
    pub queue: Queue,
    pub priority: Priority,
    pub due: Timestamp,
    /// When to give up on it.
    pub deadline: Option<Timestamp>,
    /// Who is running it. A write that quotes another lease is refused.
    pub lease: Option<i64>,
    pub attempts: u32,
    /// An earlier attempt may have arrived: it timed out, or was in flight at a crash.
    pub repeat: bool,
    pub task: Task,
}

impl Job {
    pub fn new(id: Id, queue: Queue, due: Timestamp, task: Task) -> Self {
        Self {
            id,
            queue,
            priority: Priority::Normal,
            due,
            deadline: None,
            lease: None,
            attempts: 0,
            repeat: false,
            task,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    /// Send these deliveries in one request.
    Send {
        message: Id,
        indexes: Vec<u32>,
        /// Failures of the kinds that are retried only a few times.
        #[serde(default, skip_serializing_if = "is_default")]
        strikes: u32,
        /// The carrier has refused a request for reports.
        #[serde(default, skip_serializing_if = "is_default")]
        unreported: bool,
    },
    /// Wait for the outcome of deliveries that a carrier has taken.
    Watch {
        message: Id,
        indexes: Vec<u32>,
        until: Timestamp,
        #[serde(default, skip_serializing_if = "is_default")]
        poll: bool,
    },
    /// Try again to match a carrier's report to a delivery.
    Match { report: Box<Report>, received: Timestamp },
    /// Get the content of an inbound message from the carrier.
    Fetch { message: Id, reference: String },
    /// Join what has come of a long inbound message, if the rest never does.
    Join { pieces: String },
    /// Pass an application's own report to a carrier.
    Relay { report: Box<Report> },
    /// Give an inbound message to its application.
    Deliver { message: Id },
    /// Give a report to its application.
    Notify {
        delivery: DeliveryId,
        report: Box<Report>,
        origin: Origin,
        #[serde(default, skip_serializing_if = "is_default")]
        endpoint: Option<Endpoint>,
    },
}

impl Task {
    /// The message that it is about, for the log.
    pub fn message(&self) -> Option<Id> {
        match self {
            Self::Send { message, .. }
            | Self::Watch { message, .. }
            | Self::Fetch { message, .. }
            | Self::Deliver { message } => Some(*message),
            Self::Notify { delivery, .. } => Some(delivery.message),
            Self::Match { .. } | Self::Join { .. } | Self::Relay { .. } => None,
        }
    }
}
