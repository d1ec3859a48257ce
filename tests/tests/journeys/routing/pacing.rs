//! How fast a carrier is sent to, and whose turn it is. A slow machine only delays, so only lower bounds are asserted.

use jiff::{SignedDuration, Timestamp};
use mmbridge_tests::Protocol::{Mm7, Smap};

use super::*;

fn one_carrier(carrier: Protocol, keys: &str) -> World {
    let name = carrier.carrier();
    let changes = format!("accounts.'*'.ack = 'queued'\ncarriers.{name} = {{ {keys} }}");
    World::with(&(routes(&format!("{{ via = ['{name}'] }}")) + &changes))
}

/// Submits a message, and gives each of the carrier's requests with the milliseconds until it came.
fn timed(world: &World, carrier: Protocol, message: &Message, count: usize) -> Vec<(i128, Call)> {
    let start = Timestamp::now();
    world.submit(Smap, message).ok();
    let calls = world.carrier(carrier).wait_for(count, |call| call.is_submit());
    calls.into_iter().map(|call| (call.time.duration_since(start).as_millis(), call)).collect()
}

#[track_caller]
fn assert_spaced(calls: &[(i128, Call)], step: i128) {
    let times: Vec<_> = calls.iter().map(|(time, _)| *time).collect();
    assert!(times.iter().zip(0..).all(|(time, at)| *time >= at * step - 20), "{times:?}");
}

#[test]
fn a_rate_is_spread_evenly_and_no_second_holds_more() {
    let calls = timed(&one_carrier(Mm7, "rate = '20/s'"), Mm7, &to_all(0..22), 22);
    assert_spaced(&calls, 50);
    assert!(calls[20].0 >= 1000);
}

#[test]
fn a_rate_counts_each_recipient_of_a_request() {
    assert_spaced(&timed(&one_carrier(Mm7, "rate = '50/s', max_recipients = 10"), Mm7, &to_all(0..30), 3), 200);
}

#[test]
fn a_rate_counts_each_sms_whether_the_bridge_or_the_carrier_splits_the_text() {
    let long = to_all(0..3).text(&"a".repeat(400));
    assert_spaced(&timed(&one_carrier(Smap, "rate = '20/s'"), Smap, &long, 3), 150);
    assert_spaced(&timed(&one_carrier(Smap, "rate = '20/s', sms_size = 140"), Smap, &long, 9), 50);
}

#[test]
fn no_request_holds_more_sms_than_a_second_may() {
    let world = one_carrier(Smap, "rate = '10/s', max_recipients = 100");
    let calls = timed(&world, Smap, &to_all(0..10).text(&"a".repeat(400)), 1);
    assert_eq!(calls[0].1.recipients().len(), 3);
}

#[test]
fn a_burst_leaves_at_once_and_the_rest_waits_for_the_rate() {
    let world = one_carrier(Mm7, "rate = '1/h', burst = 5");
    timed(&world, Mm7, &to_all(0..8), 5);
    world.bridge.stop();
    assert_eq!(world.carrier(Mm7).calls(|_| true).len(), 5);
}

#[test]
fn a_raised_rate_applies_at_once() {
    let world = one_carrier(Mm7, "rate = '1/h'");
    timed(&world, Mm7, &to_all(0..3), 1);
    world.bridge.reload("carriers.mm7-net.rate = '100/s'");
    world.carrier(Mm7).wait_for(3, |_| true);
}

#[test]
fn no_more_requests_are_in_flight_than_the_concurrency_which_a_reload_can_raise() {
    let world = one_carrier(Mm7, "concurrency = 3");
    let gate = world.carrier(Mm7).hold();
    timed(&world, Mm7, &to_all(0..20), 3);
    world.bridge.reload("carriers.mm7-net.concurrency = 5");
    world.carrier(Mm7).wait_for(5, |_| true);
    world.all_sent(Smap);
    assert_eq!(world.carrier(Mm7).calls(|_| true).len(), 5);
    gate.open();
    world.carrier(Mm7).wait_for(20, |_| true);
}

#[test]
fn a_carrier_that_says_slow_down_gets_nothing_for_a_while_and_is_not_marked_down() {
    let retry_after: fn(&Call) -> Envelope = |_| Envelope::http(429).with_http_header("Retry-After", "1");
    for (answer, first, pause) in [(retry_after, "10ms", 1000), (|call| call.refusal("Throttled"), "400ms", 400)] {
        let world = one_carrier(Smap, &format!("concurrency = 1, down_after = 1, retry.first = '{first}'"));
        world.carrier(Smap).answer_next(answer);
        let calls = timed(&world, Smap, &to_all(0..3), 4);
        assert!(calls[1].1.time.duration_since(calls[0].1.time) >= SignedDuration::from_millis(pause - 5));
        assert!(!world.bridge.log().contains("marked down"));
    }
}

/// Queues a backlog of 100 and then a request, and gives the recipients in the order in which they leave.
fn order_behind_a_backlog(account: &str, request: &Envelope, count: usize) -> Vec<String> {
    let world = one_carrier(Mm7, "concurrency = 1");
    let gate = world.carrier(Mm7).hold();
    world.submit(Mm7, &to_all(0..100)).ok();
    world.as_account(account, Mm7).post(request).ok();
    gate.open();
    recipients(&world.carrier(Mm7).wait_for(count, |_| true)[..count])
}

#[test]
fn a_single_message_does_not_wait_behind_another_accounts_backlog() {
    assert!(order_behind_a_backlog(NEIGHBOUR, &mm7::submit(&to(500)), 10).contains(&number(500)));
}

#[test]
fn two_backlogs_take_turns_whatever_their_priority() {
    let urgent = mm7::submit_with(&to_all(500..600), "<Priority>High</Priority>");
    let order = order_behind_a_backlog(NEIGHBOUR, &urgent, 100);
    assert!((30..=70).contains(&order.iter().filter(|to| **to >= number(500)).count()), "{order:?}");
}

#[test]
fn a_higher_priority_overtakes_the_accounts_own_backlog_and_the_same_does_not() {
    let request = mm7::submit(&to(500));
    assert!(!order_behind_a_backlog("mm7-app", &request, 50).contains(&number(500)));
    let urgent = request.insert_before("<Content ", "<Priority>High</Priority>");
    assert!(order_behind_a_backlog("mm7-app", &urgent, 10).contains(&number(500)));
}
