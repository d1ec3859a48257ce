//! An application's own acknowledgement of an inbound message, on its way to a carrier whose protocol has such.

use mmbridge_core::{Disposition, Report, Request};

use super::SendStage;
use crate::clock;
use crate::engine::link::CallContext;
use crate::store::{Job, Result, Task};

impl SendStage {
    pub async fn relay(&self, mut job: Job, report: &Report, tries: u32) -> Result<()> {
        let Some(carrier) = self.common.carrier_of(&job) else { return self.common.queue.finish(&job).await };
        let throttle = self.common.throttle_of(&carrier);
        if !throttle.is_zero() {
            return self.common.queue.postpone(&job, throttle).await;
        }
        let transaction = job.id.to_string();
        let request = Request::SubmitReport(Box::new(report.clone()));
        let attempt =
            self.common.call_for_job(&carrier, &job, &request, CallContext::new(&transaction, job.id.short())).await;
        if let Err(cause) = &attempt.verdict {
            tracing::warn!(message_id = %job.id, carrier = carrier.name, %cause, "the carrier did not take an application's report");
            let disposition = cause.status.disposition();
            let tries = tries + u32::from(attempt.may_have_arrived() || disposition != Disposition::Retry);
            if disposition != Disposition::Final && tries < carrier.config.connection.retry.tries.get() {
                job.task = Task::Relay { report: Box::new(report.clone()), tries };
                job.back_off(carrier.config.connection.retry.backoff(), &attempt, clock::now());
                return self.common.queue.release(&job).await;
            }
        }
        self.common.queue.finish(&job).await
    }
}
