//! Handing a message to its carrier, piece by piece.

mod follow_up;
mod pace;
mod settle;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mmbridge_core::{Endpoint, Message, Request, TransferMode};
pub use settle::FirstWord;
use settle::{Sending, Tried};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::failover::Cause;
use super::lane::Slot;
use super::outcome::News;
use super::outgoing::Outgoing;
use super::plan::{Known, Plan};
use super::{Carrier, Engine, Exchange, Fitted, Setup, is_missed};
use crate::clock;
use crate::config::Reports;
use crate::store::{Delivery, Group, Job, Result};

/// What a sending job works on.
pub struct Fresh {
    /// The configuration under which it was made ready.
    pub setup: Arc<Setup>,
    pub message: Arc<Message>,
    pub deliveries: Vec<Delivery>,
    /// The request that waits to answer the application.
    pub listener: Option<oneshot::Sender<FirstWord>>,
    /// The engine's count of these before it was read.
    pub forced_cancels: u64,
}

impl Engine {
    /// All the deliveries of a sending job, whatever has become of them.
    pub(super) async fn deliveries_of(&self, job: &Job) -> Result<Vec<Delivery>> {
        match job.task.as_send() {
            Some(task) => self.load_remaining(task.message, &task.indexes).await,
            None => Ok(Vec::new()),
        }
    }

    /// The message of a sending job, and those of its deliveries that it has still to send.
    async fn unsent(&self, job: &Job) -> Result<Option<(Message, Vec<Delivery>)>> {
        let Some(id) = job.task.message() else { return Ok(None) };
        let (deliveries, original) = tokio::join!(self.deliveries_of(job), self.store.message(id));
        let mut deliveries = deliveries?;
        deliveries.retain(|delivery| delivery.is_unsent_by(job));
        let message = match deliveries.first() {
            None => return Ok(None),
            Some(first) if first.revision == id => original?,
            Some(first) => self.store.message(first.revision).await?,
        };
        Ok(Some((message, deliveries)))
    }

    /// Reads back a job that has waited, and ends the deliveries that a route has come to refuse meanwhile.
    async fn take_up(self: &Arc<Self>, setup: &Arc<Setup>, job: &Job) -> Result<Option<Fresh>> {
        let forced_cancels = self.forced_cancels.load(Relaxed);
        let Some((message, mut deliveries)) = self.unsent(job).await? else { return Ok(None) };
        // The carrier may have come to want links since it was chosen, or the message to have media.
        let hosts = setup.carriers.get(job.queue.lane.peer()).is_some_and(|carrier| carrier.fitter().hosts(&message));
        if hosts && deliveries[0].media_key.is_none() {
            let mut plan = Plan::default();
            deliveries[0].media_key = Some(crate::random::token());
            plan.batch.update_delivery(&mut deliveries[0]);
            self.commit(plan).await?;
        }
        let refusal = |delivery: &Delivery| {
            setup.routing.of(delivery, &message)?.refusal().filter(|_| delivery.pieces.is_empty())
        };
        let refused: Vec<_> = deliveries.extract_if(.., |delivery| refusal(delivery).is_some()).collect();
        if !refused.is_empty() {
            self.record(refused, |refused, plan| {
                plan.batch.touch_job(job);
                for delivery in refused {
                    let Some(cause) = refusal(delivery) else { continue };
                    tracing::info!(message_id = %delivery.id.message, to = delivery.address().as_str(), %cause, "its route refuses it");
                    self.conclude_delivery(delivery, &News::refused(&cause), clock::now(), plan);
                    plan.batch.update_delivery(delivery);
                }
            })
            .await?;
        }
        let fresh =
            Fresh { setup: setup.clone(), message: Arc::new(message), deliveries, listener: None, forced_cancels };
        Ok((!fresh.deliveries.is_empty()).then_some(fresh))
    }

    /// Reads a job back while it waits for a permit, so that the permit is not held meanwhile. If that comes to
    /// nothing, [`Engine::send`] reads again and deals with it. A repeat is read last thing, since a report on the
    /// earlier attempt may yet spare it.
    pub(super) async fn read_ahead(self: &Arc<Self>, job: &Job, known: &mut Known) {
        if matches!(known, Known::Nothing)
            && job.task.as_send().is_some_and(|task| !task.large)
            && !job.repeat
            && let Ok(Some(fresh)) = Box::pin(self.take_up(&self.setup(), job)).await
        {
            *known = Known::Message(fresh);
        }
    }

    /// The plan for a job that is about to leave, and had better wait or take another carrier.
    fn detour(self: &Arc<Self>, slot: &Slot, job: &Job, fresh: &Fresh, carrier: &Carrier) -> Option<Plan> {
        let (task, lane, now) = (job.task.as_send()?, slot.lane(), clock::now());
        let mut plan = Plan::default();
        // Only a step of the clock makes a scheduled job due before its time.
        if let Some(due) = fresh.message.not_before.map(|when| when.resolve(now)).filter(|due| *due > now) {
            plan.release(&Job { due, ..job.clone() });
            return Some(plan);
        }
        if task.is_last_try_at(carrier)
            && lane.is_silent_to(&job.queue.share)
            && let Some(waiting) = follow_up::saving_last_try(job, now)
        {
            plan.release(&waiting);
            return Some(plan);
        }
        let cause = if lane.is_unreachable_for(task.message) {
            Cause::Failed
        } else if task.stand_in && job.attempts == 0 && fresh.listener.is_none() {
            Cause::StandIn
        } else {
            return None;
        };
        self.plan_moves(&fresh.setup, job, &fresh.message, fresh.deliveries.clone(), cause)
    }

    pub(super) async fn send(self: &Arc<Self>, slot: &mut Slot, mut job: Job, known: Known) -> Result<()> {
        let setup = self.setup();
        let fresh = match known {
            Known::Message(fresh) if Arc::ptr_eq(&fresh.setup, &setup) => Some(fresh),
            Known::Message(Fresh { listener, .. }) => {
                Box::pin(self.take_up(&setup, &job)).await?.map(|fresh| Fresh { listener, ..fresh })
            }
            _ => Box::pin(self.take_up(&setup, &job)).await?,
        };
        let Some(fresh) = fresh else {
            let deliveries = self.deliveries_of(&job).await?;
            return Box::pin(self.record(deliveries, |all, plan| self.end_sending(&job, all, plan))).await;
        };
        let Some(carrier) = setup.carriers.get(job.queue.lane.peer()) else {
            let plan = self.plan_moves(&setup, &job, &fresh.message, fresh.deliveries, Cause::Removed);
            return Box::pin(self.commit_or_put_back(&job, plan.unwrap_or_default())).await;
        };
        let is_transaction = fresh.message.sms.transfer_mode == Some(TransferMode::Transaction);
        if job.repeat && is_transaction {
            return Box::pin(self.give_up(&job)).await;
        }
        if !is_transaction && let Some(plan) = self.detour(slot, &job, &fresh, carrier) {
            return Box::pin(self.commit_or_put_back(&job, plan)).await;
        }

        let Fresh { message, mut deliveries, listener, forced_cancels, .. } = fresh;
        // An answer does not wait for a carrier that is down.
        let listener = listener.filter(|_| is_transaction || !slot.is_probe());
        let started = Instant::now();
        let outgoing = self.outgoing(&setup, &message, &deliveries, carrier).await?;
        let mut sending =
            Sending { setup: &setup, carrier, lane: slot.lane().clone(), message, listener, split_by: None };
        let Outgoing { fitted: Fitted { pieces, parts, losses, split_by }, number_format } = match outgoing {
            Ok(outgoing) => outgoing,
            Err(attempt) => {
                let tried = Tried { attempt: *attempt, started, parts: 0, pieces_left: 1 };
                return Box::pin(self.settle(&mut sending, &mut job, deliveries, tried)).await.map(drop);
            }
        };
        sending.split_by = split_by;
        let task = job.task.as_send();
        let asks = carrier.config.reports == Reports::Push && task.is_none_or(|task| !task.unreported);
        let group = match task.and_then(|task| task.group) {
            Some(group) => group,
            None if deliveries[0].travels_alone() => Group::of(&deliveries),
            // In schema 1 a group is named after its first recipient, who may have been reported on since.
            None => Group::of(&Box::pin(self.deliveries_of(&job)).await?),
        };
        if let Some(task) = job.task.as_send_mut().filter(|task| task.indexes.len() > 1) {
            // A job of schema 1 has no name on record, and its repeats must keep the one that it gets now.
            task.group = Some(group);
        }
        let count = pieces.len();
        for (number, mut piece) in pieces.into_iter().enumerate().skip(deliveries[0].pieces.len().min(count - 1)) {
            let may_leave = self.pace(slot, &job, carrier, deliveries.len() * parts).await?;
            if !may_leave || self.forced_cancels.load(Relaxed) != forced_cancels {
                return Box::pin(self.put_back(&job)).await;
            }
            let transaction = group.transaction(deliveries[0].id.message, number);
            super::outgoing::address(
                &mut piece,
                &deliveries,
                asks.then(|| Endpoint::new(&carrier.return_url, &transaction)),
            );
            let reference = job.id.short() ^ ((number as u32) << 24);
            let exchange = Exchange { number_format, ..Exchange::new(&transaction, reference).of(&job) };
            let started = Instant::now();
            let mut attempt = carrier.link.call(&Request::Submit(Box::new(piece)), exchange).await;
            self.metrics.time_attempt(&carrier.name, started.elapsed());
            attempt.losses.splice(..0, losses.iter().cloned());
            attempt.losses.retain(is_missed);
            let tried = Tried { attempt, started, parts: parts as u32, pieces_left: count - number };
            deliveries = self.settle(&mut sending, &mut job, deliveries, tried).await?;
            if deliveries.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Commits a plan that disposes of a running job. Nothing has left, so if that fails the job is only put back.
    async fn commit_or_put_back(self: &Arc<Self>, job: &Job, plan: Plan) -> Result<()> {
        match self.commit(plan).await {
            Ok(()) => Ok(()),
            Err(_) => self.put_back(job).await,
        }
    }
}
