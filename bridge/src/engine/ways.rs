//! The ways to an application, and the parking of its jobs while there is none.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::{Address, Endpoint, Message, Recipient};
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::{Account, Engine, Link};
use crate::clock;
use crate::store::{Job, Key, LaneId, Origin, Queue, Result, Stage};

/// Longer than it takes to park a job once no way has been found for it.
const RECENT: Duration = Duration::from_secs(10);

/// A way to an application that the application has opened itself, such as a session.
#[derive(Clone)]
pub struct Line {
    pub link: Arc<dyn Link>,
    pub interest: Arc<dyn Interest>,
}

/// What an application has asked to get on a line.
pub trait Interest: Send + Sync {
    /// Whether it takes what comes for one of the account's numbers or, with `None`, what concerns none of them.
    fn takes(&self, number: Option<&Address>) -> bool;
}

/// The ways to applications that come and go.
#[derive(Default)]
pub struct Ways {
    /// By account, newest first.
    lines: RwLock<HashMap<String, Vec<Line>>>,
    /// When a way to each account last opened.
    opened: Mutex<HashMap<String, Instant>>,
    /// The accounts that may have parked jobs.
    parked: Mutex<HashSet<String>>,
    /// The accounts whose parked jobs are about to be looked at again.
    rechecking: Mutex<HashSet<String>>,
}

impl Ways {
    pub fn note_parked(&self, account: &str) {
        self.parked.lock().insert(account.into());
    }
}

/// Where something for an application goes.
pub struct Target {
    pub link: Arc<dyn Link>,
    /// The address that the application itself gave, if it is not the configured one.
    pub endpoint: Option<Endpoint>,
    pub dialect: Option<String>,
    pub is_line: bool,
}

/// The share of an account's lane for what goes to an address that the application gave, or else to its callback or
/// session. Addresses are dealt into 256 shares, since an application may give each message one of its own.
pub fn share_of(endpoint: Option<&Endpoint>) -> String {
    let Some(Endpoint { url, .. }) = endpoint else { return String::new() };
    let digest = Key::new("url").with_digest([url.split('?').next().unwrap_or_default()]);
    digest.as_str()[.."url/00".len()].into()
}

impl Job {
    /// Takes a job out of its lane's turns until the application can be reached, or the deadline comes.
    pub(super) fn park(&mut self) {
        self.queue = Queue::of(self.queue.lane.clone()).at(Stage::Parked);
        self.due = jiff::Timestamp::MAX;
    }
}

impl Engine {
    /// The address that the application gave, which is checked again since the configuration may have changed; else a
    /// line that `wants` it, and after a failure the next; else the account's callback.
    pub(super) fn target(
        &self,
        account: &Account,
        origin: Option<&Origin>,
        endpoint: Option<&Endpoint>,
        attempts: u32,
        wants: impl Fn(&Line) -> bool,
    ) -> Option<Target> {
        let line = || {
            let all = self.ways.lines.read();
            let lines: Vec<_> = all.get(&account.name)?.iter().filter(|line| wants(line)).collect();
            Some(lines.get(attempts as usize % lines.len().max(1))?.link.clone())
        };
        let (link, is_line) = match (endpoint, origin) {
            (Some(endpoint), Some(origin)) => (
                account.urls.admit(&endpoint.url).ok().and(account.endpoints.get(origin.protocol.as_str()))?.clone(),
                false,
            ),
            _ => line().map(|link| (link, true)).or_else(|| Some((account.callback.clone()?, false)))?,
        };
        let origin = origin.filter(|origin| origin.protocol == link.abilities().protocol());
        Some(Target {
            dialect: origin.and_then(|origin| origin.dialect.clone()),
            link,
            endpoint: endpoint.cloned(),
            is_line,
        })
    }

    /// A subscription that covers the message comes first.
    pub(super) fn inbound_target(&self, account: &Account, message: &Message, attempts: u32) -> Option<Target> {
        // Other accounts' numbers, and handsets, may be among the recipients too.
        let has_claim = message.targets().any(|recipient| account.claims_number(recipient.address()));
        let wants = |line: &Line| {
            let mut numbers = message.targets().map(Recipient::address).peekable();
            match numbers.peek() {
                Some(_) => numbers
                    .filter(|number| !has_claim || account.claims_number(number))
                    .any(|number| line.interest.takes(Some(number))),
                None => line.interest.takes(None),
            }
        };
        let standing = self.subscriptions.for_inbound(&account.name, message);
        standing
            .and_then(|own| self.target(account, Some(&own.origin), Some(&own.subscription.endpoint), attempts, wants))
            .or_else(|| self.target(account, None, None, attempts, wants))
    }

    /// Replaces the lines of all accounts.
    pub fn set_lines(self: &Arc<Self>, lines: HashMap<String, Vec<Line>>) {
        let old = std::mem::replace(&mut *self.ways.lines.write(), lines.clone());
        for (account, own) in lines {
            let is_old = |line: &Line| {
                old.get(&account).is_some_and(|old| old.iter().any(|one| Arc::ptr_eq(&one.link, &line.link)))
            };
            if !own.iter().all(is_old) {
                self.open_way(&account);
            }
        }
    }

    /// Wakes an account's parked jobs, since there may be a new way to it.
    pub(super) fn open_way(self: &Arc<Self>, account: &str) {
        self.ways.opened.lock().insert(account.into(), Instant::now());
        let lane = LaneId::Account(account.into());
        self.lanes.read().get(&lane).inspect(|lane| lane.hurry());
        if self.ways.parked.lock().remove(account) || self.store.is_shared() {
            let engine = self.clone();
            self.tasks.spawn(async move { engine.unpark(lane).await });
        }
    }

    /// Follows the parking of a job, which may have missed a way that opened meanwhile.
    pub(super) fn recheck_parked(self: &Arc<Self>, account: &str) {
        self.ways.note_parked(account);
        let is_recent = self.ways.opened.lock().get(account).is_some_and(|opened| opened.elapsed() < RECENT);
        if is_recent && self.ways.rechecking.lock().insert(account.into()) {
            let (engine, account) = (self.clone(), account.to_owned());
            self.tasks.spawn(async move {
                engine.stopping.run_until_cancelled(tokio::time::sleep(RECENT / 10)).await?;
                engine.ways.rechecking.lock().remove(&account);
                engine.unpark(LaneId::Account(account)).await.ok()
            });
        }
    }

    async fn unpark(self: &Arc<Self>, lane: LaneId) -> Result<()> {
        let parked = Queue::of(lane).at(Stage::Parked);
        self.record(Vec::new(), |_, plan| plan.requeue(&parked, Stage::New, clock::now())).await
    }

    pub(super) async fn park(self: &Arc<Self>, mut job: Job) -> Result<()> {
        job.park();
        self.release(&job).await
    }
}
