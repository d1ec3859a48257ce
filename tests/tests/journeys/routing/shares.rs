//! Choosing within a tier.

use std::collections::BTreeSet;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

const MANY: usize = 200;

/// Sends to the same recipients under new shares, and gives those who went by MM7.
fn by_mm7(world: &World, share: u32, text: &str) -> BTreeSet<String> {
    world.bridge.reload(&routes(&format!("{{ via = [{{ mm7-net = {share}, smap-net = {} }}] }}", 100 - share)));
    world.submit(Smap, &to_all(0..MANY).text(text)).ok();
    let sent = |carrier| recipients(&world.carrier(carrier).calls(|call| call.text().as_deref() == Some(text)));
    eventually("them all", || (sent(Mm7).len() + sent(Smap).len() == MANY).then_some(()));
    sent(Mm7).into_iter().collect()
}

#[test]
fn a_recipient_keeps_its_carrier_and_raising_a_share_moves_only_the_difference() {
    let world = World::with("carriers.'*'.max_recipients = 50");
    let tenth = by_mm7(&world, 10, "one");
    world.bridge.crash_and_restart();
    assert_eq!(by_mm7(&world, 10, "two"), tenth);
    let fifth = by_mm7(&world, 20, "three");
    assert!((10..=30).contains(&tenth.len()) && (28..=52).contains(&fifth.len()), "{tenth:?} {fifth:?}");
    assert!(tenth.is_subset(&fifth));
}

#[test]
fn a_carrier_that_is_down_leaves_its_share_to_its_tier_before_the_next() {
    let world = World::with(&routes("{ via = [{ mm7-net = 1, smap-net = 1 }, 'parlayx-net'] }"));
    world.carrier(Mm7).refuse_all("4006");
    world.submit(Smap, &to_all(0..20)).ok();
    world.carrier(Smap).wait_for(20, |call| call.is_submit());
    assert!(world.all_sent(ParlayX).is_empty());
}

#[test]
fn a_carrier_with_no_share_gets_nothing_even_when_the_others_are_down() {
    let world = World::with(&routes("{ via = [{ mm7-net = 1, smap-net = 0 }] }"));
    world.carrier(Mm7).refuse_all("4006");
    world.submit(Smap, &to(0)).ok();
    world.carrier(Mm7).wait_for(5, |_| true);
    assert!(world.all_sent(Smap).is_empty());
}

#[test]
fn the_cheapest_by_the_longest_prefix_is_taken_and_the_next_cheapest_when_it_is_down() {
    let prices = "carriers.mm7-net.prices = { '+44' = 0.03, '+447700900401' = 0.01 }
        carriers.smap-net.prices = { '*' = 0.02 }
        carriers.parlayx-net.prices = { '+447700900402' = 0 }";
    let world = World::with(&(routes("{ via = [{ cheapest = ['parlayx-net', 'mm7-net', 'smap-net'] }] }") + prices));
    world.submit(Mm7, &to_all(0..3)).ok();
    assert_eq!([0, 1, 2].map(|index| carrier_of(&world, index)), [Smap, Mm7, ParlayX]);
    world.carrier(Smap).refuse_all("ServiceUnavailable");
    world.submit(Mm7, &to(3)).ok();
    world.carrier(Mm7).wait(|call| call.is_for(&number(3)));
    assert_eq!(recipients(&world.all_sent(ParlayX)), [number(2)]);
}
