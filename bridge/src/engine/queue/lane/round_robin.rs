//! What a lane knows of its queues on disk, and the order in which they are served.

use std::collections::VecDeque;

use jiff::Timestamp;

use crate::store::Phase;

/// A queue that holds jobs, with the due time of its first.
#[derive(Debug, Clone)]
pub struct Waiting {
    pub share: String,
    pub phase: Phase,
    pub due: Timestamp,
}

impl Waiting {
    fn is(&self, share: &str, phase: Phase) -> bool {
        self.phase == phase && self.share == share
    }
}

/// Shares take turns, and a share's own queues take its turns in turn. So failing does not earn a share more of them.
#[derive(Default)]
pub struct RoundRobin {
    queues: VecDeque<Waiting>,
    /// Claims that are under way, whose queues may have more.
    claiming: Vec<Waiting>,
}

impl RoundRobin {
    /// The queues in the order of their turns.
    pub fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.queues.iter()
    }

    /// The queues, with those that are being claimed from.
    pub fn all(&self) -> impl Iterator<Item = &Waiting> {
        self.queues.iter().chain(&self.claiming)
    }

    pub fn first_due(&self, share: &str, phase: Phase) -> Option<Timestamp> {
        self.all().filter(|queue| queue.is(share, phase)).map(|queue| queue.due).min()
    }

    /// Takes note that a queue has a job that is due then, and says whether it is due sooner than was known.
    pub fn expect(&mut self, share: &str, phase: Phase, due: Timestamp) -> bool {
        if let Some(queue) = self.queues.iter_mut().find(|queue| queue.is(share, phase)) {
            let is_earlier = due < queue.due;
            queue.due = queue.due.min(due);
            return is_earlier;
        }
        // A share that was idle goes first, so that a lone message does not wait behind others' backlogs.
        let at = self.queues.iter().position(|queue| queue.share == share).unwrap_or(0);
        self.queues.insert(at, Waiting { share: share.into(), phase, due });
        true
    }

    fn remove(&mut self, share: &str, phase: Phase) -> Option<Waiting> {
        let at = self.queues.iter().position(|queue| queue.is(share, phase))?;
        self.queues.remove(at)
    }

    pub fn begin_claim(&mut self, share: &str, phase: Phase) {
        let queue = self.remove(share, phase);
        self.claiming.extend(queue);
    }

    /// Sends the share to the back, with the queue that has had the turn last.
    pub fn end_claim(&mut self, share: &str, phase: Phase, next_due: Option<Timestamp>) {
        self.claiming.retain(|queue| !queue.is(share, phase));
        let meanwhile = self.remove(share, phase).map(|queue| queue.due);
        self.queues.make_contiguous().sort_by_key(|queue| queue.share == share);
        if let Some(due) = next_due.into_iter().chain(meanwhile).min() {
            self.queues.push_back(Waiting { share: share.into(), phase, due });
        }
    }

    /// Gives a queue back the turn that it could not use.
    pub fn put_first(&mut self, share: &str, phase: Phase) {
        if let Some(queue) = self.remove(share, phase) {
            self.queues.push_front(queue);
        }
    }

    /// Forgets the queues of a phase, and gives their shares.
    pub fn take_phase(&mut self, phase: Phase) -> Vec<String> {
        let shares = self.all().filter(|queue| queue.phase == phase).map(|queue| queue.share.clone()).collect();
        self.queues.retain(|queue| queue.phase != phase);
        shares
    }
}
