//! One operation that a peer has asked for, and its result.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::smap::{Outcome, Replier};
use mmbridge_core::Request;

use super::dialect::origin;
use super::session::{OpenRequest, ReturnLink};
use crate::auth::Principal;
use crate::engine::{ApplicationAnswer, Engine, EventSink};
use crate::protocols::dispatch::dispatch_request;

/// The waits before a result that the peer did not take is posted again.
const RESULT_WAITS: [Duration; 3] = [Duration::from_millis(100), Duration::from_secs(1), Duration::from_secs(3)];

pub struct IncomingOperation {
    pub engine: Arc<Engine>,
    /// Set if it has come in the session of a carrier's link.
    pub sink: Option<Arc<dyn EventSink>>,
    pub principal: Principal,
    pub request: Request,
}

impl IncomingOperation {
    pub async fn perform(self, replier: &Replier) -> ApplicationAnswer {
        match self.sink {
            Some(sink) => sink.receive(origin(), self.request).await.into(),
            None => dispatch_request(&self.engine, &self.principal, origin(), replier, self.request).await,
        }
    }

    /// Performs it, and posts its result in a request of its own, as a peer-to-peer session has it.
    pub async fn answer_later(self, link: Arc<dyn ReturnLink>, replier: Replier, open: Option<OpenRequest>) {
        let ApplicationAnswer { verdict, hold: _hold } = self.perform(&replier).await;
        let outcome = Outcome::Verdict(verdict);
        // The peer may use the place in its window as soon as it has the result, which is before we know that it has.
        let _owed = open.map(OpenRequest::into_owed);
        let mut waits = RESULT_WAITS.into_iter();
        while let Err(cause) = link.send_result(&replier, &outcome).await {
            let Some(wait) = waits.next() else {
                tracing::warn!(%cause, "a peer did not take a result");
                return;
            };
            tokio::time::sleep(wait).await;
        }
    }
}
