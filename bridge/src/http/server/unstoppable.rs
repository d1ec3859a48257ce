//! Finishing the work of a request whose caller has hung up.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::response::Response;
use futures_util::future::BoxFuture;
use tokio_util::task::TaskTracker;

/// The engine's work must run to its end even if the caller hangs up, so if it is dropped it goes on in a task.
pub struct Unstoppable {
    work: Option<BoxFuture<'static, Response>>,
    tasks: TaskTracker,
}

impl Future for Unstoppable {
    type Output = Response;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Response> {
        let Some(mut work) = self.work.take() else { return Poll::Pending };
        let result = work.as_mut().poll(context);
        self.work = result.is_pending().then_some(work);
        result
    }
}

impl Drop for Unstoppable {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            self.tasks.spawn(work);
        }
    }
}

impl Unstoppable {
    pub fn new(work: BoxFuture<'static, Response>, tasks: TaskTracker) -> Self {
        Self { work: Some(work), tasks }
    }
}
