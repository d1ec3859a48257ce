//! Keeping a carrier's binds open. Each is held under a lease, and is bound again with a back-off whenever it ends.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use mmbridge_adapters::smpp::{self, BindKind, BindMode};
use mmbridge_adapters::{Smpp, Verdict};
use mmbridge_core::{Refusal, Request, Status};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::capture::{CapturedPeer, WireCapture};
use crate::config::Remote;
use crate::engine::{EventSink, SessionKeeper, SessionLease};
use crate::protocols::session_board::{BoardEntry, SessionBoard, SessionState};
use crate::protocols::smpp::client::{self, EVENT_WINDOW, answer_event, bind_of};
use crate::protocols::smpp::connection::{Connection, Timers};
use crate::protocols::smpp::dial::Dialer;
use crate::protocols::smpp::requests::Requests;
use crate::store::Origin;

/// How often a lease is looked at.
const LEASE_CHECK: Duration = Duration::from_millis(100);
/// Wrong credentials count as so many further failures, since some carriers lock out an ESME that keeps trying them.
const CREDENTIALS_PENALTY: u32 = 3;

/// A node that has failed to bind for this long lets another try, since the fault may be in its own settings or network.
const TURN: Duration = Duration::from_secs(5);

/// How long it then leaves the lease to the others, who ask for it twice in this time.
const STANDING_BACK: Duration = Duration::from_secs(1);

/// One bind, as a way to send.
pub enum Transmitter {
    /// This node does not have its lease.
    Standby,
    Binding,
    Bound(Arc<Connection>, Arc<dyn SessionLease>),
    Down(Refusal),
}

impl Transmitter {
    pub fn usable(&self) -> Option<&Arc<Connection>> {
        match self {
            Self::Bound(connection, lease) if connection.is_open() && lease.is_held() => Some(connection),
            _ => None,
        }
    }

    pub fn failure(&self) -> Option<&Refusal> {
        if let Self::Down(cause) = self { Some(cause) } else { None }
    }
}

pub struct Binds {
    pub smpp: Smpp,
    pub remote: Remote,
    pub timers: Timers,
    pub sink: OnceLock<Arc<dyn EventSink>>,
    pub keeper: OnceLock<Arc<dyn SessionKeeper>>,
    /// By the number of the bind.
    pub transmitters: watch::Sender<Vec<Transmitter>>,
    pub closing: CancellationToken,
    dialer: Box<dyn Dialer>,
    capture: Arc<WireCapture>,
    board: SessionBoard,
    tasks: TaskTracker,
}

/// One connection of a bind. A pair has two.
struct Session {
    number: u16,
    kind: BindKind,
    entry: BoardEntry,
    /// How many attempts in a row have failed, under any lease.
    failures: AtomicU32,
}

/// What a session runs under.
struct Tenure<'a> {
    keeper: &'a dyn SessionKeeper,
    lease: &'a Arc<dyn SessionLease>,
    /// Cancelled when the lease has lapsed or is given up, or the link is closing.
    ending: &'a CancellationToken,
}

impl Binds {
    pub fn new(
        smpp: Smpp,
        remote: Remote,
        keep_alive: Duration,
        dialer: Box<dyn Dialer>,
        capture: Arc<WireCapture>,
        board: SessionBoard,
    ) -> Self {
        Self {
            timers: Timers::of_client(keep_alive, remote.connection.timeout.0),
            sink: OnceLock::new(),
            keeper: OnceLock::new(),
            transmitters: watch::Sender::new((0..smpp.settings().binds).map(|_| Transmitter::Standby).collect()),
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
            smpp,
            remote,
            dialer,
            capture,
            board,
        }
    }

    /// Does nothing if it has been started before.
    pub fn start(self: &Arc<Self>, keeper: Arc<dyn SessionKeeper>) {
        if self.keeper.set(keeper.clone()).is_ok() {
            for number in 0..self.smpp.settings().binds {
                self.tasks.spawn(self.clone().hold(number, keeper.clone()));
            }
        }
    }

    /// Lets the requests in progress finish, unbinds, and gives up the leases.
    pub async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn peer(&self) -> CapturedPeer {
        CapturedPeer::Carrier(self.remote.name.clone())
    }

    fn set_transmitter(&self, session: &Session, state: Transmitter) {
        if session.kind.transmits() {
            self.transmitters.send_modify(|all| all[usize::from(session.number)] = state);
        }
    }

    /// Keeps one bind open for as long as this node has its lease, and asks for that again when it has lapsed.
    async fn hold(self: Arc<Self>, number: u16, keeper: Arc<dyn SessionKeeper>) {
        let kinds = match self.smpp.settings().bind {
            BindMode::Pair => &[BindKind::Transmitter, BindKind::Receiver][..],
            _ => &[BindKind::Transceiver],
        };
        let entry =
            |kind: BindKind| self.board.add(self.peer(), kind.name(), self.dialer.address(), SessionState::Standby);
        let sessions: Vec<_> = kinds
            .iter()
            .map(|kind| Session { number, kind: *kind, entry: entry(*kind), failures: AtomicU32::new(0) })
            .collect();
        while let Some(lease) = keeper.lease(number, &self.closing).await {
            let ending = self.closing.child_token();
            let tenure = Tenure { keeper: &*keeper, lease: &lease, ending: &ending };
            let watch_lease = async {
                while lease.is_held() && ending.run_until_cancelled(sleep(LEASE_CHECK)).await.is_some() {}
                ending.cancel();
            };
            tokio::join!(watch_lease, join_all(sessions.iter().map(|session| self.keep_bound(session, &tenure))));
            lease.release().await;
            if sessions.iter().any(|session| session.failures.load(Relaxed) > 0) {
                self.closing.run_until_cancelled(sleep(STANDING_BACK)).await;
            }
        }
    }

    async fn keep_bound(&self, session: &Session, tenure: &Tenure<'_>) {
        let carrier = &self.remote.name;
        let bind = session.number + 1;
        let kind = session.kind.name();
        let request = bind_of(&self.remote, session.kind);
        let mut failing_since = None;
        while !tenure.ending.is_cancelled() {
            self.set_transmitter(session, Transmitter::Binding);
            if session.failures.load(Relaxed) == 0 {
                session.entry.set(SessionState::Binding);
            }
            let opening = client::open(&*self.dialer, &request, self.timers, |connection| {
                connection.capture_as(self.capture.clone(), self.peer())
            });
            let cause = match tenure.ending.run_until_cancelled(opening).await {
                None => break,
                Some(Err(refusal)) => refusal,
                Some(Ok(requests)) => {
                    tracing::info!(carrier, bind, kind, "bound");
                    let since = Instant::now();
                    let cause = self.serve(session, tenure, requests).await;
                    if tenure.ending.is_cancelled() {
                        tracing::info!(carrier, bind, kind, cause, "unbound");
                        session.failures.store(0, Relaxed);
                        break;
                    }
                    // A bind that has lasted is opened again at once, and one that is dropped as it opens backs off.
                    if since.elapsed() > tenure.keeper.backoff().wait(1, 0.0) {
                        tracing::warn!(carrier, bind, kind, cause, "a bind has ended, and is opened again");
                        session.failures.store(0, Relaxed);
                        failing_since = None;
                        continue;
                    }
                    Refusal::new(Status::Unavailable, cause)
                }
            };
            let failures = session.failures.fetch_add(1, Relaxed) + 1;
            let failing_since = *failing_since.get_or_insert_with(Instant::now);
            let penalty = if cause.status == Status::BadCredentials { CREDENTIALS_PENALTY } else { 0 };
            let wait = tenure.keeper.backoff().wait(failures + penalty, fastrand::f64()).min(self.timers.enquire_link);
            tracing::warn!(carrier, bind, kind, %cause, ?wait, "a bind has failed, and will be tried again");
            session.entry.set(SessionState::Down(cause.reason.clone()));
            self.set_transmitter(session, Transmitter::Down(cause));
            tenure.ending.run_until_cancelled(sleep(wait)).await;
            if session.kind.transmits() && tenure.keeper.has_rivals() && failing_since.elapsed() >= TURN {
                tracing::warn!(carrier, bind, "this node cannot bind, and lets another try");
                tenure.ending.cancel();
            }
        }
        self.set_transmitter(session, Transmitter::Standby);
        session.entry.set(SessionState::Standby);
    }

    /// Serves a session that has bound until it ends, and gives the cause.
    async fn serve(&self, session: &Session, tenure: &Tenure<'_>, requests: Requests) -> String {
        let connection = requests.connection.clone();
        session.entry.set(SessionState::Bound);
        self.set_transmitter(session, Transmitter::Bound(connection.clone(), tenure.lease.clone()));
        tenure.keeper.note_opening();
        let end_with_tenure = async {
            tenure.ending.cancelled().await;
            if tenure.lease.is_held() {
                connection.unbind("the link is closing");
            }
            // The lease may also lapse while the last responses are awaited.
            while tenure.lease.is_held() {
                sleep(LEASE_CHECK).await;
            }
            connection.abort("the node's lease has lapsed");
            std::future::pending().await
        };
        let numbering = &self.remote.numbering;
        let handle = |request| answer_event(&self.smpp, numbering, &connection, request, |event| self.take(event));
        tokio::select! {
            biased;
            cause = end_with_tenure => cause,
            cause = requests.serve(EVENT_WINDOW, handle) => cause,
        }
    }

    async fn take(&self, event: Result<Request, Refusal>) -> Verdict {
        let event = event.inspect_err(
            |cause| tracing::warn!(carrier = self.remote.name, protocol = smpp::NAME, %cause, "a request is refused"),
        )?;
        let sink = self.sink.get().ok_or_else(|| Refusal::new(Status::Unavailable, "the bridge is not running"))?;
        sink.receive(Origin { protocol: smpp::NAME.into(), dialect: None }, event).await
    }
}
