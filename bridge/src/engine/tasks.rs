//! The engine's background tasks, and the signal on which they end.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct Tasks {
    /// Cancelled when no more jobs are to start.
    stopping: CancellationToken,
    tracker: TaskTracker,
}

impl Tasks {
    /// Starts a task that [`Tasks::stop`] waits for.
    pub fn spawn<F: Future<Output: Send> + Send + 'static>(&self, task: F) {
        self.tracker.spawn(task);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// Runs a future, and gives `None` if the engine begins to stop first.
    pub async fn until_stopping<F: Future>(&self, future: F) -> Option<F::Output> {
        self.stopping.run_until_cancelled(future).await
    }

    /// A token that is cancelled when the engine begins to stop, and that may be cancelled sooner.
    pub fn child_token(&self) -> CancellationToken {
        self.stopping.child_token()
    }

    /// Tells every task to end, and waits until they have.
    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}
