//! The connections that this node holds open or is trying to open, as the console and the metrics show them.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::capture::CapturedPeer;
use crate::clock;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SessionState {
    /// Another node holds it, or the link that a reload has replaced still does.
    Standby,
    Binding,
    Bound,
    /// It has failed for this cause, and will be tried again.
    Down(String),
}

impl SessionState {
    pub const NAMES: [&str; 4] = ["standby", "binding", "bound", "down"];

    pub fn name(&self) -> &'static str {
        match self {
            Self::Standby => "standby",
            Self::Binding => "binding",
            Self::Bound => "bound",
            Self::Down(_) => "down",
        }
    }
}

#[derive(Debug, Clone)]
pub struct SessionStatus {
    pub peer: CapturedPeer,
    /// What it is bound as.
    pub kind: &'static str,
    /// The peer's end of it.
    pub address: String,
    pub state: SessionState,
    /// When it came to that state.
    pub since: Timestamp,
}

#[derive(Clone, Default)]
pub struct SessionBoard(Arc<Mutex<BTreeMap<u64, SessionStatus>>>);

impl SessionBoard {
    pub fn add(&self, peer: CapturedPeer, kind: &'static str, address: String, state: SessionState) -> BoardEntry {
        let mut all = self.0.lock();
        let number = all.last_key_value().map_or(0, |(last, _)| last + 1);
        all.insert(number, SessionStatus { peer, kind, address, state, since: clock::now() });
        BoardEntry { board: self.clone(), number }
    }

    /// In the order in which they were added.
    pub fn all(&self) -> Vec<SessionStatus> {
        self.0.lock().values().cloned().collect()
    }
}

/// Keeps a session on the board for as long as it lives.
pub struct BoardEntry {
    board: SessionBoard,
    number: u64,
}

impl BoardEntry {
    pub fn set(&self, state: SessionState) {
        if let Some(status) = self.board.0.lock().get_mut(&self.number) {
            // One that fails again has been down since the first time.
            if status.state.name() != state.name() {
                status.since = clock::now();
            }
            status.state = state;
        }
    }
}

impl Drop for BoardEntry {
    fn drop(&mut self) {
        self.board.0.lock().remove(&self.number);
    }
}
