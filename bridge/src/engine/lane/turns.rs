//! What a lane knows of its queues on disk, and the order in which they are served.

use std::collections::VecDeque;

use jiff::Timestamp;

use crate::store::Stage;

/// A queue that holds jobs, with the due time of its first.
#[derive(Debug, Clone)]
pub struct Waiting {
    pub share: String,
    pub stage: Stage,
    pub due: Timestamp,
}

impl Waiting {
    fn is(&self, share: &str, stage: Stage) -> bool {
        self.stage == stage && self.share == share
    }
}

/// Shares take turns, and a share's own queues take its turns in turn. So failing does not earn a share more of them.
#[derive(Default)]
pub struct Turns {
    queues: VecDeque<Waiting>,
    /// Claims that are under way, whose queues may have more.
    claiming: Vec<Waiting>,
}

impl Turns {
    /// The queues in the order of their turns.
    pub fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.queues.iter()
    }

    /// The queues, with those that are being claimed from.
    pub fn all(&self) -> impl Iterator<Item = &Waiting> {
        self.queues.iter().chain(&self.claiming)
    }

    pub fn first_due(&self, share: &str, stage: Stage) -> Option<Timestamp> {
        self.all().filter(|queue| queue.is(share, stage)).map(|queue| queue.due).min()
    }

    /// Takes note that a queue has a job that is due then, and says whether that is news.
    pub fn expect(&mut self, share: &str, stage: Stage, due: Timestamp) -> bool {
        if let Some(queue) = self.queues.iter_mut().find(|queue| queue.is(share, stage)) {
            let is_earlier = due < queue.due;
            queue.due = queue.due.min(due);
            return is_earlier;
        }
        // A share that was idle goes first, so that a lone message does not wait behind others' backlogs.
        let at = self.queues.iter().position(|queue| queue.share == share).unwrap_or(0);
        self.queues.insert(at, Waiting { share: share.into(), stage, due });
        true
    }

    fn remove(&mut self, share: &str, stage: Stage) -> Option<Waiting> {
        let at = self.queues.iter().position(|queue| queue.is(share, stage))?;
        self.queues.remove(at)
    }

    pub fn begin_claim(&mut self, share: &str, stage: Stage) {
        let queue = self.remove(share, stage);
        self.claiming.extend(queue);
    }

    /// Sends the share to the back, with the queue that has had the turn last.
    pub fn end_claim(&mut self, share: &str, stage: Stage, next_due: Option<Timestamp>) {
        self.claiming.retain(|queue| !queue.is(share, stage));
        let meanwhile = self.remove(share, stage).map(|queue| queue.due);
        self.queues.make_contiguous().sort_by_key(|queue| queue.share == share);
        if let Some(due) = next_due.into_iter().chain(meanwhile).min() {
            self.queues.push_back(Waiting { share: share.into(), stage, due });
        }
    }

    /// Gives a queue back the turn that it could not use.
    pub fn put_first(&mut self, share: &str, stage: Stage) {
        if let Some(queue) = self.remove(share, stage) {
            self.queues.push_front(queue);
        }
    }

    /// Forgets the queues of a stage, and gives their shares.
    pub fn take_stage(&mut self, stage: Stage) -> Vec<String> {
        let shares = self.all().filter(|queue| queue.stage == stage).map(|queue| queue.share.clone()).collect();
        self.queues.retain(|queue| queue.stage != stage);
        shares
    }
}
