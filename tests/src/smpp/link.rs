//! One connection to or from the bridge, with a thread that reads it.

use std::collections::HashMap;
use std::io::{BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::{Inbox, Pdu, command};
use crate::eventually;

/// One connection.
#[derive(Debug)]
pub struct Link {
    stream: TcpStream,
    /// Held while a PDU is written.
    writing: Mutex<()>,
    sequence: AtomicU32,
    responses: Mutex<HashMap<u32, Pdu>>,
    /// The command of the bind that was accepted on it, or 0.
    pub(super) bound_as: AtomicU32,
    is_open: AtomicBool,
    /// The bytes that may still pass, in either direction.
    allowance: AtomicUsize,
}

impl Link {
    /// Starts reading a connection, whose requests go to `inbox`.
    pub(super) fn start(stream: TcpStream, inbox: Arc<Inbox>) -> Arc<Self> {
        _ = stream.set_nodelay(true);
        let link = Arc::new(Self {
            stream,
            writing: Mutex::default(),
            sequence: AtomicU32::new(1),
            responses: Mutex::default(),
            bound_as: AtomicU32::new(0),
            is_open: AtomicBool::new(true),
            allowance: AtomicUsize::new(usize::MAX),
        });
        let reading = link.clone();
        std::thread::spawn(move || {
            reading.read_all(&inbox);
            reading.close();
            reading.is_open.store(false, SeqCst);
        });
        link
    }

    fn read_all(self: &Arc<Self>, inbox: &Inbox) {
        let mut reader = BufReader::new(&self.stream);
        while let Some(pdu) = Pdu::read(&mut reader) {
            let size = 16 + pdu.body.len();
            if self.spend(size) < size {
                return;
            }
            if pdu.is_response() {
                self.responses.lock().insert(pdu.sequence, pdu);
            } else {
                inbox.take(pdu, self);
            }
        }
    }

    /// How many of so many bytes may pass.
    fn spend(&self, size: usize) -> usize {
        let before = self.allowance.fetch_update(SeqCst, SeqCst, |left| Some(left.saturating_sub(size))).unwrap();
        before.min(size)
    }

    /// Breaks the connection once so many more bytes have passed, wherever in a PDU that is.
    pub fn cut_after(&self, bytes: usize) {
        self.allowance.fetch_min(bytes, SeqCst);
    }

    /// Writes any bytes. Those for a connection that has broken are lost.
    pub fn write(&self, bytes: &[u8]) {
        let _turn = self.writing.lock();
        let allowed = self.spend(bytes.len());
        if (&self.stream).write_all(&bytes[..allowed]).is_err() || allowed < bytes.len() {
            self.close();
        }
    }

    /// Sends a response, or a request under the next sequence number. It gives the number.
    pub fn send(&self, pdu: &Pdu) -> u32 {
        let sequence = if pdu.is_response() { pdu.sequence } else { self.sequence.fetch_add(1, SeqCst) };
        self.write(&Pdu { sequence, ..pdu.clone() }.bytes());
        sequence
    }

    /// Whether the response with this sequence number has come, and has not been taken.
    pub fn has_response(&self, sequence: u32) -> bool {
        self.responses.lock().contains_key(&sequence)
    }

    /// Waits for a response, unless the connection ends first.
    #[track_caller]
    pub fn try_response(&self, sequence: u32) -> Option<Pdu> {
        eventually(&format!("the response to request {sequence}"), || {
            let is_open = self.is_open();
            let response = self.responses.lock().remove(&sequence);
            (response.is_some() || !is_open).then_some(response)
        })
    }

    /// Waits for a response.
    #[track_caller]
    pub fn response(&self, sequence: u32) -> Pdu {
        self.try_response(sequence).expect("the connection stays open")
    }

    /// Makes a request on a connection that may break.
    #[track_caller]
    pub fn try_call(&self, request: &Pdu) -> Option<Pdu> {
        self.try_response(self.send(request))
    }

    /// Makes a request, and gives the response whatever its status.
    #[track_caller]
    pub fn call(&self, request: &Pdu) -> Pdu {
        let response = self.response(self.send(request));
        let allowed = [request.response(0, []).command, command::GENERIC_NACK];
        assert!(allowed.contains(&response.command), "{response:?} answers {request:?}");
        response
    }

    /// Whether it is still being read.
    pub fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    /// Whether it is open and has a bind.
    pub fn is_bound(&self) -> bool {
        self.is_open() && self.bound_as.load(SeqCst) != 0
    }

    /// Whether it has a bind that takes receipts and inbound messages.
    pub fn receives(&self) -> bool {
        self.is_bound() && self.bound_as.load(SeqCst) != command::BIND_TRANSMITTER
    }

    /// Closes only its own direction.
    pub fn stop_sending(&self) {
        _ = self.stream.shutdown(Shutdown::Write);
    }

    /// Closes it without an `unbind`.
    pub fn close(&self) {
        _ = self.stream.shutdown(Shutdown::Both);
    }

    /// Waits until it has ended.
    #[track_caller]
    pub fn wait_for_end(&self) {
        eventually("the connection to end", || (!self.is_open()).then_some(()));
    }
}
