//! Handing a message to its carrier, piece by piece.

use std::sync::Arc;

use mmbridge_core::{Endpoint, Request};
use tokio::time::Instant;

use super::SendStage;
use super::failover::FailoverReason;
use super::last_try::saving_last_try;
use super::outgoing::{Outgoing, address_to};
use super::record::{PieceAttempt, Sending};
use crate::clock;
use crate::config::Reports;
use crate::engine::common::{LoadedSend, Plan, Preloaded, is_transaction_mode};
use crate::engine::content::{Fitted, matters_to_sender};
use crate::engine::link::CallContext;
use crate::engine::queue::Slot;
use crate::engine::setup::Carrier;
use crate::store::{Group, Job, Result};

impl SendStage {
    /// Runs a sending job.
    pub async fn send(&self, slot: &mut Slot, job: Job, preloaded: Preloaded) -> Result<()> {
        let setup = self.common.setup();
        let loaded = match preloaded {
            Preloaded::Message(loaded) if Arc::ptr_eq(&loaded.setup, &setup) => Some(loaded),
            Preloaded::Message(LoadedSend { listener, .. }) => {
                Box::pin(self.load_job(&setup, &job)).await?.map(|loaded| LoadedSend { listener, ..loaded })
            }
            _ => Box::pin(self.load_job(&setup, &job)).await?,
        };
        let Some(loaded) = loaded else {
            let deliveries = self.common.deliveries_of(&job).await?;
            return Box::pin(
                self.common.update_deliveries(deliveries, |all, plan| self.common.end_sending(&job, all, plan)),
            )
            .await;
        };
        let Some(carrier) = setup.carriers.get(job.queue.lane.peer()) else {
            let plan = self.plan_failovers(&setup, &job, &loaded.message, loaded.deliveries, FailoverReason::Removed);
            return Box::pin(self.commit_or_put_back(&job, plan.unwrap_or_default())).await;
        };
        let in_transaction_mode = is_transaction_mode(&loaded.message);
        if job.repeat && in_transaction_mode {
            return Box::pin(self.expire_sending(&job)).await;
        }
        if !in_transaction_mode && let Some(plan) = self.plan_instead_of_sending(slot, &job, &loaded, carrier) {
            return Box::pin(self.commit_or_put_back(&job, plan)).await;
        }

        self.send_pieces(slot, job, loaded, carrier).await
    }

    /// Fits the message to the carrier, and sends each piece that the carrier has not taken yet.
    async fn send_pieces(&self, slot: &mut Slot, mut job: Job, loaded: LoadedSend, carrier: &Carrier) -> Result<()> {
        let LoadedSend { setup, message, mut deliveries, listener, forced_cancels } = loaded;
        // An answer does not wait for a carrier that is down.
        let listener = listener.filter(|_| is_transaction_mode(&message) || !slot.is_probe());
        let started = Instant::now();
        let outgoing = self.outgoing(&setup, &message, &deliveries, carrier).await?;
        let mut sending =
            Sending { setup: &setup, carrier, lane: slot.lane().clone(), message, listener, split_by: None };
        let Outgoing { fitted: Fitted { pieces, parts, losses, split_by }, number_format } = match outgoing {
            Ok(outgoing) => outgoing,
            Err(attempt) => {
                let tried = PieceAttempt { attempt: *attempt, started, parts: 0, pieces_left: 1 };
                return Box::pin(self.handle_attempt(&mut sending, &mut job, deliveries, tried)).await.map(drop);
            }
        };
        sending.split_by = split_by;
        let task = job.task.as_send();
        let asks = carrier.config.reports == Reports::Push && task.is_none_or(|task| !task.unreported);
        let group = match task.and_then(|task| task.group) {
            Some(group) => group,
            None if deliveries[0].travels_alone() => Group::of(&deliveries),
            // Version 1 of the store's schema names a group after its first recipient, who may have had a report.
            None => Group::of(&Box::pin(self.common.deliveries_of(&job)).await?),
        };
        if let Some(task) = job.task.as_send_mut().filter(|task| task.indexes.len() > 1) {
            // A job of that version has no name on record, and its repeats must keep the one that it gets now.
            task.group = Some(group);
        }
        let count = pieces.len();
        for (number, mut piece) in pieces.into_iter().enumerate().skip(deliveries[0].pieces.len().min(count - 1)) {
            let may_leave = self.common.queue.pace(slot, &job, carrier.rate_limit(), deliveries.len() * parts).await?;
            if !may_leave || self.forced_cancels() != forced_cancels {
                return Box::pin(self.common.queue.put_back(&job)).await;
            }
            let transaction = group.transaction(deliveries[0].id.message, number);
            address_to(&mut piece, &deliveries, asks.then(|| Endpoint::new(&carrier.return_url, &transaction)));
            let reference = job.id.short() ^ ((number as u32) << 24);
            let call_context = CallContext { number_format, ..CallContext::new(&transaction, reference).of(&job) };
            let started = Instant::now();
            let mut attempt = carrier.link.call(&Request::Submit(Box::new(piece)), call_context).await;
            self.common.metrics.time_attempt(&carrier.name, started.elapsed());
            attempt.losses.splice(..0, losses.iter().cloned());
            attempt.losses.retain(matters_to_sender);
            let tried = PieceAttempt { attempt, started, parts: parts as u32, pieces_left: count - number };
            deliveries = self.handle_attempt(&mut sending, &mut job, deliveries, tried).await?;
            if deliveries.is_empty() {
                break;
            }
            // What has been taken is on record, so the rest can wait for the next start.
            if self.common.tasks.is_stopping() {
                return Box::pin(self.common.queue.put_back(&job)).await;
            }
        }
        Ok(())
    }

    /// The plan for a job that is about to leave, and had better wait or take another carrier.
    fn plan_instead_of_sending(&self, slot: &Slot, job: &Job, loaded: &LoadedSend, carrier: &Carrier) -> Option<Plan> {
        let task = job.task.as_send()?;
        let lane = slot.lane();
        let now = clock::now();
        let mut plan = Plan::default();
        // Only a step of the clock makes a scheduled job due before its time.
        if let Some(due) = loaded.message.not_before.map(|when| when.resolve(now)).filter(|due| *due > now) {
            plan.release(&Job { due, ..job.clone() });
            return Some(plan);
        }
        if task.is_last_try_at(carrier)
            && lane.is_silent_to(&job.queue.share)
            && let Some(waiting) = saving_last_try(job, now)
        {
            plan.release(&waiting);
            return Some(plan);
        }
        let cause = if lane.is_unreachable_for(task.message) {
            FailoverReason::Failed
        } else if task.stand_in && job.attempts == 0 && loaded.listener.is_none() {
            FailoverReason::StandIn
        } else {
            return None;
        };
        self.plan_failovers(&loaded.setup, job, &loaded.message, loaded.deliveries.clone(), cause)
    }

    /// Commits a plan that disposes of a running job. Nothing has left, so if that fails the job is only put back.
    async fn commit_or_put_back(&self, job: &Job, plan: Plan) -> Result<()> {
        match self.common.commit(plan).await {
            Ok(()) => Ok(()),
            Err(_) => self.common.queue.put_back(job).await,
        }
    }
}
