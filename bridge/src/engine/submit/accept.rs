//! From an application's submit to its commit.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use mmbridge_core::{Message, Refusal, Status};

use super::SubmitStage;
use super::allowance::over_quota;
use super::answer::{ApplicationAnswer, PendingAnswer};
use super::resend::Fingerprint;
use crate::engine::common::{Caller, Plan};
use crate::store::StoreError;

impl SubmitStage {
    pub async fn accept(self: &Arc<Self>, caller: &Caller, message: Message) -> ApplicationAnswer {
        let fingerprint = Fingerprint::of(caller, &message);
        let mut plan = Plan::default();
        let correlator = message.reports.endpoint.as_ref().map(|endpoint| endpoint.correlator.clone());
        let pending = match self.plan_message(caller, message, fingerprint.as_ref(), &mut plan).await {
            Ok(pending) => pending,
            Err(answered) => return answered,
        };
        let error = match self.common.commit(plan).await {
            Ok(()) => return self.answer(caller, pending).await,
            Err(error) => error,
        };
        drop(pending);
        let refusal = match error {
            // Of two identical requests at once, this was the second.
            StoreError::Taken
                if let Some(answered) = Box::pin(self.answer_resend(caller, fingerprint.as_ref())).await =>
            {
                return answered;
            }
            StoreError::Taken => {
                Refusal::new(Status::Duplicate, "a message that still awaits its report has this correlator")
                    .with_part(&correlator.unwrap_or_default())
            }
            StoreError::Spent(counter) => over_quota(&caller.account, &counter),
            error => error.into(),
        };
        self.refuse(caller, None, refusal)
    }

    /// Accepts many messages in one commit, each with an answer of its own. The future must run to its end.
    pub async fn accept_all(self: &Arc<Self>, all: Vec<(Caller, Message)>) -> Vec<ApplicationAnswer> {
        let mut plan = Plan::default();
        let mut planned = Vec::new();
        let started = Instant::now();
        for (caller, message) in &all {
            let fingerprint = Fingerprint::of(caller, message);
            planned.push(self.plan_message(caller, message.clone(), fingerprint.as_ref(), &mut plan).await);
        }
        let committed = self.common.commit(plan).await;
        let answers = all.iter().zip(planned).map(async |((caller, message), planned)| match (planned, &committed) {
            (Err(answered), _) => answered,
            (Ok(pending), Ok(())) => self.answer(caller, pending).await,
            (Ok(_), Err(error @ StoreError::Unavailable(_))) => self.refuse(caller, None, error.clone().into()),
            // Some of them may fit within the quota, so each is tried by itself.
            (Ok(pending), Err(_)) => {
                drop(pending);
                self.accept(caller, message.clone()).await
            }
        });
        let answers = join_all(answers.collect::<Vec<_>>()).await;
        for (caller, _) in &all {
            self.common.metrics.time_submit(&caller.account.name, started.elapsed());
        }
        answers
    }

    async fn answer_resend(&self, caller: &Caller, fingerprint: Option<&Fingerprint>) -> Option<ApplicationAnswer> {
        self.first_answer(caller, fingerprint?).await.unwrap_or_else(|refusal| Some(self.refuse(caller, None, refusal)))
    }

    /// Adds a message to a plan, or gives the answer that it gets instead.
    async fn plan_message(
        &self,
        caller: &Caller,
        message: Message,
        fingerprint: Option<&Fingerprint>,
        plan: &mut Plan,
    ) -> Result<PendingAnswer, ApplicationAnswer> {
        if fingerprint.is_some()
            && let Some(answered) = Box::pin(self.answer_resend(caller, fingerprint)).await
        {
            return Err(answered);
        }
        let pending =
            self.prepare(caller, message, None, plan).await.map_err(|refusal| self.refuse(caller, None, refusal))?;
        if let Some(fingerprint) = &fingerprint {
            fingerprint.keep(pending.id, pending.accepted, plan);
        }
        Ok(pending)
    }
}
