//! The reading half of one connection: it frames PDUs, hands responses to their requests, and serves the peer's own.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mmbridge_adapters::smpp::{Command, CommandStatus, Pdu};
use tokio::io::{AsyncReadExt, ReadHalf};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout_at};

use super::connection::{Connection, NoResponse, Stream, Timers};

/// The room that each read has at least.
const READ_SIZE: usize = 4096;
/// The most requests that are read before their turn, and the most bytes of them. Reading on lets a response or an
/// `enquire_link` pass them.
const MAX_EARLY: usize = 1024;
const MAX_EARLY_BYTES: usize = 256 * 1024;
/// How long an `unbind` waits for its response, and how long the peer's waits for the responses that it still owes.
const UNBIND_WAIT: Duration = Duration::from_secs(2);
/// How often a connection that is draining looks whether our requests have all ended.
const DRAIN_CHECK: Duration = Duration::from_millis(10);

/// Dropping it closes the connection.
pub struct Requests {
    pub connection: Arc<Connection>,
    pub timers: Timers,
    reader: ReadHalf<Box<dyn Stream>>,
    buffer: BytesMut,
    early: VecDeque<Pdu>,
    early_bytes: usize,
    last_heard: Instant,
    /// The peer's bytes cannot be framed any more, so nothing is waited for.
    is_corrupt: bool,
}

impl Drop for Requests {
    fn drop(&mut self) {
        self.connection.abort("the connection is closed");
    }
}

/// Answers a request that is the same in every state and role, or gives it back.
pub async fn answer_routine(connection: &Connection, request: Pdu) -> Option<Pdu> {
    let response = match request.command {
        Command::ENQUIRE_LINK => request.response(CommandStatus::OK),
        // It has no response, and we never ask for it.
        Command::ALERT_NOTIFICATION => return None,
        command if command.is_known() && command != Command::OUTBIND => return Some(request),
        _ => Pdu::generic_nack(CommandStatus::INVALID_COMMAND, request.sequence),
    };
    connection.respond(&request, response, None).await;
    None
}

/// Answers a request on a bound connection. One that came when that was no longer open is to come again.
async fn answer<F: Future<Output = ()>>(
    connection: &Connection,
    request: Pdu,
    is_open: bool,
    handle: impl Fn(Pdu) -> F,
) {
    match answer_routine(connection, request).await {
        Some(request) if is_open => handle(request).await,
        Some(request) => connection.respond(&request, request.response(CommandStatus::TRY_AGAIN), None).await,
        None => {}
    }
}

impl Requests {
    pub fn open(stream: Box<dyn Stream>, timers: Timers) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        let connection = Connection::start(writer, timers.response);
        Self {
            connection,
            timers,
            reader,
            buffer: BytesMut::new(),
            early: VecDeque::new(),
            early_bytes: 0,
            last_heard: Instant::now(),
            is_corrupt: false,
        }
    }

    /// The peer's next request, or `None` when there will be no more. It can be cancelled without losing anything.
    pub async fn next(&mut self) -> Option<Pdu> {
        if let Some(request) = self.early.pop_front() {
            self.early_bytes -= request.body.len();
            return Some(request);
        }
        self.read_request().await
    }

    fn can_read_early(&self) -> bool {
        self.early.len() < MAX_EARLY && self.early_bytes < MAX_EARLY_BYTES
    }

    fn keep_for_later(&mut self, request: Pdu) {
        self.early_bytes += request.body.len();
        self.early.push_back(request);
    }

    /// Reads on while no more requests can start, and ends only with `None`, when nothing more will be read.
    async fn read_early(&mut self) -> Option<Pdu> {
        while self.can_read_early() {
            let request = self.read_request().await?;
            let is_answered =
                request.command == Command::ENQUIRE_LINK && self.connection.offer(request.response(CommandStatus::OK));
            if !is_answered {
                self.keep_for_later(request);
            }
        }
        std::future::pending().await
    }

    async fn read_request(&mut self) -> Option<Pdu> {
        let cause = loop {
            match Pdu::take_from(&mut self.buffer) {
                Ok(Some(pdu)) => {
                    self.last_heard = Instant::now();
                    if !pdu.command.is_response() || !pdu.command.is_known() {
                        return Some(pdu);
                    }
                    self.connection.take_response(pdu);
                    continue;
                }
                Ok(None) => self.buffer.reserve(READ_SIZE),
                Err(error) => {
                    self.connection.offer(Pdu::generic_nack(CommandStatus::INVALID_LENGTH, 0));
                    self.is_corrupt = true;
                    break error.to_string();
                }
            }
            let read = timeout_at(self.last_heard + self.timers.silence, self.reader.read_buf(&mut self.buffer));
            let result = tokio::select! {
                biased;
                () = self.connection.until_broken() => return None,
                result = read => result,
            };
            match result {
                Ok(Ok(0)) => break "the peer closed the connection".into(),
                Ok(Ok(_)) => {}
                Ok(Err(error)) => break format!("the connection broke: {}", crate::tls::explain(error.to_string())),
                Err(_) => break format!("the peer has sent nothing for {:?}", self.timers.silence),
            }
        };
        self.connection.stop_reading(&cause);
        None
    }

    /// Makes a request while nothing else is reading. The peer's requests that come meanwhile are kept for later.
    pub async fn ask(&mut self, request: Pdu, patience: Duration) -> Result<Pdu, NoResponse> {
        let connection = self.connection.clone();
        let mut response = pin!(connection.request(request, patience));
        loop {
            tokio::select! {
                biased;
                response = &mut response => return response,
                request = self.read_request(), if self.can_read_early() => match request {
                    // Both sides may unbind at the same time.
                    Some(request) if request.command == Command::UNBIND => _ = connection.offer(request.response(CommandStatus::OK)),
                    Some(request) => self.keep_for_later(request),
                    None => return response.await,
                },
            }
        }
    }

    /// Whether the peer has sent what cannot be framed.
    pub fn is_corrupt(&self) -> bool {
        self.is_corrupt
    }

    /// Closes a connection that has not bound, once its last response has left.
    pub async fn close(self) {
        self.connection.close().await;
    }

    /// Serves a bound connection until it ends, and gives the cause. `handle` answers the binds and the requests about
    /// messages. Up to `window` are in progress at once, each starts in its turn, and each runs to its end.
    pub async fn serve<F: Future<Output = ()>>(mut self, window: usize, handle: impl Fn(Pdu) -> F) -> String {
        let connection = self.connection.clone();
        let mut in_progress = FuturesUnordered::new();
        let mut enquiries = interval_at(Instant::now() + self.timers.enquire_link, self.timers.enquire_link);
        enquiries.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut peers_unbind: Option<(Pdu, Instant)> = None;
        let mut has_read_all = false;
        let is_drained = loop {
            let is_open = connection.is_open();
            let is_overdue = peers_unbind.as_ref().is_some_and(|(_, came)| came.elapsed() > UNBIND_WAIT);
            let is_idle = in_progress.is_empty() && self.early.is_empty();
            if !is_open && is_idle && (connection.outstanding() == 0 || is_overdue) {
                break !has_read_all;
            }
            let has_room = in_progress.len() < window;
            let next = async { if has_room { self.next().await } else { self.read_early().await } };
            tokio::select! {
                biased;
                Some(()) = in_progress.next() => {}
                request = next, if has_room || !has_read_all => match request {
                    Some(request) if request.command == Command::UNBIND => {
                        connection.unbind("the peer unbound");
                        peers_unbind = Some((request, Instant::now()));
                    }
                    Some(request) => {
                        // What came before the peer stopped sending is still served, while it can be answered.
                        let is_served = is_open || (has_read_all && peers_unbind.is_none() && connection.can_respond());
                        in_progress.push(answer(&connection, request, is_served, &handle));
                    }
                    None if !has_room && !self.is_corrupt => has_read_all = true,
                    None => break false,
                },
                _ = enquiries.tick(), if is_open => connection.enquire_link(),
                () = connection.until_draining(), if is_open => {}
                () = sleep(DRAIN_CHECK), if !is_open => {}
            }
        };

        // A peer that has only stopped sending still gets its responses.
        let finish = async { while in_progress.next().await.is_some() {} };
        if self.is_corrupt {
            tokio::join!(connection.close(), finish);
        } else {
            finish.await;
        }
        match peers_unbind {
            Some((request, _)) => connection.respond(&request, request.response(CommandStatus::OK), None).await,
            None if is_drained => _ = self.ask(Pdu::request(Command::UNBIND, Vec::new()), UNBIND_WAIT).await,
            None => {}
        }
        connection.close().await;
        connection.cause()
    }
}
