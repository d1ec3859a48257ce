//! One attempt to call an application, and whether another follows it.

use std::time::Duration;

use mmbridge_core::{Backoff, Disposition, Refusal, Request, Status};
use tokio::time::Instant;

use super::NotifyStage;
use super::destination::Target;
use crate::clock;
use crate::engine::attempt::{Arrival, Attempt};
use crate::engine::link::CallContext;
use crate::engine::queue::Lane;
use crate::engine::setup::Account;
use crate::store::Job;

/// A session that fails is soon replaced, and what waits should follow at once.
pub const SESSION_BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(2));

/// After so many attempts, a session that answers with a refusal is left alone for as long as a callback would be.
const QUICK_REFUSALS: u32 = 3;

pub struct CallbackResult {
    pub attempt: Attempt,
    /// The application has taken it or refused it for good, so no attempt follows.
    pub is_last: bool,
}

impl NotifyStage {
    /// Makes one attempt. Unless that is the last, it sets the job's next.
    pub async fn call_application(
        &self,
        lane: &Lane,
        account: &Account,
        job: &mut Job,
        target: &Target,
        request: &Request,
        piece: usize,
    ) -> CallbackResult {
        let transaction = if piece == 0 { job.id.to_string() } else { format!("{}-{piece}", job.id) };
        let reference = job.id.short() ^ ((piece as u32) << 24);
        let url = target.endpoint.as_ref().map(|endpoint| endpoint.url.as_str());
        let call_context = CallContext {
            dialect: target.dialect.as_deref(),
            url,
            ..CallContext::new(&transaction, reference).of(job)
        };
        let started = Instant::now();
        let attempt = target.link.call(request, call_context).await;
        let now = clock::now();
        // One session that fails says nothing of the others, or of the callback.
        if !target.is_session || attempt.verdict.is_ok() || attempt.status() == Some(Status::Throttled) {
            self.common.queue.record_health(lane, job, &attempt, started);
            self.common.queue.apply_flow_control(lane, &job.queue.share, &attempt);
        }
        self.common.metrics.count_callback(&account.name, attempt.verdict.as_ref().err());
        let message_id = job.task.message().map(tracing::field::display);
        let what = request.name();
        match &attempt.verdict {
            Ok(_) => tracing::info!(message_id, account = account.name, what, "given to the application"),
            Err(cause) if is_for_good(cause) => {
                tracing::warn!(message_id, account = account.name, what, %cause, "the application refused it")
            }
            Err(cause) => {
                tracing::warn!(message_id, account = account.name, what, %cause, "it will be offered to the application again");
                let keeps_refusing = attempt.arrival == Arrival::Answered && job.attempts >= QUICK_REFUSALS;
                let backoff = if target.is_session && !keeps_refusing {
                    SESSION_BACKOFF
                } else {
                    account.config.callback.connection.retry.backoff()
                };
                job.back_off(backoff, &attempt, now);
                // If another node passed the job here, its next attempt looks for a session on every node again.
                job.queue.share.clone_from(&target.share);
                return CallbackResult { attempt, is_last: false };
            }
        }
        CallbackResult { attempt, is_last: true }
    }
}

/// A bare client fault is what a half-deployed application gives for anything, so it is no verdict on the message.
fn is_for_good(refusal: &Refusal) -> bool {
    refusal.status.disposition() == Disposition::Final && refusal.status != Status::Malformed
}
