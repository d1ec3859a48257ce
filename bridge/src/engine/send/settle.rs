//! The record of what came of one attempt to send.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{DeliveryState, Disposition, Loss, Message, Refusal, TransferMode};
use tokio::sync::oneshot;

use crate::clock;
use crate::config::Reports;
use crate::engine::judge::{Fate, judge};
use crate::engine::lane::Lane;
use crate::engine::outcome::News;
use crate::engine::plan::Plan;
use crate::engine::{Attempt, Carrier, Engine, Setup};
use crate::store::{Delivery, Job, LaneId, Piece, Queue, Result, Task};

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
pub struct Sending<'s> {
    pub setup: &'s Setup,
    pub carrier: &'s Carrier,
    pub lane: Arc<Lane>,
    pub message: Arc<Message>,
    pub listener: Option<oneshot::Sender<FirstWord>>,
    pub split_by: Option<u16>,
}

impl Engine {
    /// Sends elsewhere those deliveries that should not try this carrier again.
    fn divert<'s>(
        self: &Arc<Self>,
        sending: &Sending<'s>,
        job: &Job,
        attempt: &Attempt,
        delivery: &Delivery,
        fate: &mut Fate<'s>,
    ) {
        let (Fate::Again(refusal) | Fate::Refused(refusal)) = &*fate else { return };
        let (is_final, Sending { setup, message, .. }) = (matches!(fate, Fate::Refused(_)), sending);
        let is_wanted = setup.routing.of(delivery, message).is_some_and(|route| match () {
            () if job.repeat && !route.after_timeout => false,
            () if is_final => route.after_refusal,
            () => attempt.may_have_arrived() || sending.lane.is_down(),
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
    pub(super) async fn settle(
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
        // A message that no carrier answers must not go round them without a rest.
        let rest = if job.repeat && attempt.may_have_arrived() { carrier.config.retry.first.0 } else { Duration::ZERO };
        // Once a piece is taken, nothing of the job is in doubt.
        job.repeat = (job.repeat && attempt.verdict.is_err()) || attempt.may_have_arrived();
        for (delivery, fate) in deliveries.iter().zip(&mut fates) {
            self.divert(sending, job, &attempt, delivery, fate);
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
                        self.hand_over(delivery, choice, &sending.message, job, rest, plan);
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
