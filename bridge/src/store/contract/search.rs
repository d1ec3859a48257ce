//! Pages of deliveries, with and without the index that tidying writes.

use mmbridge_core::DeliveryState::{Delivered, Expired, Queued, Sent};

use super::*;

on_both_stores!(
    searches_give_the_same_pages_before_and_after_tidying,
    tidying_ends_though_many_deliveries_are_older_than_the_cutoff,
    a_damaged_delivery_hides_no_other_from_a_search,
);

/// Enough for two runs of SQLite's index and a rest. Some inbound ones have no account yet.
fn population() -> Vec<Delivery> {
    let mut random = fastrand::Rng::with_seed(1);
    let one = |count: i64| {
        let inbound = random.u8(..10) == 0;
        let own = handset(random.i64(..90));
        let mut one = delivery(count / 3 + 1, (count % 3) as u32);
        one.account = if random.u8(..60) > 0 {
            "shop"
        } else if inbound {
            ""
        } else {
            "rare"
        }
        .into();
        one.state = if random.u8(..50) > 0 { Delivered } else { random.choice([Queued, Sent, Expired]).unwrap() };
        if inbound {
            one.inbound = true;
            one.sender = Some(own);
        } else {
            one.recipient = Recipient::new(own, Role::To)
        }
        one
    };
    (0..4500).map(one).collect()
}

async fn all_pages(store: &Bench, mut search: Search) -> Vec<DeliveryId> {
    let mut all = Vec::new();
    while let page @ [.., last] = &store.find(Filter::Search(search.clone())).await[..] {
        assert!(page.len() <= search.max);
        search.pass(*last);
        all.extend(page);
    }
    all
}

async fn compare(store: &Bench, all: &[Delivery]) {
    let any = Search { max: 17, ..Search::default() };
    let rare = Some("rare".to_owned());
    let shop = Some("shop".to_owned());
    let key = Some(handset(7).search_key());
    for search in [
        Search { account: rare.clone(), ..any.clone() },
        Search { handset_key: key.clone(), ..any.clone() },
        Search { handset_key: key.clone(), account: shop.clone(), inbound: Some(false), ..any.clone() },
        Search { handset_key: key, after: all[2100].id, before: all[4300].id, ..any.clone() },
        Search { account: shop.clone(), after: all[2029].id, before: all[2071].id, ..any.clone() },
        Search { account: rare, inbound: Some(true), ..any.clone() },
        Search { account: shop.clone(), state: Some(Sent), ..any.clone() },
        Search { account: shop, state: Some(Queued), ..any.clone() },
        Search { state: Some(Expired), ..any.clone() },
        Search { after: all[4450].id, ..any.clone() },
        Search { account: Some("it's".into()), ..any },
    ] {
        let mut expected = ids(all.iter().filter(|one| {
            search.account.as_ref().is_none_or(|account| *account == one.account)
                && search.handset_key.as_ref().is_none_or(|key| *key == one.handset().search_key())
                && search.state.is_none_or(|state| state == one.state)
                && search.inbound.is_none_or(|inbound| inbound == one.inbound)
                && (search.after < one.id && one.id < search.before)
        }));
        for oldest_first in [true, false] {
            assert_eq!(all_pages(store, Search { oldest_first, ..search.clone() }).await, expected, "{search:?}");
            expected.reverse();
        }
    }
}

/// Tidies to the end, and counts the steps that had work.
async fn tidy(store: &Bench, cutoff: i64) -> usize {
    let mut steps = 0;
    while store.tidy(at(9000), at(cutoff)).await.unwrap() {
        steps += 1;
        assert!(steps < 10, "it does not end");
    }
    steps
}

async fn searches_give_the_same_pages_before_and_after_tidying(store: &Bench) {
    let mut all = population();
    store.insert(&all).await;
    compare(store, &all).await;
    assert_eq!(tidy(store, 0).await, if store.is_shared() { 0 } else { 2 });
    let mut batch = Batch::default();
    for adopted in all.iter_mut().filter(|one| one.account.is_empty()) {
        adopted.account = "rare".into();
        batch.update_delivery(adopted);
    }
    for one in all.extract_if(.., |one| one.id.message.0 % 97 == 0 && one.id.index == 1) {
        batch.delete_delivery(&one);
    }
    store.commit(batch).await.unwrap();
    compare(store, &all).await;
    // The first run goes, and its deliveries stay.
    assert_eq!(tidy(store, 800).await, if store.is_shared() { 0 } else { 1 });
    compare(store, &all).await;
}

async fn tidying_ends_though_many_deliveries_are_older_than_the_cutoff(store: &Bench) {
    store.insert(&population()).await;
    tidy(store, 0).await;
    tidy(store, 8000).await;
    assert_eq!(tidy(store, 8000).await, 0);
}

async fn a_damaged_delivery_hides_no_other_from_a_search(store: &Bench) {
    let all = population();
    store.insert(&all).await;
    tidy(store, 0).await;
    let mut rare = ids(all.iter().filter(|one| one.account == "rare"));
    let DeliveryId { message, index } = rare.remove(1);
    let damage = format!("UPDATE deliveries SET record = '' WHERE message = {} AND number = {index}", message.0);
    store.place.execute(&damage).await;
    let search = Search { account: Some("rare".into()), oldest_first: true, max: 5, ..Search::default() };
    assert_eq!(all_pages(store, search).await, rare);
}
