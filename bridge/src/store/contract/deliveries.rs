//! Messages and deliveries.

use mmbridge_core::DeliveryState::{Delivered, Sent, Waiting};

use super::*;

on_both_stores!(
    a_message_comes_back_byte_for_byte,
    deliveries_come_in_the_order_asked_for,
    a_carriers_id_finds_that_carriers_deliveries_whatever_its_padding_and_case,
    the_open_holders_of_an_id_come_from_the_oldest_and_then_the_others_from_the_newest,
    an_id_has_later_holders_only_in_later_answers,
    a_delivery_is_in_flight_while_its_sending_job_is_leased,
    received_messages_follow_one_another_as_they_were_committed,
    the_inbox_and_the_count_hold_only_the_accounts_queued_deliveries,
    open_deliveries_are_found_by_recipient_and_service,
    a_damaged_delivery_fails_only_a_read_of_its_own_message,
    content_is_forgotten_only_when_all_its_deliveries_have_left_and_are_still,
);

async fn a_message_comes_back_byte_for_byte(store: &Bench) {
    let mut written = message();
    store.write(|batch| batch.insert_message(id(1), id(1), &mut written)).await;
    assert_eq!(written, message());
    assert_eq!(store.message(id(1)).await, Ok(written));
    assert_eq!(store.message(id(2)).await, Err(StoreError::Gone));
    store.place.execute("UPDATE messages SET content = substr(content, 2)").await;
    assert!(matches!(store.message(id(1)).await, Err(StoreError::Damaged(_))));
}

async fn deliveries_come_in_the_order_asked_for(store: &Bench) {
    let all = [delivery(1, 2), delivery(1, 0), delivery(1, 1), delivery(2, 0)];
    store.insert(&all).await;
    assert_eq!(store.find(Filter::Message(id(1))).await, ids([&all[1], &all[2], &all[0]]));
    assert_eq!(store.find(Filter::Some(id(1), vec![2, 7, 0])).await, ids(&all[..2]));
    store.write(|batch| batch.delete_delivery(&all[0])).await;
    assert_eq!(store.find(Filter::Message(id(1))).await, ids(&all[1..3]));
}

async fn a_carriers_id_finds_that_carriers_deliveries_whatever_its_padding_and_case(store: &Bench) {
    let all = [(1, 0, "alpha"), (2, 0, "alpha"), (3, 1, "alpha"), (4, 0, "beta")].map(|(time, index, carrier)| {
        let pieces = vec![Piece { id: Some("00Ab".into()), state: Sent }];
        Delivery { carrier: Some(carrier.into()), pieces, ..delivery(time, index) }
    });
    store.insert(&all).await;
    for one in all.iter().chain(&all[..1]) {
        store.write(|batch| batch.insert_carrier_id(one.carrier.as_ref().unwrap(), "00Ab", one, one.id.message)).await;
    }
    let find = async |handsets: &[i64]| {
        let recipient_keys = handsets.iter().map(|number| handset(*number).search_key()).collect();
        store.find(Filter::CarrierId { carrier: "alpha".into(), id: " aB".into(), recipient_keys }).await
    };
    assert_eq!(find(&[0, 1]).await, ids(&all[..3]));
    assert_eq!((find(&[]).await.len(), find(&[5]).await.len()), (3, 0));
    store.write(|batch| batch.delete_carrier_ids(&all[1])).await;
    assert_eq!(find(&[0]).await, ids(&all[..1]));
}

async fn the_open_holders_of_an_id_come_from_the_oldest_and_then_the_others_from_the_newest(store: &Bench) {
    let state = |time| if [3, 20].contains(&time) { Sent } else { Delivered };
    let all: Vec<_> = (0..40).map(|time| Delivery { state: state(time), ..delivery(time, 0) }).collect();
    store.insert(&all).await;
    // The messages left in the opposite order to that of their ids.
    let given = |one: &Delivery| Id(id(100).0 - one.id.message.0);
    store
        .write(|batch| {
            for one in all.iter() {
                batch.insert_carrier_id("alpha", "7", one, given(one));
            }
        })
        .await;
    for recipient_keys in [vec![handset(0).search_key()], Vec::new()] {
        let found = store.find(Filter::CarrierId { carrier: "alpha".into(), id: "7".into(), recipient_keys }).await;
        assert_eq!(found[..4], ids([&all[20], &all[3], &all[0], &all[1]]));
    }
}

async fn an_id_has_later_holders_only_in_later_answers(store: &Bench) {
    let all = [delivery(2, 0), delivery(2, 1), delivery(1, 2)];
    store.insert(&all).await;
    for (one, given) in all.iter().zip([5, 5, 6]) {
        store.write(|batch| batch.insert_carrier_id("alpha", "7", one, id(given))).await;
    }
    for (one, later) in all.iter().zip([&all[2..], &all[2..], &[]]) {
        let carrier = "alpha".into();
        let recipient_key = one.address().search_key();
        let filter = Filter::LaterHolders { carrier, id: "7".into(), holder: one.id, recipient_key };
        assert_eq!(store.find(filter).await, ids(later));
    }
    // Another SMS of the first delivery gets the id once more.
    store.write(|batch| batch.insert_carrier_id("alpha", "7", &all[0], id(8))).await;
    let carrier = "alpha".into();
    let recipient_key = all[2].address().search_key();
    let filter = Filter::LaterHolders { carrier, id: "7".into(), holder: all[2].id, recipient_key };
    assert_eq!(store.find(filter).await, ids(&all[..1]));
}

async fn a_delivery_is_in_flight_while_its_sending_job_is_leased(store: &Bench) {
    let all = [delivery(1, 0), delivery(1, 1), delivery(2, 2)];
    store.insert(&all).await;
    let sending = |time, indexes| Job { task: Task::Send(SendTask::new(id(time), indexes)), ..job(time) };
    let jobs = [Job { lease: Some(store.lease()), ..sending(1, vec![0, 1]) }, sending(2, vec![2])];
    store
        .write(|batch| {
            for job in jobs.iter() {
                batch.insert_job(job);
            }
        })
        .await;
    let in_flight = async |carrier: &str, number: Option<i64>| {
        let recipient_key = number.map(|number| handset(number).search_key());
        store.find(Filter::InFlight { carrier: carrier.into(), recipient_key }).await
    };
    assert_eq!(in_flight("alpha", Some(1)).await, ids(&all[1..2]));
    assert_eq!(in_flight("alpha", None).await.len(), 1);
    assert!(in_flight("alpha", Some(2)).await.is_empty() && in_flight("beta", None).await.is_empty());
}

async fn received_messages_follow_one_another_as_they_were_committed(store: &Bench) {
    let all = [5, 3, 4, 9].map(|time| Delivery { inbound: true, ..delivery(time, 0) });
    store.insert(&all).await;
    // Each was given its place by a node whose clock is behind that of the one before.
    for (some, fresh) in [(&all[..1], 20), (&all[1..3], 15), (&all[3..], 10)] {
        store
            .write(|batch| {
                for one in some.iter() {
                    batch.insert_received(one, id(fresh));
                }
            })
            .await;
    }
    let after = async |account: &str, after, max| {
        store.find(Filter::Received { account: account.into(), after, handset_key: None, max }).await
    };
    assert_eq!(after("shop", Id(0), 9).await, ids(&all));
    assert_eq!(after("shop", id(5), 2).await, ids(&all[1..3]));
    assert!(after("shop", id(9), 9).await.is_empty() && after("other", Id(0), 9).await.is_empty());
    store.write(|batch| batch.delete_delivery(&all[0])).await;
    assert_eq!(after("shop", id(5), 9).await, ids(&all[1..]));
}

async fn the_inbox_and_the_count_hold_only_the_accounts_queued_deliveries(store: &Bench) {
    let inbound = |time| Delivery { inbound: true, ..delivery(time, 0) };
    let mut all = [
        inbound(1),
        inbound(2),
        Delivery { state: Delivered, ..inbound(3) },
        Delivery { account: String::new(), ..inbound(4) },
        delivery(5, 0),
        delivery(5, 1),
        Delivery { state: Sent, ..delivery(5, 2) },
    ];
    store.insert(&all).await;
    let inbox = async |after| store.find(Filter::Inbox { account: "shop".into(), after }).await;
    assert_eq!(inbox(Id(0)).await, ids(&all[..2]));
    all[3].account = "shop".into();
    store.write(|batch| batch.update_delivery(&mut all[3])).await;
    assert_eq!(inbox(id(1)).await, ids([&all[1], &all[3]]));
    for (account, max, count) in [("shop", 9, 2), ("shop", 1, 1), ("other", 9, 0)] {
        assert_eq!(store.queued(account, max).await, Ok(count));
    }
}

fn open(service: Option<&str>) -> Filter {
    Filter::Open { account: "shop".into(), recipient_key: handset(0).search_key(), service: service.map(Into::into) }
}

async fn open_deliveries_are_found_by_recipient_and_service(store: &Bench) {
    let news = |time, index| Delivery { service: Some("news".into()), ..delivery(time, index) };
    let all = [
        news(1, 0),
        Delivery { state: Waiting, ..news(2, 0) },
        delivery(3, 0),
        Delivery { state: Delivered, ..news(4, 0) },
        Delivery { account: "other".into(), ..news(5, 0) },
        news(6, 1),
    ];
    store.insert(&all).await;
    assert_eq!(store.find(open(Some("news"))).await, ids(&all[..2]));
    assert_eq!(store.find(open(None)).await, ids(&all[..3]));
}

async fn a_damaged_delivery_fails_only_a_read_of_its_own_message(store: &Bench) {
    let all = [1, 2].map(|time| Delivery { inbound: true, ..delivery(time, 0) });
    store.insert(&all).await;
    store
        .write(|batch| {
            for one in all.iter() {
                batch.insert_carrier_id("alpha", "7", one, one.id.message);
            }
        })
        .await;
    store.place.execute(&format!("UPDATE deliveries SET record = '{{' WHERE message = {}", id(1).0)).await;
    for own in [Filter::Message(id(1)), Filter::Some(id(1), vec![0])] {
        assert!(matches!(store.deliveries(own).await, Err(StoreError::Damaged(_))));
    }
    for other in [
        Filter::Inbox { account: "shop".into(), after: Id(0) },
        Filter::CarrierId { carrier: "alpha".into(), id: "7".into(), recipient_keys: Vec::new() },
        Filter::Search(Search::default()),
        open(None),
    ] {
        assert_eq!(store.find(other).await, ids(&all[1..]));
    }
}

async fn content_is_forgotten_only_when_all_its_deliveries_have_left_and_are_still(store: &Bench) {
    let sent = |time| Delivery { state: Sent, ..delivery(time, 0) };
    store.insert(&[sent(1), sent(2), delivery(2, 1), Delivery { updated: at(1000), ..sent(3) }, sent(1001)]).await;
    // The fourth and fifth are revisions, and there are enough more for several steps.
    let all = [(1, 1), (2, 2), (3, 3), (4, 2), (5, 1), (1001, 1001)].into_iter().chain((100..700).map(|own| (own, 1)));
    let mut empty = Message::default();
    store
        .write(|batch| {
            for (own, owner) in all {
                batch.insert_message(id(own), id(owner), &mut empty);
            }
        })
        .await;
    let mut after = Id(0);
    let mut steps = 0;
    while let Some(last) = store.forget_content(after, at(1000)).await.unwrap() {
        after = last;
        steps += 1;
    }
    assert!(steps > 1);
    for (time, is_kept) in [(1, false), (2, true), (3, true), (4, true), (5, false), (699, false), (1001, true)] {
        assert_eq!(store.message(id(time)).await.is_ok(), is_kept, "{time}");
    }
    assert_eq!(store.find(Filter::Message(id(1))).await.len(), 1);
}
