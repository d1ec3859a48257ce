//! Keeping a carrier's session open.

use std::sync::Arc;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::SendStage;
use crate::engine::setup::Carrier;

impl SendStage {
    pub async fn keep_session_alive(self: Arc<Self>, carrier: Arc<Carrier>, generation: CancellationToken) {
        let mut failures = 0;
        let mut window = None;
        while carrier.link.holds_session() && !generation.is_cancelled() {
            let result = carrier.link.keep_alive_once().await;
            let lane = self.common.queue.carrier_lane(&carrier.name);
            if window != carrier.link.max_open_requests() {
                window = carrier.link.max_open_requests();
                self.common.queue.configure_lane(&lane);
            }
            failures = if result.is_ok() { 0 } else { failures + 1 };
            let wait = result.unwrap_or_else(|attempt| {
                let cause = attempt.verdict.as_ref().err().map(tracing::field::display);
                tracing::warn!(carrier = carrier.name, cause, "the session cannot be opened, and will be tried again");
                self.common.queue.apply_flow_control(&lane, "", &attempt);
                let backoff = carrier.config.connection.retry.backoff().wait(failures, fastrand::f64());
                backoff.min(carrier.config.keep_alive.0).max(self.common.throttle_of(&carrier))
            });
            generation.run_until_cancelled(sleep(wait)).await;
        }
    }
}
