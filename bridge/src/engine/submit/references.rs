//! The references of long messages. A handset mixes up two that it gets at once under the same one, so each handset's
//! are counted, and not drawn.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use mmbridge_core::{Address, Message};

use crate::engine::setup::Carrier;
use crate::random::hash_of;

/// Handsets share so many counters.
const COUNTERS: usize = 4096;

pub struct References(Vec<AtomicU8>);

/// Each starts anywhere, since other nodes and earlier runs have counters too.
impl Default for References {
    fn default() -> Self {
        Self((0..COUNTERS).map(|_| AtomicU8::new(fastrand::u8(..))).collect())
    }
}

impl References {
    /// The handset's next, unless the message is unlikely to be split for this carrier.
    pub fn next(&self, handset: &Address, message: &Message, carrier: &Carrier) -> Option<u8> {
        // In UCS-2, a text takes up to twice its bytes.
        carrier.config.sms_size.filter(|size| message.size() * 2 > usize::from(*size))?;

        Some(self.0[hash_of(handset) as usize % COUNTERS].fetch_add(1, Relaxed))
    }
}
