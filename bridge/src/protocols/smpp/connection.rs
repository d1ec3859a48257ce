//! The sending half of one connection: our requests, which may be answered in any order, and our responses.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mmbridge_adapters::smpp::{Command, Pdu};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::capture::{CapturedPeer, Requester, WireCapture};
use crate::engine::ReportHold;

/// The most PDUs that wait to be written. Whoever has another waits, so a peer that does not read is not read either.
const BACKLOG: usize = 64;
/// How long the last PDUs may take to leave when the connection is closed.
const LINGER: Duration = Duration::from_secs(1);
const MAX_SEQUENCE: u32 = 0x7fff_ffff;

/// A TCP connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

#[derive(Debug, Clone, Copy)]
pub struct Timers {
    /// How often the peer is sent an `enquire_link`.
    pub enquire_link: Duration,
    /// How long it may send nothing at all.
    pub silence: Duration,
    /// How long it may take over a response, or over reading what it is sent.
    pub response: Duration,
}

impl Timers {
    /// Those of an ESME, which expects each `enquire_link` to be answered in time.
    pub fn of_client(keep_alive: Duration, response: Duration) -> Self {
        Self { enquire_link: keep_alive, silence: keep_alive + response, response }
    }
}

/// Why a request has no response.
#[derive(Debug)]
pub struct NoResponse {
    pub cause: String,
    /// Whether any of it may have left.
    pub was_written: bool,
}

/// One of our requests that awaits its response.
struct Awaited {
    response: Option<oneshot::Sender<Pdu>>,
    was_written: bool,
}

#[derive(Default)]
struct Window {
    last_sequence: u32,
    awaited: HashMap<u32, Awaited>,
}

impl Window {
    fn next_sequence(&mut self) -> u32 {
        self.last_sequence = self.last_sequence % MAX_SEQUENCE + 1;
        self.last_sequence
    }
}

/// Takes a request out of the window, even if its caller is dropped.
struct WindowPlace<'c>(&'c Connection, u32);

impl WindowPlace<'_> {
    /// Says whether the request was written. If it was not, it now never will be.
    fn leave(&self) -> bool {
        self.0.window.lock().awaited.remove(&self.1).is_some_and(|awaited| awaited.was_written)
    }
}

impl Drop for WindowPlace<'_> {
    fn drop(&mut self) {
        self.leave();
    }
}

enum Outgoing {
    /// It is left out if nobody awaits its response any more.
    Request(Pdu),
    /// A response or an `enquire_link`, with what must last until it has been written.
    Other(Pdu, Option<ReportHold>),
    End,
}

pub struct Connection {
    outgoing: mpsc::Sender<Outgoing>,
    window: Mutex<Window>,
    /// Cancelled when no new request is to start, in either direction.
    draining: CancellationToken,
    /// Cancelled when nothing more will be read, with the cause in `cause`.
    broken: CancellationToken,
    cause: OnceLock<String>,
    /// Cancelled when nothing more will be written either.
    closed: CancellationToken,
    capture: OnceLock<(Arc<WireCapture>, CapturedPeer)>,
}

impl Connection {
    /// Starts the task that writes. A write that takes longer than `patience` closes the connection.
    pub(super) fn start(writer: impl AsyncWrite + Send + Unpin + 'static, patience: Duration) -> Arc<Self> {
        let (outgoing, backlog) = mpsc::channel(BACKLOG);
        let closed = CancellationToken::new();
        let broken = closed.child_token();
        let connection = Arc::new(Self {
            outgoing,
            window: Mutex::default(),
            draining: broken.child_token(),
            broken,
            cause: OnceLock::new(),
            closed,
            capture: OnceLock::new(),
        });
        let writing = connection.clone();
        tokio::spawn(async move {
            if let Some(cause) = writing.closed.run_until_cancelled(writing.write_all(writer, backlog, patience)).await
            {
                writing.abort(&cause);
            }
        });
        connection
    }

    /// Writes all that waits in one go, until it cannot. It gives the reason.
    async fn write_all(
        &self,
        mut writer: impl AsyncWrite + Unpin,
        mut backlog: mpsc::Receiver<Outgoing>,
        patience: Duration,
    ) -> String {
        let mut batch = Vec::new();
        let mut bytes = Vec::new();
        let mut holds = Vec::new();
        let mut is_over = false;
        while !is_over && backlog.recv_many(&mut batch, BACKLOG).await > 0 {
            for outgoing in batch.drain(..) {
                match outgoing {
                    Outgoing::Request(pdu) => {
                        if let Some(awaited) = self.window.lock().awaited.get_mut(&pdu.sequence) {
                            awaited.was_written = true;
                            pdu.write_to(&mut bytes);
                        }
                    }
                    Outgoing::Other(pdu, hold) => {
                        pdu.write_to(&mut bytes);
                        holds.extend(hold);
                    }
                    Outgoing::End => is_over = true,
                }
            }
            let write = async {
                writer.write_all(&bytes).await?;
                writer.flush().await
            };
            match timeout(patience, write).await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => return format!("the connection broke: {error}"),
                Err(_) => return format!("the peer has read nothing for {patience:?}"),
            }
            bytes.clear();
            bytes.shrink_to(Pdu::MAX_SIZE);
            holds.clear();
        }
        _ = writer.shutdown().await;
        "the connection is closed".into()
    }

    /// Has its exchanges captured as those of a peer, whenever an operator asks for that.
    pub fn capture_as(&self, capture: Arc<WireCapture>, peer: CapturedPeer) {
        _ = self.capture.set((capture, peer));
    }

    fn record(&self, requester: Requester, request: &Pdu, answer: impl FnOnce() -> String) {
        if let Some((capture, peer)) = self.capture.get().filter(|(capture, _)| capture.is_on())
            && request.command != Command::ENQUIRE_LINK
        {
            capture.record(peer, requester, || (request.transcript(), answer()));
        }
    }

    /// Sends a request under the next sequence number, and waits for its response.
    pub async fn request(&self, mut request: Pdu, patience: Duration) -> Result<Pdu, NoResponse> {
        if self.broken.is_cancelled() {
            return Err(NoResponse { cause: self.cause(), was_written: false });
        }
        let (sender, receiver) = oneshot::channel();
        {
            let mut window = self.window.lock();
            request.sequence = window.next_sequence();
            window.awaited.insert(request.sequence, Awaited { response: Some(sender), was_written: false });
        }
        let place = WindowPlace(self, request.sequence);
        let response = async {
            self.outgoing.send(Outgoing::Request(request.clone())).await.ok()?;
            receiver.await.ok()
        };
        let cause = tokio::select! {
            biased;
            response = timeout(patience, response) => match response {
                Ok(Some(response)) => {
                    self.record(Requester::Bridge, &request, || response.transcript());
                    return Ok(response);
                }
                Ok(None) => self.cause(),
                Err(_) => format!("no response came within {patience:?}"),
            },
            () = self.broken.cancelled() => self.cause(),
        };
        self.record(Requester::Bridge, &request, || cause.clone());
        Err(NoResponse { cause, was_written: place.leave() })
    }

    /// Gives a response to the request that awaits it. One that comes too late, or answers nothing, is dropped.
    pub(super) fn take_response(&self, response: Pdu) {
        let sender = self.window.lock().awaited.get_mut(&response.sequence).and_then(|awaited| awaited.response.take());
        if let Some(sender) = sender {
            _ = sender.send(response);
        }
    }

    /// Answers one of the peer's requests. `hold` is dropped when the response has left.
    pub async fn respond(&self, request: &Pdu, response: Pdu, hold: Option<ReportHold>) {
        self.record(Requester::Peer, request, || response.transcript());
        _ = self.outgoing.send(Outgoing::Other(response, hold)).await;
    }

    /// Sends a PDU whose answer nobody waits for, unless the peer is behind with its reading. It says whether it did.
    pub(super) fn offer(&self, pdu: Pdu) -> bool {
        self.outgoing.try_send(Outgoing::Other(pdu, None)).is_ok()
    }

    /// Any PDU that comes back shows that the peer is there, so the response is not looked for.
    pub(super) fn enquire_link(&self) {
        let mut request = Pdu::request(Command::ENQUIRE_LINK, Vec::new());
        request.sequence = self.window.lock().next_sequence();
        self.offer(request);
    }

    /// How many of our requests await their responses.
    pub fn outstanding(&self) -> usize {
        self.window.lock().awaited.len()
    }

    /// Whether a new request can start.
    pub fn is_open(&self) -> bool {
        !self.draining.is_cancelled()
    }

    pub(super) fn can_respond(&self) -> bool {
        !self.closed.is_cancelled()
    }

    /// Waits until no new request can start.
    pub async fn until_draining(&self) {
        self.draining.cancelled().await;
    }

    pub(super) async fn until_broken(&self) {
        self.broken.cancelled().await;
    }

    /// Lets the requests in progress finish, and then unbinds.
    pub fn unbind(&self, cause: &str) {
        _ = self.cause.set(cause.into());
        self.draining.cancel();
    }

    /// Fails our requests, since no response will be read. Our own responses can still leave.
    pub(super) fn stop_reading(&self, cause: &str) {
        _ = self.cause.set(cause.into());
        self.broken.cancel();
    }

    /// Closes it at once.
    pub fn abort(&self, cause: &str) {
        _ = self.cause.set(cause.into());
        self.closed.cancel();
    }

    /// Closes it when all that waits has been written.
    pub(super) async fn close(&self) {
        let flush = async {
            _ = self.outgoing.send(Outgoing::End).await;
            self.closed.cancelled().await;
        };
        _ = timeout(LINGER, flush).await;
        self.abort("the connection is closed");
    }

    /// Why it has ended, or is ending.
    pub fn cause(&self) -> String {
        self.cause.get().cloned().unwrap_or_default()
    }
}
