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

/// Reads a body of at most `max` bytes. Of one that declares more, only the first piece is read.
/// `has_room` is asked for each piece.
pub async fn read_body<B: Body<Data = Bytes> + Unpin>(
    body: &mut B,
    max: usize,
    mut has_room: impl FnMut(usize) -> bool,
) -> Result<Bytes, Unread<B::Error>> {
    let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    // A piece keeps the whole buffer that it was read into, so only a body of one piece is left where it is.
    let mut only = Bytes::new();
    let mut joined = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(piece) = frame.map_err(Unread::Broken)?.into_data() else { continue };
        let fits = has_room(piece.len());
        let size = only.len() + joined.len() + piece.len();
        if size == piece.len() {
            only = piece;
        } else {
            if size > joined.capacity() && size <= declared {
                joined.reserve_exact(declared.min(max).min(size.saturating_mul(4)).max(size) - joined.len());
            }
            joined.extend_from_slice(&std::mem::take(&mut only));
            joined.extend_from_slice(&piece);
        }
        // The start holds the envelope, which tells in what dialect to refuse.
        let start = || only.iter().chain(&joined).copied().take(64 * 1024).collect();
        if size > max || (declared > max && size >= 4096) {
            return Err(Unread::TooLarge(start()));
        }
        if !fits {
            return Err(Unread::NoRoom(start()));
        }
    }
    Ok(if joined.is_empty() { only } else { joined.into() })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn a_body_in_many_pieces_is_joined_without_keeping_their_buffers() {
        struct Buffer(Arc<()>, [u8; 1]);
        impl AsRef<[u8]> for Buffer {
            fn as_ref(&self) -> &[u8] {
                &self.1
            }
        }
        let alive = Arc::new(());
        let mut counts = Vec::new();
        let buffers: Vec<_> = (0..=255).map(|byte| Buffer(alive.clone(), [byte])).collect();
        assert_eq!(Arc::strong_count(&buffers[0].0), 257);
        let mut body = Chunks::new(buffers.into_iter().map(Bytes::from_owner).collect(), ());
        let has_room = |_| {
            counts.push(Arc::strong_count(&alive));
            true
        };
        assert_eq!(read_body(&mut body, 256, has_room).await.ok(), Some(Bytes::from_iter(0..=255)));
        assert_eq!(counts.last(), Some(&2));
    }
}
