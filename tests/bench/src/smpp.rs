//! As little SMPP as will do: the sink's side of a bind, and an application that floods one.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::load::CONNECTIONS;
use crate::requests::Template;
use crate::sink::{Arrivals, find_id};

const SUBMIT_SM: u32 = 0x04;
const BIND_TRANSCEIVER: u32 = 0x09;
const RESPONSE: u32 = 1 << 31;

fn pdu(command: u32, sequence: u32, body: &[u8]) -> Vec<u8> {
    [&[16 + body.len() as u32, command, 0, sequence].map(u32::to_be_bytes).concat(), body].concat()
}

/// The length, command, status and sequence number of a PDU.
fn header(pdu: &[u8]) -> [u32; 4] {
    [0, 4, 8, 12].map(|at| u32::from_be_bytes([pdu[at], pdu[at + 1], pdu[at + 2], pdu[at + 3]]))
}

struct Connection {
    stream: TcpStream,
    buffer: Vec<u8>,
}

impl Connection {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { stream, buffer: Vec::with_capacity(1 << 16) })
    }

    /// Reads once, and then writes in one go all that `answer` has added for the PDUs that came.
    async fn turn(&mut self, mut answer: impl FnMut(&[u8], &mut Vec<u8>) -> anyhow::Result<()>) -> anyhow::Result<()> {
        ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "the SMPP connection is closed");
        let mut rest = &self.buffer[..];
        let mut output = Vec::new();
        while rest.len() >= 16
            && let Some(pdu) = rest.split_off(..header(rest)[0] as usize)
        {
            answer(pdu, &mut output)?;
        }
        self.buffer.drain(..self.buffer.len() - rest.len());
        Ok(self.stream.write_all(&output).await?)
    }
}

/// Accepts any request. A message's id is its serial number.
pub async fn serve(stream: TcpStream, messages: Arc<Mutex<Arrivals>>) -> anyhow::Result<()> {
    let mut connection = Connection::new(stream)?;
    let answer = |request: &[u8], output: &mut Vec<u8>| {
        let [_, command, _, sequence] = header(request);
        let body = match command {
            SUBMIT_SM => {
                let (id, serial) = find_id(request)?;
                messages.lock().note(serial);
                format!("{id}\0")
            }
            BIND_TRANSCEIVER => "sink\0".into(),
            _ => String::new(),
        };
        output.extend(pdu(command | RESPONSE, sequence, body.as_bytes()));
        Ok(())
    };
    loop {
        connection.turn(answer).await?;
    }
}

/// Submits on one bind until the time runs out, with as many outstanding as the HTTP load has connections. It gives
/// the serial numbers that were acknowledged.
pub async fn flood(port: u16, mut template: Template, time: Duration) -> anyhow::Result<Range<usize>> {
    let mut connection = Connection::new(TcpStream::connect(("127.0.0.1", port)).await?)?;
    connection.stream.write_all(&pdu(BIND_TRANSCEIVER, 1, b"app\0secret\0\0\x34\0\0\0")).await?;
    let started = Instant::now();
    let mut sent = 0;
    let mut acknowledged = 0;
    while sent == 0 || acknowledged < sent {
        let answer = |response: &[u8], output: &mut Vec<u8>| {
            let [_, command, status, _] = header(response);
            ensure!(status == 0, "a request was refused with {status:#x}");
            acknowledged += usize::from(command == SUBMIT_SM | RESPONSE);
            while sent < acknowledged + CONNECTIONS && started.elapsed() < time {
                output.extend(pdu(SUBMIT_SM, sent as u32 + 2, template.numbered(sent)));
                sent += 1;
            }
            Ok(())
        };
        connection.turn(answer).await?;
    }
    Ok(0..sent)
}
