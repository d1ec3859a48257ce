//! One attempt to hand a message to its carrier, and the record of what came of it.

use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_core::{Answer, DeliveryState, Disposition, Endpoint, Message, Refusal, Request, Status, TransferMode};
use tokio::sync::oneshot;

use super::lane::Lane;
use super::outcome::News;
use super::queue::Plan;
use super::{Attempt, Carrier, Engine, Exchange};
use crate::clock;
use crate::config::Reports;
use crate::store::{Delivery, Job, LaneId, Piece, Queue, Result, StoreError, Task};

/// What a job that starts at once has no need to read back.
pub struct Fresh {
    pub message: Arc<Message>,
    pub deliveries: Vec<Delivery>,
    /// The request that waits to answer the application.
    pub listener: Option<oneshot::Sender<FirstWord>>,
}

/// What the first attempt came to.
pub struct FirstWord {
    refused: Vec<(u32, Refusal)>,
    recorded: oneshot::Receiver<()>,
}

impl FirstWord {
    /// The recipients that are refused for good. An error answer promises that nothing will be sent, so this waits
    /// until that is on disk.
    pub async fn once_recorded(self) -> Vec<(u32, Refusal)> {
        if self.refused.is_empty() || self.recorded.await.is_ok() { self.refused } else { Vec::new() }
    }
}

/// What an attempt means for one delivery.
enum Fate {
    Taken(Option<String>),
    Refused(Refusal),
    Again(Refusal),
    /// It goes again at once, in a request of its own.
    Alone(Refusal),
}

impl Engine {
    pub(super) async fn send(self: &Arc<Self>, lane: &Lane, mut job: Job, fresh: Option<Fresh>) -> Result<()> {
        let Task::Send { message: id, indexes, unreported, .. } = job.task.clone() else { return Ok(()) };
        let carrier = self.carrier_of(&job)?;
        let Fresh { message, deliveries, listener } = match fresh {
            Some(fresh) => fresh,
            None => {
                let (deliveries, original) = tokio::join!(self.load(id, &indexes), self.store.message(id));
                let deliveries: Vec<_> = deliveries?
                    .into_iter()
                    .filter(|delivery| delivery.state == DeliveryState::Queued && delivery.job == Some(job.id))
                    .collect();
                let message = match deliveries.first() {
                    None => return self.finish(&job).await,
                    Some(first) if first.revision == id => original?,
                    Some(first) => self.store.message(first.revision).await?,
                };
                Fresh { message: Arc::new(message), deliveries, listener: None }
            }
        };
        let is_transaction = message.sms.transfer_mode == Some(TransferMode::Transaction);
        if is_transaction && job.repeat {
            return self.give_up(&job).await;
        }

        // Nothing can be cancelled once an attempt may have arrived, so a repeat has the same first delivery.
        let transaction = deliveries[0].id.to_string();
        let reports = (carrier.config.reports == Reports::Push && !unreported)
            .then(|| Endpoint::new(&carrier.return_url, &transaction));
        let (outgoing, mut losses) = self.outgoing(&message, &deliveries, carrier, reports).await?;
        let mut attempt =
            carrier.link.call(&Request::Submit(Box::new(outgoing)), Exchange::new(&transaction, job.id.short())).await;
        losses.append(&mut attempt.losses);
        let now = clock::now();
        lane.record(job.id, &attempt, now);
        lane.progress(now);

        let fates = judge(&mut job, &attempt, &deliveries, carrier, is_transaction, lane.is_down());
        self.log_attempt(&deliveries, &fates, carrier, &losses);
        let (recorded, waiting) = oneshot::channel();
        let refused = fates.iter().filter_map(|(index, fate)| {
            if let Fate::Refused(refusal) = fate { Some((*index, refusal.clone())) } else { None }
        });
        let is_heard = listener
            .is_some_and(|listener| listener.send(FirstWord { refused: refused.collect(), recorded: waiting }).is_ok());

        self.record(deliveries, |deliveries, plan| {
            for (delivery, (_, fate)) in deliveries.iter_mut().zip(&fates) {
                match fate {
                    Fate::Taken(carrier_id) => {
                        delivery.lose(&losses);
                        delivery.carrier_dialect.clone_from(&attempt.dialect);
                        self.mark_taken(delivery, carrier, carrier_id.as_deref(), now, plan);
                    }
                    // The answer tells the application, so no report does.
                    Fate::Refused(refusal) if is_heard => _ = self.advance(delivery, &News::refused(refusal), now),
                    Fate::Refused(refusal) => self.conclude_delivery(delivery, &News::refused(refusal), now, plan),
                    Fate::Again(refusal) | Fate::Alone(refusal) => {
                        delivery.note(now, refusal.code.as_deref(), Some(&refusal.reason));
                        delivery.setback = Some(refusal.clone());
                    }
                }
                if matches!(fate, Fate::Alone(_)) {
                    let alone = self.sending_job(std::slice::from_mut(delivery), job.queue.clone(), now);
                    plan.add(Job { priority: job.priority, deadline: job.deadline, ..alone });
                }
            }
            self.follow_up(job.clone(), deliveries, carrier, &attempt, now, plan);
            deliveries.iter_mut().for_each(|delivery| plan.batch.update_delivery(delivery));
        })
        .await?;
        _ = recorded.send(());
        Ok(())
    }

    pub(super) fn carrier_of(&self, job: &Job) -> Result<&Arc<Carrier>> {
        self.setup
            .carriers
            .get(job.queue.lane.peer())
            .ok_or_else(|| StoreError::Damaged("its carrier is not configured".into()))
    }

    fn mark_taken(
        &self,
        delivery: &mut Delivery,
        carrier: &Carrier,
        carrier_id: Option<&str>,
        now: Timestamp,
        plan: &mut Plan,
    ) {
        delivery.pieces.push(Piece { id: carrier_id.map(str::to_owned), state: DeliveryState::Sent });
        carrier_id.into_iter().for_each(|id| plan.batch.insert_carrier_id(&carrier.name, id, delivery));
        delivery.setback = None;
        self.conclude_delivery(delivery, &News::plain(DeliveryState::Sent), now, plan);
        if carrier.config.reports == Reports::None {
            self.conclude_delivery(
                delivery,
                &News::verdict(DeliveryState::Unknown, "the carrier gives no reports"),
                now,
                plan,
            );
        }
    }

    /// Turns the job into the next attempt, or into the wait for reports, or ends it.
    fn follow_up(
        &self,
        mut job: Job,
        deliveries: &mut [Delivery],
        carrier: &Carrier,
        attempt: &Attempt,
        now: Timestamp,
        plan: &mut Plan,
    ) {
        let Task::Send { message, indexes, unreported, .. } = job.task.clone() else { return };
        let mut open =
            deliveries.iter().filter(|delivery| delivery.job == Some(job.id) && delivery.state.is_open()).peekable();
        if open.peek().is_none() {
            return plan.batch.delete_job(&job);
        }
        if open.any(|delivery| delivery.state == DeliveryState::Queued) {
            job.back_off(carrier.config.retry.backoff(), attempt, now);
            return plan.release(&job);
        }
        let poll = carrier.config.reports == Reports::Poll || unreported;
        let until = clock::after(now, carrier.config.report_timeout.0);
        let due = if poll { clock::after(now, carrier.config.poll_interval.0).min(until) } else { until };
        let watch = Job::new(
            job.id,
            Queue::of(LaneId::Aftercare(carrier.name.clone())),
            due,
            Task::Watch { message, indexes, until, poll },
        );
        plan.release(&Job { lease: job.lease, ..watch });
    }

    fn log_attempt(
        &self,
        deliveries: &[Delivery],
        fates: &[(u32, Fate)],
        carrier: &Carrier,
        losses: &[mmbridge_core::Loss],
    ) {
        for (delivery, (_, fate)) in deliveries.iter().zip(fates) {
            let (message_id, to, carrier) = (delivery.id.message, delivery.address().as_str(), carrier.name.as_str());
            let outcome = match fate {
                Fate::Taken(carrier_id) => {
                    let lost = (!losses.is_empty())
                        .then(|| losses.iter().map(|loss| loss.field.as_str()).collect::<Vec<_>>().join(","));
                    tracing::info!(%message_id, to, carrier, carrier_id, lost, "sent");
                    "taken"
                }
                Fate::Refused(cause) => {
                    tracing::info!(%message_id, to, carrier, %cause, "the carrier refused it");
                    cause.status.name()
                }
                Fate::Again(cause) | Fate::Alone(cause) => {
                    tracing::warn!(%message_id, to, carrier, %cause, "will be tried again");
                    cause.status.name()
                }
            };
            self.metrics.count_attempt(carrier, outcome);
        }
    }
}

/// The fate of each delivery, by its index. The job is told what its next attempt must know.
fn judge(
    job: &mut Job,
    attempt: &Attempt,
    deliveries: &[Delivery],
    carrier: &Carrier,
    is_transaction: bool,
    is_down: bool,
) -> Vec<(u32, Fate)> {
    let Task::Send { strikes, unreported, .. } = &mut job.task else { return Vec::new() };
    let (strike, was_unreported, repeat) = (*strikes + 1, *unreported, job.repeat);
    let mut fate_of = |result: std::result::Result<Option<&String>, &Refusal>| {
        let refusal = match result {
            Ok(id) => return Fate::Taken(id.filter(|id| !id.is_empty()).cloned()),
            // Our correlators are unique, so only an earlier attempt can have used this one.
            Err(refusal) if refusal.status == Status::Duplicate && repeat => return Fate::Taken(None),
            Err(refusal) => refusal.clone(),
        };
        match refusal.status.disposition() {
            _ if is_transaction => Fate::Refused(refusal),
            _ if refusal.status == Status::ReportsUnsupported && !was_unreported => {
                tracing::warn!(message_id = %deliveries[0].id.message, carrier = carrier.name, "the carrier pushes no reports, so it is polled; set its `reports` to \"poll\" or \"none\"");
                *unreported = true;
                Fate::Again(refusal)
            }
            Disposition::Split if deliveries.len() > 1 => Fate::Alone(refusal),
            Disposition::Retry => Fate::Again(refusal),
            // While the whole carrier fails, no one message is to blame.
            Disposition::RetryFew if is_down => Fate::Again(refusal),
            Disposition::RetryFew if strike < carrier.config.retry.tries.get() => {
                *strikes = strike;
                Fate::Again(refusal)
            }
            Disposition::RetryFew | Disposition::Split | Disposition::Final => Fate::Refused(refusal),
        }
    };
    let fates = deliveries.iter().map(|delivery| {
        let fate = fate_of(match &attempt.verdict {
            Ok(Answer::Accepted(acceptance)) => {
                let named = |same: &dyn Fn(&mmbridge_core::Address) -> bool| {
                    acceptance.recipients.iter().find(|outcome| same(&outcome.address))
                };
                let outcome = named(&|address| address == delivery.address())
                    .or_else(|| named(&|address| address.resembles(delivery.address())));
                outcome.map_or(Ok(acceptance.id.as_ref()), |outcome| outcome.result.as_ref().map(Some))
            }
            Ok(_) => Ok(None),
            Err(refusal) => Err(refusal),
        });
        (delivery.id.index, fate)
    });
    let mut fates: Vec<_> = fates.collect();
    // Those that must go again after the others were taken are a new request, which needs a name of its own.
    if attempt.verdict.is_ok() && fates.len() > 1 {
        for (_, fate) in &mut fates {
            if let Fate::Again(refusal) = fate {
                *fate = Fate::Alone(refusal.clone());
            }
        }
    }
    fates
}
