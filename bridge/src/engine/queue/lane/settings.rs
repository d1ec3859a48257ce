//! What the configuration says of one lane.

use std::collections::BTreeSet;
use std::sync::Arc;

use mmbridge_core::rate::Rate;

use crate::engine::queue::health::HealthPolicy;

#[derive(Clone)]
pub struct LaneSettings {
    /// A carrier that has been removed counts as not paused, so that its messages can leave it. Its pause holds again
    /// if it returns.
    pub is_removed: bool,
    /// Only other nodes can call the peer, so this one leaves all its jobs to them.
    pub is_elsewhere: bool,
    pub concurrency: usize,
    /// Whether one of those requests is kept for a share that has none, in case all the others hang.
    pub keeps_spare: bool,
    pub policy: HealthPolicy,
    pub rate: Option<RateLimit>,
    /// If the shares are accounts: those that are configured. The jobs of any other are held.
    pub accounts: Option<Arc<BTreeSet<String>>>,
}

impl LaneSettings {
    pub fn common_permits(&self) -> usize {
        self.concurrency - usize::from(self.keeps_spare)
    }
}

#[derive(Clone, Copy)]
pub struct RateLimit {
    pub rate: Rate,
    /// How many may leave at once after a lull.
    pub burst: Option<usize>,
}
