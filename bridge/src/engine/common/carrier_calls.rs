//! The requests to a carrier that are not submits: queries, fetches, changes and subscriptions.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::Request;
use tokio::time::Instant;

use super::Common;
use crate::engine::attempt::{Attempt, log_losses};
use crate::engine::link::CallContext;
use crate::engine::setup::Carrier;
use crate::store::Job;

impl Common {
    pub fn carrier_of(&self, job: &Job) -> Option<Arc<Carrier>> {
        self.setup().carriers.get(job.queue.lane.peer()).cloned()
    }

    /// How long a carrier has asked to be left alone.
    pub fn throttle_of(&self, carrier: &Carrier) -> Duration {
        self.queue.carrier_lane(&carrier.name).throttled_for("")
    }

    /// Makes a request of a carrier for a job in its follow-up lane.
    pub async fn call_for_job(
        &self,
        carrier: &Carrier,
        job: &Job,
        request: &Request,
        call_context: CallContext<'_>,
    ) -> Attempt {
        let started = Instant::now();
        let attempt = carrier.link.call(request, call_context.of(job)).await;
        self.queue.record_health(&self.queue.lane(&job.queue.lane), job, &attempt, started);
        self.queue.apply_flow_control(&self.queue.carrier_lane(&carrier.name), "", &attempt);
        log_losses(&carrier.name, request.name(), &attempt.losses);
        attempt
    }

    /// Makes one request of a carrier, outside any job.
    pub async fn call(&self, carrier: &Carrier, request: &Request, dialect: Option<&str>) -> Attempt {
        if !self.sessions.is_elsewhere(carrier) {
            return self.call_here(carrier, request, dialect).await;
        }
        let result = Box::pin(self.call_elsewhere(carrier, request, dialect)).await;
        result.unwrap_or_else(|error| Attempt::not_sent(error.into()))
    }

    pub(super) async fn call_here(&self, carrier: &Carrier, request: &Request, dialect: Option<&str>) -> Attempt {
        let id = self.store.next_id();
        let attempt =
            carrier.link.call(request, CallContext { dialect, ..CallContext::new(&id.to_string(), id.short()) }).await;
        self.queue.apply_flow_control(&self.queue.carrier_lane(&carrier.name), "", &attempt);
        log_losses(&carrier.name, request.name(), &attempt.losses);
        attempt
    }
}
