//! The queue by itself, over SQLite, with a worker that only says what it was given.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_core::Backoff;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::JobQueue;
use super::commit::JobChanges;
use super::health::{Blame, HealthPolicy};
use super::lane::{LaneSettings, Slot};
use super::worker::{JobInput, Worker};
use crate::clock;
use crate::engine::tasks::Tasks;
use crate::store::{Batch, Id, Job, LaneId, Queue, Result, Scratch, Task};

/// What a job takes with it from memory, if it starts at once.
type Note = Option<&'static str>;

impl JobInput for Note {}

#[derive(Debug, PartialEq)]
enum Seen {
    Run(Id, Note),
    Expired(Id),
}

struct Recorder {
    queue: Arc<JobQueue<Note>>,
    seen: mpsc::UnboundedSender<Seen>,
}

#[async_trait]
impl Worker<Note> for Recorder {
    async fn read_ahead(&self, _: &Job, _: &mut Note) {}

    async fn run(&self, slot: &mut Slot, job: &Job, note: Note) -> Result<()> {
        slot.start();
        self.queue.finish(job).await?;
        self.seen.send(Seen::Run(job.id, note)).unwrap();
        Ok(())
    }

    async fn expire(&self, job: &Job) -> Result<()> {
        self.queue.finish(job).await?;
        self.seen.send(Seen::Expired(job.id)).unwrap();
        Ok(())
    }
}

struct Fixture {
    queue: Arc<JobQueue<Note>>,
    seen: mpsc::UnboundedReceiver<Seen>,
    _worker: Arc<Recorder>,
    _scratch: Scratch,
}

fn one_at_a_time(_: &LaneId) -> LaneSettings {
    let backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(1));
    let policy = HealthPolicy { blame: Blame::Carrier, down_after: 3, backoff };
    LaneSettings {
        is_removed: false,
        is_elsewhere: false,
        concurrency: 1,
        keeps_spare: false,
        policy,
        rate: None,
        accounts: None,
    }
}

fn job(id: i64, carrier: &str, share: &str) -> Job {
    Job::new(Id(id), Queue::new(LaneId::Carrier(carrier.into()), share), clock::now(), Task::deliver(Id(id)))
}

impl Fixture {
    async fn new() -> Self {
        let scratch = Scratch::sqlite();
        let store = scratch.location().open().await.unwrap();
        let (sender, seen) = mpsc::unbounded_channel();
        let worker = Arc::new_cyclic(|worker: &Weak<Recorder>| {
            let queue = JobQueue::new(store, Tasks::default(), worker.clone(), Box::new(one_at_a_time));
            Recorder { queue: Arc::new(queue), seen: sender }
        });
        Self { queue: worker.queue.clone(), seen, _worker: worker, _scratch: scratch }
    }

    async fn add<const N: usize>(&self, jobs: [Job; N]) {
        let mut changes = JobChanges::default();
        for job in jobs {
            changes.add(job, Some("from memory"));
        }
        self.queue.commit_jobs(Batch::default(), changes).await.unwrap();
    }

    async fn next(&mut self) -> Seen {
        timeout(Duration::from_secs(30), self.seen.recv()).await.expect("a job is given to the worker").unwrap()
    }

    /// Checks that a job is on disk under no lease, after a later job in another lane has run.
    async fn assert_waits(&mut self, id: i64) {
        self.add([job(99, "other", "shop")]).await;
        assert_eq!(self.next().await, Seen::Run(Id(99), Some("from memory")));
        assert_eq!(self.queue.store.job(Id(id)).await.unwrap().unwrap().lease, None);
    }
}

#[tokio::test]
async fn a_job_starts_from_memory_if_there_is_room_and_otherwise_from_disk() {
    let mut fixture = Fixture::new().await;
    fixture.add([job(1, "alpha", "shop"), job(2, "alpha", "shop")]).await;
    assert_eq!(fixture.next().await, Seen::Run(Id(1), Some("from memory")));
    assert_eq!(fixture.next().await, Seen::Run(Id(2), None));
}

#[tokio::test]
async fn a_paused_lane_keeps_its_jobs_until_it_is_resumed() {
    let mut fixture = Fixture::new().await;
    fixture.queue.set_paused("alpha", true).await.unwrap();
    fixture.add([job(1, "alpha", "shop")]).await;
    fixture.assert_waits(1).await;
    fixture.queue.set_paused("alpha", false).await.unwrap();
    assert_eq!(fixture.next().await, Seen::Run(Id(1), None));
}

#[tokio::test]
async fn a_parked_job_runs_once_its_lane_is_unparked() {
    let mut fixture = Fixture::new().await;
    let mut parked = job(1, "alpha", "shop");
    parked.park();
    fixture.add([parked]).await;
    fixture.assert_waits(1).await;
    fixture.queue.unpark(LaneId::Carrier("alpha".into()));
    assert_eq!(fixture.next().await, Seen::Run(Id(1), None));
}

#[tokio::test]
async fn a_share_is_left_alone_for_as_long_as_it_is_another_nodes() {
    let mut fixture = Fixture::new().await;
    fixture.queue.set_foreign_shares(["elsewhere".into()].into());
    fixture.add([job(1, "alpha", "elsewhere")]).await;
    fixture.assert_waits(1).await;
    fixture.queue.set_foreign_shares(BTreeSet::new());
    assert_eq!(fixture.next().await, Seen::Run(Id(1), None));
}

#[tokio::test]
async fn a_job_expires_at_its_deadline_even_in_a_paused_lane() {
    let mut fixture = Fixture::new().await;
    fixture.queue.set_paused("alpha", true).await.unwrap();
    fixture.add([Job { deadline: Some(clock::now()), ..job(1, "alpha", "shop") }]).await;
    tokio::spawn(fixture.queue.clone().sweep());
    assert_eq!(fixture.next().await, Seen::Expired(Id(1)));
}
