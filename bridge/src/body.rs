//! HTTP bodies, in and out.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

/// A body of known length that is written from its pieces, with no copy.
pub struct Chunks<T> {
    chunks: std::vec::IntoIter<Bytes>,
    /// Lives until the body has been handed to the connection.
    _keep: T,
}

impl<T> Chunks<T> {
    pub fn new(chunks: Vec<Bytes>, keep: T) -> Self {
        Self { chunks: chunks.into_iter(), _keep: keep }
    }
}

impl<T: Unpin> Body for Chunks<T> {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.chunks.next().map(|chunk| Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        self.chunks.len() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.chunks.as_slice().iter().map(|chunk| chunk.len() as u64).sum())
    }
}

pub enum Unread<E> {
    /// It is over the limit. This is its start.
    TooLarge(Bytes),
    /// There is no room for it just now. This is its start.
    NoRoom(Bytes),
    Broken(E),
}

/// Reads a body of at most `most` bytes. Of one that declares more, only the first piece is read.
/// `has_room` is asked for each piece.
pub async fn read<B: Body<Data = Bytes> + Unpin>(
    body: &mut B,
    most: usize,
    mut has_room: impl FnMut(usize) -> bool,
) -> Result<Bytes, Unread<B::Error>> {
    let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let (mut pieces, mut size) = (Vec::new(), 0);
    while let Some(frame) = body.frame().await {
        let Ok(piece) = frame.map_err(Unread::Broken)?.into_data() else { continue };
        let fits = has_room(piece.len());
        size += piece.len();
        pieces.push(piece);
        // The start holds the envelope, which tells in what dialect to refuse.
        let start = || pieces.iter().flatten().copied().take(64 * 1024).collect();
        if size > most || (declared > most && size >= 4096) {
            return Err(Unread::TooLarge(start()));
        }
        if !fits {
            return Err(Unread::NoRoom(start()));
        }
    }
    Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
}
