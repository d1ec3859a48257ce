//! Accepting an application's own acknowledgement of an inbound message, for a carrier whose protocol has such.

use mmbridge_adapters::Verdict;
use mmbridge_core::routing::Subject;
use mmbridge_core::{Acceptance, Answer, Message, Refusal, Report, Request, Status};

use super::SubmitStage;
use crate::clock;
use crate::engine::common::{Caller, Direction, Plan, authorise_message};
use crate::store::{Job, Queue, Task};

impl SubmitStage {
    /// It goes to the carrier that the inbound message came from, or if it names none of ours, by the routes.
    pub async fn accept_report(&self, caller: &Caller, mut report: Box<Report>) -> Verdict {
        let setup = self.common.setup();
        let account = &caller.account;
        let mut probe = Message::default();
        // The report's `sender` is whoever sent the message that it is about, which is the handset.
        probe.sender = report.recipient.clone().map(Into::into);
        authorise_message(account, &probe)?;
        let carriers = match self
            .common
            .owned_deliveries(account, report.message_id.as_deref().unwrap_or_default(), Direction::Inbound)
            .await
        {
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
                if let Some(refusal) = route.refusal() {
                    return Err(refusal);
                }
                setup.candidates(route, to).collect::<Vec<_>>()
            }
            Err(refusal) => return Err(refusal),
        };
        let request = Request::SubmitReport(report.clone());
        let carrier = carriers.into_iter().find(|carrier| carrier.link.capabilities().offers(&request).is_ok());
        let carrier = carrier.ok_or_else(|| {
            Refusal::new(Status::UnsupportedFeature, "the carrier's protocol takes no report from an application")
        })?;
        let _room = self.check_allowance(account, 1).await?;
        let id = self.common.store.next_id();
        let now = clock::now();
        let mut plan = Plan::default();
        let job = Job::new(
            id,
            Queue::of_requests(&carrier.name, "relays", &account.name),
            now,
            Task::Relay { report, tries: 0 },
        );
        plan.add(Job { deadline: Some(clock::after(now, account.config.expiry.0)), ..job });
        self.common.commit(plan).await?;
        tracing::info!(message_id = %id, account = account.name, carrier = carrier.name, "an application's report is accepted");
        Ok(Answer::Accepted(Acceptance::new(id.to_string())))
    }
}
