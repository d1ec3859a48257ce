//! A connection in memory, which brings bytes late and in any pieces, and may break in the middle of a PDU.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, duplex, split};
use tokio::time::sleep;

use super::world::World;
use crate::protocols::smpp::Stream;

const BUFFER_SIZE: usize = 4096;

/// Its two ends.
pub fn connect(world: &Arc<World>) -> [Box<dyn Stream>; 2] {
    let (near, near_side) = duplex(BUFFER_SIZE);
    let (far, far_side) = duplex(BUFFER_SIZE);
    let life = AtomicUsize::new(world.script.longest_life.map_or(usize::MAX, |longest| fastrand::usize(..longest)));
    let world = world.clone();
    tokio::spawn(async move {
        let (from_near, to_near) = split(near_side);
        let (from_far, to_far) = split(far_side);
        let forth = carry(&world, from_near, to_far, &life);
        let back = carry(&world, from_far, to_near, &life);
        if tokio::try_join!(biased; forth, back).is_err() {
            world.state.lock().ledger.cuts += 1;
        }
    });
    [Box::new(near), Box::new(far)]
}

/// The connection has carried all the bytes of its life.
struct Cut;

/// Carries one direction until its sender closes it.
async fn carry(
    world: &World,
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    life: &AtomicUsize,
) -> Result<(), Cut> {
    let mut buffer = [0; 512];
    while let Ok(size @ 1..) = from.read(&mut buffer[..fastrand::usize(1..=512)]).await {
        sleep(Duration::from_millis(fastrand::u64(..4))).await;
        let left = if world.state.lock().is_calm { usize::MAX } else { life.load(Relaxed) };
        life.store(left.saturating_sub(size), Relaxed);
        _ = to.write_all(&buffer[..size.min(left)]).await;
        if left < size {
            return Err(Cut);
        }
    }
    _ = to.shutdown().await;
    Ok(())
}
