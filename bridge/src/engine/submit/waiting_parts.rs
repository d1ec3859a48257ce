//! The parts of an application's long message while they wait for the rest, and how they end if that never comes.
//!
//! Each part is a record. The parts of one message are a set, which has a job that is due at its time-out. Every change
//! to a set is guarded by that job, so of two nodes that change a set at once, one reads it again.

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::segments::{self, Position};
use mmbridge_core::{
    Acceptance, Answer, Cancel, CancelTarget, DeliveryReports, DeliveryState, Message, Query, RecipientState, Refusal,
    Status, TransferMode,
};
use serde::{Deserialize, Serialize};

use super::SubmitStage;
use super::allowance::count_against_quotas;
use super::prepare::new_delivery;
use crate::clock;
use crate::engine::common::{PartPlace, Plan, StatusUpdate};
use crate::engine::setup::Account;
use crate::store::{ApplicationPart, DeliveryId, Id, Job, Key, Origin, Queue, Record, Result, StoreError, Task};

#[derive(Serialize, Deserialize)]
pub struct WaitingPart {
    pub id: Id,
    /// The id of the part that opened its set, which is also that of the set's job.
    pub set: Id,
    /// The set's place among those that share its key.
    pub turn: u32,
    /// The message that was last joined under its key, if that had the same part. It may then have come again because
    /// its response was lost.
    #[serde(default)]
    pub repeats: Option<Id>,
    pub origin: Origin,
    pub message: Message,
}

impl WaitingPart {
    pub fn number(&self) -> u8 {
        Position::of(&self.message).map_or(0, |position| position.number)
    }
}

/// The parts of one message that have come, in the order in which they did.
pub struct PartSet {
    pub account: String,
    /// What all the sets of this account, source, destination, reference and total are stored below.
    pub key: Key,
    pub parts: Vec<WaitingPart>,
}

impl PartSet {
    pub fn id(&self) -> Id {
        let first = &self.parts[0];
        first.set
    }

    /// The record of the part that came at some place in the order. Two parts that come at once get the same one.
    pub fn record_key(&self, place: usize) -> Key {
        self.key.clone().with(format_args!("{:09}", self.parts[0].turn)).with(format_args!("{place:03}"))
    }

    /// Its job, as it is while it waits. No carrier has been chosen yet, so it is in the follow-up lane of none.
    pub fn job(&self, due: Timestamp) -> Job {
        let task =
            Task::AwaitParts { account: self.account.clone(), key: self.key.as_str().trim_end_matches('/').into() };
        Job::new(self.id(), Queue::of_requests("", "parts", &self.account), due, task)
    }

    /// Whether a part can be one of its own. A new message's earlier part must not complete what may be only the
    /// repeated end of the last one, or it and all after it would each be made of two texts.
    pub fn takes(&self, number: u8, repeats: Option<Id>) -> bool {
        let is_leftover =
            |part: &WaitingPart| part.repeats.is_some() && part.repeats != repeats && part.number() > number;
        !self.parts.iter().all(is_leftover) && self.parts.iter().all(|part| part.number() != number)
    }

    fn total(&self) -> u8 {
        Position::of(&self.parts[0].message).map_or(0, |position| position.total)
    }

    /// The recipients that were counted against the account's allowance.
    pub fn counted(&self) -> usize {
        self.parts[0].message.targets().count()
    }

    fn in_order(&self) -> Vec<&WaitingPart> {
        let mut parts: Vec<_> = self.parts.iter().collect();
        parts.sort_by_key(|part| part.number());
        parts
    }

    pub fn application_parts(&self) -> Vec<ApplicationPart> {
        self.in_order()
            .iter()
            .map(|part| ApplicationPart { id: part.id, reports: part.message.reports.delivery })
            .collect()
    }

    /// One message from all the parts. It asks for every report that any of them does.
    pub fn joined(&self) -> Message {
        let parts = self.in_order();
        let mut whole = segments::join(parts.iter().map(|part| part.message.clone()).collect()).unwrap_or_default();
        for WaitingPart { message, .. } in parts {
            if whole.reports.delivery != DeliveryReports::All && message.reports.delivery != DeliveryReports::None {
                whole.reports.delivery = message.reports.delivery;
            }
            whole.reports.interim |= message.reports.interim;
            whole.reports.read |= message.reports.read;
        }
        // Its parts have waited already, and their answers could not tell how one attempt went.
        whole.sms.transfer_mode.take_if(|mode| *mode == TransferMode::Transaction);
        whole
    }
}

impl SubmitStage {
    /// The sets below a key, from the oldest.
    pub async fn part_sets(&self, account: &str, key: &Key) -> Result<Vec<PartSet>> {
        let records = self.common.store.records(key, clock::now()).await?;
        let mut sets: Vec<PartSet> = Vec::new();
        for (_, part) in Record::readable::<WaitingPart>(&records) {
            match sets.last_mut().filter(|set| set.id() == part.set) {
                Some(set) => set.parts.push(part),
                None => sets.push(PartSet { account: account.into(), key: key.clone(), parts: vec![part] }),
            }
        }
        Ok(sets)
    }

    /// Deletes a set's records and its `job`, and has the ids of its parts lead to a message. The first `stored` of its
    /// parts are those that have records.
    pub fn close_set(&self, set: &PartSet, stored: usize, job: &Job, message: Id, plan: &mut Plan) {
        let until = clock::after(clock::now(), self.common.setup().keep_records);
        plan.batch.delete_job(job);
        for (place, part) in set.parts.iter().enumerate().take(stored) {
            plan.batch.take_record(&set.record_key(place));
            plan.batch.put_record(&PartPlace::key(part.id), &PartPlace::Joined(message), until);
        }
    }

    /// Stores what there is of a set as a message that has failed, and reports that for each part.
    pub fn fail_set(&self, set: &PartSet, id: Id, update: &StatusUpdate, plan: &mut Plan) {
        let now = clock::now();
        let mut message = set.joined();
        for (recipient, index) in message.targets().zip(0..) {
            let delivery_id = DeliveryId { message: id, index };
            let mut delivery =
                new_delivery(delivery_id, &set.account, &set.parts[0].origin, &message, recipient.clone(), now);
            delivery.application_parts = set.application_parts();
            delivery.lacks_parts = set.parts.len() < usize::from(set.total());
            self.notify.update_and_report(&mut delivery, update, now, plan);
            plan.batch.insert_delivery(&delivery);
        }
        plan.batch.insert_message(id, id, &mut message);
        if let Some(account) = self.common.setup().accounts.get(&set.account) {
            count_against_quotas(account, -(set.counted() as i64), set.id().time(), plan);
        }
    }

    async fn end_set(&self, set: &PartSet, job: &Job, state: DeliveryState, text: &str) -> Result<()> {
        let id = self.common.store.next_id();
        let mut plan = Plan::default();
        self.close_set(set, set.parts.len(), job, id, &mut plan);
        // Another node may have added a part since the set was read.
        plan.batch.put_new_record(&set.record_key(set.parts.len()), &(), clock::now(), Timestamp::UNIX_EPOCH);
        self.fail_set(set, id, &StatusUpdate::with_text(state, text), &mut plan);
        self.common.commit(plan).await?;
        tracing::warn!(message_id = %id, account = set.account, first_part = %set.id(), "{text}");
        Ok(())
    }

    /// Runs a set's job, which is due when the rest of its parts are no longer awaited.
    pub async fn give_up_parts(&self, job: &Job, account: &str, key: &str) -> Result<()> {
        let sets = self.part_sets(account, &Key::new(key)).await?;
        let Some(set) = sets.iter().find(|set| set.id() == job.id) else { return self.common.queue.finish(job).await };

        let text = format!("only {} of its {} parts came within `join_timeout`", set.parts.len(), set.total());
        self.end_set(set, job, DeliveryState::Expired, &text).await
    }

    /// The set in which a part of the account waits, if `id` is that of such a part.
    async fn set_of(&self, account: &Account, id: &str) -> Result<Option<PartSet>> {
        let Some(id) = Id::parse(id.trim()) else { return Ok(None) };
        let key = match PartPlace::of(&*self.common.store, id).await? {
            Some(PartPlace::Waiting { account: owner, key }) if owner == account.name => Key::new(&key),
            _ => return Ok(None),
        };
        let sets = self.part_sets(&account.name, &key).await?;
        Ok(sets.into_iter().find(|set| set.parts.iter().any(|part| part.id == id)))
    }

    /// The answer to a query, if it is about a part that waits.
    pub async fn query_waiting_part(&self, account: &Account, query: &Query) -> Option<Verdict> {
        let set = self.set_of(account, &query.id).await.transpose()?;
        Some(set.map(|_| Answer::States(vec![RecipientState::new(None, DeliveryState::Queued)])).map_err(Refusal::from))
    }

    /// The answer to a cancel, if it is about a part that waits. All the parts of its set are cancelled.
    pub async fn cancel_waiting_part(&self, account: &Account, cancel: &Cancel) -> Option<Verdict> {
        let CancelTarget::Id(id) = &cancel.target else { return None };
        let set = match self.set_of(account, id).await.transpose().filter(|_| account.config.cancel)? {
            Ok(set) => set,
            Err(error) => return Some(Err(error.into())),
        };
        Some(
            match self.end_set(&set, &set.job(clock::now()), DeliveryState::Cancelled, "its sender cancelled it").await
            {
                Ok(()) => Ok(Answer::Changed(Acceptance::new(id))),
                Err(StoreError::Leased | StoreError::Taken) => {
                    Err(Refusal::new(Status::Unavailable, "another of its parts has just come: try again"))
                }
                Err(error) => Err(error.into()),
            },
        )
    }
}
