//! What happens to messages, in no protocol.
//!
//! The way out is [`accept`], [`send`] and [`outcome`]; the way back is [`report`] or [`inbound`], then
//! [`callback`]. All that must outlast a crash is a job in [`queue`].

mod accept;
mod allowance;
mod allowed_urls;
mod answer;
mod attempt;
mod authorise;
mod callback;
mod carrier_subscription;
mod change;
mod clock_steps;
mod failover;
mod fit;
mod fitting;
mod forward;
mod gather;
mod health;
mod holds;
mod inbound;
mod inbox;
mod join;
mod judge;
mod lane;
mod link;
mod matching;
mod operate;
mod outcome;
mod outgoing;
mod ownership;
mod peer;
mod plan;
mod query;
mod queue;
mod relay;
mod reload;
mod report;
mod reroute;
mod resend;
mod retention;
mod route;
mod scale;
mod send;
mod setup;
mod subscriptions;
mod upkeep;
mod watch;
mod ways;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub use allowance::quotas;
pub use allowed_urls::AllowedUrls;
use arc_swap::ArcSwap;
pub use attempt::{Arrival, Attempt, Finding, Likelihood, Obstacle, log_losses};
pub use authorise::{check_attachments, check_billing};
pub use change::Outcome;
pub use fit::{Fitter, SAMPLE_TOKEN, is_missed, is_missed_in_change};
pub use fitting::{Fitted, Fitting};
pub use holds::Hold;
pub use lane::Condition;
use lane::Lane;
pub use link::{Abilities, Exchange, Fetcher, Link};
use mmbridge_adapters::Verdict;
use mmbridge_core::{Refusal, Request, Status};
pub use operate::paused_lanes;
pub use outgoing::ask_for_reports;
use parking_lot::{Mutex, RwLock};
pub use route::{Route, Routing, check_recipient};
pub use scale::scale_to_fit;
pub use setup::{Account, Carrier, Claim, Setup};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
pub use ways::{Interest, Line};

use crate::metrics::Metrics;
use crate::store::{LaneId, Origin, Store};

pub struct Engine {
    pub store: Arc<dyn Store>,
    pub metrics: Metrics,
    setup: ArcSwap<Setup>,
    lanes: RwLock<BTreeMap<LaneId, Arc<Lane>>>,
    subscriptions: subscriptions::Subscriptions,
    ways: ways::Ways,
    backlogs: allowance::Backlogs,
    scaler: scale::Scaler,
    holds: Arc<holds::Holds>,
    applied_throttles: peer::AppliedThrottles,
    /// Counts the cancels that did not wait for a job's lease. A job that was read before one is read again.
    forced_cancels: AtomicU64,
    /// Something has been committed since the clock was last marked in the store.
    has_written: AtomicBool,
    /// Told when waiting messages may have a better carrier.
    rerouting: Notify,
    /// Cancelled when the tasks that serve the present setup are to end.
    generation: Mutex<CancellationToken>,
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
    /// Its name for the request.
    pub transaction: Option<String>,
    /// It has asked that the name be acted on only once, whatever its account's `resend_window`.
    pub idempotent: bool,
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
    /// An engine that does nothing of its own accord until it is [started](Engine::start).
    pub fn new(setup: Arc<Setup>, store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self {
            store,
            metrics: Metrics::default(),
            setup: ArcSwap::new(setup),
            lanes: RwLock::default(),
            subscriptions: Default::default(),
            ways: Default::default(),
            backlogs: Default::default(),
            scaler: Default::default(),
            holds: Arc::default(),
            applied_throttles: Default::default(),
            forced_cancels: AtomicU64::new(0),
            has_written: AtomicBool::new(false),
            rerouting: Notify::new(),
            generation: Mutex::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        })
    }

    /// Starts on whatever the store holds.
    pub async fn start(self: &Arc<Self>) -> anyhow::Result<()> {
        let announcements = self.store.announcements();
        let earliest = self.resume_clock().await?;
        self.refresh().await?;
        self.find_work().await?;
        self.apply(self.setup());
        self.tasks.spawn(self.clone().follow(announcements));
        self.tasks.spawn(self.clone().sweep());
        self.tasks.spawn(self.clone().keep_rerouting());
        self.tasks.spawn(self.clone().follow_clock(earliest));
        self.tasks.spawn(self.clone().keep_house());
        Ok(())
    }

    pub fn setup(&self) -> Arc<Setup> {
        self.setup.load_full()
    }

    /// Carries out an application's request. The future must run to its end.
    pub async fn for_application(self: &Arc<Self>, caller: &Caller, request: Request) -> Answered {
        let account = &caller.account;
        match request {
            Request::Submit(message) => {
                let (started, answered) = (std::time::Instant::now(), self.accept(caller, *message).await);
                self.metrics.time_submit(&account.name, started.elapsed());
                return answered;
            }
            Request::SubmitReport(report) => Box::pin(self.accept_report(caller, report)).await,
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
        futures_util::future::join_all(self.setup().links().map(|link| link.close())).await;
    }
}

fn not_offered(request: &Request, caller: &str) -> Refusal {
    Refusal::new(Status::UnsupportedOperation, format!("the bridge takes no {} request from {caller}", request.name()))
}
