//! Saving the last attempt that may arrive for a time when the carrier is answering.

use std::time::Duration;

use jiff::Timestamp;

use crate::clock;
use crate::engine::setup::Carrier;
use crate::store::{Job, Phase, SendTask};

impl SendTask {
    /// Whether the next attempt is the last, and would be wasted if this carrier has an outage.
    pub fn is_last_try_at(&self, carrier: &Carrier) -> bool {
        self.uncertain.count + 1 >= carrier.config.connection.retry.tries.get()
            && self.uncertain.silent.contains(&carrier.name)
    }
}

/// The job as it waits for its carrier to answer some other request, unless its expiry is near. That is the last tenth
/// of its message's life, but no less than a second and no more than an hour.
pub fn saving_last_try(job: &Job, now: Timestamp) -> Option<Job> {
    let deadline = job.deadline?;
    let life = clock::between(job.task.message()?.time(), deadline);
    let due = clock::before(deadline, (life / 10).clamp(Duration::from_secs(1), Duration::from_secs(3600)));
    (due > now).then(|| Job { queue: job.queue.clone().at(Phase::LastTry), due, ..job.clone() })
}
