//! Keeps a report from overtaking what its application must have first: the answer that gives it the message's id, or
//! an earlier report on the same delivery.

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::{DeliveryId, Id};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Awaited {
    /// A message whose answer has not left yet.
    Answer(Id),
    /// A delivery of which a report is on its way, and the id in that report. Each part of a long message has its own.
    Report(DeliveryId, Option<Id>),
}

#[derive(Default)]
pub struct ReportHolds(Mutex<HashSet<Awaited>>);

impl ReportHolds {
    pub fn for_answer(self: &Arc<Self>, message: Id) -> ReportHold {
        let subject = Awaited::Answer(message);
        self.0.lock().insert(subject);
        ReportHold { all: self.clone(), subject }
    }

    pub fn awaits_answer(&self, message: Id) -> bool {
        self.0.lock().contains(&Awaited::Answer(message))
    }

    /// `None` if another report on the delivery is on its way.
    pub fn for_report(self: &Arc<Self>, delivery: DeliveryId, known_as: Option<Id>) -> Option<ReportHold> {
        let subject = Awaited::Report(delivery, known_as);
        let is_first = self.0.lock().insert(subject);
        is_first.then(|| ReportHold { all: self.clone(), subject })
    }
}

/// Holds back reports for as long as it lives.
pub struct ReportHold {
    all: Arc<ReportHolds>,
    subject: Awaited,
}

impl Drop for ReportHold {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.subject);
    }
}
