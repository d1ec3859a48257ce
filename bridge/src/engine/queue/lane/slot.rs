//! One job's hold on its lane: its place in the window, and the permit for its request.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::Lane;
use super::permits::Permit;
use super::window::{SAMPLE_SPAN, WindowPlace};
use crate::clock;

/// How long a job may wait in the window for a permit.
const PERMIT_WAIT: Duration = Duration::from_secs(1);

/// A place in a lane's window.
pub struct Slot {
    lane: Arc<Lane>,
    place: WindowPlace,
    has_started: bool,
}

impl Slot {
    pub fn new(lane: Arc<Lane>, place: WindowPlace) -> Self {
        Self { lane, place, has_started: false }
    }

    pub fn lane(&self) -> &Arc<Lane> {
        &self.lane
    }

    pub fn is_probe(&self) -> bool {
        self.place.probe.is_some()
    }

    /// The permit for its job's request, if one is free. `lane` is its own.
    pub fn try_permit<'l>(&self, lane: &'l Lane) -> Option<Permit<'l>> {
        lane.permits.try_common().or_else(|| self.place.is_spare.then(|| lane.permits.try_spare())?)
    }

    /// Waits for that permit, but not so long that the job had better go back to disk, where it can be cancelled.
    pub async fn wait_for_permit<'l>(&self, lane: &'l Lane) -> Option<Permit<'l>> {
        let mut common_permit = pin!(lane.permits.common());
        let start = Instant::now();
        while start.elapsed() < PERMIT_WAIT {
            if let Ok(permit) = timeout(SAMPLE_SPAN, &mut common_permit).await {
                return permit;
            }
            // The requests that were ahead of it may all have come to hang since it was given its place.
            let state = lane.state.lock();
            if state.window.may_use_spare(&self.place, &state.settings)
                && let Some(spare) = lane.permits.try_spare()
            {
                return Some(spare);
            }
        }
        None
    }

    /// Whether its job may still leave. The lane may have changed since it gave the place.
    pub fn may_start(&self) -> bool {
        let state = self.lane.state.lock();
        let share = &self.place.share;
        !state.is_held(share)
            && state.throttled_for(share, Instant::now()).is_zero()
            && (self.is_probe() || !state.health.is_down_for(share))
    }

    /// Marks its job as having left.
    pub fn start(&mut self) {
        if !std::mem::replace(&mut self.has_started, true) {
            let mut state = self.lane.state.lock();
            state.window.start(&self.place);
            if state.settings.rate.is_some() {
                self.lane.wake.notify_one();
            }
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.lane.state.lock();
        state.window.leave(&self.place, self.has_started);
        let mut due_times = state.round_robin.iter().map(|queue| queue.due).peekable();
        if due_times.peek().is_some() && due_times.min() <= Some(clock::now()) {
            self.lane.wake.notify_one();
        }
    }
}
