//! Writing the decision on an attempt into its delivery.

use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_core::{DeliveryState, Message};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::SendStage;
use super::judge::Decision;
use crate::config::Reports;
use crate::engine::attempt::Attempt;
use crate::engine::common::{FirstResult, Plan, StatusUpdate, is_transaction_mode};
use crate::engine::queue::Lane;
use crate::engine::setup::{Carrier, Setup};
use crate::store::{Delivery, Id, Job, Piece};

/// What stays the same from one piece of a job to the next.
pub struct Sending<'s> {
    pub setup: &'s Setup,
    pub carrier: &'s Carrier,
    pub lane: Arc<Lane>,
    pub message: Arc<Message>,
    pub listener: Option<oneshot::Sender<FirstResult>>,
    pub split_by: Option<u16>,
}

impl Sending<'_> {
    pub fn in_transaction_mode(&self) -> bool {
        is_transaction_mode(&self.message)
    }
}

/// An attempt at one piece.
pub struct PieceAttempt {
    pub attempt: Attempt,
    pub started: Instant,
    /// What the piece counts as.
    pub parts: u32,
    /// The pieces that the carrier has not taken, this one included.
    pub pieces_left: usize,
}

/// All that the record of an attempt is made from, besides the decision on each delivery.
pub struct AttemptRecord<'a> {
    pub sending: &'a Sending<'a>,
    pub tried: &'a PieceAttempt,
    pub job: &'a Job,
    /// Orders the ids in this answer among those that the carrier has given.
    pub given: Id,
    /// The application's answer still waits, and will tell it of refusals.
    pub is_answer_waiting: bool,
    /// The carrier has taken the request only in part, and has not said which part.
    pub is_partial: bool,
    pub now: Timestamp,
}

impl SendStage {
    pub fn apply_decision(
        &self,
        record: &AttemptRecord<'_>,
        delivery: &mut Delivery,
        decision: &Decision<'_>,
        plan: &mut Plan,
    ) {
        let AttemptRecord { sending, tried, job, is_answer_waiting, now, .. } = *record;
        let carrier = sending.carrier;
        delivery.split_by = sending.split_by;
        let is_first_result = tried.pieces_left == 1 || decision.refusal().is_some();
        let awaited_until = delivery.awaited_until.take_if(|_| is_first_result);
        let is_answer_waiting = is_answer_waiting || awaited_until.is_some_and(|until| now < until);
        if decision.refusal().is_none() || tried.attempt.may_have_arrived() {
            plan.batch.insert_group_name(delivery);
        }
        match decision {
            Decision::Accepted(carrier_id) => self.mark_taken(record, delivery, carrier_id.as_deref(), plan),
            // The answer tells the application, so no report does.
            Decision::Refused(refusal) if is_answer_waiting => {
                plan.advance(delivery, &StatusUpdate::refused(refusal), now);
                delivery.answered = Some(refusal.clone());
            }
            Decision::Refused(refusal) if job.repeat => {
                let mut refusal = refusal.clone();
                refusal.reason += "; an earlier attempt got no answer, and may have arrived";
                self.notify.update_and_report(delivery, &StatusUpdate::refused(&refusal), now, plan);
            }
            Decision::Refused(refusal) => {
                self.notify.update_and_report(delivery, &StatusUpdate::refused(refusal), now, plan)
            }
            Decision::Unknown(refusal) if delivery.state == DeliveryState::Queued => {
                let tries = carrier.config.connection.retry.tries;
                let attempts = if tries.get() == 1 { "attempt" } else { "attempts" };
                let text =
                    format!("{tries} {attempts} got no readable answer and may have arrived; the last met {refusal}");
                let piece = Piece { id: None, state: DeliveryState::Unknown };
                delivery.pieces.extend(std::iter::repeat_n(piece, tried.pieces_left));
                self.notify.update_and_report(
                    delivery,
                    &StatusUpdate::with_text(DeliveryState::Unknown, &text),
                    now,
                    plan,
                );
            }
            Decision::Unknown(refusal)
            | Decision::Retry(refusal)
            | Decision::RetryAlone(refusal)
            | Decision::FailOver(refusal, _) => {
                delivery.note(now, refusal.code.as_deref(), Some(&format!("{}: {}", carrier.name, refusal.reason)));
                delivery.setback = Some(refusal.clone());
            }
        }
        if matches!(decision, Decision::RetryAlone(_)) && delivery.is_unsent_by(job) {
            plan.leave_group(delivery);
            plan.add(self.successor(job, std::slice::from_mut(delivery), &sending.message, now));
        }
    }

    fn mark_taken(&self, record: &AttemptRecord<'_>, delivery: &mut Delivery, id: Option<&str>, plan: &mut Plan) {
        let AttemptRecord { sending: Sending { carrier, .. }, tried, given, is_partial, now, .. } = *record;
        delivery.lose(&tried.attempt.losses);
        delivery.carrier_dialect.clone_from(&tried.attempt.dialect);
        delivery.pieces.push(Piece { id: id.map(str::to_owned), state: DeliveryState::Sent });
        if let Some(id) = id {
            plan.batch.insert_carrier_id(&carrier.name, id, delivery, given);
        }
        delivery.setback = None;
        delivery.partial |= is_partial;
        delivery.parts += tried.parts;
        if let Some(price) = carrier.price(delivery.address()) {
            *delivery.price.get_or_insert(0) += price * u64::from(tried.parts);
        }
        if delivery.state == DeliveryState::Cancelled {
            delivery.note(now, None, Some(&format!("{} took the attempt that was under way", carrier.name)));
        }
        if tried.pieces_left > 1 {
            return;
        }
        let update = if delivery.partial {
            StatusUpdate::with_text(
                DeliveryState::Sent,
                "the carrier took the request only in part, and did not say which part",
            )
        } else {
            StatusUpdate::plain(DeliveryState::Sent)
        };
        self.notify.update_and_report(delivery, &update, now, plan);
        if carrier.config.reports == Reports::None {
            let update = StatusUpdate::with_text(DeliveryState::Unknown, "the carrier gives no reports");
            self.notify.update_and_report(delivery, &update, now, plan);
        }
    }
}
