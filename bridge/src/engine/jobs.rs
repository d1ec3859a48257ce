//! Which stage does each kind of job.

use async_trait::async_trait;

use super::Engine;
use super::common::Preloaded;
use super::queue::{Slot, Worker};
use crate::store::{Job, Result, Task};

#[async_trait]
impl Worker<Preloaded> for Engine {
    async fn read_ahead(&self, job: &Job, preloaded: &mut Preloaded) {
        self.send.read_ahead(job, preloaded).await;
    }

    async fn run(&self, slot: &mut Slot, job: &Job, preloaded: Preloaded) -> Result<()> {
        let lane = &slot.lane().clone();
        // A sending job starts its slot itself, since it may first have to wait for the carrier's rate.
        if !matches!(job.task, Task::Send(_)) {
            slot.start();
        }
        // Each is boxed, so that a job's task is not as large as the largest of them.
        let result = match &job.task {
            Task::Send(_) => return Box::pin(self.send.send(slot, job.clone(), preloaded)).await,
            Task::Relay { report, tries } => Box::pin(self.send.relay(job.clone(), report, *tries)).await,
            Task::Watch { .. } => Box::pin(self.receive.watch(job.clone())).await,
            Task::Match { report, received } => {
                Box::pin(self.receive.match_again(job.clone(), report, *received)).await
            }
            Task::Fetch { reference, .. } => Box::pin(self.receive.fetch(job.clone(), reference)).await,
            Task::Join { .. } => Box::pin(self.receive.join_late(job)).await,
            Task::AwaitParts { account, key } => Box::pin(self.submit.give_up_parts(job, account, key)).await,
            Task::Call { request, dialect } => {
                Box::pin(self.common.call_for_other_node(job, request, dialect.as_deref())).await
            }
            Task::Deliver { message, .. } => Box::pin(self.notify.deliver_inbound(lane, job.clone(), *message)).await,
            Task::Notify { .. } => Box::pin(self.notify.deliver_report(lane, job.clone(), preloaded)).await,
        };
        if result.is_ok() {
            lane.progress();
        }
        result
    }

    async fn expire(&self, job: &Job) -> Result<()> {
        match &job.task {
            Task::Send(_) => self.send.expire_sending(job).await,
            Task::Fetch { .. } => {
                self.receive.end_fetch(job, Err("the carrier did not give it in time".into()), Vec::new()).await
            }
            Task::Deliver { message, .. } => self.notify.expire_inbound(job, *message).await,
            Task::Notify { delivery, .. } => self.notify.expire_report(job, *delivery).await,
            Task::Watch { .. }
            | Task::Match { .. }
            | Task::Join { .. }
            | Task::AwaitParts { .. }
            | Task::Call { .. }
            | Task::Relay { .. } => self.common.queue.finish(job).await,
        }
    }
}
