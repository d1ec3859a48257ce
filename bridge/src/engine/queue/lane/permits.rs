//! The permits for a lane's requests: common ones, and a spare that is only lent.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::Semaphore;

pub struct Permits {
    common: Arc<Semaphore>,
    is_spare_lent: AtomicBool,
}

/// The right to have one request in flight.
pub struct Permit<'l>(&'l Permits);

impl Permits {
    pub fn new(common: usize) -> Self {
        Self { common: Arc::new(Semaphore::new(common)), is_spare_lent: AtomicBool::new(false) }
    }

    /// Changes the number of common permits. Those that are too many are withdrawn as they come back.
    pub fn resize(&self, old: usize, new: usize) {
        self.common.add_permits(new.saturating_sub(old));
        if let Ok(excess @ 1..) = u32::try_from(old.saturating_sub(new)) {
            let common = self.common.clone();
            tokio::spawn(async move { common.acquire_many(excess).await.map(|permits| permits.forget()) });
        }
    }

    pub fn try_common(&self) -> Option<Permit<'_>> {
        self.common.try_acquire().ok()?.forget();
        Some(Permit(self))
    }

    pub async fn common(&self) -> Option<Permit<'_>> {
        self.common.acquire().await.ok()?.forget();
        Some(Permit(self))
    }

    pub fn try_spare(&self) -> Option<Permit<'_>> {
        (!self.is_spare_lent.swap(true, SeqCst)).then(|| Permit(self))
    }
}

/// The first permit that comes back repays the spare. Otherwise a share could hang on the spare, and then take every
/// common permit as well.
impl Drop for Permit<'_> {
    fn drop(&mut self) {
        if !self.0.is_spare_lent.swap(false, SeqCst) {
            self.0.common.add_permits(1);
        }
    }
}
