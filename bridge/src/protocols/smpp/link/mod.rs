//! The link to a carrier: each request takes the bind that has the fewest outstanding. [`binds`] keeps those open.

mod binds;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::smpp::{CommandStatus, ReceiptIds};
use mmbridge_adapters::{Adapter, Peer, Smpp};
use mmbridge_core::{Refusal, Report, Request, Status};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use self::binds::{Binds, Transmitter};
use super::connection::Connection;
use super::dial::Dialer;
use super::exchange;
use crate::capture::WireCapture;
use crate::config::{Meaning, Remote};
use crate::engine::{Arrival, Attempt, CallContext, Capabilities, EventSink, IdReading, Link, Obstacle, SessionKeeper};
use crate::protocols::meanings::apply_meanings;
use crate::protocols::session_board::SessionBoard;

/// How long a call waits for this node to be given one of the carrier's binds.
const LEASE_WAIT: Duration = Duration::from_secs(2);

pub struct SmppLink {
    capabilities: Arc<dyn Adapter>,
    binds: Arc<Binds>,
    /// The entries of the carrier's `status` table that are values of `command_status`.
    meanings: Vec<(CommandStatus, Meaning)>,
    /// The calls that are in the window, over all the binds.
    outstanding: AtomicUsize,
    has_room: Notify,
}

/// A call's place in the window.
struct WindowPlace<'l>(&'l SmppLink);

impl Drop for WindowPlace<'_> {
    fn drop(&mut self) {
        self.0.outstanding.fetch_sub(1, SeqCst);
        self.0.has_room.notify_one();
    }
}

/// A failure that says nothing of the carrier.
fn not_sent(reason: &str) -> Box<Attempt> {
    Attempt::not_sent(Refusal::new(Status::Unavailable, reason)).into()
}

impl SmppLink {
    pub fn new(
        peer: Peer,
        remote: &Remote,
        keep_alive: Duration,
        dialer: Box<dyn Dialer>,
        capture: Arc<WireCapture>,
        board: SessionBoard,
    ) -> Self {
        let smpp = Smpp::new(remote.connection.smpp.clone().unwrap_or_default(), peer);
        Self {
            capabilities: Arc::new(smpp.clone()),
            binds: Arc::new(Binds::new(smpp, remote.clone(), keep_alive, dialer, capture, board)),
            meanings: remote
                .status
                .iter()
                .filter_map(|(code, meaning)| Some((CommandStatus::parse(code)?, *meaning)))
                .collect(),
            outstanding: AtomicUsize::new(0),
            has_room: Notify::new(),
        }
    }

    /// The lane keeps submits within the window, but queries and changes share it too.
    async fn enter_window(&self, until: Instant) -> Result<WindowPlace<'_>, Box<Attempt>> {
        let window = self.binds.keeper.get().map_or(1, |keeper| keeper.window());
        while self.outstanding.fetch_update(SeqCst, SeqCst, |count| (count < window).then_some(count + 1)).is_err() {
            timeout_at(until, self.has_room.notified())
                .await
                .map_err(|_| not_sent("the carrier's window stayed full"))?;
        }
        Ok(WindowPlace(self))
    }

    /// The bind for a call. It waits for one that is being opened, but not for one that has failed.
    async fn choose_bind(&self, until: Instant) -> Result<Arc<Connection>, Box<Attempt>> {
        let mut changes = self.binds.transmitters.subscribe();
        let lease_deadline = until.min(Instant::now() + LEASE_WAIT);
        loop {
            let is_opening = {
                let all = changes.borrow_and_update();
                if let Some(connection) = all.iter().filter_map(Transmitter::usable).min_by_key(|one| one.outstanding())
                {
                    return Ok(connection.clone());
                }
                if self.binds.closing.is_cancelled() {
                    return Err(not_sent("the link is closing"));
                }
                let is_opening = all.iter().any(|one| matches!(one, Transmitter::Binding | Transmitter::Bound(..)));
                if let Some(cause) = all.iter().find_map(Transmitter::failure).filter(|_| !is_opening) {
                    return Err(Attempt::new(Err(cause.clone()), Arrival::DidNotArrive(Obstacle::Unreachable)).into());
                }
                is_opening
            };
            match timeout_at(if is_opening { until } else { lease_deadline }, changes.changed()).await {
                Ok(_) => {}
                Err(_) if is_opening => return Err(Attempt::unreachable("no bind was made within the time-out").into()),
                Err(_) => {
                    return Err(not_sent(
                        "the carrier's binds are held by another node, or by a link that is still closing",
                    ));
                }
            }
        }
    }

    async fn try_call(&self, request: &Request, call_context: CallContext<'_>) -> Result<Attempt, Box<Attempt>> {
        let for_route = call_context.number_format.map(|format| self.binds.smpp.clone().with_number_format(format));
        let smpp = for_route.as_ref().unwrap_or(&self.binds.smpp);
        let written = exchange::write(smpp, request, call_context.dialect).map_err(Attempt::not_sent)?;
        let patience = self.binds.timers.response;
        let until = Instant::now() + patience;
        let _place = self.enter_window(until).await?;
        let connection = self.choose_bind(until).await?;
        let attempt = exchange::send(smpp, &connection, written, patience).await;
        let code_of = |refusal: &Refusal| CommandStatus::parse(refusal.code.as_deref()?);
        if attempt.verdict.as_ref().err().and_then(code_of) == Some(CommandStatus::WRONG_BIND_STATE) {
            connection.unbind("the carrier says that it is not bound");
        }
        let meaning_of = |code: &str| {
            self.meanings
                .iter()
                .find(|(known, _)| CommandStatus::parse(code) == Some(*known))
                .map(|(_, meaning)| *meaning)
        };
        Ok(Attempt { verdict: apply_meanings(attempt.verdict, meaning_of), ..attempt })
    }
}

#[async_trait]
impl Link for SmppLink {
    fn capabilities(&self) -> &dyn Capabilities {
        &self.capabilities
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        self.try_call(request, call_context).await.unwrap_or_else(|attempt| *attempt)
    }

    fn attach(&self, sink: Arc<dyn EventSink>) {
        _ = self.binds.sink.set(sink);
    }

    fn holds_session(&self) -> bool {
        true
    }

    fn session_limit(&self) -> Option<u16> {
        Some(self.binds.smpp.settings().binds)
    }

    fn keep_sessions(&self, keeper: Arc<dyn SessionKeeper>) {
        self.binds.start(keeper);
    }

    fn readings_of(&self, report: &Report) -> Vec<IdReading> {
        let current = self.binds.smpp.settings().receipt_ids;
        let reading = |&(setting, name): &(ReceiptIds, &str)| {
            let advice = format!("set `carriers.{}.smpp.receipt_ids` to \"{name}\"", self.binds.remote.name);
            Some(IdReading { id: setting.id_of(report)?, advice: (setting != current).then_some(advice) })
        };
        ReceiptIds::ALL.iter().filter_map(reading).collect()
    }

    async fn close(&self) {
        self.binds.close().await;
    }
}
