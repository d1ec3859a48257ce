//! Writes, encoded by whoever makes them so that the store's one writer has only to apply them.

use bytes::Bytes;
use jiff::Timestamp;
use mmbridge_core::{Body, Message, Part, Priority, Subscription};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Delivery, DeliveryId, Id, Job, LaneId, Origin, Queue, StoreError};

/// Writes that take effect together or not at all.
#[derive(Default)]
pub struct Batch(pub(super) Vec<Write>);

pub(super) enum Write {
    InsertMessage {
        id: Id,
        head: String,
        content: Vec<Bytes>,
    },
    InsertDelivery(DeliveryRow),
    UpdateDelivery(DeliveryRow),
    InsertCarrierId {
        carrier: String,
        key: String,
        delivery: DeliveryId,
        recipient_key: String,
    },
    InsertJob(JobRow),
    /// Replaces a job that is under `lease`, or under none.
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
    Unpark {
        lane: String,
        due: i64,
    },
    TakeCorrelator {
        account: String,
        correlator: String,
        message: Id,
    },
    PutSubscription {
        account: String,
        key: String,
        record: String,
    },
    DeleteSubscription {
        account: String,
        key: String,
    },
    UseOnce {
        key: String,
        now: i64,
        until: i64,
    },
}

pub(super) struct DeliveryRow {
    pub id: DeliveryId,
    pub version: i64,
    pub account: String,
    pub inbound: bool,
    pub state: &'static str,
    pub recipient_key: String,
    pub service: Option<String>,
    pub record: String,
}

pub(super) struct JobRow {
    pub id: i64,
    pub lane: String,
    pub share: String,
    pub rank: i64,
    pub due: i64,
    pub deadline: Option<i64>,
    pub lease: Option<i64>,
    pub attempts: u32,
    pub repeat: bool,
    pub task: String,
}

/// The priorities in the order in which they are served, which is their rank in the store.
pub(super) const RANKS: [Priority; 4] = [Priority::Urgent, Priority::High, Priority::Normal, Priority::Low];

/// A subscription, and the protocol in which to notify.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Standing {
    pub account: String,
    pub origin: Origin,
    pub subscription: Subscription,
}

impl Standing {
    fn key(&self) -> String {
        encode(&(self.subscription.topic, &self.subscription.endpoint.correlator))
    }
}

/// A message without its bytes, which follow one another in a blob.
#[derive(Serialize, Deserialize)]
struct Head<M> {
    message: M,
    sizes: Vec<usize>,
}

impl Batch {
    pub fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Stores a message, which is as it was when this returns.
    pub fn insert_message(&mut self, id: Id, message: &mut Message) {
        let mut content = Vec::new();
        for_each_data(message, |data| content.push(std::mem::take(data)));
        let head = encode(&Head { message: &*message, sizes: content.iter().map(Bytes::len).collect() });
        let mut taken = content.iter().cloned();
        for_each_data(message, |data| *data = taken.next().unwrap_or_default());
        self.0.push(Write::InsertMessage { id, head, content });
    }

    pub fn insert_delivery(&mut self, delivery: &Delivery) {
        self.0.push(Write::InsertDelivery(delivery.into()));
    }

    /// Fails the batch with [`StoreError::Stale`] if the delivery has changed since it was read.
    pub fn update_delivery(&mut self, delivery: &mut Delivery) {
        self.0.push(Write::UpdateDelivery((&*delivery).into()));
        delivery.version += 1;
    }

    /// Makes a delivery findable by an id that its carrier gave it.
    pub fn insert_carrier_id(&mut self, carrier: &str, id: &str, delivery: &Delivery) {
        let recipient_key = delivery.address().search_key();
        self.0.push(Write::InsertCarrierId {
            carrier: carrier.into(),
            key: super::carrier_key(id),
            delivery: delivery.id,
            recipient_key,
        });
    }

    pub fn insert_job(&mut self, job: &Job) {
        self.0.push(Write::InsertJob(job.into()));
    }

    /// Writes a job back under no lease. Fails the batch with [`StoreError::Leased`] if its lease has changed.
    pub fn release_job(&mut self, job: &Job) {
        self.0.push(Write::UpdateJob { row: JobRow { lease: None, ..job.into() }, lease: job.lease });
    }

    /// Fails the batch with [`StoreError::Leased`] if the job's lease has changed.
    pub fn delete_job(&mut self, job: &Job) {
        self.0.push(Write::DeleteJob { id: job.id, lease: job.lease });
    }

    /// Changes nothing, but fails the batch with [`StoreError::Leased`] if the job's lease has changed.
    pub fn touch_job(&mut self, job: &Job) {
        self.0.push(Write::TouchJob { id: job.id, lease: job.lease });
    }

    /// Deletes a job if it is there, whoever is running it.
    pub fn discard_job(&mut self, id: Id) {
        self.0.push(Write::DiscardJob(id));
    }

    /// Makes the parked jobs of a lane due.
    pub fn unpark(&mut self, lane: &LaneId, now: Timestamp) {
        self.0.push(Write::Unpark { lane: lane.to_string(), due: now.as_millisecond() });
    }

    /// Fails the batch with [`StoreError::Taken`] if a message that still awaits an outcome has the correlator.
    pub fn take_correlator(&mut self, account: &str, correlator: &str, message: Id) {
        self.0.push(Write::TakeCorrelator { account: account.into(), correlator: correlator.into(), message });
    }

    pub fn put_subscription(&mut self, standing: &Standing) {
        self.0.push(Write::PutSubscription {
            account: standing.account.clone(),
            key: standing.key(),
            record: encode(standing),
        });
    }

    pub fn delete_subscription(&mut self, standing: &Standing) {
        self.0.push(Write::DeleteSubscription { account: standing.account.clone(), key: standing.key() });
    }

    /// Fails the batch with [`StoreError::Taken`] if the key has been used and is still remembered.
    pub fn use_once(&mut self, key: &str, now: Timestamp, until: Timestamp) {
        self.0.push(Write::UseOnce { key: key.into(), now: now.as_millisecond(), until: until.as_millisecond() });
    }
}

impl From<&Delivery> for DeliveryRow {
    fn from(delivery: &Delivery) -> Self {
        Self {
            id: delivery.id,
            version: delivery.version,
            account: delivery.account.clone(),
            inbound: delivery.inbound,
            state: delivery.state.name(),
            recipient_key: delivery.address().search_key(),
            service: delivery.service.clone(),
            record: encode(delivery),
        }
    }
}

impl From<&Job> for JobRow {
    fn from(job: &Job) -> Self {
        Self {
            id: job.id.0,
            lane: job.queue.lane.to_string(),
            share: job.queue.share.clone(),
            rank: RANKS.iter().position(|priority| *priority == job.priority).unwrap_or(2) as i64,
            due: job.due.as_millisecond(),
            deadline: job.deadline.map(Timestamp::as_millisecond),
            lease: job.lease,
            attempts: job.attempts,
            repeat: job.repeat,
            task: encode(&job.task),
        }
    }
}

impl JobRow {
    pub fn decode(self) -> Result<Job, StoreError> {
        Ok(Job {
            id: Id(self.id),
            queue: Queue { lane: LaneId::parse(&self.lane), share: self.share },
            priority: RANKS.get(self.rank as usize).copied().unwrap_or_default(),
            due: crate::clock::from_millis(self.due),
            deadline: self.deadline.map(crate::clock::from_millis),
            lease: self.lease,
            attempts: self.attempts,
            repeat: self.repeat,
            task: decode(&self.task)?,
        })
    }
}

pub(super) fn decode_delivery(version: i64, record: &str) -> Result<Delivery, StoreError> {
    Ok(Delivery { version, ..decode(record)? })
}

pub(super) fn decode_message(head: &str, mut content: Bytes) -> Result<Message, StoreError> {
    let Head::<Message> { mut message, sizes } = decode(head)?;
    if sizes.iter().try_fold(0, |sum: usize, size| sum.checked_add(*size)) != Some(content.len()) {
        return Err(StoreError::Damaged("the content is not of the recorded size".into()));
    }
    let mut sizes = sizes.into_iter();
    for_each_data(&mut message, |data| *data = content.split_to(sizes.next().unwrap_or(0)));
    Ok(message)
}

fn for_each_data(message: &mut Message, mut visit: impl FnMut(&mut Bytes)) {
    Part::for_each_leaf(&mut message.content, &mut |leaf| {
        if let Body::Data(data) = &mut leaf.body {
            visit(data);
        }
    });
}

fn encode(value: &impl Serialize) -> String {
    let mut text = Vec::with_capacity(512);
    serde_json::to_writer(&mut text, value).expect("records have only text keys");
    String::from_utf8(text).expect("JSON is UTF-8")
}

/// The error gives the place but not the text, which may be content.
pub(super) fn decode<T: DeserializeOwned>(text: &str) -> Result<T, StoreError> {
    serde_json::from_str(text)
        .map_err(|error| StoreError::Damaged(format!("its JSON is unreadable at column {}", error.column())))
}
