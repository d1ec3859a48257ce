//! The bridge's own ids.

use std::fmt;
use std::sync::atomic::{AtomicI64, Ordering};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// 2024-01-01, in microseconds.
const EPOCH: i64 = 1_704_067_200_000_000;
/// The low bits are kept for telling apart the nodes of a cluster.
const NODE_BITS: u32 = 10;
pub const NODES: i64 = 1 << NODE_BITS;

/// The id of a message, of a revision of one, or of a job. Ids grow with time, so that the store only appends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id(pub i64);

impl Id {
    pub fn parse(text: &str) -> Option<Self> {
        let is_ours = text.len() == 16 && text.bytes().all(|b| b.is_ascii_hexdigit());
        i64::from_str_radix(text, 16).ok().filter(|_| is_ours).map(Self)
    }

    /// The lowest id of an instant.
    pub fn at(time: Timestamp) -> Self {
        Self((time.as_microsecond() - EPOCH).clamp(0, i64::MAX >> NODE_BITS) << NODE_BITS)
    }

    /// When it was made.
    pub fn time(self) -> Timestamp {
        crate::clock::from_millis(((self.0 >> NODE_BITS) + EPOCH) / 1000)
    }

    /// A number that differs between ids made within an hour of each other.
    pub fn short(self) -> u32 {
        (self.0 >> NODE_BITS) as u32
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Makes ids that never repeat, even if the clock is set back.
pub struct Ids(AtomicI64);

impl Ids {
    pub fn after(last: Id) -> Self {
        Self(AtomicI64::new(last.0 >> NODE_BITS))
    }

    pub fn skip_to(&self, last: Id) {
        self.0.fetch_max(last.0 >> NODE_BITS, Ordering::Relaxed);
    }

    pub fn next(&self, node: i64) -> Id {
        self.0.fetch_max(crate::clock::precisely_now().as_microsecond() - EPOCH, Ordering::Relaxed);
        Id((self.0.fetch_add(1, Ordering::Relaxed) + 1) << NODE_BITS | node)
    }
}

/// One recipient's copy of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DeliveryId {
    pub message: Id,
    pub index: u32,
}

impl fmt::Display for DeliveryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.message, self.index)
    }
}

/// An id as a peer quotes it: `MESSAGE`, `MESSAGE-DELIVERY`, or `MESSAGE-DELIVERY-PIECE`, and `.ROUND` once the
/// delivery has needed a new name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QuotedId {
    pub message: Id,
    pub index: Option<u32>,
    pub piece: Option<usize>,
    pub round: u32,
}

impl QuotedId {
    pub fn parse(text: &str) -> Option<Self> {
        let (text, round) = text.trim().split_once('.').unwrap_or((text.trim(), "0"));
        let mut fields = text.splitn(3, '-');
        let message = Id::parse(fields.next()?)?;
        let index = fields.next().map(str::parse).transpose().ok()?;
        Some(Self {
            message,
            index,
            round: round.parse().ok()?,
            piece: fields.next().map(str::parse).transpose().ok()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_keep_growing_after_one_from_the_future() {
        let future = Id(i64::MAX >> 1);
        let ids = Ids::after(future);
        let first = ids.next(0);
        let second = ids.next(0);
        assert!(future < first && first < second);
    }

    #[test]
    fn quoted_ids_are_read_in_either_case() {
        let id = DeliveryId { message: Id(0x0123_4567_89ab_cdef), index: 12 };
        let quoted = QuotedId::parse(&format!(" {id} ").to_uppercase()).unwrap();
        assert_eq!((quoted.message, quoted.index, quoted.piece), (id.message, Some(12), None));
        assert_eq!(QuotedId::parse("0123456789abcdef-x"), None);
        assert_eq!(QuotedId::parse("17"), None);
    }
}
