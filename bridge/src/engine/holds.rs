//! Keeps a report from overtaking what its application must have first: the answer that gives it the message's id, or
//! an earlier report on the same delivery.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::{DeliveryId, Id};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    /// A message whose answer has not left yet.
    Answer(Id),
    /// A delivery of which a report is on its way.
    Report(DeliveryId),
}

#[derive(Default)]
pub struct Holds(Mutex<HashSet<Subject>>);

impl Holds {
    pub fn for_answer(self: &Arc<Self>, message: Id) -> Hold {
        let subject = Subject::Answer(message);
        self.0.lock().insert(subject);
        Hold { all: self.clone(), subject }
    }

    pub fn awaits_answer(&self, message: Id) -> bool {
        self.0.lock().contains(&Subject::Answer(message))
    }

    /// `None` if another report on the delivery is on its way.
    pub fn for_report(self: &Arc<Self>, delivery: DeliveryId) -> Option<Hold> {
        let subject = Subject::Report(delivery);
        let is_first = self.0.lock().insert(subject);
        is_first.then(|| Hold { all: self.clone(), subject })
    }
}

/// Holds back reports for as long as it lives.
pub struct Hold {
    all: Arc<Holds>,
    subject: Subject,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.subject);
    }
}
