//! Handing a message to its carrier, piece by piece, and the record of what came of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use mmbridge_core::{DeliveryState, Disposition, Endpoint, Loss, Message, Refusal, Request, TransferMode};
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::judge::{Fate, judge};
use super::lane::{Lane, Slot};
use super::outcome::News;
use super::outgoing::Outgoing;
use super::queue::Plan;
use super::{Attempt, Carrier, Engine, Exchange, Setup};
use crate::clock;
use crate::config::Reports;
use crate::store::{Delivery, Filter, Job, LaneId, Piece, Queue, Result, Task};

/// The longest that a job waits in the window for its carrier's rate.
const PACE_PATIENCE: Duration = Duration::from_secs(1);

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

/// What stays the same from one piece of a job to the next.
struct Sending<'s> {
    setup: &'s Setup,
    carrier: &'s Carrier,
    lane: Arc<Lane>,
    message: Arc<Message>,
    listener: Option<oneshot::Sender<FirstWord>>,
    split_by: Option<u16>,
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
    async fn take_up(self: &Arc<Self>, setup: &Setup, job: &Job) -> Result<Option<Fresh>> {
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
        Ok((!deliveries.is_empty()).then(|| Fresh { message: Arc::new(message), deliveries, listener: None }))
    }

    pub(super) async fn send(self: &Arc<Self>, slot: &mut Slot, mut job: Job, fresh: Option<Fresh>) -> Result<()> {
        let setup = self.setup();
        let Some(carrier) = setup.carriers.get(job.queue.lane.peer()) else {
            return match Box::pin(self.reroute(&job)).await? {
                true => Ok(()),
                false if self.unsent(&job).await?.is_some() => self.release(&job).await,
                false => self.finish(&job).await,
            };
        };
        let fresh = if fresh.is_some() { fresh } else { Box::pin(self.take_up(&setup, &job)).await? };
        let Some(Fresh { message, mut deliveries, listener }) = fresh else { return self.finish(&job).await };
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
            if !self.pace(slot, carrier, deliveries.len() * parts).await? {
                return self.release(&job).await;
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

    /// Waits for the carrier's rate. Returns false if the job had better go back to its queue.
    async fn pace(&self, slot: &mut Slot, carrier: &Carrier, count: usize) -> Result<bool> {
        let lane = slot.lane().clone();
        if let Some(rate) = carrier.config.rate.map(|rate| rate.0) {
            let mut second = lane.last_second.lock().await;
            let lead = rate.time_for(carrier.config.burst.map_or(0, |burst| burst.get() as usize - 1));
            // One node cannot see what the others have just sent, so a cluster keeps a margin.
            let span = rate.time_for(count).mul_f64(if self.store.is_shared() { 1.03 } else { 1.0 });
            let Some(wait) = self.store.book(&lane.id.to_string(), span, lead + PACE_PATIENCE).await? else {
                lane.rest(clock::after(clock::now(), PACE_PATIENCE / 2));
                return Ok(false);
            };
            if wait > lead {
                sleep(wait - lead).await;
            }
            let most = if carrier.config.burst.is_some() { usize::MAX } else { rate.count_in(Duration::from_secs(1)) };
            while let Err(wait) = second.take(lane.made.elapsed(), count, most) {
                sleep(wait).await;
            }
            if lane.is_held(clock::now()) {
                return Ok(false);
            }
        }
        slot.start();
        Ok(true)
    }

    /// Sends elsewhere those deliveries that should not try this carrier again.
    fn divert<'s>(
        self: &Arc<Self>,
        sending: &Sending<'s>,
        may_have_arrived: bool,
        delivery: &Delivery,
        fate: &mut Fate<'s>,
    ) {
        let (Fate::Again(refusal) | Fate::Refused(refusal)) = &*fate else { return };
        let (is_final, Sending { setup, message, .. }) = (matches!(fate, Fate::Refused(_)), sending);
        let is_wanted = setup.routing.of(delivery, message).is_some_and(|route| match () {
            () if may_have_arrived && !route.after_timeout => false,
            () if is_final => route.after_refusal,
            () => may_have_arrived || sending.lane.is_down(),
        });
        if is_wanted
            && delivery.pieces.is_empty()
            && message.sms.transfer_mode != Some(TransferMode::Transaction)
            && let Ok(mut choice) = self.choose_again(setup, delivery, message)
            && (choice.is_up || is_final)
        {
            choice.passed.insert(0, format!("{} did not take it", sending.carrier.name));
            *fate = Fate::Elsewhere(refusal.clone(), choice, is_final);
        }
    }

    /// Records an attempt at one piece, and returns the deliveries that go on to the next.
    async fn settle(
        self: &Arc<Self>,
        sending: &mut Sending<'_>,
        job: &mut Job,
        deliveries: Vec<Delivery>,
        attempt: Attempt,
        parts: u32,
        is_last: bool,
    ) -> Result<Vec<Delivery>> {
        let (carrier, now) = (sending.carrier, clock::now());
        // A message that the bridge could not make fit says nothing of the carrier.
        if parts > 0
            || attempt.verdict.as_ref().is_err_and(|refusal| refusal.status.disposition() != Disposition::Final)
        {
            self.judge_peer(&sending.lane, job, &attempt, now);
        }
        sending.lane.progress(now);
        let is_transaction = sending.message.sms.transfer_mode == Some(TransferMode::Transaction);
        let mut fates = judge(job, &attempt, &deliveries, carrier, is_transaction, sending.lane.is_down());
        // Once a piece is taken, nothing of the job is in doubt.
        job.repeat = (job.repeat && attempt.verdict.is_err()) || attempt.uncertain;
        for (delivery, fate) in deliveries.iter().zip(&mut fates) {
            self.divert(sending, job.repeat, delivery, fate);
            self.log_attempt(delivery, fate, carrier, &attempt.losses);
        }

        let (recorded, waiting) = oneshot::channel();
        let is_first_word = is_last || fates.iter().any(|fate| fate.refusal().is_some());
        let is_heard = sending.listener.take_if(|_| is_first_word).is_some_and(|listener| {
            let refused = deliveries.iter().zip(&fates).filter_map(|(delivery, fate)| match fate {
                Fate::Refused(refusal) => Some((delivery.id.index, refusal.clone())),
                _ => None,
            });
            listener.send(FirstWord { refused: refused.collect(), recorded: waiting }).is_ok()
        });
        let (job, sending) = (&*job, &*sending);
        let going_on = self.record(deliveries, |deliveries, plan| {
            for (delivery, fate) in deliveries.iter_mut().zip(&fates) {
                delivery.split_by = sending.split_by;
                match fate {
                    Fate::Taken(carrier_id) => {
                        delivery.lose(&attempt.losses);
                        delivery.carrier_dialect.clone_from(&attempt.dialect);
                        add_piece(delivery, carrier, carrier_id.as_deref(), parts, plan);
                        if is_last {
                            self.mark_sent(delivery, carrier, now, plan);
                        }
                    }
                    // The answer tells the application, so no report does.
                    Fate::Refused(refusal) if is_heard => {
                        plan.advance(delivery, &News::refused(refusal), now);
                        delivery.answered = Some(refusal.clone());
                    }
                    Fate::Refused(refusal) => self.conclude_delivery(delivery, &News::refused(refusal), now, plan),
                    Fate::Again(refusal) | Fate::Alone(refusal) | Fate::Elsewhere(refusal, ..) => {
                        delivery.note(
                            now,
                            refusal.code.as_deref(),
                            Some(&format!("{}: {}", carrier.name, refusal.reason)),
                        );
                        delivery.setback = Some(refusal.clone());
                    }
                }
                match fate {
                    _ if delivery.state != DeliveryState::Queued => {}
                    Fate::Alone(_) => {
                        let alone = self.sending_job(std::slice::from_mut(delivery), now);
                        plan.add(Job { priority: job.priority, deadline: job.deadline, ..alone });
                    }
                    Fate::Elsewhere(_, choice, is_final) => {
                        delivery.refused_by.extend(is_final.then(|| carrier.name.clone()));
                        self.hand_over(delivery, choice, &sending.message, job, plan);
                    }
                    _ => {}
                }
                plan.batch.update_delivery(delivery);
            }
            let goes_on = |one: &&Delivery| {
                one.job == Some(job.id) && one.state == DeliveryState::Queued && one.setback.is_none()
            };
            let going_on: Vec<_> = deliveries.iter().filter(goes_on).cloned().collect();
            match going_on.is_empty() {
                true => follow_up(job.clone(), deliveries, carrier, &attempt, now, plan),
                false => plan.batch.save_job(job),
            }
            going_on
        });
        going_on.await.inspect(|_| _ = recorded.send(()))
    }

    fn mark_sent(&self, delivery: &mut Delivery, carrier: &Carrier, now: Timestamp, plan: &mut Plan) {
        self.conclude_delivery(delivery, &News::plain(DeliveryState::Sent), now, plan);
        if carrier.config.reports == Reports::None {
            let news = News::verdict(DeliveryState::Unknown, "the carrier gives no reports");
            self.conclude_delivery(delivery, &news, now, plan);
        }
    }

    fn log_attempt(&self, delivery: &Delivery, fate: &Fate<'_>, carrier: &Carrier, losses: &[Loss]) {
        let (message_id, to, carrier) = (delivery.id.message, delivery.address().as_str(), carrier.name.as_str());
        match fate {
            Fate::Taken(carrier_id) => {
                let fields = || losses.iter().map(|loss| loss.field.as_str()).collect::<Vec<_>>().join(",");
                tracing::info!(%message_id, to, carrier, carrier_id, lost = (!losses.is_empty()).then(fields), "sent");
            }
            Fate::Refused(cause) => tracing::info!(%message_id, to, carrier, %cause, "the carrier refused it"),
            Fate::Again(cause) | Fate::Alone(cause) => {
                tracing::warn!(%message_id, to, carrier, %cause, "will be tried again")
            }
            Fate::Elsewhere(cause, choice, _) => {
                tracing::warn!(%message_id, to, carrier, %cause, next = choice.carrier.name, "goes to another carrier");
            }
        }
        self.metrics.count_attempt(&delivery.account, carrier, fate.refusal());
    }
}

fn add_piece(delivery: &mut Delivery, carrier: &Carrier, carrier_id: Option<&str>, parts: u32, plan: &mut Plan) {
    delivery.pieces.push(Piece { id: carrier_id.map(str::to_owned), state: DeliveryState::Sent });
    carrier_id.into_iter().for_each(|id| plan.batch.insert_carrier_id(&carrier.name, id, delivery));
    (delivery.setback, delivery.parts) = (None, delivery.parts + parts);
    if let Some(price) = carrier.price(delivery.address()) {
        *delivery.price.get_or_insert(0) += price * u64::from(parts);
    }
}

/// Turns the job into the next attempt, or into the wait for reports, or ends it.
fn follow_up(
    mut job: Job,
    deliveries: &[Delivery],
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
