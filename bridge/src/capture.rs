//! Raw exchanges with one peer, kept in memory for a while when an operator asks.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::clock;

pub const EXCHANGES: usize = 50;
pub const DURATION: Duration = Duration::from_secs(15 * 60);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CapturedPeer {
    Account(String),
    Carrier(String),
}

/// Who made a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Requester {
    Bridge,
    Peer,
}

#[derive(Debug, Clone)]
pub struct CapturedExchange {
    pub time: Timestamp,
    pub requester: Requester,
    pub request: String,
    pub answer: String,
}

#[derive(Debug, Clone)]
pub struct ActiveCapture {
    pub peer: CapturedPeer,
    pub until: Timestamp,
    /// Newest first.
    pub exchanges: VecDeque<CapturedExchange>,
}

/// The one capture that a node may have.
#[derive(Default)]
pub struct WireCapture {
    is_on: AtomicBool,
    capture: Mutex<Option<ActiveCapture>>,
}

impl WireCapture {
    /// Starts a capture in the place of any other; with `None`, only forgets that one.
    pub fn set(&self, peer: Option<CapturedPeer>) {
        self.is_on.store(peer.is_some(), Ordering::Relaxed);
        let until = clock::after(clock::now(), DURATION);
        *self.capture.lock() = peer.map(|peer| ActiveCapture { peer, until, exchanges: VecDeque::new() });
    }

    pub fn get(&self) -> Option<ActiveCapture> {
        self.capture.lock().clone()
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// `texts` gives the request and the answer, and is called only if they are wanted.
    pub fn record(&self, peer: &CapturedPeer, requester: Requester, texts: impl FnOnce() -> (String, String)) {
        let time = clock::now();
        let is_wanted = |capture: &ActiveCapture| {
            self.is_on.store(time < capture.until, Ordering::Relaxed);
            capture.peer == *peer && time < capture.until
        };
        if self.capture.lock().as_ref().is_some_and(is_wanted) {
            let (request, answer) = texts();
            if let Some(capture) = self.capture.lock().as_mut().filter(|capture| capture.peer == *peer) {
                capture.exchanges.truncate(EXCHANGES - 1);
                capture.exchanges.push_front(CapturedExchange { time, requester, request, answer });
            }
        }
    }
}
