//! The record of what came of one attempt to send.

use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_core::{Answer, DeliveryState, Loss, Message, Refusal, TransferMode};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::follow_up::{end_sending, saving_last_try};
use crate::clock;
use crate::config::Reports;
use crate::engine::failover::Cause;
use crate::engine::judge::{Circumstances, Fate, judge};
use crate::engine::lane::Lane;
use crate::engine::outcome::News;
use crate::engine::plan::Plan;
use crate::engine::{Arrival, Attempt, Carrier, Engine, Obstacle, Setup};
use crate::store::{Delivery, Id, Job, Piece, Result, Stage};

/// What the first attempt came to.
pub struct FirstWord {
    /// The recipients that are refused for good.
    pub refused: Vec<(u32, Refusal)>,
    /// The carrier has taken the request only in part, and has not said which part.
    pub is_partial: bool,
    /// Told when the refusals are on disk.
    pub recorded: oneshot::Receiver<()>,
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

impl Sending<'_> {
    fn is_transaction(&self) -> bool {
        self.message.sms.transfer_mode == Some(TransferMode::Transaction)
    }
}

/// An attempt at one piece.
pub struct Tried {
    pub attempt: Attempt,
    pub started: Instant,
    /// What the piece counts as.
    pub parts: u32,
    /// The pieces that the carrier has not taken, this one included.
    pub pieces_left: usize,
}

/// All that the record of an attempt is made from, besides each delivery's fate.
struct Settlement<'a> {
    sending: &'a Sending<'a>,
    tried: &'a Tried,
    job: &'a Job,
    /// Orders the ids in this answer among those that the carrier has given.
    given: Id,
    /// The application's answer still waits, and will tell it of refusals.
    is_heard: bool,
    /// The carrier has taken the request only in part, and has not said which part.
    is_partial: bool,
    now: Timestamp,
}

impl Engine {
    /// Records an attempt at one piece, and returns the deliveries that go on to the next.
    pub(super) async fn settle(
        self: &Arc<Self>,
        sending: &mut Sending<'_>,
        job: &mut Job,
        deliveries: Vec<Delivery>,
        tried: Tried,
    ) -> Result<Vec<Delivery>> {
        let (carrier, attempt, now) = (sending.carrier, &tried.attempt, clock::now());
        let is_answering = sending.lane.has_answered_since(tried.started);
        self.judge_peer(&sending.lane, job, attempt, tried.started);
        let own_wait = self.heed_sending(&sending.lane, job, attempt);
        sending.lane.progress();
        let is_down = sending.lane.is_down_for(&job.queue.share);
        let circumstances = Circumstances { carrier, is_transaction: sending.is_transaction(), is_down };
        let Some(task) = job.task.as_send_mut() else { return Ok(Vec::new()) };
        let mut fates = judge(task, attempt, &deliveries, circumstances);
        let saves_last_try = attempt.may_have_arrived() && task.is_last_try_at(carrier) && !is_answering;
        let is_taken = fates.iter().any(|fate| fate.refusal().is_none());
        if !is_taken {
            job.back_off(carrier.config.retry.backoff(), attempt, now);
            job.due = job.due.max(clock::after(now, own_wait));
        }
        for (delivery, fate) in deliveries.iter().zip(&mut fates) {
            self.divert(sending, job, attempt, delivery, fate);
            self.log_attempt(delivery, fate, carrier, &attempt.losses);
        }

        let is_partial = matches!(&attempt.verdict, Ok(Answer::Accepted(acceptance)) if acceptance.partial)
            && fates.iter().all(|fate| fate.refusal().is_none());
        let (recorded, waiting) = oneshot::channel();
        let is_first_word = tried.pieces_left == 1 || fates.iter().any(|fate| fate.refusal().is_some());
        let is_heard = sending.listener.take_if(|_| is_first_word).is_some_and(|listener| {
            let refused = deliveries.iter().zip(&fates).filter_map(|(delivery, fate)| match fate {
                Fate::Refused(refusal) => Some((delivery.id.index, refusal.clone())),
                _ => None,
            });
            listener.send(FirstWord { refused: refused.collect(), is_partial, recorded: waiting }).is_ok()
        });
        let given = self.store.next_id();
        let settlement = Settlement { sending, tried: &tried, job, given, is_heard, is_partial, now };
        let saved = saves_last_try.then(|| saving_last_try(job, now)).flatten();
        let going_on = self.record(deliveries, |deliveries, plan| {
            let mut moves = Vec::new();
            for (at, (delivery, fate)) in deliveries.iter_mut().zip(&fates).enumerate() {
                self.apply_fate(&settlement, delivery, fate, plan);
                match fate {
                    Fate::Elsewhere(_, found) if delivery.is_unsent_by(job) => moves.push((at, found)),
                    _ => plan.batch.update_delivery(delivery),
                }
            }
            self.hand_over(deliveries, &moves, &settlement.sending.message, job, plan);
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
            self.wake_last_tries(&sending.lane);
        }
        if !going_on.is_empty() {
            *job = for_next_piece(job);
        }
        Ok(going_on)
    }

    /// Sends elsewhere a delivery that should not try this carrier again.
    fn divert<'s>(
        self: &Arc<Self>,
        sending: &Sending<'s>,
        job: &Job,
        attempt: &Attempt,
        delivery: &Delivery,
        fate: &mut Fate<'s>,
    ) {
        let Sending { setup, carrier, lane, message, .. } = sending;
        let has_missed = || job.task.as_send().is_some_and(|task| task.misses >= carrier.config.down_after.get());
        let (refusal, cause) = match &*fate {
            _ if sending.is_transaction() => return,
            Fate::Refused(refusal) if attempt.arrival == Arrival::DidNotArrive(Obstacle::NotSent) => {
                (refusal, Cause::Unfit)
            }
            Fate::Refused(refusal) => (refusal, Cause::Refused),
            Fate::Again(refusal) if lane.is_down_for(&job.queue.share) => (refusal, Cause::Down),
            Fate::Again(refusal) if attempt.may_have_arrived() || has_missed() => (refusal, Cause::Failed),
            _ => return,
        };
        if let Some(found) = self.find_move(setup, job, delivery, message, cause) {
            *fate = Fate::Elsewhere(refusal.clone(), found);
        }
    }

    fn apply_fate(&self, settlement: &Settlement<'_>, delivery: &mut Delivery, fate: &Fate<'_>, plan: &mut Plan) {
        let Settlement { sending, tried, job, is_heard, now, .. } = *settlement;
        let carrier = sending.carrier;
        delivery.split_by = sending.split_by;
        if fate.refusal().is_none() || tried.attempt.may_have_arrived() {
            plan.batch.insert_group_name(delivery);
        }
        match fate {
            Fate::Taken(carrier_id) => self.mark_taken(settlement, delivery, carrier_id.as_deref(), plan),
            // The answer tells the application, so no report does.
            Fate::Refused(refusal) if is_heard => {
                plan.advance(delivery, &News::refused(refusal), now);
                delivery.answered = Some(refusal.clone());
            }
            Fate::Refused(refusal) if job.repeat => {
                let mut refusal = refusal.clone();
                refusal.reason += "; an earlier attempt got no answer, and may have arrived";
                self.conclude_delivery(delivery, &News::refused(&refusal), now, plan);
            }
            Fate::Refused(refusal) => self.conclude_delivery(delivery, &News::refused(refusal), now, plan),
            Fate::Unknown(refusal) if delivery.state == DeliveryState::Queued => {
                let tries = carrier.config.retry.tries;
                let text =
                    format!("{tries} attempts got no readable answer and may have arrived; the last met {refusal}");
                let piece = Piece { id: None, state: DeliveryState::Unknown };
                delivery.pieces.extend(std::iter::repeat_n(piece, tried.pieces_left));
                self.conclude_delivery(delivery, &News::verdict(DeliveryState::Unknown, &text), now, plan);
            }
            Fate::Unknown(refusal) | Fate::Again(refusal) | Fate::Alone(refusal) | Fate::Elsewhere(refusal, _) => {
                delivery.note(now, refusal.code.as_deref(), Some(&format!("{}: {}", carrier.name, refusal.reason)));
                delivery.setback = Some(refusal.clone());
            }
        }
        if matches!(fate, Fate::Alone(_)) && delivery.is_unsent_by(job) {
            plan.leave_group(delivery);
            plan.add(self.successor(job, std::slice::from_mut(delivery), &sending.message, now));
        }
    }

    fn mark_taken(&self, settlement: &Settlement<'_>, delivery: &mut Delivery, id: Option<&str>, plan: &mut Plan) {
        let Settlement { sending: Sending { carrier, .. }, tried, given, is_partial, now, .. } = *settlement;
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
        let news = if delivery.partial {
            News::verdict(DeliveryState::Sent, "the carrier took the request only in part, and did not say which part")
        } else {
            News::plain(DeliveryState::Sent)
        };
        self.conclude_delivery(delivery, &news, now, plan);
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
            Fate::Unknown(cause) => {
                tracing::warn!(%message_id, to, carrier, %cause, "it may have arrived, and has had all its tries");
            }
            Fate::Again(cause) | Fate::Alone(cause) => {
                tracing::warn!(%message_id, to, carrier, %cause, "will be tried again");
            }
            Fate::Elsewhere(cause, found) => {
                let next = &found.choice.carrier.name;
                tracing::warn!(%message_id, to, carrier, %cause, next, "goes to another carrier");
            }
        }
        self.metrics.count_attempt(&delivery.account, carrier, fate.refusal());
    }
}

/// The job once a piece has been taken, which leaves nothing of it in doubt.
fn for_next_piece(job: &Job) -> Job {
    let mut next = Job { repeat: false, attempts: 0, queue: job.queue.clone().at(Stage::New), ..job.clone() };
    if let Some(task) = next.task.as_send_mut() {
        task.misses = 0;
        task.doubts = Default::default();
    }
    next
}
