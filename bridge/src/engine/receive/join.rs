//! Joining the SMS of a long inbound message. Each is stored before it is acknowledged.

use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::segments::{self, Position};
use mmbridge_core::{Address, Answer, Field, Loss, Message};

use super::ReceiveStage;
use super::inbound::IfUnowned;
use super::ownership::InboundCarrier;
use crate::clock;
use crate::engine::common::Plan;
use crate::engine::setup::Carrier;
use crate::store::{Id, Job, Key, LaneId, Origin, Owners, Queue, Record, Result, StoreError, Task};

/// Pieces are deleted when they are joined, so this only bounds those of a job that is set aside.
const PIECE_LIFE: Duration = Duration::from_secs(365 * 86_400);

impl ReceiveStage {
    pub async fn receive_piece(
        &self,
        carrier: &Carrier,
        origin: Origin,
        piece: Message,
        position: Position,
        owners: Owners,
    ) -> Verdict {
        let ends = [piece.sender_address(), piece.targets().next().map(|recipient| recipient.address())];
        let whole = Key::new("piece").with(&carrier.name).with_digest(ends.map(|end| end.map_or("", Address::as_str)));
        let whole = whole.with(position.reference).with(position.total);
        let now = clock::now();
        let id = self.common.store.next_id();
        let mut plan = Plan::default();
        let key = whole.clone().with(format_args!("{:03}", position.number));
        // Other content in the same place is another message, whose handset has used the reference again.
        let earlier = self.common.store.records(&key, now).await?;
        if Record::readable::<(Origin, Message, Id)>(&earlier)
            .any(|(_, (_, earlier, _))| earlier.content != piece.content)
        {
            self.join(&carrier.into(), &whole, 1).await?;
        }
        plan.batch.put_record(&key, &(&origin, &piece, id), clock::after(now, PIECE_LIFE));
        let pieces = whole.as_str().trim_end_matches('/').into();
        let task = Task::Join { pieces, owners };
        let due = clock::after(now, carrier.config.join_timeout.0);
        plan.add(Job::new(id, Queue::of(LaneId::FollowUp(carrier.name.clone())), due, task));
        self.common.commit(plan).await?;
        // The piece is safe, and its job joins it if this does not.
        _ = self.join(&carrier.into(), &whole, position.total.into()).await;
        Ok(Answer::Done)
    }

    /// Makes one message of the pieces that have come, if they are at least `least`.
    async fn join(&self, carrier: &InboundCarrier, whole: &Key, least: usize) -> Result<()> {
        let records = self.common.store.records(whole, clock::now()).await?;
        let mut plan = Plan::default();
        let mut pieces = Vec::new();
        let mut first_origin = None;
        for (record, (origin, piece, job)) in Record::readable::<(Origin, Message, _)>(&records) {
            plan.batch.take_record(&record.key);
            plan.batch.discard_job(job);
            first_origin.get_or_insert(origin);
            pieces.push(piece);
        }
        let count = pieces.len();
        let total = pieces.first().and_then(Position::of).map_or(0, |position| position.total.into());
        let Some((origin, message)) = first_origin.filter(|_| count >= least).zip(segments::join(pieces)) else {
            return Ok(());
        };
        let loss = (count < total).then(|| Loss::of(Field::Content, format!("only {count} of its {total} parts came")));
        match self.store_inbound(carrier, origin, message.into(), IfUnowned::Store, loss.as_slice(), plan).await {
            // Whoever stored another piece at the same time has joined them.
            Ok(_) | Err(StoreError::Taken) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub async fn join_late(&self, job: &Job) -> Result<()> {
        let Task::Join { pieces, .. } = &job.task else { return Ok(()) };
        let whole = Key::new(pieces);
        // A piece that came twice has left a job behind, and its reference may since have been used again.
        let records = self.common.store.records(&whole, clock::now()).await?;
        if Record::readable::<(Origin, Message, Id)>(&records).any(|(_, (.., piece_job))| piece_job == job.id) {
            self.join(&self.inbound_carrier_of(job), &whole, 1).await?;
        }
        self.common.queue.commit_patiently(|batch, _| batch.discard_job(job.id)).await
    }
}
