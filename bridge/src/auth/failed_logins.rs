//! Slowing down whoever guesses passwords.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Wrong passwords by the address that they came from. The right one is never delayed, so a guesser behind the same
/// proxy cannot lock anyone out.
#[derive(Default)]
pub struct FailedLogins(Mutex<HashMap<IpAddr, (u32, Instant)>>);

impl FailedLogins {
    const FREE: u32 = 10;
    const MEMORY: Duration = Duration::from_secs(600);
    const ADDRESSES: usize = 10_000;

    /// Holds back the refusal of a wrong password, the longer the more there have been.
    pub async fn delay_refusal(&self, source: IpAddr) {
        let count = {
            let mut all = self.0.lock();
            if all.len() >= Self::ADDRESSES {
                all.retain(|_, _| fastrand::bool());
            }
            let count =
                all.get(&source).filter(|(_, last)| last.elapsed() < Self::MEMORY).map_or(0, |(count, _)| *count);
            all.insert(source, (count.saturating_add(1), Instant::now()));
            count
        };
        if let Some(excess) = count.checked_sub(Self::FREE) {
            tokio::time::sleep(Duration::from_millis(100) * (excess + 1).min(20)).await;
        }
    }
}
