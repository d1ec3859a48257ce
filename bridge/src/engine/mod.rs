//! What happens to messages, in no protocol.
//!
//! The way out is [`submit`], then [`send`], with [`change`] for a cancel or replace. The way back is [`receive`], then
//! [`notify`]. Each stage owns its state, and holds only the stages that it calls. All that must outlast a crash is a
//! job in the [`queue`]. [`Engine`] puts these together, and is all that the rest of the bridge sees of them.

mod attempt;
mod change;
mod common;
mod content;
mod follow_store;
mod jobs;
mod link;
mod notify;
mod query;
mod queue;
mod receive;
mod reload;
mod retention;
mod send;
mod setup;
mod submit;
mod tasks;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Weak};

use mmbridge_adapters::Verdict;
use mmbridge_core::segments::Position;
use mmbridge_core::{Inbound, Loss, Message, Refusal, Request};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use self::change::ChangeStage;
use self::common::{Common, not_offered};
use self::notify::NotifyStage;
use self::query::query_states;
use self::receive::ReceiveStage;
use self::retention::delete_old_records;
use self::send::SendStage;
use self::submit::SubmitStage;
use crate::metrics::Metrics;
use crate::store::{self, Delivery, Origin, Queue, Store};

pub use self::attempt::{Arrival, Attempt, HealthSignal, Likelihood, Obstacle, log_losses};
pub use self::change::ChangeResult;
pub use self::common::{Caller, Direction, PartPlace, check_attachments, check_billing, deliveries_named};
pub use self::content::{
    Capabilities, Fitted, Fitter, Fitting, SAMPLE_TOKEN, matters_in_change, matters_to_sender, scale_to_fit,
};
pub use self::link::{ApplicationSession, CallContext, EventSink, IdReading, Link, SessionKeeper, SessionLease};
pub use self::notify::{ReportHold, SessionsByAccount};
pub use self::queue::{LaneStatus, paused_lanes};
pub use self::send::ask_for_reports;
pub use self::setup::{Account, AllowedUrls, Carrier, Fetcher, NumberClaim, Route, Routing, Setup, check_recipient};
pub use self::submit::{ApplicationAnswer, quotas};

pub struct Engine {
    common: Arc<Common>,
    submit: Arc<SubmitStage>,
    change: Arc<ChangeStage>,
    send: Arc<SendStage>,
    receive: Arc<ReceiveStage>,
    notify: Arc<NotifyStage>,
    /// Cancelled when the tasks that serve the present setup are to end.
    generation: Mutex<CancellationToken>,
}

impl Engine {
    /// An engine that does nothing of its own accord until it is [started](Engine::start).
    pub fn new(setup: Arc<Setup>, store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new_cyclic(|engine: &Weak<Self>| {
            let common = Arc::new(Common::new(setup, store, engine.clone()));
            let notify = Arc::new(NotifyStage::new(common.clone()));
            let receive = Arc::new(ReceiveStage::new(common.clone(), notify.clone()));
            let send = Arc::new(SendStage::new(common.clone(), notify.clone()));
            let change = Arc::new(ChangeStage::new(common.clone(), send.clone(), receive.clone(), notify.clone()));
            let submit = Arc::new(SubmitStage::new(common.clone(), change.clone(), send.clone(), notify.clone()));
            Self { common, submit, change, send, receive, notify, generation: Mutex::default() }
        })
    }

    /// Starts on whatever the store holds.
    pub async fn start(self: &Arc<Self>) -> anyhow::Result<()> {
        let Common { store, queue, tasks, .. } = &*self.common;
        let announcements = store.announcements();
        let earliest = queue.resume_clock().await?;
        self.refresh().await?;
        queue.find_work().await?;
        self.use_setup(self.setup());
        tasks.spawn(self.clone().follow_store(announcements));
        tasks.spawn(queue.clone().sweep());
        tasks.spawn(self.send.clone().keep_rerouting());
        tasks.spawn(queue.clone().follow_clock(earliest));
        tasks.spawn(delete_old_records(self.common.clone()));
        if store.is_shared() {
            tasks.spawn(self.notify.clone().keep_presence());
        }
        Ok(())
    }

    pub fn is_stopping(&self) -> bool {
        self.common.tasks.is_stopping()
    }

    /// Starts no more jobs, and waits for those in flight. Requests are still taken, and wait on disk.
    pub async fn drain(&self) {
        self.common.tasks.stop().await;
        futures_util::future::join_all(self.setup().links().map(|link| link.close())).await;
    }

    pub fn setup(&self) -> Arc<Setup> {
        self.common.setup()
    }

    pub fn store(&self) -> &dyn Store {
        &*self.common.store
    }

    pub fn metrics(&self) -> &Metrics {
        &self.common.metrics
    }
}

/// What protocols call.
impl Engine {
    /// Carries out an application's request. The future must run to its end.
    pub async fn for_application(&self, caller: &Caller, request: Request) -> ApplicationAnswer {
        let account = &caller.account;
        let verdict = match request {
            Request::Submit(message) => {
                let started = std::time::Instant::now();
                let answered = self.submit.accept(caller, *message).await;
                self.metrics().time_submit(&account.name, started.elapsed());
                return answered;
            }
            Request::SubmitReport(report) => Box::pin(self.submit.accept_report(caller, report)).await,
            Request::Query(query) => match Box::pin(self.submit.query_waiting_part(account, &query)).await {
                Some(verdict) => verdict,
                None => query_states(&self.common, account, &query).await,
            },
            Request::Cancel(cancel) => match Box::pin(self.submit.cancel_waiting_part(account, &cancel)).await {
                Some(verdict) => verdict,
                None => Box::pin(self.change.cancel(account, &cancel)).await,
            },
            Request::Replace(replace) => Box::pin(self.change.replace(account, *replace)).await,
            Request::Subscribe(subscription) => Box::pin(self.notify.subscribe(caller, subscription)).await,
            Request::Unsubscribe { topic, correlator } => {
                Box::pin(self.notify.unsubscribe(account, topic, &correlator)).await
            }
            Request::Poll(poll) => Box::pin(self.notify.poll(account, &poll)).await,
            Request::Fetch { id } => Box::pin(self.notify.content(account, &id)).await,
            Request::FetchLinks { id } => Box::pin(self.notify.links(account, &id)).await,
            other => Err(not_offered(&other, "an application")),
        };
        verdict.into()
    }

    /// Accepts one SMS of a long message, to be joined with the others before it is routed. The future must run to its
    /// end. Parts are taken in the order in which their futures are first polled.
    pub async fn accept_part(&self, caller: &Caller, part: Message, position: Position) -> ApplicationAnswer {
        let started = std::time::Instant::now();
        let answered = self.submit.accept_part(caller, part, position).await;
        self.metrics().time_submit(&caller.account.name, started.elapsed());
        answered
    }

    /// Accepts many messages in one commit, each with an answer of its own. The future must run to its end.
    pub async fn accept_all(&self, messages: Vec<(Caller, Message)>) -> Vec<ApplicationAnswer> {
        self.submit.accept_all(messages).await
    }

    /// Carries out a carrier's request. The future must run to its end.
    pub async fn for_carrier(&self, carrier: &Carrier, origin: Origin, request: Request) -> Verdict {
        self.receive.receive_event(carrier, origin, request).await
    }

    /// Replaces all the sessions that applications have opened in one protocol, and leaves those of the others.
    pub fn register_sessions(&self, protocol: &'static str, sessions: SessionsByAccount) {
        self.notify.register_sessions(protocol, sessions);
    }

    /// The deliveries that an id names, if they are the account's and go in that direction.
    pub async fn owned_deliveries(
        &self,
        account: &Account,
        id: &str,
        direction: Direction,
    ) -> Result<Vec<Delivery>, Refusal> {
        self.common.owned_deliveries(account, id, direction).await
    }

    /// Records what the answer to a poll could not carry of a message that it hands over.
    pub async fn record_polled_losses(&self, inbound: &Inbound, losses: &[Loss]) -> store::Result<()> {
        self.notify.record_polled_losses(inbound, losses).await
    }
}

/// What operators call.
impl Engine {
    pub fn lane_status(&self, queue: &Queue) -> LaneStatus {
        self.common.queue.lane(&queue.lane).status(&queue.share)
    }

    /// Holds or frees a carrier's messages, on every node and across restarts.
    pub async fn set_paused(&self, carrier: &str, is_paused: bool) -> store::Result<()> {
        self.common.queue.set_paused(carrier, is_paused).await
    }

    /// Makes a delivery that is waiting after a failure due now, or sends one that has failed anew.
    pub async fn retry(&self, delivery: Delivery) -> Result<(), Refusal> {
        self.change.retry(delivery).await
    }

    /// Cancels regardless of the account's rights, and even if the account has been removed.
    pub async fn cancel_as_operator(
        &self,
        deliveries: Vec<Delivery>,
    ) -> Result<Vec<(Delivery, ChangeResult)>, Refusal> {
        self.change.cancel_as_operator(deliveries).await
    }
}
