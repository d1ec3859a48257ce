//! As little HTTP as will do, so that the load and the sink leave the machine to the gateway.

use std::io;

use memchr::memmem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct Connection {
    stream: TcpStream,
    buffer: Vec<u8>,
    /// The bytes of the message that was last returned.
    used: usize,
}

impl Connection {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { stream, buffer: Vec::with_capacity(1 << 17), used: 0 })
    }

    pub async fn open(port: u16) -> io::Result<Self> {
        Self::new(TcpStream::connect(("127.0.0.1", port)).await?)
    }

    pub async fn write(&mut self, message: &[u8]) -> io::Result<()> {
        self.stream.write_all(message).await
    }

    /// The next whole message, with its head.
    pub async fn read(&mut self) -> io::Result<&[u8]> {
        self.buffer.drain(..self.used);
        let mut length = None;
        loop {
            length = length.or_else(|| whole_length(&self.buffer));
            if let Some(length) = length.filter(|length| *length <= self.buffer.len()) {
                self.used = length;
                return Ok(&self.buffer[..length]);
            }
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    pub async fn ask(&mut self, request: &[u8]) -> io::Result<&[u8]> {
        self.write(request).await?;
        self.read().await
    }
}

fn whole_length(start: &[u8]) -> Option<usize> {
    let head = &start[..memmem::find(start, b"\r\n\r\n")? + 4];
    let value = head.split(|byte| *byte == b'\n').find_map(|line| {
        let (name, value) = line.split_at_checked(15)?;
        name.eq_ignore_ascii_case(b"content-length:").then(|| std::str::from_utf8(value).ok()?.trim().parse().ok())?
    });
    Some(head.len() + value.unwrap_or(0))
}

pub fn is_success(answer: &[u8]) -> bool {
    answer.get(9) == Some(&b'2') && memmem::find(answer, b"ErrorResponse").is_none()
}

/// One request on a connection of its own.
pub async fn once(port: u16, request: &[u8]) -> anyhow::Result<String> {
    let answer = Connection::open(port).await?.ask(request).await?.to_vec();
    anyhow::ensure!(is_success(&answer), "the answer is {}", String::from_utf8_lossy(&answer));
    Ok(String::from_utf8_lossy(&answer).into())
}
