//! When a message leaves its carrier for the next, and when it must not.

use jiff::SignedDuration;
use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

/// MM7, and behind it SMAP. `keys` are further keys of the route.
fn two_tiers(keys: &str, changes: &str) -> World {
    World::with(&(routes(&format!("{{ {keys} via = ['mm7-net', 'smap-net'] }}")) + changes))
}

/// Submits each of these recipients a message of its own.
#[track_caller]
fn submit_each(world: &World, app: Protocol, indexes: Range<usize>) {
    for index in indexes {
        world.submit(app, &to(index)).ok();
    }
}

#[track_caller]
fn attempts_before_the_move(code: &'static str, changes: &str) -> usize {
    let world = two_tiers("", changes);
    world.carrier(Mm7).refuse_all(code);
    world.submit(Smap, &to(0)).ok();
    world.carrier(Smap).wait(|call| call.is_for(&number(0)));
    world.carrier(Mm7).calls(|_| true).len()
}

#[test]
fn a_message_moves_on_after_three_attempts_that_did_not_arrive_or_as_many_as_are_set() {
    assert_eq!(attempts_before_the_move("4006", ""), 3);
    assert_eq!(attempts_before_the_move("HTTP 503", "carriers.mm7-net.down_after = 5"), 5);
}

#[test]
fn refused_credentials_mark_a_carrier_down_at_once() {
    assert_eq!(attempts_before_the_move("HTTP 401", ""), 1);
}

#[test]
fn failures_mark_a_carrier_down_though_it_has_asked_for_a_long_pause() {
    let world = two_tiers("", "accounts.'*'.ack = 'queued'");
    world.carrier(Mm7).answer(|_| Some(Envelope::http(503).with_http_header("Retry-After", "600")));
    let gate = world.carrier(Mm7).hold();
    submit_each(&world, Smap, 0..3);
    world.carrier(Mm7).wait_for(3, |_| true);
    gate.open();
    world.carrier(Smap).wait_for(3, |call| call.is_submit());
}

#[test]
fn the_whole_backlog_of_a_carrier_that_is_down_moves_and_is_sent_once() {
    let changes = "accounts.'*'.ack = 'queued'
        carriers.mm7-net = { concurrency = 4, retry = { first = '1h', max = '1h' } }";
    let world = two_tiers("", changes);
    world.carrier(Mm7).refuse_all("4006");
    let gate = world.carrier(Mm7).hold();
    submit_each(&world, Smap, 0..3);
    world.submit(Smap, &to_all(3..300)).ok();
    gate.open();
    world.carrier(Smap).wait_for(300, |call| call.is_submit());
    let mut sent = recipients(&world.all_sent(Smap));
    sent.sort();
    assert_eq!(sent, to_all(0..300).to);
}

#[test]
fn a_carrier_that_is_down_is_probed_and_gets_its_traffic_back() {
    let world = two_tiers("", "");
    world.carrier(Mm7).refuse_all("4006");
    submit_each(&world, Smap, 3..6);
    wait_until_down(&world, Mm7);
    world.carrier(Mm7).recover();
    eventually("a probe to succeed", || {
        world.submit(Smap, &to(1)).ok();
        is_up(&world, Mm7).then_some(())
    });
    world.submit(Smap, &to(2)).ok();
    assert_eq!(carrier_of(&world, 2), Mm7);
}

#[test]
fn messages_wait_while_every_carrier_is_down_and_take_whichever_comes_back() {
    for back in [Mm7, Smap] {
        let world = two_tiers("", "");
        for carrier in [Mm7, Smap] {
            world.carrier(carrier).refuse_all("HTTP 503");
        }
        submit_each(&world, ParlayX, 0..10);
        for carrier in [Mm7, Smap] {
            wait_until_down(&world, carrier);
        }
        world.carrier(back).recover();
        world.bridge.wait_for_metric("mmbridge_attempts_total", &[("outcome", "taken")], 10);
    }
}

#[test]
fn final_refusals_are_no_failure_of_the_carrier_and_go_nowhere_else() {
    let world = two_tiers("", "");
    world.carrier(Mm7).refuse_all("2002");
    for index in 0..5 {
        world.submit(Smap, &to(index)).refused("InvalidDestination");
    }
    assert!(is_up(&world, Mm7) && world.all_sent(Smap).is_empty());
}

#[test]
fn a_route_can_offer_a_refused_message_to_each_carrier_once() {
    let world = two_tiers("failover_on = ['refusal'],", "");
    for index in 0..2 {
        world.carrier(Mm7).refuse_for(&number(index), "2002");
    }
    world.carrier(Smap).refuse_for(&number(1), "InvalidDestination");
    let id = world.submit(Mm7, &to_all(0..2).reported_to(world.callback(Mm7))).id();
    let told = world.callback(Mm7).wait(|call| call.reference() == Some(&id));
    assert_eq!((told.state(), told.handset()), (Some("Rejected"), Some(number(1))));
    world.carrier(Smap).wait_for(2, |call| call.is_submit());
    assert_eq!([Mm7, Smap].map(|carrier| world.all_sent(carrier).len()), [2, 2]);
}

#[test]
fn a_send_that_timed_out_stays_with_its_carrier_even_when_that_is_down() {
    let world = two_tiers("", "carriers.mm7-net = { timeout = '100ms', retry.tries = 1000 }");
    let gate = world.carrier(Mm7).hold();
    let id = world.submit(Smap, &to(0)).id();
    submit_each(&world, Smap, 1..3);
    wait_until_down(&world, Mm7);
    world.carrier(Mm7).wait_for(5, |call| call.is_for(&number(0)));
    gate.open();
    world.bridge.reload("carriers.mm7-net.timeout = '5m'");
    world.wait_until_taken(&id);
    assert!(!recipients(&world.all_sent(Smap)).contains(&number(0)));
}

#[test]
fn a_route_can_send_elsewhere_after_a_time_out() {
    let world = two_tiers("failover_on = ['timeout'],", "carriers.mm7-net.timeout = '100ms'");
    let _gate = world.carrier(Mm7).hold();
    world.submit(Smap, &to(0)).ok();
    world.carrier(Smap).wait(|call| call.is_for(&number(0)));
}

#[test]
fn a_message_that_has_timed_out_once_does_not_go_round_its_carriers_for_ever() {
    let world = two_tiers("failover_on = ['timeout'],", "carriers.mm7-net.timeout = '100ms'");
    let _gate = world.carrier(Mm7).hold();
    world.carrier(Smap).refuse_all("SystemError");
    world.bridge.reload("carriers.'*' = { down_after = 1000, retry.tries = 2 }");
    world.submit(Mm7, &to(0)).ok();
    world.bridge.wait_for_metric("mmbridge_deliveries_total", &[("outcome", "rejected")], 1);
    assert_eq!(world.carrier(Smap).calls(|_| true).len(), 2);
}

#[test]
fn a_scheduled_message_that_moves_keeps_its_time() {
    let world = two_tiers("", "");
    world.carrier(Mm7).refuse_all("HTTP 401");
    let due = jiff::Timestamp::now() + SignedDuration::from_secs(1);
    world.submit(Smap, &to(0).not_before(due)).ok();
    world.submit(Smap, &to(1)).ok();
    assert!(world.carrier(Smap).wait(|call| call.is_for(&number(0))).time >= due);
}

#[test]
fn reports_cancels_and_polls_follow_the_carrier_that_took_the_message() {
    let world = two_tiers("", "carriers.smap-net = { reports = 'poll', poll_interval = '20ms' }");
    world.carrier(Mm7).refuse_all("HTTP 401");
    let ids = [0, 1].map(|index| world.submit(Mm7, &to(index).reported_to(world.callback(Mm7))).id());
    for id in ids.iter() {
        world.wait_until_taken(id);
    }
    let calls = [0, 1].map(|index| world.carrier(Smap).wait(|call| call.is_for(&number(index))));
    world.bridge.reload(&routes("{ via = ['parlayx-net'] }"));

    world.as_app(Mm7).post(&mm7::cancel(&ids[0])).ok();
    let cancel = world.carrier(Smap).wait(|call| call.operation() == "CancelRequest");
    assert_eq!(cancel.reference(), Some(&*calls[0].carrier_id));
    world
        .carrier(Smap)
        .answer(|call| (call.operation() == "QueryRequest").then(|| smap::state(call, State::Delivered)));
    assert_eq!(world.callback(Mm7).wait(|call| call.reference() == Some(&ids[1])).state(), Some("Retrieved"));
    assert!(world.carrier(ParlayX).calls(|_| true).is_empty());
}
