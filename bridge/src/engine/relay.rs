//! An application's own acknowledgement of an inbound message, on its way to a carrier whose protocol has such.

use std::sync::Arc;

use mmbridge_adapters::Verdict;
use mmbridge_core::routing::Subject;
use mmbridge_core::{Acceptance, Answer, Disposition, Message, Refusal, Report, Request, Status};

use super::plan::Plan;
use super::{Caller, Engine, Exchange};
use crate::clock;
use crate::store::{Job, Queue, Result, Task};

impl Engine {
    /// It goes to the carrier that the inbound message came from, or if it names none of ours, by the routes.
    pub(super) async fn accept_report(self: &Arc<Self>, caller: &Caller, mut report: Box<Report>) -> Verdict {
        let (setup, account, mut probe) = (self.setup(), &caller.account, Message::default());
        // The report's `sender` is whoever sent the message that it is about, which is the handset.
        probe.sender = report.recipient.clone().map(Into::into);
        super::authorise::authorise(account, &probe)?;
        let carriers = match self.own(account, report.message_id.as_deref().unwrap_or_default(), true).await {
            Ok(inbound) => {
                report.message_id = inbound[0].link.clone().or(report.message_id);
                inbound[0].carrier.iter().filter_map(|name| setup.carriers.get(name)).collect()
            }
            Err(refusal)
                if refusal.status == Status::UnknownMessage
                    && let Some(to) = &report.sender =>
            {
                let route = setup.routing.find(&Subject::new(&account.name, &caller.origin.protocol, &probe, to));
                let route =
                    route.ok_or_else(|| Refusal::new(Status::BadRecipient, format!("no route leads to {to}")))?;
                route.refusal().map_or(Ok(setup.candidates(route, to).collect::<Vec<_>>()), Err)?
            }
            Err(refusal) => return Err(refusal),
        };
        let request = Request::SubmitReport(report.clone());
        let carrier = carriers.into_iter().find(|carrier| carrier.link.abilities().offers(&request).is_ok());
        let carrier = carrier.ok_or_else(|| {
            Refusal::new(Status::UnsupportedFeature, "the carrier's protocol takes no report from an application")
        })?;
        let _room = self.allow(account, 1).await?;
        let (id, now, mut plan) = (self.store.next_id(), clock::now(), Plan::default());
        let job = Job::new(
            id,
            Queue::of_requests(&carrier.name, "relays", &account.name),
            now,
            Task::Relay { report, tries: 0 },
        );
        plan.add(Job { deadline: Some(clock::after(now, account.config.expiry.0)), ..job });
        self.commit(plan).await?;
        tracing::info!(message_id = %id, account = account.name, carrier = carrier.name, "an application's report is accepted");
        Ok(Answer::Accepted(Acceptance::new(id.to_string())))
    }

    pub(super) async fn relay(self: &Arc<Self>, mut job: Job, report: &Report, tries: u32) -> Result<()> {
        let Some(carrier) = self.carrier_of(&job) else { return self.finish(&job).await };
        let throttle = self.throttle_of(&carrier);
        if !throttle.is_zero() {
            return self.postpone(&job, throttle).await;
        }
        let (transaction, request) = (job.id.to_string(), Request::SubmitReport(Box::new(report.clone())));
        let attempt = self.call_for_job(&carrier, &job, &request, Exchange::new(&transaction, job.id.short())).await;
        if let Err(cause) = &attempt.verdict {
            tracing::warn!(message_id = %job.id, carrier = carrier.name, %cause, "the carrier did not take an application's report");
            let disposition = cause.status.disposition();
            let tries = tries + u32::from(attempt.may_have_arrived() || disposition != Disposition::Retry);
            if disposition != Disposition::Final && tries < carrier.config.retry.tries.get() {
                job.task = Task::Relay { report: Box::new(report.clone()), tries };
                job.back_off(carrier.config.retry.backoff(), &attempt, clock::now());
                return self.release(&job).await;
            }
        }
        self.finish(&job).await
    }
}
