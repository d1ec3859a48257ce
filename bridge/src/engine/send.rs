//! Handing a message to its carrier, piece by piece.

mod pace;
mod settle;

use std::sync::Arc;
use std::time::Instant;

use mmbridge_core::{DeliveryState, Endpoint, Message, Request, TransferMode};
pub use settle::FirstWord;
use settle::Sending;
use tokio::sync::oneshot;

use super::lane::Slot;
use super::outcome::News;
use super::outgoing::Outgoing;
use super::plan::{Known, Plan};
use super::{Engine, Exchange, Setup};
use crate::clock;
use crate::config::Reports;
use crate::store::{Delivery, Filter, Job, Result, Task};

/// What a sending job works on.
pub struct Fresh {
    /// The configuration under which it was made ready.
    pub setup: Arc<Setup>,
    pub message: Arc<Message>,
    pub deliveries: Vec<Delivery>,
    /// The request that waits to answer the application.
    pub listener: Option<oneshot::Sender<FirstWord>>,
}

impl Engine {
    /// The message of a sending job, and those of its deliveries that it has still to send.
    pub(super) async fn unsent(&self, job: &Job) -> Result<Option<(Message, Vec<Delivery>)>> {
        let Task::Send { message: id, indexes, .. } = &job.task else { return Ok(None) };
        let (deliveries, original) =
            tokio::join!(self.store.deliveries(Filter::Some(*id, indexes.clone())), self.store.message(*id));
        let mut deliveries = deliveries?;
        deliveries.retain(|delivery| delivery.state == DeliveryState::Queued && delivery.job == Some(job.id));
        let message = match deliveries.first() {
            None => return Ok(None),
            Some(first) if first.revision == *id => original?,
            Some(first) => self.store.message(first.revision).await?,
        };
        Ok(Some((message, deliveries)))
    }

    /// Reads back a job that has waited, and ends the deliveries that a route has come to refuse meanwhile.
    async fn take_up(self: &Arc<Self>, setup: &Arc<Setup>, job: &Job) -> Result<Option<Fresh>> {
        let Some((message, mut deliveries)) = self.unsent(job).await? else { return Ok(None) };
        // The carrier may have come to want links since it was chosen, or the message to have media.
        let hosts =
            setup.carriers.get(job.queue.lane.peer()).is_some_and(|carrier| super::fit::hosts(carrier, &message));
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
        let fresh = Fresh { setup: setup.clone(), message: Arc::new(message), deliveries, listener: None };
        Ok((!fresh.deliveries.is_empty()).then_some(fresh))
    }

    /// Reads a job back while it waits for a permit, so that the permit is not held meanwhile. If that comes to
    /// nothing, [`Engine::send`] reads again and deals with it. A repeat is read last thing, since a report on the
    /// earlier attempt may yet spare it.
    pub(super) async fn read_ahead(self: &Arc<Self>, job: &Job, known: &mut Known) {
        if matches!((&job.task, &*known), (Task::Send { .. }, Known::Nothing))
            && !job.repeat
            && let Ok(Some(fresh)) = Box::pin(self.take_up(&self.setup(), job)).await
        {
            *known = Known::Message(fresh);
        }
    }

    pub(super) async fn send(self: &Arc<Self>, slot: &mut Slot, mut job: Job, known: Known) -> Result<()> {
        let setup = self.setup();
        let Some(carrier) = setup.carriers.get(job.queue.lane.peer()) else {
            return match Box::pin(self.reroute(&job)).await? {
                true => Ok(()),
                false if self.unsent(&job).await?.is_some() => self.release(&job).await,
                false => self.finish(&job).await,
            };
        };
        let fresh = match known {
            Known::Message(fresh) if Arc::ptr_eq(&fresh.setup, &setup) => Some(fresh),
            Known::Message(Fresh { listener, .. }) => {
                Box::pin(self.take_up(&setup, &job)).await?.map(|fresh| Fresh { listener, ..fresh })
            }
            _ => Box::pin(self.take_up(&setup, &job)).await?,
        };
        let Some(Fresh { message, mut deliveries, listener, .. }) = fresh else { return self.finish(&job).await };
        if job.repeat && message.sms.transfer_mode == Some(TransferMode::Transaction) {
            return Box::pin(self.give_up(&job)).await;
        }
        let outgoing = self.outgoing(&setup, &message, &deliveries, carrier).await?;
        let mut sending =
            Sending { setup: &setup, carrier, lane: slot.lane().clone(), message, listener, split_by: None };
        let Outgoing { pieces, parts, losses, split_by, number_format } = match outgoing {
            Ok(outgoing) => outgoing,
            Err(attempt) => {
                return Box::pin(self.settle(&mut sending, &mut job, deliveries, *attempt, 0, true)).await.map(drop);
            }
        };
        sending.split_by = split_by;
        let (count, asks) = (
            pieces.len(),
            carrier.config.reports == Reports::Push && !matches!(job.task, Task::Send { unreported: true, .. }),
        );
        for (number, mut piece) in pieces.into_iter().enumerate().skip(deliveries[0].pieces.len().min(count - 1)) {
            if !self.pace(slot, &job, carrier, deliveries.len() * parts).await? {
                let has_moved = sending.lane.is_quiet(clock::now()) && Box::pin(self.reroute(&job)).await?;
                return if has_moved { Ok(()) } else { self.release(&job).await };
            }
            // Nothing can be cancelled once an attempt may have arrived, so a repeat has the same first delivery.
            let transaction = deliveries[0].transaction(number);
            super::outgoing::address(
                &mut piece,
                &deliveries,
                asks.then(|| Endpoint::new(&carrier.return_url, &transaction)),
            );
            let exchange =
                Exchange { number_format, ..Exchange::new(&transaction, job.id.short() ^ ((number as u32) << 24)) };
            let started = Instant::now();
            let mut attempt = carrier.link.call(&Request::Submit(Box::new(piece)), exchange).await;
            self.metrics.time_attempt(&carrier.name, started.elapsed());
            attempt.losses.splice(..0, losses.iter().cloned());
            deliveries =
                self.settle(&mut sending, &mut job, deliveries, attempt, parts as u32, number + 1 == count).await?;
            if deliveries.is_empty() {
                break;
            }
        }
        Ok(())
    }
}
