//! The real store, with its threads hidden from the simulated clock.
//!
//! Each call blocks until the store has answered, so no simulated time passes in it and calls never race. A drawn wait
//! before and after lets other tasks come between a read and the commit that is based on it.

use std::ops::RangeInclusive;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use mmbridge_core::Message;
use tokio::sync::watch;
use tokio::task::unconstrained;
use tokio::time::sleep;

use crate::store::{
    Batch, Claim, Delivery, Depth, Filter, Id, Job, Key, Order, Queue, Record, Result, Store, StoreError,
};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs a future that waits only for other threads.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(unconstrained(future));
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => thread::park(),
        }
    }
}

async fn wait_a_little() {
    if let millis @ 1.. = fastrand::u64(..4) {
        sleep(Duration::from_millis(millis)).await;
    }
}

pub struct SimulatedStore {
    pub real: Arc<dyn Store>,
    /// Says whether the disk is full just now.
    pub is_full: Box<dyn Fn() -> bool + Send + Sync>,
}

impl SimulatedStore {
    async fn read<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        wait_a_little().await;
        let result = block_on(call);
        wait_a_little().await;
        result
    }

    async fn write<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let unless_full = async {
            if (self.is_full)() { Err(StoreError::Unavailable("the disk is full".into())) } else { call.await }
        };
        self.read(unless_full).await
    }
}

#[async_trait]
impl Store for SimulatedStore {
    fn skip_ids_to(&self, last: Id) {
        self.real.skip_ids_to(last);
    }

    fn next_id(&self) -> Id {
        self.real.next_id()
    }

    fn lease(&self) -> i64 {
        self.real.lease()
    }

    fn announcements(&self) -> watch::Receiver<()> {
        self.real.announcements()
    }

    async fn commit(&self, batch: Batch) -> Result<()> {
        self.write(self.real.commit(batch)).await
    }

    async fn claim(&self, queue: &Queue, now: Timestamp, max: usize, order: Order) -> Result<Claim> {
        self.write(self.real.claim(queue, now, max, order)).await
    }

    async fn claim_overdue(&self, now: Timestamp, max: usize) -> Result<Vec<Job>> {
        self.write(self.real.claim_overdue(now, max)).await
    }

    async fn queues(&self) -> Result<Vec<(Queue, Timestamp)>> {
        self.read(self.real.queues()).await
    }

    async fn waiting(
        &self,
        queue: &Queue,
        due: RangeInclusive<Timestamp>,
        after: Option<&Job>,
        max: usize,
    ) -> Result<Vec<Job>> {
        self.read(self.real.waiting(queue, due, after, max)).await
    }

    async fn depths(&self) -> Result<Vec<Depth>> {
        self.read(self.real.depths()).await
    }

    async fn queued(&self, account: &str, max: u64) -> Result<u64> {
        self.read(self.real.queued(account, max)).await
    }

    async fn job(&self, id: Id) -> Result<Option<Job>> {
        self.read(self.real.job(id)).await
    }

    async fn message(&self, revision: Id) -> Result<Message> {
        self.read(self.real.message(revision)).await
    }

    async fn deliveries(&self, filter: Filter) -> Result<Vec<Delivery>> {
        self.read(self.real.deliveries(filter)).await
    }

    async fn records(&self, prefix: &Key, now: Timestamp) -> Result<Vec<Record>> {
        self.read(self.real.records(prefix, now)).await
    }

    async fn counter(&self, key: &Key) -> Result<i64> {
        self.read(self.real.counter(key)).await
    }

    async fn book(&self, timeline: &str, span: Duration, patience: Duration) -> Result<Option<Duration>> {
        self.real.book(timeline, span, patience).await
    }

    async fn forget_content(&self, after: Id, cutoff: Timestamp) -> Result<Option<Id>> {
        self.write(self.real.forget_content(after, cutoff)).await
    }

    async fn tidy(&self, now: Timestamp, cutoff: Timestamp) -> Result<bool> {
        self.write(self.real.tidy(now, cutoff)).await
    }

    async fn check(&self) -> Result<()> {
        self.write(self.real.check()).await
    }

    async fn close(&self) {
        block_on(self.real.close());
    }
}
