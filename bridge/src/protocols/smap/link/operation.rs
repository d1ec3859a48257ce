//! One operation in the session: a submit, a query, a report or the like.

use std::sync::atomic::Ordering::Relaxed;

use mmbridge_adapters::smap::Outcome;
use mmbridge_core::{Refusal, Request, Status};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Channel, Failed, SessionLink, not_sent};
use crate::engine::{Attempt, CallContext, Likelihood};
use crate::protocols::smap::dialect::{DELIVER, smap_adapter};
use crate::protocols::soap::{Expected, is_event};

/// How a call in a session went.
pub(super) enum InSession {
    Ended(Attempt),
    /// The peer refused it, because it no longer knows the session.
    Forgotten(Attempt),
}

impl InSession {
    pub(super) fn into_attempt(self) -> Attempt {
        let (Self::Ended(attempt) | Self::Forgotten(attempt)) = self;
        attempt
    }
}

impl SessionLink {
    /// Makes a call in the open session, or in a new one if none is open.
    pub(super) async fn call_in_session(&self, request: &Request, call_context: CallContext<'_>) -> InSession {
        let channel = match self.channel().await {
            Ok(channel) => channel,
            Err(attempt) => return InSession::Ended(*attempt),
        };
        let attempt = self.operate(&channel, request, call_context).await.unwrap_or_else(|attempt| *attempt);
        if let Err(cause) = &attempt.verdict
            && !attempt.may_have_arrived()
            && Box::pin(self.is_lost(&channel, cause, attempt.arrival)).await
        {
            Box::pin(self.forget_session(&channel, cause)).await;
            return InSession::Forgotten(attempt);
        }
        InSession::Ended(attempt)
    }

    async fn operate(&self, channel: &Channel, request: &Request, call_context: CallContext<'_>) -> Failed<Attempt> {
        self.check_terms(request).map_err(not_sent)?;
        let full = || not_sent(Refusal::new(Status::Throttled, "the session's window stayed full"));
        let _place = timeout(self.soap.timeout(), channel.window.acquire()).await.map_err(|_| full())?;
        let variant =
            call_context.number_format.map(|format| smap_adapter(self.soap.protocol, &self.soap.remote, Some(format)));
        let written = variant.as_ref().unwrap_or(&self.smap).write_operation(
            request,
            &channel.terms,
            &self.soap.context(call_context),
        );
        let written = written.map_err(not_sent)?;
        let sessions = self.sessions()?;
        let until = Instant::now() + self.soap.timeout();
        let other_half = channel.other_half.as_ref().filter(|_| channel.is_peer);
        let mut awaited = other_half.map(|other_half| sessions.results.expect(other_half, call_context.reference));
        // The end of a session wakes only those who already wait.
        if let Some(other_half) = other_half
            && sessions.find(other_half).await.map_err(not_sent)?.is_none()
        {
            return Err(Attempt::unreachable("the session has ended").into());
        }
        let expected = if other_half.is_some() { Expected::Answer } else { Expected::of(request) };
        let mut answer = self.post(&written, expected).await;
        let mut losses = written.losses;
        if let Ok((.., unread)) = &mut answer {
            losses.append(unread);
        }
        let outcome = match (answer, &mut awaited) {
            (Ok((_, Outcome::Accepted, _)), Some(awaited)) => match timeout_at(until, &mut awaited.result).await {
                Ok(Ok(verdict)) => Outcome::Verdict(verdict),
                Ok(Err(_)) => return Err(unanswered("the session ended before the result")),
                Err(_) => return Err(unanswered("no result came within the time-out")),
            },
            // A result that has overtaken the acknowledgement stands, whatever became of that.
            (Err(attempt), Some(awaited)) => Outcome::Verdict(awaited.result.try_recv().map_err(|_| attempt)?),
            (answer, _) => answer?.1,
        };
        *channel.last_answer.lock() = Instant::now();
        if let Some(used) = &self.used {
            used.store(true, Relaxed);
        }
        let attempt = match outcome.into_result(Some(request)) {
            Ok(verdict) => Attempt::answered(self.soap.apply_meanings(verdict)),
            Err(error) => Attempt::unanswered(&error.to_string(), Likelihood::Likely),
        };
        Ok(Attempt { losses, ..attempt })
    }

    /// Refuses a request that the session was not bound for.
    fn check_terms(&self, request: &Request) -> Result<(), Refusal> {
        // It waits, and the next attempt goes another way.
        if is_event(request) && !self.answered_with.lock().supports(DELIVER) {
            return Err(Refusal::new(Status::Unavailable, "the session takes no deliveries"));
        }
        let is_submit = matches!(request, Request::Submit(_) | Request::SubmitReport(_));
        if self.only_submits.load(Relaxed) && !is_submit {
            return Err(Refusal::new(Status::UnsupportedOperation, "the carrier's session is only for submits"));
        }
        Ok(())
    }
}

fn unanswered(reason: &str) -> Box<Attempt> {
    Box::new(Attempt::unanswered(reason, Likelihood::Possible))
}
