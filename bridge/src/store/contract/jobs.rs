//! Queues and leases.

use futures_util::future::join_all;
use mmbridge_core::Priority;

use super::*;

on_both_stores!(
    due_jobs_are_claimed_by_priority_and_then_by_time,
    no_job_is_claimed_twice,
    a_job_keeps_its_lease_when_saved_and_loses_it_when_released,
    overdue_jobs_are_claimed_from_any_queue_unless_they_are_running,
    queues_and_depths_show_what_waits,
    waiting_jobs_are_read_in_pages_and_not_leased,
    the_newest_due_job_of_the_highest_priority_can_be_claimed,
    requeuing_makes_only_that_queues_jobs_due,
    a_job_is_rescheduled_only_from_the_time_that_was_read,
    a_damaged_job_is_set_aside_and_the_rest_are_claimed,
);

const EVER: std::ops::RangeInclusive<Timestamp> = Timestamp::MIN..=Timestamp::MAX;

async fn insert(store: &Bench, jobs: impl IntoIterator<Item = Job>) {
    store
        .write(|batch| {
            for job in jobs {
                batch.insert_job(&job);
            }
        })
        .await;
}

fn times(jobs: &[Job]) -> Vec<i64> {
    jobs.iter().map(|job| job.id.time().duration_since(at(0)).as_secs()).collect()
}

async fn claim(store: &Bench, now: i64, max: usize) -> Claim {
    store.claim(&queue("shop"), at(now), max, Order::OldestFirst).await.unwrap()
}

fn mixed() -> [Job; 6] {
    let with = |priority, time| Job { priority, ..job(time) };
    let other = Job { queue: queue("other"), ..job(5) };
    [with(Priority::Low, 1), job(3), job(2), with(Priority::Urgent, 4), other, with(Priority::High, 50)]
}

async fn due_jobs_are_claimed_by_priority_and_then_by_time(store: &Bench) {
    insert(store, mixed()).await;
    let first = claim(store, 10, 2).await;
    assert_eq!(times(&first.jobs), [4, 2]);
    assert!(first.next_due.is_some_and(|due| due <= at(10)));
    let second = claim(store, 10, 9).await;
    assert_eq!((times(&second.jobs), second.next_due), (vec![3, 1], Some(at(50))));
    let last = claim(store, 50, 9).await;
    assert_eq!((times(&last.jobs), last.next_due), (vec![50], None));
    assert!(store.holds(last.jobs[0].lease.unwrap()));
}

async fn no_job_is_claimed_twice(store: &Bench) {
    insert(store, (0..100).map(job)).await;
    let claims = join_all((0..20).map(|_| claim(store, 100, 7))).await;
    let mut all: Vec<_> = claims.iter().flat_map(|claim| times(&claim.jobs)).collect();
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..100));
}

async fn a_job_keeps_its_lease_when_saved_and_loses_it_when_released(store: &Bench) {
    insert(store, [job(1)]).await;
    let mut held = claim(store, 1, 1).await.jobs.remove(0);
    held.attempts = 3;
    held.repeat = true;
    held.priority = Priority::High;
    held.deadline = Some(at(9));
    store.write(|batch| batch.save_job(&held)).await;
    store.write(|batch| batch.touch_job(&held)).await;
    assert_eq!(format!("{:?}", store.job(held.id).await.unwrap().unwrap()), format!("{held:?}"));
    assert!(claim(store, 1, 1).await.jobs.is_empty());
    store.write(|batch| batch.release_job(&held)).await;
    assert_eq!(store.attempt(|batch| batch.delete_job(&held)).await, Err(StoreError::Leased));
    let again = claim(store, 1, 1).await.jobs.remove(0);
    store.write(|batch| batch.delete_job(&again)).await;
    assert!(store.job(held.id).await.unwrap().is_none());
}

async fn overdue_jobs_are_claimed_from_any_queue_unless_they_are_running(store: &Bench) {
    let until = |deadline, time| Job { deadline: Some(at(deadline)), ..job(time) };
    let running = Job { lease: Some(store.lease()), ..until(5, 3) };
    insert(store, [until(5, 1), Job { queue: queue("other"), ..until(6, 2) }, running, until(7, 4), job(5)]).await;
    for expected in [vec![1], vec![2], vec![]] {
        assert_eq!(times(&store.claim_overdue(at(6), 1).await.unwrap()), expected);
    }
}

async fn queues_and_depths_show_what_waits(store: &Bench) {
    let follow_up = Queue::of(LaneId::FollowUp("alpha".into()));
    let running = Job { lease: Some(store.lease()), queue: queue("running"), ..job(6) };
    insert(store, mixed().into_iter().chain([running, Job { queue: follow_up.clone(), ..job(7) }])).await;
    assert_eq!(store.queues().await.unwrap(), [(follow_up, at(7)), (queue("other"), at(5)), (queue("shop"), at(1))]);
    let mut depths = store.depths().await.unwrap();
    depths.sort_by_key(|depth| depth.jobs);
    let depth = |share, jobs, oldest| Depth { queue: queue(share), jobs, oldest: id(oldest) };
    assert_eq!(depths, [depth("other", 1, 5), depth("shop", 5, 1)]);
}

async fn waiting_jobs_are_read_in_pages_and_not_leased(store: &Bench) {
    insert(store, mixed().into_iter().chain([Job { due: at(2), ..job(8) }])).await;
    let first = store.waiting(&queue("shop"), EVER, None, 3).await.unwrap();
    let rest = store.waiting(&queue("shop"), EVER, first.last(), 9).await.unwrap();
    assert_eq!((times(&first), times(&rest)), (vec![4, 50, 2], vec![8, 3, 1]));
    assert_eq!(times(&store.waiting(&queue("shop"), at(2)..=at(4), None, 9).await.unwrap()), [4, 2, 8, 3]);
    assert_eq!(claim(store, 50, 9).await.jobs.len(), 6);
}

async fn the_newest_due_job_of_the_highest_priority_can_be_claimed(store: &Bench) {
    insert(store, mixed()).await;
    for expected in [4, 3, 2, 1] {
        let claim = store.claim(&queue("shop"), at(10), 1, Order::NewestFirst).await.unwrap();
        assert_eq!(times(&claim.jobs), [expected]);
        assert!(claim.next_due.is_some());
    }
}

async fn requeuing_makes_only_that_queues_jobs_due(store: &Bench) {
    let [own, other] = ["shop", "other"].map(|share| queue(share).at(Phase::LastTry));
    insert(store, [Job { queue: own.clone(), ..job(50) }, Job { queue: other.clone(), ..job(51) }, job(52)]).await;
    store.write(|batch| batch.requeue(&own, Phase::Retry, at(1))).await;
    let expected = [(other, at(51)), (queue("shop"), at(52)), (own.at(Phase::Retry), at(1))];
    assert_eq!(store.queues().await.unwrap(), expected);
}

async fn a_job_is_rescheduled_only_from_the_time_that_was_read(store: &Bench) {
    insert(store, [job(50)]).await;
    for due in [10, 5] {
        store.write(|batch| batch.reschedule(&job(50), at(due))).await;
    }
    assert_eq!(store.job(id(50)).await.unwrap().unwrap().due, at(10));
}

async fn a_damaged_job_is_set_aside_and_the_rest_are_claimed(store: &Bench) {
    insert(store, [1, 2].map(|time| Job { deadline: Some(at(9)), ..job(time) })).await;
    store.place.execute(&format!("UPDATE jobs SET task = '{{' WHERE id = {}", id(1).0)).await;
    assert_eq!(times(&store.waiting(&queue("shop"), EVER, None, 9).await.unwrap()), [2]);
    assert_eq!(times(&claim(store, 5, 9).await.jobs), [2]);
    assert!(store.claim_overdue(at(9), 9).await.unwrap().is_empty());
    let depths = store.depths().await.unwrap();
    assert_eq!(depths.iter().map(|depth| &depth.queue.lane).collect::<Vec<_>>(), [&LaneId::SetAside]);
}
