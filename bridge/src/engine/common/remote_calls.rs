//! A request to a carrier whose sessions are all on other nodes. It goes there as a job, and its result comes back as
//! a record.

use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::{Loss, Request};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Common;
use super::plan::Plan;
use crate::clock;
use crate::engine::attempt::{Attempt, Likelihood};
use crate::engine::setup::Carrier;
use crate::store::{Id, Job, Key, Queue, Result, Task};

/// How long the job may wait for a node to take it.
const PICKUP: Duration = Duration::from_secs(3);
const RESULT_CHECK: Duration = Duration::from_millis(20);
const RESULT_LIFE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct CallResult {
    verdict: Verdict,
    losses: Vec<Loss>,
}

fn result_key(job: Id) -> Key {
    Key::new("call").with(job)
}

impl Common {
    /// Has a node that holds a session make a request, and waits for the result.
    pub(super) async fn call_elsewhere(
        &self,
        carrier: &Carrier,
        request: &Request,
        dialect: Option<&str>,
    ) -> Result<Attempt> {
        let id = self.store.next_id();
        let now = clock::now();
        let task = Task::Call { request: Box::new(request.clone()), dialect: dialect.map(String::from) };
        let job = Job::new(id, Queue::of_requests(&carrier.name, "calls", ""), now, task);
        let mut plan = Plan::default();
        plan.add(Job { deadline: Some(clock::after(now, PICKUP)), ..job });
        self.commit(plan).await?;
        let until = Instant::now() + PICKUP + carrier.config.connection.timeout.0;
        while self.store.job(id).await?.is_some() {
            if Instant::now() > until {
                return Ok(Attempt::unanswered(
                    "the node that holds the carrier's session gave no result",
                    Likelihood::Possible,
                ));
            }
            sleep(RESULT_CHECK).await;
        }
        let Some(record) = self.store.records(&result_key(id), clock::now()).await?.pop() else {
            return Ok(Attempt::unreachable("no node holds a session with the carrier"));
        };
        let CallResult { verdict, losses } = record.value()?;
        Ok(Attempt { losses, ..Attempt::answered(verdict) })
    }

    /// Runs the job of such a request.
    pub async fn call_for_other_node(&self, job: &Job, request: &Request, dialect: Option<&str>) -> Result<()> {
        let Some(carrier) = self.carrier_of(job) else { return self.queue.finish(job).await };
        let Attempt { verdict, losses, .. } = self.call_here(&carrier, request, dialect).await;
        let result = CallResult { verdict, losses };
        self.queue
            .commit_patiently(|batch, _| {
                batch.put_record(&result_key(job.id), &result, clock::after(clock::now(), RESULT_LIFE));
                batch.delete_job(job);
            })
            .await
    }
}
