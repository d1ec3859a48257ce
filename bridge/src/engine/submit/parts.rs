//! Accepting one part of a long message. Each is stored and gets an id, and the last makes the whole message.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::segments::Position;
use mmbridge_core::{Acceptance, Address, Answer, Disposition, Message, Part, Policy, Refusal, Status};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::sleep;

use super::SubmitStage;
use super::allowance::{count_against_quotas, over_quota};
use super::answer::{ApplicationAnswer, PendingAnswer};
use super::prepare::Joined;
use super::waiting_parts::{PartSet, WaitingPart};
use crate::clock;
use crate::engine::common::{Caller, PartPlace, Plan, StatusUpdate, authorise_message, due_and_deadline};
use crate::engine::notify::ReportHold;
use crate::engine::setup::check_recipient;
use crate::random::hash_of;
use crate::store::{Id, Key, StoreError};

/// How often a part is tried while other nodes change its set first, and the wait before it is tried again.
const TRIES: usize = 300;
const CONFLICT_WAIT: Duration = Duration::from_millis(5);

/// The most unfinished messages under one key. Each new part reads them all.
const MAX_SETS: usize = 16;

/// On one node, the parts that share a key take turns in the order in which they came.
pub struct PartTurns(Vec<Mutex<()>>);

impl Default for PartTurns {
    fn default() -> Self {
        Self((0..1024).map(|_| Mutex::new(())).collect())
    }
}

impl PartTurns {
    async fn take(&self, key: &Key) -> MutexGuard<'_, ()> {
        self.0[hash_of(key) as usize % self.0.len()].lock().await
    }
}

/// What a part comes to, once it is committed.
enum Stored {
    /// It is answered with its id alone, whatever then becomes of its message.
    Part(Id, Option<ReportHold>),
    /// It has completed a message that is now in the queue.
    Whole(PendingAnswer),
}

fn key_of(account: &str, part: &Message, position: Position) -> Key {
    let source = part.sender_address().map_or("", Address::as_str);
    let ends = [source].into_iter().chain(part.targets().map(|recipient| recipient.address().as_str()));
    Key::new("parts").with(account).with_digest(ends).with(position.reference).with(position.total)
}

/// The record of the message that was last joined under a key. It holds its id, and the [`digest_of`] each part.
fn last_joined_key(key: &Key) -> Key {
    Key::new("joined").with_digest([key.as_str()])
}

fn digest_of(part: &Message) -> String {
    let number = Position::of(part).map_or(0, |position| position.number);
    Key::new("").with(number).with_digest(part.content.iter().filter_map(Part::bytes)).as_str().into()
}

/// Refuses at once what would surely refuse the whole message.
fn check_part(caller: &Caller, part: &Message) -> Result<(), Refusal> {
    authorise_message(&caller.account, part)?;
    due_and_deadline(&caller.account, part, clock::now())?;
    match &part.recipients[..] {
        [only] => check_recipient(only.address()),
        _ => Ok(()),
    }
}

impl SubmitStage {
    pub async fn accept_part(
        self: &Arc<Self>,
        caller: &Caller,
        part: Message,
        position: Position,
    ) -> ApplicationAnswer {
        let key = key_of(&caller.account.name, &part, position);
        let turn = self.part_turns.take(&key).await;
        let stored = self.store_part(caller, &key, &part, position).await;
        drop(turn);
        match stored {
            Ok(Stored::Whole(pending)) => self.answer(caller, pending).await,
            Ok(Stored::Part(id, hold)) => {
                let Position { number, total, .. } = position;
                tracing::info!(message_id = %id, account = caller.account.name, number, total, "a part is accepted");
                ApplicationAnswer { verdict: Ok(Answer::Accepted(Acceptance::new(id.to_string()))), hold }
            }
            Err(refusal) => self.refuse(caller, None, refusal),
        }
    }

    async fn store_part(
        &self,
        caller: &Caller,
        key: &Key,
        part: &Message,
        position: Position,
    ) -> Result<Stored, Refusal> {
        check_part(caller, part)?;
        let mut tries = TRIES;
        loop {
            let mut sets = self.part_sets(&caller.account.name, key).await?;
            let mut waiting = sets.iter().flat_map(|set| &set.parts);
            if let Some(first) =
                waiting.find(|one| one.number() == position.number && one.message.content == part.content)
            {
                return Ok(Stored::Part(first.id, None));
            }
            // Other bytes under a number that a set has are another message, whose sender has used the reference again.
            let id = self.common.store.next_id();
            let next_turn = sets.last().map_or(0, |set| set.parts[0].turn + 1);
            let repeats = self.repeated_message(key, part).await?;
            let is_crowded = sets.len() >= MAX_SETS;
            sets.retain(|set| set.takes(position.number, repeats));
            if is_crowded && sets.is_empty() {
                let reason = format!("{MAX_SETS} long messages already wait for parts under this reference");
                return Err(Refusal::new(Status::Throttled, reason).with_policy(Policy::Backlog));
            }
            let mut set = sets.pop().unwrap_or_else(|| PartSet {
                account: caller.account.name.clone(),
                key: key.clone(),
                parts: Vec::new(),
            });
            let (set_id, turn) = set.parts.first().map_or((id, next_turn), |first| (first.set, first.turn));
            set.parts.push(WaitingPart {
                id,
                set: set_id,
                turn,
                repeats,
                origin: caller.origin.clone(),
                message: part.clone(),
            });

            let mut plan = Plan::default();
            let stored = if set.parts.len() == usize::from(position.total) {
                self.plan_whole(caller, &set, id, &mut plan).await?
            } else {
                self.plan_waiting(caller, &set, &mut plan).await?;
                Stored::Part(id, None)
            };
            tries -= 1;
            match self.common.commit(plan).await {
                Ok(()) => return Ok(stored),
                Err(StoreError::Taken | StoreError::Leased) if tries > 0 => sleep(CONFLICT_WAIT).await,
                Err(StoreError::Spent(counter)) => return Err(over_quota(&caller.account, &counter)),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The message that was last joined under a key, if it had this very part.
    async fn repeated_message(&self, key: &Key, part: &Message) -> Result<Option<Id>, StoreError> {
        let Some(record) = self.common.store.records(&last_joined_key(key), clock::now()).await?.pop() else {
            return Ok(None);
        };
        let (message, digests): (Id, Vec<String>) = record.value()?;
        Ok(digests.contains(&digest_of(part)).then_some(message))
    }

    /// Adds a set's newest part to those that wait. A message counts against its account's allowance with the first.
    async fn plan_waiting(&self, caller: &Caller, set: &PartSet, plan: &mut Plan) -> Result<(), Refusal> {
        let account = &caller.account;
        let now = clock::now();
        let place = set.parts.len() - 1;
        let job = set.job(clock::after(now, account.config.join_timeout.0));
        if place == 0 {
            self.check_allowance(account, set.counted()).await?;
            count_against_quotas(account, set.counted() as i64, now, plan);
            plan.add(job);
        } else {
            plan.batch.touch_job(&job);
        }
        // The set's job deletes or replaces both records, however late it runs.
        let part = &set.parts[place];
        plan.batch.put_new_record(&set.record_key(place), part, now, Timestamp::MAX);
        let key = set.key.as_str().trim_end_matches('/').into();
        plan.batch.put_record(
            &PartPlace::key(part.id),
            &PartPlace::Waiting { account: account.name.clone(), key },
            Timestamp::MAX,
        );
        Ok(())
    }

    /// Makes one message of a set whose last part has come. If that is refused for good, every part fails.
    async fn plan_whole(&self, caller: &Caller, set: &PartSet, id: Id, plan: &mut Plan) -> Result<Stored, Refusal> {
        self.close_set(set, set.parts.len() - 1, &set.job(clock::now()), id, plan);
        let digests: Vec<_> = set.parts.iter().map(|part| digest_of(&part.message)).collect();
        let until = clock::after(clock::now(), caller.account.config.join_timeout.0);
        plan.batch.put_record(&last_joined_key(&set.key), &(id, digests), until);

        let joined = Joined { id, parts: set.application_parts(), counted: set.counted() };
        match self.prepare(caller, set.joined(), Some(&joined), plan).await {
            Ok(pending) => Ok(Stored::Whole(pending)),
            Err(refusal) if refusal.status.disposition() == Disposition::Retry => Err(refusal),
            Err(refusal) => {
                self.fail_set(set, id, &StatusUpdate::refused(&refusal), plan);
                self.refuse(caller, Some(id), refusal);
                Ok(Stored::Part(id, Some(self.notify.holds.for_answer(id))))
            }
        }
    }
}
