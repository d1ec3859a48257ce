//! Keeps a report from overtaking the answer that gives the application its id.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::Id;

/// The messages whose answer has not left yet.
#[derive(Default)]
pub struct Answering(Mutex<HashSet<Id>>);

impl Answering {
    pub fn hold(self: &Arc<Self>, message: Id) -> Hold {
        self.0.lock().insert(message);
        Hold { all: self.clone(), message }
    }

    pub fn holds(&self, message: Id) -> bool {
        self.0.lock().contains(&message)
    }
}

/// Holds back one message's reports for as long as it lives.
pub struct Hold {
    all: Arc<Answering>,
    message: Id,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.message);
    }
}
