//! What follows one attempt to send: the carrier's health, the decision on each delivery, failover, and the commit.

use mmbridge_core::{Answer, Loss};
use tokio::sync::oneshot;

use super::SendStage;
use super::failover::FailoverReason;
use super::judge::{Circumstances, Decision, judge};
use super::last_try::saving_last_try;
use super::record::{AttemptRecord, PieceAttempt, Sending};
use crate::clock;
use crate::engine::attempt::{Arrival, Attempt, Obstacle};
use crate::engine::common::{FirstResult, end_sending};
use crate::engine::setup::Carrier;
use crate::store::{Delivery, Job, Phase, Result};

impl SendStage {
    /// Judges and records an attempt at one piece, and returns the deliveries that go on to the next.
    pub async fn handle_attempt(
        &self,
        sending: &mut Sending<'_>,
        job: &mut Job,
        deliveries: Vec<Delivery>,
        tried: PieceAttempt,
    ) -> Result<Vec<Delivery>> {
        let carrier = sending.carrier;
        let attempt = &tried.attempt;
        let now = clock::now();
        let is_answering = sending.lane.has_answered_since(tried.started);
        self.common.queue.record_health(&sending.lane, job, attempt, tried.started);
        let message_wait =
            self.common.queue.apply_send_flow_control(&sending.lane, job, attempt, deliveries[0].address());
        sending.lane.progress();
        let is_down = sending.lane.is_down_for(&job.queue.share);
        let circumstances = Circumstances { carrier, in_transaction_mode: sending.in_transaction_mode(), is_down };
        let Some(task) = job.task.as_send_mut() else { return Ok(Vec::new()) };
        let mut decisions = judge(task, attempt, &deliveries, circumstances);
        let saves_last_try = attempt.may_have_arrived() && task.is_last_try_at(carrier) && !is_answering;
        let is_taken = decisions.iter().any(|decision| decision.refusal().is_none());
        if !is_taken {
            job.back_off(carrier.config.connection.retry.backoff(), attempt, now);
            job.due = job.due.max(clock::after(now, message_wait));
        }
        for (delivery, decision) in deliveries.iter().zip(&mut decisions) {
            self.consider_failover(sending, job, attempt, delivery, decision);
            self.log_attempt(delivery, decision, carrier, &attempt.losses);
        }

        let is_partial = matches!(&attempt.verdict, Ok(Answer::Accepted(acceptance)) if acceptance.partial)
            && decisions.iter().all(|decision| decision.refusal().is_none());
        let (recorded, waiting) = oneshot::channel();
        let is_first_result = tried.pieces_left == 1 || decisions.iter().any(|decision| decision.refusal().is_some());
        let is_answer_waiting = sending.listener.take_if(|_| is_first_result).is_some_and(|listener| {
            let refused = deliveries.iter().zip(&decisions).filter_map(|(delivery, decision)| match decision {
                Decision::Refused(refusal) => Some((delivery.id.index, refusal.clone())),
                _ => None,
            });
            listener.send(FirstResult { refused: refused.collect(), is_partial, recorded: waiting }).is_ok()
        });
        let given = self.common.store.next_id();
        let record = AttemptRecord { sending, tried: &tried, job, given, is_answer_waiting, is_partial, now };
        let saved = saves_last_try.then(|| saving_last_try(job, now)).flatten();
        let going_on = self.common.update_deliveries(deliveries, |deliveries, plan| {
            let mut moves = Vec::new();
            for (at, (delivery, decision)) in deliveries.iter_mut().zip(&decisions).enumerate() {
                self.apply_decision(&record, delivery, decision, plan);
                match decision {
                    Decision::FailOver(_, found) if delivery.is_unsent_by(job) => moves.push((at, found)),
                    _ => plan.batch.update_delivery(delivery),
                }
            }
            self.move_deliveries(deliveries, &moves, &record.sending.message, job, plan);
            let unsent: Vec<_> = deliveries.iter().filter(|delivery| delivery.is_unsent_by(job)).collect();
            if unsent.is_empty() {
                end_sending(job, &carrier.config, deliveries, plan);
            } else if is_taken {
                plan.batch.save_job(&for_next_piece(job));
                return unsent.into_iter().cloned().collect();
            } else {
                plan.release(saved.as_ref().unwrap_or(job));
            }
            Vec::new()
        });
        let going_on = going_on.await?;
        _ = recorded.send(());
        // An answer may have come while the job was on its way to the queue that waits for one.
        if saved.is_some() && sending.lane.has_answered_since(tried.started) {
            self.common.queue.wake_last_tries(&sending.lane);
        }
        if !going_on.is_empty() {
            *job = for_next_piece(job);
        }
        Ok(going_on)
    }

    /// Sends elsewhere a delivery that should not try this carrier again.
    fn consider_failover<'s>(
        &self,
        sending: &Sending<'s>,
        job: &Job,
        attempt: &Attempt,
        delivery: &Delivery,
        decision: &mut Decision<'s>,
    ) {
        let Sending { setup, carrier, lane, message, .. } = sending;
        let has_failed_to_arrive =
            || job.task.as_send().is_some_and(|task| task.failures_to_arrive >= carrier.config.down_after.get());
        let (refusal, cause) = match &*decision {
            _ if sending.in_transaction_mode() => return,
            Decision::Refused(refusal) if attempt.arrival == Arrival::DidNotArrive(Obstacle::NotSent) => {
                (refusal, FailoverReason::Unfit)
            }
            Decision::Refused(refusal) => (refusal, FailoverReason::Refused),
            Decision::Retry(refusal) if lane.is_down_for(&job.queue.share) => (refusal, FailoverReason::Down),
            Decision::Retry(refusal) if attempt.may_have_arrived() || has_failed_to_arrive() => {
                (refusal, FailoverReason::Failed)
            }
            _ => return,
        };
        if let Some(found) = self.find_failover(setup, job, delivery, message, cause) {
            *decision = Decision::FailOver(refusal.clone(), found);
        }
    }

    fn log_attempt(&self, delivery: &Delivery, decision: &Decision<'_>, carrier: &Carrier, losses: &[Loss]) {
        let message_id = delivery.id.message;
        let to = delivery.address().as_str();
        let carrier = carrier.name.as_str();
        match decision {
            Decision::Accepted(carrier_id) => {
                let fields = || losses.iter().map(|loss| loss.field.as_str()).collect::<Vec<_>>().join(",");
                tracing::info!(%message_id, to, carrier, carrier_id, lost = (!losses.is_empty()).then(fields), "sent");
            }
            Decision::Refused(cause) => tracing::info!(%message_id, to, carrier, %cause, "the carrier refused it"),
            Decision::Unknown(cause) => {
                tracing::warn!(%message_id, to, carrier, %cause, "it may have arrived, and has had all its tries");
            }
            Decision::Retry(cause) | Decision::RetryAlone(cause) => {
                tracing::warn!(%message_id, to, carrier, %cause, "will be tried again");
            }
            Decision::FailOver(cause, found) => {
                let next = &found.choice.carrier.name;
                tracing::warn!(%message_id, to, carrier, %cause, next, "goes to another carrier");
            }
        }
        self.common.metrics.count_attempt(&delivery.account, carrier, decision.refusal());
    }
}

/// The job once a piece has been taken, which leaves nothing of it in doubt.
fn for_next_piece(job: &Job) -> Job {
    let mut next = Job { repeat: false, attempts: 0, queue: job.queue.clone().at(Phase::New), ..job.clone() };
    if let Some(task) = next.task.as_send_mut() {
        task.failures_to_arrive = 0;
        task.uncertain = Default::default();
    }
    next
}
