//! Batches and their guards, records, counters and timelines.

use futures_util::future::join_all;
use mmbridge_core::DeliveryState::{Delivered, Sent};

use super::*;

on_both_stores!(
    a_failed_guard_undoes_its_own_batch_and_no_other,
    of_rivals_for_one_thing_exactly_one_wins,
    writes_to_one_row_take_effect_in_their_order,
    a_correlator_is_free_again_once_its_message_has_ended_or_is_deleted,
    records_are_found_by_prefix_until_they_end,
    a_counter_stops_at_its_limit_and_takes_refunds,
    tidying_deletes_the_records_and_counters_that_have_ended,
    a_timeline_spaces_its_bookings_and_refuses_a_long_wait,
    an_announcement_is_heard,
);

type Guard<'a> = &'a dyn Fn(&mut Batch);
/// What one rival writes, given a time of its own.
type Contest<'a> = &'a dyn Fn(&mut Batch, i64);

async fn a_failed_guard_undoes_its_own_batch_and_no_other(store: &Bench) {
    let taken = Key::new("taken");
    let counter = Key::new("counter");
    let mut batch = Batch::default();
    batch.insert_delivery(&delivery(1, 0));
    batch.take_correlator("shop", "order", id(1));
    batch.insert_job(&job(1));
    batch.put_record(&taken, &(), at(9));
    store.commit(batch).await.unwrap();
    let foreign = Job { lease: Some(store.lease()), ..job(1) };
    let guards: [(Guard<'_>, _); 9] = [
        (&|batch| batch.update_delivery(&mut Delivery { version: 3, ..delivery(1, 0) }), StoreError::Stale),
        (&|batch| batch.release_job(&foreign), StoreError::Leased),
        (&|batch| batch.save_job(&foreign), StoreError::Leased),
        (&|batch| batch.delete_job(&foreign), StoreError::Leased),
        (&|batch| batch.touch_job(&foreign), StoreError::Leased),
        (&|batch| batch.take_correlator("shop", "order", id(2)), StoreError::Taken),
        (&|batch| batch.put_new_record(&taken, &(), at(8), at(9)), StoreError::Taken),
        (&|batch| batch.take_record(&Key::new("absent")), StoreError::Taken),
        (&|batch| batch.count(&counter, 2, 1, at(9)), StoreError::Spent(counter.0.clone())),
    ];
    // All are handed over at once, so that they share a transaction.
    let cases: Vec<_> = guards.iter().flat_map(|guard| [None, Some(guard), None]).zip(10..).collect();
    let results = join_all(cases.iter().map(|(guard, time)| {
        store.attempt(move |batch| {
            batch.insert_delivery(&delivery(*time, 0));
            for (write, _) in guard.iter() {
                write(batch);
            }
            batch.put_record(&Key::new("mark").with(time), &(), at(9));
        })
    }))
    .await;
    for ((guard, time), result) in cases.into_iter().zip(results) {
        assert_eq!(result.err().as_ref(), guard.map(|(_, error)| error));
        assert_eq!(store.find(Filter::Message(id(time))).await.is_empty(), guard.is_some());
        assert_eq!(store.has(&Key::new("mark").with(time)).await, guard.is_none());
    }
    assert_eq!(store.counter(&counter).await, Ok(0));
}

async fn of_rivals_for_one_thing_exactly_one_wins(store: &Bench) {
    let key = Key::new("prize");
    store.insert(&[delivery(1, 0)]).await;
    store.write(|batch| batch.insert_job(&job(1))).await;
    let contests: [Contest<'_>; 6] = [
        &|batch, _| batch.update_delivery(&mut delivery(1, 0)),
        &|batch, _| batch.delete_job(&job(1)),
        &|batch, _| batch.put_new_record(&key, &(), at(0), at(9)),
        &|batch, _| batch.take_record(&key),
        &|batch, _| batch.count(&key, 1, 1, at(9)),
        &|batch, time| {
            batch.take_correlator("shop", "order", id(time));
            batch.insert_delivery(&delivery(time, 0));
        },
    ];
    for (number, contest) in contests.into_iter().enumerate() {
        let results = join_all((10..18).map(|time| store.attempt(move |batch| contest(batch, time)))).await;
        assert_eq!(results.iter().flatten().count(), 1, "{number}: {results:?}");
    }
}

async fn writes_to_one_row_take_effect_in_their_order(store: &Bench) {
    let mut own = delivery(1, 0);
    let key = Key::new("record");
    let mut batch = Batch::default();
    batch.insert_delivery(&own);
    for state in [Sent, Delivered] {
        own.state = state;
        batch.update_delivery(&mut own);
    }
    batch.insert_job(&job(1));
    batch.discard_job(id(1));
    batch.put_record(&key, &1, at(9));
    batch.delete_record(&key);
    batch.put_record(&key, &2, at(9));
    store.commit(batch).await.unwrap();
    let read = store.deliveries(Filter::Message(id(1))).await.unwrap().remove(0);
    assert_eq!((read.state, read.version, own.version), (Delivered, 2, 2));
    assert!(store.job(id(1)).await.unwrap().is_none());
    assert_eq!(store.records(&key, at(0)).await.unwrap()[0].value(), Ok(2));
}

async fn a_correlator_is_free_again_once_its_message_has_ended_or_is_deleted(store: &Bench) {
    let correlator = "long".repeat(2000);
    let take = async |account, time| {
        let mut own = delivery(time, 0);
        own.reports.endpoint = Some(mmbridge_core::Endpoint::new("http://app.example/", &correlator));
        let write = |batch: &mut Batch| {
            batch.take_correlator(account, &correlator, id(time));
            batch.insert_delivery(&own);
        };
        store.attempt(write).await.map(|()| own)
    };
    let mut first = take("shop", 1).await.unwrap();
    take("other", 2).await.unwrap();
    for (state, error) in [(Sent, Some(StoreError::Taken)), (Delivered, None)] {
        first.state = state;
        store.write(|batch| batch.update_delivery(&mut first)).await;
        assert_eq!(take("shop", 3).await.err(), error);
    }
    store.write(|batch| batch.delete_delivery(&first)).await;
    assert_eq!(take("shop", 4).await.err(), Some(StoreError::Taken));
    let holder = store.deliveries(Filter::Message(id(3))).await.unwrap().remove(0);
    store.write(|batch| batch.delete_delivery(&holder)).await;
    take("shop", 4).await.unwrap();
}

async fn records_are_found_by_prefix_until_they_end(store: &Bench) {
    let [a, b] = ["B", "a"].map(|name| Key::new("kind").with(name));
    for (key, value, until) in [(&b, 2, 20), (&a, 1, 10), (&Key::new("kinds"), 3, 99), (&Key::new("kind-"), 4, 99)] {
        store.write(|batch| batch.put_record(key, &value, at(until))).await;
    }
    let values = async |now| -> Vec<i32> {
        Record::readable(&store.records(&Key::new("kind"), at(now)).await.unwrap()).map(|(_, value)| value).collect()
    };
    assert_eq!((values(9).await, values(10).await), (vec![1, 2], vec![2]));
    store.write(|batch| batch.put_new_record(&a, &5, at(10), at(30))).await;
    for (key, until) in [(&a, 1), (&b, 40), (&Key::new("kind").with("absent"), 99)] {
        store.write(|batch| batch.extend_record(key, at(until))).await;
    }
    assert_eq!((values(29).await, values(39).await), (vec![5, 2], vec![2]));
    let is_sqlite = matches!(store.place, Scratch::Folder(_));
    let junk = if is_sqlite { "CAST(x'ff7b' AS TEXT)" } else { "'{'" };
    store.place.execute(&format!("UPDATE records SET value = {junk} WHERE value = '5'")).await;
    assert_eq!(values(0).await, [2]);
}

async fn a_counter_stops_at_its_limit_and_takes_refunds(store: &Bench) {
    let key = Key::new("quota");
    let results = join_all((0..30).map(|_| store.attempt(|batch| batch.count(&key, 2, 21, at(9))))).await;
    assert_eq!((results.iter().flatten().count(), store.counter(&key).await), (10, Ok(20)));
    store.write(|batch| batch.count(&key, -1, i64::MAX, at(9))).await;
    store.write(|batch| batch.count(&key, 2, 21, at(9))).await;
    assert_eq!(store.counter(&key).await, Ok(21));
}

async fn tidying_deletes_the_records_and_counters_that_have_ended(store: &Bench) {
    let all = Key::new("all");
    let mut batch = Batch::default();
    for (name, until) in (0..1200).map(|name| (name, if name == 0 { 11 } else { 10 })) {
        batch.put_record(&all.clone().with(name), &(), at(until));
    }
    batch.count(&Key::new("old"), 1, 1, at(10));
    batch.count(&Key::new("new"), 1, 1, at(11));
    store.commit(batch).await.unwrap();
    while store.tidy(at(10), at(0)).await.unwrap() {}
    assert_eq!(store.records(&all, at(0)).await.unwrap().len(), 1);
    assert_eq!((store.counter(&Key::new("old")).await, store.counter(&Key::new("new")).await), (Ok(0), Ok(1)));
}

async fn a_timeline_spaces_its_bookings_and_refuses_a_long_wait(store: &Bench) {
    let hour = Duration::from_secs(3600);
    let mut waits = Vec::new();
    for (name, patience) in [("a", 0), ("a", 1), ("a", 1), ("b", 0), ("a", 2)] {
        let wait = store.book(name, hour, hour * patience).await.unwrap();
        waits.push(wait.map(|wait| wait.div_duration_f64(hour).round() as u32));
    }
    assert_eq!(waits, [Some(0), Some(1), None, Some(0), Some(2)]);
    assert!(store.book("a", hour, Duration::MAX).await.unwrap().is_some());
}

async fn an_announcement_is_heard(store: &Bench) {
    let mut heard = store.announcements();
    // The first may be only that of a new connection.
    for _ in 0..3 {
        heard.mark_unchanged();
        store.write(Batch::announce).await;
        eventually(async || heard.has_changed().unwrap()).await;
    }
}
