//! What the peers and the operator have seen. Times count from the start of the run, on the monotonic clock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::DeliveryState;

use super::fault::Fault;
use super::script::Name;

/// Longer than it takes the bridge to record an answer while its store works.
const RECORDING: Duration = Duration::from_millis(200);

/// One recipient's copy of an order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    pub order: usize,
    pub handset: usize,
}

/// A request of the bridge.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Call {
    pub peer: Name,
    /// Its transaction id.
    pub name: String,
    pub started: Duration,
    /// `None` if the bridge crashed first.
    pub ended: Option<Duration>,
    pub fault: Option<Fault>,
}

impl Call {
    pub fn arrived(&self) -> bool {
        self.fault.is_none_or(Fault::arrives)
    }

    pub fn was_answered(&self) -> bool {
        self.ended.is_some() && matches!(self.fault, None | Some(Fault::Answer(_)))
    }
}

/// What one request to a carrier held for one of its recipients.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Submit {
    /// Its place in [`Ledger::calls`].
    pub call: usize,
    pub target: Target,
    /// Which SMS of a long text it is, from 1; or 0 for a whole message.
    pub piece: u8,
    pub wall_time: Timestamp,
    /// The carrier's id, if it has made a copy for the handset.
    pub id: Option<String>,
    /// When the bridge acknowledged the carrier's final report on that copy.
    pub reported: Option<Duration>,
}

/// What a request to an application was about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum News {
    Report(Target, DeliveryState),
    Inbound(usize),
}

/// An order as its application saw it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    pub time: Duration,
    pub wall_time: Timestamp,
    pub not_before: Option<Timestamp>,
    /// `None` if the bridge stopped first.
    pub answer: Option<Acknowledgement>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Acknowledgement {
    pub time: Duration,
    /// `None` for an error.
    pub id: Option<String>,
    /// The handsets that it did not refuse.
    pub accepted: Vec<usize>,
}

/// A cancel that the bridge has answered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cancel {
    pub target: Target,
    pub time: Duration,
    pub by_operator: bool,
    pub is_done: bool,
    /// The answer said that an attempt may have arrived.
    pub has_warning: bool,
}

/// A cancel that a carrier has had.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ForwardedCancel {
    pub call: usize,
    pub id: String,
    /// The order to which the carrier last gave that id in an answer that the bridge has had time to record.
    pub hits: Option<usize>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    pub calls: Vec<Call>,
    pub submits: Vec<Submit>,
    /// Each with its place in `calls`.
    pub callbacks: Vec<(usize, News)>,
    pub offers: BTreeMap<usize, Offer>,
    /// The account of each inbound message, and whether the bridge acknowledged it.
    pub inbound: Vec<(Name, bool)>,
    /// The orders whose cancel has been asked for, and when.
    pub cancels_asked: Vec<(usize, Duration)>,
    pub cancels: Vec<Cancel>,
    pub forwarded_cancels: Vec<ForwardedCancel>,
    /// When each carrier was surely paused, and each account or carrier removed. What lasts ends at [`Duration::MAX`].
    pub pauses: Vec<(Name, Range<Duration>)>,
    pub removals: Vec<(Name, Range<Duration>)>,
    pub stop_lists: Vec<Range<Duration>>,
    pub clock_step: Option<Duration>,
    pub crashes: Vec<Duration>,
    /// When the bridge was stopping or starting, and when its disk was full.
    pub restarts: Vec<Range<Duration>>,
    pub full_disks: Vec<Range<Duration>>,
}

impl Ledger {
    /// Whether a crash may have kept the bridge from recording how a call ended.
    pub fn is_cut_off(&self, call: &Call) -> bool {
        call.ended.is_none_or(|ended| self.crashes.iter().any(|crash| (ended..ended + RECORDING).contains(crash)))
    }

    /// Whether the bridge has surely recorded, by some time, how a call ended.
    pub fn is_recorded_by(&self, call: &Call, time: Duration) -> bool {
        let is_held_up = |ended| self.full_disks.iter().any(|full| overlap(full, &(ended..time)));
        !self.is_cut_off(call) && call.ended.is_some_and(|ended| ended + RECORDING < time && !is_held_up(ended))
    }

    /// Whether the bridge itself was out of order at some time in a span.
    pub fn is_disturbed(&self, span: &Range<Duration>) -> bool {
        self.restarts.iter().chain(&self.full_disks).any(|own| overlap(own, span))
    }

    pub fn was_ever_removed(&self, name: Name) -> bool {
        self.removals.iter().any(|(own, _)| *own == name)
    }
}

fn overlap(a: &Range<Duration>, b: &Range<Duration>) -> bool {
    a.start <= b.end && b.start <= a.end
}

/// Whether one of a peer's spells covers a span, with time to spare at its start.
pub fn covers(spells: &[(Name, Range<Duration>)], peer: Name, span: Range<Duration>) -> bool {
    spells.iter().any(|(own, spell)| *own == peer && spell.start < span.start && span.end < spell.end)
}
