//! What happens to messages, in no protocol.
//!
//! The way out is [`accept`], [`send`] and [`outcome`]; the way back is [`report`] or [`inbound`], then
//! [`callback`]. All that must outlast a crash is a job in [`queue`].

mod accept;
mod answering;
mod callback;
mod change;
mod health;
mod inbound;
mod inbox;
mod lane;
mod link;
mod outcome;
mod outgoing;
mod query;
mod queue;
mod report;
mod send;
mod setup;
mod subscriptions;
mod upkeep;
mod watch;

use std::collections::HashMap;
use std::sync::Arc;

pub use answering::Hold;
use health::Policy;
use lane::Lane;
pub use link::{Abilities, Attempt, Exchange, Link};
use mmbridge_adapters::Verdict;
use mmbridge_core::{Refusal, Request, Status};
use queue::Plan;
pub use setup::{Account, Carrier, Claim, Setup};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::clock;
use crate::metrics::Metrics;
use crate::store::{LaneId, Origin, PARKED, Store};

pub struct Engine {
    pub setup: Arc<Setup>,
    pub store: Arc<dyn Store>,
    pub metrics: Metrics,
    lanes: HashMap<LaneId, Arc<Lane>>,
    subscriptions: subscriptions::Subscriptions,
    answering: Arc<answering::Answering>,
    /// Cancelled when no more jobs are to start.
    stopping: CancellationToken,
    tasks: TaskTracker,
}

/// The application behind a request.
#[derive(Clone)]
pub struct Caller {
    pub account: Arc<Account>,
    pub origin: Origin,
    /// The answer to a submit gives each recipient its own id or error.
    pub itemises: bool,
}

/// A verdict for an application.
pub struct Answered {
    pub verdict: Verdict,
    /// To be dropped when the answer has left: until then no report of the message goes out.
    pub hold: Option<Hold>,
}

impl From<Verdict> for Answered {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, hold: None }
    }
}

impl Engine {
    /// Starts on whatever the store holds.
    pub async fn start(setup: Arc<Setup>, store: Arc<dyn Store>) -> anyhow::Result<Arc<Self>> {
        let mut lanes = Vec::new();
        for (name, carrier) in &setup.carriers {
            let policy =
                Policy { down_after: carrier.config.down_after.get(), backoff: carrier.config.retry.backoff() };
            let concurrency = carrier.config.concurrency.get().into();
            lanes.extend(
                [LaneId::Carrier(name.clone()), LaneId::Aftercare(name.clone())]
                    .map(|id| Lane::new(id, concurrency, policy)),
            );
        }
        for (name, account) in &setup.accounts {
            let callback = &account.config.callback;
            lanes.push(Lane::new(
                LaneId::Account(name.clone()),
                callback.concurrency.get().into(),
                Policy { down_after: 3, backoff: callback.retry.backoff() },
            ));
        }
        let engine = Arc::new(Self {
            lanes: lanes.into_iter().map(|lane| (lane.id.clone(), Arc::new(lane))).collect(),
            subscriptions: subscriptions::Subscriptions::new(store.subscriptions().await?),
            setup,
            store,
            metrics: Metrics::default(),
            answering: Arc::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        engine.resume().await?;
        for lane in engine.lanes.values() {
            engine.tasks.spawn(engine.clone().feed(lane.clone()));
        }
        for carrier in engine.setup.carriers.values() {
            engine.tasks.spawn(engine.clone().keep_receiving(carrier.clone()));
        }
        engine.tasks.spawn(engine.clone().sweep());
        Ok(engine)
    }

    async fn resume(self: &Arc<Self>) -> anyhow::Result<()> {
        let (mut plan, now) = (Plan::default(), clock::now());
        for queue in self.store.queues().await? {
            let has_callback =
                || self.setup.accounts.get(queue.lane.peer()).is_some_and(|account| account.callback.is_some());
            match self.lane(&queue.lane) {
                Some(_) if queue.share == PARKED && has_callback() => plan.unpark(queue.lane, now),
                Some(lane) => lane.expect(&queue.share, now),
                None => {
                    tracing::warn!(peer = %queue.lane, "work waits for a peer that is not configured, until it expires")
                }
            }
        }
        Ok(self.commit(plan).await?)
    }

    fn lane(&self, id: &LaneId) -> Option<&Arc<Lane>> {
        self.lanes.get(id)
    }

    /// Carries out an application's request. The future must run to its end.
    pub async fn for_application(self: &Arc<Self>, caller: &Caller, request: Request) -> Answered {
        let account = &caller.account;
        match request {
            Request::Submit(message) => return self.accept(caller, *message).await,
            Request::Query(query) => self.query(account, &query).await,
            Request::Cancel(cancel) => Box::pin(self.cancel(account, &cancel)).await,
            Request::Replace(replace) => Box::pin(self.replace(account, *replace)).await,
            Request::Subscribe(subscription) => Box::pin(self.subscribe(caller, subscription)).await,
            Request::Unsubscribe { topic, correlator } => Box::pin(self.unsubscribe(account, topic, &correlator)).await,
            Request::Poll(poll) => Box::pin(self.poll(account, &poll)).await,
            Request::Fetch { id } => Box::pin(self.content(account, &id)).await,
            Request::FetchLinks { id } => Box::pin(self.links(account, &id)).await,
            other => Err(not_offered(&other, "an application")),
        }
        .into()
    }

    /// Carries out a carrier's request. The future must run to its end.
    pub async fn for_carrier(self: &Arc<Self>, carrier: &Carrier, origin: Origin, request: Request) -> Verdict {
        match request {
            Request::Report(report) => self.receive_report(carrier, report).await,
            Request::Inbound(inbound) => Box::pin(self.receive(carrier, origin, *inbound, false)).await,
            other => Err(not_offered(&other, "a carrier")),
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// Starts no more jobs, and waits for those in flight. Requests are still taken, and wait on disk.
    pub async fn drain(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        for carrier in self.setup.carriers.values() {
            carrier.link.close().await;
        }
    }
}

fn not_offered(request: &Request, caller: &str) -> Refusal {
    Refusal::new(Status::UnsupportedOperation, format!("the bridge takes no {} request from {caller}", request.name()))
}
