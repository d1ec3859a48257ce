use std::time::Duration;

use mmbridge_core::{Body, MediaType, Numbering, Part, Priority, Recipient, Role};

use super::*;
use crate::clock;
use crate::store::{DeliveryId, LaneId, Origin, Task};

fn queue() -> Queue {
    Queue { lane: LaneId::Carrier("alpha".into()), share: "shop".into() }
}

fn job(store: &Sqlite, due: Timestamp) -> Job {
    Job::new(store.next_id(), queue(), due, Task::Deliver { message: Id(1) })
}

async fn commit(store: &Sqlite, fill: impl FnOnce(&mut Batch)) -> Result<()> {
    let mut batch = Batch::default();
    fill(&mut batch);
    store.commit(batch).await
}

#[tokio::test]
async fn a_content_tree_comes_back_as_it_went_in() {
    let folder = tempfile::tempdir().unwrap();
    let store = Sqlite::open(&folder.path().join("a.db")).unwrap();
    let mut message = Message::default();
    let inner = vec![Part::data("image/png", vec![0, 255]), Part::text("")];
    message.content = vec![Part::new(MediaType::parse("multipart/mixed"), Body::Parts(inner)), Part::text("é")];
    let original = message.clone();
    commit(&store, |batch| batch.insert_message(Id(1), &mut message)).await.unwrap();
    assert_eq!(message, original);
    assert_eq!(store.message(Id(1)).await.unwrap(), original);
}

#[tokio::test]
async fn a_failed_guard_undoes_its_own_batch_and_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let store = Sqlite::open(&folder.path().join("a.db")).unwrap();
    let (id, now) = (DeliveryId { message: Id(1), index: 0 }, clock::now());
    let recipient = Recipient::new(Numbering::default().read("+447700900123"), Role::To);
    let delivery = Delivery::new(id, "shop", Origin { protocol: "mm7".into(), dialect: None }, recipient, now);
    commit(&store, |batch| batch.insert_delivery(&delivery)).await.unwrap();
    let jobs = [job(&store, now), job(&store, now)];
    let race = |job| {
        commit(&store, |batch| {
            batch.insert_job(job);
            batch.update_delivery(&mut delivery.clone());
        })
    };
    assert_eq!(tokio::join!(race(&jobs[0]), race(&jobs[1])), (Ok(()), Err(StoreError::Stale)));
    assert!(store.job(jobs[0].id).await.unwrap().is_some());
    assert!(store.job(jobs[1].id).await.unwrap().is_none());
}

#[tokio::test]
async fn claims_go_by_priority_and_a_reopened_store_frees_them_as_repeats() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    let store = Sqlite::open(&path).unwrap();
    let (now, later) = (clock::now(), clock::after(clock::now(), Duration::from_secs(60)));
    let jobs = [job(&store, now), Job { priority: Priority::High, ..job(&store, now) }, job(&store, later)];
    commit(&store, |batch| jobs.iter().for_each(|job| batch.insert_job(job))).await.unwrap();

    let claim = store.claim(&queue(), now, 5).await.unwrap();
    assert_eq!(claim.jobs.iter().map(|job| job.id).collect::<Vec<_>>(), [jobs[1].id, jobs[0].id]);
    assert_eq!(claim.next_due, Some(later));
    assert!(store.claim(&queue(), now, 5).await.unwrap().jobs.is_empty());
    assert_eq!(commit(&store, |batch| batch.delete_job(&jobs[0])).await, Err(StoreError::Leased));

    assert!(format!("{:#}", Sqlite::open(&path).err().unwrap()).contains("another mmbridge"));
    store.close().await;
    drop(store);
    let store = Sqlite::open(&path).unwrap();
    assert_eq!(store.queues().await.unwrap(), [queue()]);
    let again = store.claim(&queue(), now, 5).await.unwrap().jobs;
    assert_eq!(again.iter().map(|job| job.repeat).collect::<Vec<_>>(), [true, true]);
}

#[test]
fn a_store_from_a_newer_release_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    Connection::open(&path).unwrap().pragma_update(None, "user_version", 99).unwrap();
    assert!(format!("{:#}", Sqlite::open(&path).err().unwrap()).contains("newer mmbridge"));
}
