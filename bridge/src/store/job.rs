//! The work that waits in the queue.

use std::fmt;

use jiff::Timestamp;
use mmbridge_core::{Endpoint, Priority, Report, Request};
use serde::{Deserialize, Serialize};

use super::{DeliveryId, Group, Id, Origin, is_default};

/// Work for one peer. Each lane has its own room, so that a slow peer delays no other.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LaneId {
    /// Messages to a carrier.
    Carrier(String),
    /// Everything else about a carrier: waiting for reports, polling, fetching. The store calls it `aftercare`.
    FollowUp(String),
    /// Reports and inbound messages to an application.
    Account(String),
    /// Jobs that cannot be read or run. Nothing serves it.
    SetAside,
}

impl LaneId {
    pub fn parse(text: &str) -> Self {
        match text.split_once(':') {
            Some(("carrier", name)) => Self::Carrier(name.into()),
            Some(("aftercare", name)) => Self::FollowUp(name.into()),
            Some(("account", name)) => Self::Account(name.into()),
            _ => Self::SetAside,
        }
    }

    /// What [`LaneId::parse`] reads.
    pub(super) fn text(&self) -> String {
        let kind = match self {
            Self::Carrier(_) => "carrier:",
            Self::FollowUp(_) => "aftercare:",
            Self::Account(_) => "account:",
            Self::SetAside => "set-aside:",
        };
        [kind, self.peer()].concat()
    }

    /// The name of the carrier or account.
    pub fn peer(&self) -> &str {
        match self {
            Self::Carrier(name) | Self::FollowUp(name) | Self::Account(name) => name,
            Self::SetAside => "",
        }
    }
}

impl fmt::Display for LaneId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

/// How far a job has come. Each phase has queues of its own, so that what keeps failing stands in nobody's way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Phase {
    /// It has not failed at this peer.
    New,
    Retry,
    /// It has one attempt left, and waits for the carrier to answer some other request.
    LastTry,
    /// It waits for the application to subscribe, bind or poll.
    Parked,
}

/// What follows the share in the store. No name can hold a bracket.
const PHASES: [(Phase, &str); 4] =
    [(Phase::New, ""), (Phase::Retry, "(retry)"), (Phase::LastTry, "(last try)"), (Phase::Parked, "(parked)")];

/// The jobs of one share of a lane that are at one phase.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Queue {
    pub lane: LaneId,
    /// Whose jobs they are. The shares of a lane take turns, and each is blamed for its own failures. In a carrier's
    /// lane it is the account, and in an account's lane the address that is called.
    pub share: String,
    pub phase: Phase,
}

impl Queue {
    pub fn new(lane: LaneId, share: impl Into<String>) -> Self {
        Self { lane, share: share.into(), phase: Phase::New }
    }

    /// The queue of the share that has no name.
    pub fn of(lane: LaneId) -> Self {
        Self::new(lane, "")
    }

    /// The queue in a carrier's follow-up lane for one account's requests of one kind. If they hang, the rest go on.
    pub fn of_requests(carrier: &str, kind: &str, account: &str) -> Self {
        Self::new(LaneId::FollowUp(carrier.into()), format!("{kind}:{account}"))
    }

    #[must_use]
    pub fn at(self, phase: Phase) -> Self {
        Self { phase, ..self }
    }

    /// The columns `lane` and `share`.
    pub(super) fn columns(&self) -> (String, String) {
        (self.lane.text(), [&self.share, PHASES[self.phase as usize].1].concat())
    }

    pub(super) fn from_columns(lane: &str, share: &str) -> Self {
        let (share, suffix) = share.split_at(share.find('(').unwrap_or(share.len()));
        let phase = PHASES.iter().find(|(_, known)| *known == suffix).map_or(Phase::New, |(phase, _)| *phase);
        Self::new(LaneId::parse(lane), share).at(phase)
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
    /// The attempts that have failed, which set the wait before the next.
    pub attempts: u32,
    /// An earlier attempt may have arrived: it got no answer, or was in flight at a crash.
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
    /// Send some deliveries in one request.
    Send(SendTask),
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
    Fetch {
        message: Id,
        reference: String,
        #[serde(default)]
        owners: Owners,
    },
    /// Join what has come of a long inbound message, if the rest never does.
    Join {
        pieces: String,
        #[serde(default)]
        owners: Owners,
    },
    /// Fail the parts of an application's long message, if the rest never come.
    AwaitParts { account: String, key: String },
    /// Make a request of a carrier for a node that holds no session with it.
    Call { request: Box<Request>, dialect: Option<String> },
    /// Pass an application's own report to a carrier.
    Relay {
        report: Box<Report>,
        /// The attempts that count against `retry.tries`.
        #[serde(default, skip_serializing_if = "is_default")]
        tries: u32,
    },
    /// Give an inbound message to its application.
    Deliver {
        message: Id,
        /// How far it has come, if it goes as several SMS.
        #[serde(default, skip_serializing_if = "is_default")]
        progress: Option<Progress>,
    },
    /// Give a report to its application.
    Notify {
        delivery: DeliveryId,
        report: Box<Report>,
        origin: Origin,
        #[serde(default, skip_serializing_if = "is_default")]
        endpoint: Option<Endpoint>,
    },
}

/// The pieces of an inbound message that its application has taken, and the size that they were split by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub taken: usize,
    pub split_by: u16,
}

/// Who could have had an inbound message when it was acknowledged. Its account or its carrier may be removed before it
/// is whole.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Owners {
    /// The account for which it was taken.
    pub account: Option<String>,
    /// The carrier's `default_account`.
    pub default_account: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SendTask {
    pub message: Id,
    pub indexes: Vec<u32>,
    /// What names the request, if it has several recipients.
    #[serde(default, skip_serializing_if = "is_default")]
    pub group: Option<Group>,
    /// The message is too large to be read before the request can leave.
    #[serde(default, skip_serializing_if = "is_default")]
    pub large: bool,
    /// The carrier stands in for one that was down, and that may be back by the time the request leaves.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stand_in: bool,
    /// Failures of the kinds that are retried only a few times.
    #[serde(rename = "strikes", default, skip_serializing_if = "is_default")]
    pub limited_failures: u32,
    /// The attempts at this carrier that did not arrive, or found it unavailable.
    #[serde(rename = "misses", default, skip_serializing_if = "is_default")]
    pub failures_to_arrive: u32,
    #[serde(rename = "doubts", default, skip_serializing_if = "is_default")]
    pub uncertain: UncertainAttempts,
    /// The carrier has refused a request for reports.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unreported: bool,
}

impl SendTask {
    pub fn new(message: Id, indexes: Vec<u32>) -> Self {
        Self {
            message,
            indexes,
            group: None,
            large: false,
            stand_in: false,
            limited_failures: 0,
            failures_to_arrive: 0,
            uncertain: UncertainAttempts::default(),
            unreported: false,
        }
    }
}

/// The attempts at a request that may have arrived. One that was in flight at a crash is not counted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UncertainAttempts {
    pub count: u32,
    /// The carriers at which an outage would explain them. The last try waits before it goes to one of these.
    pub silent: Vec<String>,
}

impl Task {
    pub fn deliver(message: Id) -> Self {
        Self::Deliver { message, progress: None }
    }

    pub fn as_send(&self) -> Option<&SendTask> {
        if let Self::Send(task) = self { Some(task) } else { None }
    }

    pub fn as_send_mut(&mut self) -> Option<&mut SendTask> {
        if let Self::Send(task) = self { Some(task) } else { None }
    }

    /// The message that it is about, for the log.
    pub fn message(&self) -> Option<Id> {
        match self {
            Self::Send(SendTask { message, .. })
            | Self::Watch { message, .. }
            | Self::Fetch { message, .. }
            | Self::Deliver { message, .. } => Some(*message),
            Self::Notify { delivery, .. } => Some(delivery.message),
            Self::Match { .. }
            | Self::Join { .. }
            | Self::AwaitParts { .. }
            | Self::Call { .. }
            | Self::Relay { .. } => None,
        }
    }
}
