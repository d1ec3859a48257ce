//! Joining the lines of a folded HTTP header, which JavaMail and SAAJ write and hyper refuses.
//!
//! Each fold in a request's head is replaced by spaces as it is read, as RFC 9112, 5.2 allows. To tell heads from
//! bodies, this follows the framing of each request. A header that frames the body is left folded, so that hyper
//! refuses it: a proxy in front of the bridge might have read it in another way.

use std::io::{IoSlice, Result};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Enough of a line for a header that frames the body, or for the size of a chunk.
const LINE_START: usize = 128;

/// What the next byte of the connection belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Section {
    #[default]
    RequestLine,
    Header,
    Body(u64),
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailer,
    /// The framing is unusual, so nothing more is changed on this connection.
    Unknown,
}

#[derive(Default)]
struct Scanner {
    section: Section,
    /// The start of the current line.
    line: Vec<u8>,
    /// Where the body begins, once a header has said so.
    body: Option<Section>,
}

impl Scanner {
    /// Unfolds `bytes` in place, and says how many are done. The rest, at most two, may begin a fold.
    fn scan(&mut self, bytes: &mut [u8]) -> usize {
        let mut at = 0;
        while at < bytes.len() {
            let rest = bytes.len() - at;
            at += match self.section {
                Section::Unknown => rest,
                Section::Body(left) | Section::Chunk(left) => self.skip(left, rest),
                _ => match self.scan_line(&mut bytes[at..]) {
                    0 => break,
                    done => done,
                },
            };
        }
        at
    }

    fn skip(&mut self, left: u64, available: usize) -> usize {
        let skipped = left.min(available as u64);
        self.section = match (self.section, left - skipped) {
            (Section::Body(_), 0) => Section::RequestLine,
            (Section::Body(_), left) => Section::Body(left),
            (_, 0) => Section::ChunkEnd,
            (_, left) => Section::Chunk(left),
        };
        skipped as usize
    }

    /// Goes as far as the end of the current line, and says how far that is.
    fn scan_line(&mut self, bytes: &mut [u8]) -> usize {
        let line_feed = memchr::memchr(b'\n', bytes);
        let text = &bytes[..line_feed.unwrap_or(bytes.len())];
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        let text_end = text.len();
        self.line.extend_from_slice(&text[..text_end.min(LINE_START - self.line.len())]);
        let Some(line_feed) = line_feed else { return text_end };
        if self.section == Section::Header && !self.line.is_empty() && self.framing_header().is_none() {
            match bytes.get(line_feed + 1) {
                None => return text_end,
                Some(b' ' | b'\t') => {
                    bytes[text_end..=line_feed].fill(b' ');
                    return line_feed + 1;
                }
                Some(_) => {}
            }
        }
        self.section = self.after_line().unwrap_or(Section::Unknown);
        self.line.clear();
        line_feed + 1
    }

    /// If the current line is a header that frames the body: where it says that the body begins.
    fn framing_header(&self) -> Option<Section> {
        let (name, value) = self.line.split_at(memchr::memchr(b':', &self.line)?);
        let value = str::from_utf8(&value[1..]).unwrap_or_default().trim();
        if name.eq_ignore_ascii_case(b"content-length") {
            Some(value.parse().map_or(Section::Unknown, Section::Body))
        } else if name.eq_ignore_ascii_case(b"transfer-encoding") {
            Some(if value.eq_ignore_ascii_case("chunked") { Section::ChunkSize } else { Section::Unknown })
        } else {
            None
        }
    }

    /// What follows the line that has just ended, if that is certain.
    fn after_line(&mut self) -> Option<Section> {
        let is_blank = self.line.is_empty();
        let is_whole = self.line.len() < LINE_START;
        match self.section {
            Section::RequestLine if is_blank => Some(Section::RequestLine),
            Section::RequestLine => Some(Section::Header),
            Section::Header if is_blank => Some(self.body.take().unwrap_or(Section::RequestLine)),
            Section::Header if matches!(self.line[0], b' ' | b'\t') => None,
            Section::Header => {
                if let Some(body) = self.framing_header() {
                    let agrees = is_whole && self.body.is_none_or(|earlier| earlier == body);
                    self.body = Some(if agrees { body } else { Section::Unknown });
                }
                Some(Section::Header)
            }
            Section::ChunkSize if is_whole => {
                let size = str::from_utf8(&self.line).ok()?.split(';').next()?.trim();
                match u64::from_str_radix(size, 16).ok()? {
                    0 => Some(Section::Trailer),
                    size => Some(Section::Chunk(size)),
                }
            }
            Section::ChunkEnd if is_blank => Some(Section::ChunkSize),
            Section::Trailer if is_blank => Some(Section::RequestLine),
            Section::Trailer => Some(Section::Trailer),
            _ => None,
        }
    }
}

/// A connection whose requests are read with their headers unfolded.
pub struct Unfolding<S> {
    stream: S,
    scanner: Scanner,
    /// A line end that has been read, and waits for the byte that follows it.
    held: Vec<u8>,
}

impl<S> Unfolding<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, scanner: Scanner::default(), held: Vec::new() }
    }

    /// Whether a request has begun, and its head has not ended.
    pub fn is_inside_head(&self) -> bool {
        match self.scanner.section {
            Section::RequestLine => !self.scanner.line.is_empty(),
            section => section == Section::Header,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Unfolding<S> {
    /// hyper always offers kilobytes of room, so there is enough for the held bytes and more.
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<Result<()>> {
        let this = &mut *self;
        let start = buffer.filled().len();
        loop {
            buffer.put_slice(&this.held);
            let polled = Pin::new(&mut this.stream).poll_read(context, buffer);
            if !matches!(polled, Poll::Ready(Ok(()))) {
                buffer.set_filled(start);
            }
            ready!(polled)?;
            let bytes = &mut buffer.filled_mut()[start..];
            let has_ended = bytes.len() == this.held.len();
            let done = if has_ended { bytes.len() } else { this.scanner.scan(bytes) };
            this.held.clear();
            this.held.extend_from_slice(&bytes[done..]);
            buffer.set_filled(start + done);
            if done > 0 || has_ended {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Unfolding<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// Checks what is read of `sent`, for every size of the pieces in which it can come.
    async fn assert_read_as(sent: &str, expected: &str) {
        for piece in 1..=sent.len() {
            let (mut near, far) = tokio::io::duplex(piece);
            let write = async move { near.write_all(sent.as_bytes()).await.unwrap() };
            let read = async {
                let mut stream = Unfolding::new(far);
                let mut buffer = [0; 4096];
                let mut all = Vec::new();
                while let size @ 1.. = stream.read(&mut buffer).await.unwrap() {
                    all.extend_from_slice(&buffer[..size]);
                }
                String::from_utf8(all).unwrap()
            };
            assert_eq!(tokio::join!(write, read).1, expected, "in pieces of {piece}");
        }
    }

    #[tokio::test]
    async fn folds_are_joined_in_each_head_of_a_connection_and_in_no_body() {
        let requests = |fold: &str, bare_fold: &str| {
            format!(
                "POST / HTTP/1.1\r\nContent-Type: a;{fold}\tb;{fold} c\r\ncontent-length: 15\r\n\r\nA: b\r\n c\r\n\r\n d\n\
                 \r\nPOST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\nA: b{fold} c\r\n\r\n\
                 a;x=y\r\nA: b\r\n c\r\n\r\n0\r\nT: u\r\n\r\n\
                 POST / HTTP/1.1\r\nContent-Length: 0\r\n\r\n\
                 GET / HTTP/1.1\nA:{bare_fold} b\n\n"
            )
        };
        assert_read_as(&requests("\r\n", "\n"), &requests("  ", " ")).await;
    }

    #[tokio::test]
    async fn a_header_that_frames_the_body_is_never_joined() {
        for header in ["Content-Length:\r\n 5", "CONTENT-LENGTH: 1\r\n\t5", "Transfer-Encoding:\r\n chunked"] {
            let request = format!("POST / HTTP/1.1\r\n{header}\r\nA: b\r\n c\r\n\r\n");
            assert_read_as(&request, &request).await;
        }
    }

    #[tokio::test]
    async fn nothing_is_changed_after_a_head_whose_framing_is_in_doubt() {
        for headers in ["Content-Length: 0\r\nTransfer-Encoding: chunked", "Transfer-Encoding: gzip, chunked"] {
            let request = format!("POST / HTTP/1.1\r\n{headers}\r\n\r\n0\r\n\r\nGET / HTTP/1.1\r\nA: b\r\n c\r\n\r\n");
            assert_read_as(&request, &request).await;
        }
    }
}
