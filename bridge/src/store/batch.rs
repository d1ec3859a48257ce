//! Writes, encoded by whoever makes them so that the store's one writer has only to apply them.

use bytes::Bytes;
use jiff::Timestamp;
use mmbridge_core::Message;
use serde::Serialize;

use super::rows::{CarrierIdRow, DeliveryRow, JobRow, NewDeliveryRow, encode, encode_message, in_ascii};
use super::{Delivery, DeliveryId, Id, Job, Key, Phase, Queue, Result, StoreError};

/// Writes that take effect together or not at all.
#[derive(Default)]
pub struct Batch {
    pub(super) writes: Vec<Write>,
    pub(super) announces: bool,
}

/// A `lease` is the one that the job must be under.
pub(super) enum Write {
    InsertMessage {
        id: Id,
        owner: Id,
        head: String,
        content: Vec<Bytes>,
    },
    InsertDelivery(NewDeliveryRow),
    UpdateDelivery(DeliveryRow),
    DeleteDelivery(DeliveryId),
    /// The message gets a position after all others of the account, and above `floor`.
    InsertReceived {
        account: String,
        message: Id,
        floor: Id,
    },
    DeleteReceived(Id),
    InsertCarrierId {
        row: CarrierIdRow,
        given: Id,
    },
    DeleteCarrierId(CarrierIdRow),
    InsertJob(JobRow),
    UpdateJob {
        row: JobRow,
        lease: Option<i64>,
    },
    DeleteJob {
        id: Id,
        lease: Option<i64>,
    },
    TouchJob {
        id: Id,
        lease: Option<i64>,
    },
    DiscardJob(Id),
    Reschedule {
        id: Id,
        from: i64,
        to: i64,
    },
    /// `from` and `to` are values of the column `share`.
    Requeue {
        lane: String,
        from: String,
        to: String,
        due: i64,
    },
    TakeCorrelator {
        key: String,
        message: Id,
    },
    DeleteCorrelator {
        key: String,
        message: Id,
    },
    /// It replaces only a record that ended by `over`.
    PutRecord {
        key: String,
        value: String,
        until: i64,
        over: i64,
    },
    ExtendRecord {
        key: String,
        until: i64,
    },
    DeleteRecord {
        key: String,
        must_exist: bool,
    },
    Count {
        key: String,
        amount: i64,
        max: i64,
        until: i64,
    },
}

fn carrier_id(carrier: &str, id: &str, delivery: &Delivery) -> CarrierIdRow {
    let key = super::carrier_key(id);
    let recipient_key = delivery.address().search_key();
    CarrierIdRow { carrier: carrier.into(), key, recipient_key, delivery: delivery.id }
}

fn group_name(delivery: &Delivery) -> Option<CarrierIdRow> {
    let name = delivery.group?.transaction(delivery.id.message, 0);
    Some(carrier_id(delivery.carrier.as_ref()?, &name, delivery))
}

/// The counter that holds the last position among an account's inbound messages.
pub(super) fn received_key(account: &str) -> String {
    Key::new("received").with(account).0
}

/// The counters that some writes add to, with what they add and their limit.
pub(super) fn additions(writes: &[Write]) -> Vec<(&str, i64, i64)> {
    let mut sums: Vec<(&str, i64, i64)> = Vec::new();
    for write in writes {
        let Write::Count { key, amount, max, .. } = write else { continue };
        match sums.iter_mut().find(|(counter, ..)| counter == key) {
            Some((_, sum, _)) => *sum += amount,
            None => sums.push((key, *amount, *max)),
        }
    }
    sums
}

/// Refuses writes that would take a counter over its limit. A store asks this before it writes any of them, since
/// undoing them would undo the other batches of their commit too.
pub(super) fn check_counters(writes: &[Write], mut total_of: impl FnMut(&str) -> Result<i64>) -> Result<()> {
    for (key, amount, max) in additions(writes) {
        if total_of(key)? + amount > max {
            return Err(StoreError::Spent(key.into()));
        }
    }
    Ok(())
}

fn correlator_key(account: &str, correlator: &str) -> String {
    match correlator.len() {
        ..=200 => format!("{account}/{correlator}"),
        _ => Key::new(account).with_digest([correlator]).0,
    }
}

/// How many of a commit's new messages wait for the next. While messages are leaving, one in four does: so sending
/// keeps just ahead of intake, and no backlog forms that would have to be read back from disk.
pub(super) fn put_off(new_messages: usize, other_batches: usize) -> usize {
    if other_batches * 2 >= new_messages { new_messages / 4 } else { 0 }
}

impl Batch {
    pub(super) fn is_intake(&self) -> bool {
        self.writes.iter().any(|write| matches!(write, Write::InsertMessage { .. }))
    }

    /// Writes all its JSON in ASCII, for a database that cannot hold every character.
    pub(super) fn escape_json(&mut self) {
        for write in &mut self.writes {
            let json = match write {
                Write::InsertMessage { head, .. } => head,
                Write::InsertDelivery(NewDeliveryRow { row, .. }) | Write::UpdateDelivery(row) => &mut row.record,
                Write::InsertJob(row) | Write::UpdateJob { row, .. } => &mut row.task,
                Write::PutRecord { value, .. } => value,
                _ => continue,
            };
            *json = in_ascii(json);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && !self.announces
    }

    /// Tells every node to read again the records that it keeps in memory.
    pub fn announce(&mut self) {
        self.announces = true;
    }

    /// Stores a revision of the message `owner`. The message is as it was when this returns.
    pub fn insert_message(&mut self, id: Id, owner: Id, message: &mut Message) {
        let (head, content) = encode_message(message);
        self.writes.push(Write::InsertMessage { id, owner, head, content });
    }

    pub fn insert_delivery(&mut self, delivery: &Delivery) {
        self.writes.push(Write::InsertDelivery(delivery.into()));
    }

    /// Fails the batch with `Stale` if the delivery has changed since it was read.
    pub fn update_delivery(&mut self, delivery: &mut Delivery) {
        self.writes.push(Write::UpdateDelivery((&*delivery).into()));
        delivery.version += 1;
    }

    /// Deletes a delivery, and whatever leads to it.
    pub fn delete_delivery(&mut self, delivery: &Delivery) {
        self.writes.push(Write::DeleteDelivery(delivery.id));
        self.delete_carrier_ids(delivery);
        if delivery.inbound {
            self.writes.push(Write::DeleteReceived(delivery.id.message));
        }
        if let Some(endpoint) = &delivery.reports.endpoint {
            let key = correlator_key(&delivery.account, &endpoint.correlator);
            self.writes.push(Write::DeleteCorrelator { key, message: delivery.id.message });
        }
    }

    /// Puts an inbound message at the end of those that its account has received. `fresh` is a new id.
    pub fn insert_received(&mut self, delivery: &Delivery, fresh: Id) {
        let account = delivery.account.clone();
        let message = delivery.id.message;
        self.writes.push(Write::InsertReceived { account, message, floor: fresh });
    }

    /// Makes a delivery findable by an id that its carrier gave it. `given` is a new id, one for each answer, which
    /// orders those that get the same id from the carrier. If one delivery gets an id twice, the later time counts.
    pub fn insert_carrier_id(&mut self, carrier: &str, id: &str, delivery: &Delivery, given: Id) {
        self.writes.push(Write::InsertCarrierId { row: carrier_id(carrier, id, delivery), given });
    }

    /// Makes a delivery that shares a request findable by the name of that request, as if it were a carrier's id.
    pub fn insert_group_name(&mut self, delivery: &Delivery) {
        self.writes.extend(group_name(delivery).map(|row| Write::InsertCarrierId { row, given: delivery.id.message }));
    }

    pub fn delete_group_name(&mut self, delivery: &Delivery) {
        self.writes.extend(group_name(delivery).map(Write::DeleteCarrierId));
    }

    pub fn delete_carrier_ids(&mut self, delivery: &Delivery) {
        let carrier = delivery.carrier.as_deref().unwrap_or_default();
        let ids = delivery.pieces.iter().filter_map(|piece| piece.id.as_deref());
        self.writes.extend(ids.map(|id| Write::DeleteCarrierId(carrier_id(carrier, id, delivery))));
        self.delete_group_name(delivery);
    }

    pub fn insert_job(&mut self, job: &Job) {
        self.writes.push(Write::InsertJob(job.into()));
    }

    /// Writes a job back under no lease. Fails the batch with `Leased` if its lease has changed.
    pub fn release_job(&mut self, job: &Job) {
        self.writes.push(Write::UpdateJob { row: JobRow { lease: None, ..job.into() }, lease: job.lease });
    }

    /// Writes a job back under the same lease, with the same guard.
    pub fn save_job(&mut self, job: &Job) {
        self.writes.push(Write::UpdateJob { row: job.into(), lease: job.lease });
    }

    /// Fails the batch with `Leased` if the job's lease has changed.
    pub fn delete_job(&mut self, job: &Job) {
        self.writes.push(Write::DeleteJob { id: job.id, lease: job.lease });
    }

    /// Changes nothing, but fails the batch with `Leased` if the job's lease has changed.
    pub fn touch_job(&mut self, job: &Job) {
        self.writes.push(Write::TouchJob { id: job.id, lease: job.lease });
    }

    /// Deletes a job if it is there, whoever is running it.
    pub fn discard_job(&mut self, id: Id) {
        self.writes.push(Write::DiscardJob(id));
    }

    /// Gives a job another due time, unless it has got another since it was read.
    pub fn reschedule(&mut self, job: &Job, due: Timestamp) {
        self.writes.push(Write::Reschedule { id: job.id, from: job.due.as_millisecond(), to: due.as_millisecond() });
    }

    /// Moves all the jobs that wait in a queue to another phase, and makes them due.
    pub fn requeue(&mut self, queue: &Queue, phase: Phase, now: Timestamp) {
        let (lane, from) = queue.columns();
        let (_, to) = queue.clone().at(phase).columns();
        self.writes.push(Write::Requeue { lane, from, to, due: now.as_millisecond() });
    }

    /// Fails the batch with `Taken` if a message that still awaits an outcome has the correlator.
    pub fn take_correlator(&mut self, account: &str, correlator: &str, message: Id) {
        self.writes.push(Write::TakeCorrelator { key: correlator_key(account, correlator), message });
    }

    pub fn put_record(&mut self, key: &Key, value: &impl Serialize, until: Timestamp) {
        self.put_new_record(key, value, Timestamp::MAX, until);
    }

    /// Fails the batch with `Taken` if a record with the key lasts beyond `now`.
    pub fn put_new_record(&mut self, key: &Key, value: &impl Serialize, now: Timestamp, until: Timestamp) {
        let until = until.as_millisecond();
        let over = now.as_millisecond();
        self.writes.push(Write::PutRecord { key: key.0.clone(), value: encode(value), until, over });
    }

    /// Makes a record last, if it is still there.
    pub fn extend_record(&mut self, key: &Key, until: Timestamp) {
        self.writes.push(Write::ExtendRecord { key: key.0.clone(), until: until.as_millisecond() });
    }

    pub fn delete_record(&mut self, key: &Key) {
        self.writes.push(Write::DeleteRecord { key: key.0.clone(), must_exist: false });
    }

    /// Deletes a record. Fails the batch with `Taken` if someone else has.
    pub fn take_record(&mut self, key: &Key) {
        self.writes.push(Write::DeleteRecord { key: key.0.clone(), must_exist: true });
    }

    /// Adds to a counter. Fails the batch with `Spent` if that takes it over `max`.
    pub fn count(&mut self, key: &Key, amount: i64, max: i64, until: Timestamp) {
        self.writes.push(Write::Count { key: key.0.clone(), amount, max, until: until.as_millisecond() });
    }
}
