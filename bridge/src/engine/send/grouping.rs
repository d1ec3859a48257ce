//! Which deliveries travel in one request, and the job that sends them.

use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{Message, segments};

use super::SendStage;
use crate::engine::common::Plan;
use crate::engine::setup::Carrier;
use crate::store::{Delivery, Group, Id, Job, LaneId, Queue, SendTask, Task};

/// The bytes of content above which a message is read from disk only when its request can leave.
const LARGE: usize = 64 * 1024;

/// The carrier's rate counts each SMS of each recipient, and one request must not hold more than a second's worth.
pub fn recipients_at_once(carrier: &Carrier, message: &Message) -> usize {
    // The link to an inbound message goes only to the subscriber who sent that.
    let is_reply = message.linked_id.as_deref().and_then(Id::parse).is_some();
    let max = if is_reply { 1 } else { carrier.recipients_at_once() };
    match carrier.config.rate.filter(|_| max > 1 && carrier.link.capabilities().sends_sms(message)) {
        Some(rate) => {
            let parts = segments::count(message, segments::SMS_SIZE).max(1);
            (rate.0.count_in(Duration::from_secs(1)) / parts).clamp(1, max)
        }
        None => max,
    }
}

impl SendStage {
    /// A job that sends `deliveries` in one request, by the carrier that they are assigned to.
    pub fn sending_job(&self, deliveries: &mut [Delivery], message: &Message, due: Timestamp) -> Job {
        let id = self.common.store.next_id();
        let group = (deliveries.len() > 1).then(|| Group::of(deliveries));
        for delivery in deliveries.iter_mut() {
            delivery.job = Some(id);
            delivery.group = group;
            delivery.listed_group.clear();
        }
        let first = &deliveries[0];
        let queue = Queue::new(LaneId::Carrier(first.carrier.clone().unwrap_or_default()), &first.account);
        let indexes = deliveries.iter().map(|delivery| delivery.id.index).collect();
        let task = SendTask { group, large: message.size() > LARGE, ..SendTask::new(first.id.message, indexes) };
        Job { priority: message.priority.unwrap_or_default(), ..Job::new(id, queue, due, Task::Send(task)) }
    }

    /// A job for deliveries that leave `old`, which has its terms and remembers its failures.
    pub fn successor(&self, old: &Job, deliveries: &mut [Delivery], message: &Message, due: Timestamp) -> Job {
        let mut job = self.sending_job(deliveries, message, due);
        job.deadline = old.deadline;
        job.attempts = old.attempts;
        job.repeat = old.repeat;
        if let (Some(task), Some(old)) = (job.task.as_send_mut(), old.task.as_send()) {
            task.limited_failures = old.limited_failures;
            task.uncertain = old.uncertain.clone();
        }
        job
    }
}

impl Plan {
    /// Takes a delivery out of the request that it shares, if it shares one. That request keeps its name, which may be
    /// this delivery's, so the delivery gets a new one; but not amid a long text, whose pieces the round also joins.
    pub fn leave_group(&mut self, delivery: &mut Delivery) {
        if !delivery.travels_alone() {
            self.batch.delete_group_name(delivery);
            delivery.round += u32::from(delivery.pieces.is_empty());
        }
    }
}
