//! Messages, deliveries and jobs as the columns that both stores have.

use std::ops::RangeInclusive;

use bytes::Bytes;
use jiff::Timestamp;
use mmbridge_core::{Body, Message, Part, Priority};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Delivery, DeliveryId, Id, Job, Queue, StoreError};

/// The columns of a [`JobRow`], in its order.
pub(super) const JOB: &str = "id, lane, share, rank, due, deadline, lease, attempts, repeat, task";

/// The columns of a delivery that can change.
pub(super) struct DeliveryRow {
    pub id: DeliveryId,
    pub version: i64,
    pub account: String,
    pub state: &'static str,
    pub updated: i64,
    pub record: String,
}

pub(super) struct NewDeliveryRow {
    pub row: DeliveryRow,
    pub inbound: bool,
    pub handset_key: String,
    pub service: Option<String>,
}

pub(super) struct JobRow {
    pub id: i64,
    pub lane: String,
    pub share: String,
    pub rank: i64,
    pub due: i64,
    pub deadline: Option<i64>,
    pub lease: Option<i64>,
    pub attempts: i64,
    pub repeat: bool,
    pub task: String,
}

/// The priorities in the order in which they are served, which is their rank in the store.
pub(super) const RANKS: [Priority; 4] = [Priority::Urgent, Priority::High, Priority::Normal, Priority::Low];

pub(super) struct CarrierIdRow {
    pub carrier: String,
    pub key: String,
    pub recipient_key: String,
    pub delivery: DeliveryId,
}

/// A message without its bytes, which follow one another in a blob.
#[derive(Serialize, Deserialize)]
struct Head<M> {
    message: M,
    sizes: Vec<usize>,
}

impl From<&Delivery> for DeliveryRow {
    fn from(delivery: &Delivery) -> Self {
        Self {
            id: delivery.id,
            version: delivery.version,
            account: delivery.account.clone(),
            state: delivery.state.name(),
            updated: delivery.updated.as_millisecond(),
            record: encode_within(delivery, 1024),
        }
    }
}

impl From<&Delivery> for NewDeliveryRow {
    fn from(delivery: &Delivery) -> Self {
        let mut handset_key = delivery.handset().search_key();
        handset_key.retain(|c| c != '\0');
        Self { row: delivery.into(), inbound: delivery.inbound, handset_key, service: delivery.service.clone() }
    }
}

impl From<&Job> for JobRow {
    fn from(job: &Job) -> Self {
        let (lane, share) = job.queue.columns();
        Self {
            id: job.id.0,
            lane,
            share,
            rank: RANKS.iter().position(|priority| *priority == job.priority).unwrap_or(2) as i64,
            due: job.due.as_millisecond(),
            deadline: job.deadline.map(Timestamp::as_millisecond),
            lease: job.lease,
            attempts: job.attempts.into(),
            repeat: job.repeat,
            task: encode(&job.task),
        }
    }
}

impl JobRow {
    pub fn decode(self) -> Result<Job, StoreError> {
        Ok(Job {
            id: Id(self.id),
            queue: Queue::from_columns(&self.lane, &self.share),
            priority: RANKS.get(self.rank as usize).copied().unwrap_or_default(),
            due: crate::clock::from_millis(self.due),
            deadline: self.deadline.map(crate::clock::from_millis),
            lease: self.lease,
            attempts: self.attempts.try_into().unwrap_or(u32::MAX),
            repeat: self.repeat,
            task: decode(&self.task)?,
        })
    }
}

pub(super) fn decode_delivery(version: i64, record: &str) -> Result<Delivery, StoreError> {
    Ok(Delivery { version, ..decode(record)? })
}

/// The deliveries of a page that are not damaged.
pub(super) fn readable(page: Vec<Result<Delivery, StoreError>>) -> Vec<Delivery> {
    let noted = page.into_iter().map(|one| one.inspect_err(|error| tracing::error!(%error, "a delivery is left out")));
    noted.flatten().collect()
}

/// The head and the bytes of a message, which is as it was when this returns.
pub(super) fn encode_message(message: &mut Message) -> (String, Vec<Bytes>) {
    let mut content = Vec::new();
    for_each_data(message, |data| content.push(std::mem::take(data)));
    let head = encode_within(&Head { message: &*message, sizes: content.iter().map(Bytes::len).collect() }, 1024);
    let mut taken = content.iter().cloned();
    for_each_data(message, |data| *data = taken.next().unwrap_or_default());
    (head, content)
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

pub(super) fn encode(value: &impl Serialize) -> String {
    encode_within(value, 128)
}

/// `size` is the most that is likely.
fn encode_within(value: &impl Serialize, size: usize) -> String {
    let mut text = Vec::with_capacity(size);
    serde_json::to_writer(&mut text, value).expect("records have only text keys");
    String::from_utf8(text).expect("JSON is UTF-8")
}

/// The same JSON with an escape for each character outside ASCII. JSON has those only within strings.
pub(super) fn in_ascii(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => escaped.push(byte.into()),
            _ => escaped += &format!("\\u{unit:04x}"),
        }
    }
    escaped
}

/// The error gives the place but not the text, which may be content.
pub(super) fn decode<T: DeserializeOwned>(text: &str) -> Result<T, StoreError> {
    serde_json::from_str(text)
        .map_err(|error| StoreError::Damaged(format!("its JSON is unreadable at column {}", error.column())))
}

/// Counts the jobs that wait, except in the follow-up lanes, where each message that awaits a report has one.
pub(super) const DEPTHS: &str = "
    SELECT lane, share, count(*), min(id) FROM jobs WHERE lease IS NULL AND lane < 'aftercare:' GROUP BY lane, share
    UNION ALL
    SELECT lane, share, count(*), min(id) FROM jobs WHERE lease IS NULL AND lane >= 'aftercare;' GROUP BY lane, share";

/// For each rank that is still to be read: the rank, and the due time and id after which to read.
pub(super) fn starts(due: &RangeInclusive<Timestamp>, after: Option<&Job>) -> Vec<[i64; 3]> {
    let after = after.map(JobRow::from);
    let start = |rank| match &after {
        Some(row) if row.rank == rank => [rank, row.due, row.id],
        _ => [rank, due.start().as_millisecond(), -1],
    };
    (after.as_ref().map_or(0, |row| row.rank)..RANKS.len() as i64).map(start).collect()
}

/// The order of `Filter::CarrierId`, for deliveries that are joined with their `given`.
pub(super) const OPEN_FIRST: &str = "ORDER BY state NOT IN ('queued', 'sent', 'waiting'),
    CASE WHEN state IN ('queued', 'sent', 'waiting') THEN given ELSE -given END LIMIT 16";

/// Each queue once with its earliest time, from the first job of each of its ranks.
pub(super) fn earliest(mut firsts: Vec<(Queue, i64)>) -> Vec<(Queue, Timestamp)> {
    firsts.dedup_by(|later, kept| {
        kept.1 = if later.0 == kept.0 { kept.1.min(later.1) } else { kept.1 };
        later.0 == kept.0
    });
    firsts.into_iter().map(|(queue, due)| (queue, crate::clock::from_millis(due))).collect()
}

/// The highest id in use.
pub(super) const LAST_ID: &str =
    "SELECT max(id) FROM (SELECT max(id) AS id FROM messages UNION ALL SELECT max(id) FROM jobs
                                  UNION ALL SELECT max(message) FROM deliveries) AS highest";
