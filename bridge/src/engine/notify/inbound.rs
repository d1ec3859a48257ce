//! Giving an inbound message to its application.

use mmbridge_core::{DeliveryState, Inbound, Message, Request, segments};

use super::NotifyStage;
use super::callback::{CallbackResult, SESSION_BACKOFF};
use super::destination::{Destination, Target, share_of};
use crate::clock;
use crate::engine::attempt::Attempt;
use crate::engine::common::StatusUpdate;
use crate::engine::queue::Lane;
use crate::engine::setup::Account;
use crate::store::{Delivery, Id, Job, LaneId, Progress, Queue, Result, Task};

impl NotifyStage {
    /// The job that will take an inbound message to its account. It waits for one that has been removed.
    pub fn inbound_job(&self, delivery: &mut Delivery, message: &Message) -> Job {
        let setup = self.common.setup();
        let now = clock::now();
        let account = setup.accounts.get(&delivery.account);
        let destination = account.and_then(|account| self.inbound_destination(account, message, None));
        let share = destination.as_ref().map(Destination::share).unwrap_or_default();
        let queue = Queue::new(LaneId::Account(delivery.account.clone()), share);
        let mut job = Job::new(self.common.store.next_id(), queue, now, Task::deliver(delivery.id.message));
        job.deadline = Some(clock::after(now, setup.expiry_of(&delivery.account)));
        if destination.is_none() {
            job.park();
        }
        delivery.job = Some(job.id);
        job
    }

    pub async fn deliver_inbound(&self, lane: &Lane, mut job: Job, id: Id) -> Result<()> {
        let Some(account) = &self.common.setup().accounts.get(job.queue.lane.peer()).cloned() else {
            return self.common.queue.park(job).await;
        };
        let deliveries = self.common.load(id, &[0]).await?;
        let message = self.common.store.message(deliveries[0].revision).await?;
        let destination = self.inbound_destination(account, &message, Some(&job));
        let Some(target) = self.target_or_requeue(destination, &mut job).await? else { return Ok(()) };
        let timestamp = message.timestamp;
        let CallbackResult { attempt, is_last } = self.deliver_pieces(lane, account, &mut job, &target, message).await;
        let update = attempt
            .verdict
            .as_ref()
            .map_or_else(StatusUpdate::refused, |_| StatusUpdate::plain(DeliveryState::Delivered));
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                let delivery = &mut deliveries[0];
                delivery.setback = attempt.verdict.clone().err().filter(|_| !is_last);
                if is_last {
                    delivery.lose_at_application(&attempt.losses, timestamp);
                    plan.advance(delivery, &update, clock::now());
                    plan.batch.delete_job(&job);
                } else {
                    delivery.note(clock::now(), update.0.code.as_deref(), update.0.text.as_deref());
                    plan.release(&job);
                }
                plan.batch.update_delivery(delivery);
            })
            .await
    }

    /// Gives an inbound message to a target, as several SMS if that takes none so long. Pieces that were taken
    /// are not given again.
    async fn deliver_pieces(
        &self,
        lane: &Lane,
        account: &Account,
        job: &mut Job,
        target: &Target,
        mut message: Message,
    ) -> CallbackResult {
        let Task::Deliver { message: id, progress } = job.task else {
            unreachable!("only `deliver_inbound` calls this")
        };
        let size = if target.is_session { target.link.sms_size().await } else { Ok(None) };
        message.sms.alphabet = target.link.capabilities().alphabet_for(&message).or(message.sms.alphabet);
        let split = |size: u16| segments::split(message.clone(), size.into(), u8::MAX, id.short() as u8);
        let (pieces, split_by) = match size {
            Ok(None) => (vec![message], 0),
            Ok(Some(size)) => match split(size) {
                Ok(pieces) => (pieces, size),
                // It stays for another session, or for a poll.
                Err(refusal) => return wait_for_session(job, Attempt::unreachable(&refusal.reason)),
            },
            Err(attempt) => return wait_for_session(job, *attempt),
        };
        let taken = progress.filter(|progress| progress.split_by == split_by).map_or(0, |progress| progress.taken);
        let count = pieces.len();
        let mut losses = Vec::new();
        let mut pieces = pieces.into_iter().enumerate().skip(taken.min(count - 1));
        loop {
            let (number, piece) = pieces.next().expect("the loop ends with the last piece");
            let mut inbound = Inbound::from(piece);
            inbound.id = Some(id.to_string());
            inbound.correlator =
                Some(target.endpoint.as_ref().map_or(&account.name, |endpoint| &endpoint.correlator).clone());
            let request = Request::Inbound(Box::new(inbound));
            let CallbackResult { mut attempt, is_last } =
                self.call_application(lane, account, job, target, &request, number).await;
            losses.append(&mut attempt.losses);
            if attempt.verdict.is_err() || number + 1 == count {
                return CallbackResult { attempt: Attempt { losses, ..attempt }, is_last };
            }
            job.task = Task::Deliver { message: id, progress: Some(Progress { taken: number + 1, split_by }) };
        }
    }
}

/// Follows a failure that came before any call in a session.
fn wait_for_session(job: &mut Job, attempt: Attempt) -> CallbackResult {
    let message_id = job.task.message().map(tracing::field::display);
    tracing::warn!(
        message_id,
        account = job.queue.lane.peer(),
        cause = attempt.reason(),
        "it will be offered to the application again"
    );
    job.back_off(SESSION_BACKOFF, &attempt, clock::now());
    // If another node passed the job here, any node may make its next attempt.
    job.queue.share = share_of(None);
    CallbackResult { attempt, is_last: false }
}
