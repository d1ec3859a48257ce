//! An account's limits, and what it is told when it meets them.

use jiff::{SignedDuration, Timestamp};
use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

const TRY_LATER: [&str; 3] = ["4006", "Throttled", "SVC0001"];
const NOT_PERMITTED: [&str; 3] = ["2001", "NotPermitted", "POL0001"];

fn limited(keys: &str) -> World {
    let accounts = PROTOCOLS.map(|app| format!("accounts.{} = {{ {keys} }}\n", app.account()));
    World::with(&(routes("{ via = ['mm7-net'] }") + &accounts.concat()))
}

/// Waits, if need be, until no quota can turn over during a test.
fn keep_clear_of_midnight() {
    let day = |time: Timestamp| time.as_second().div_euclid(86_400);
    let now = Timestamp::now();
    if day(now) != day(now + SignedDuration::from_secs(20)) {
        eventually("midnight", || (day(Timestamp::now()) != day(now)).then_some(()));
    }
}

#[test]
fn over_its_rate_an_account_is_told_to_try_later_until_the_rate_is_raised() {
    let world = limited("rate = '1/h'");
    for app in PROTOCOLS {
        world.submit(app, &to(0)).ok();
        world.submit(app, &to(1)).refused(app.pick(TRY_LATER));
    }
    assert_eq!(recipients(&world.all_sent(Mm7)), [0; 3].map(number));
    world.bridge.reload("accounts.mm7-app.rate = '100/s'");
    world.submit(Mm7, &to(1)).ok();
}

#[test]
fn an_accounts_rate_counts_recipients_and_comes_back_with_time() {
    let world = limited("rate = '10/s'");
    let start = Timestamp::now();
    world.submit(Mm7, &to_all(0..15)).ok();
    eventually("the rate", || world.submit(Mm7, &to(15)).error().is_none().then_some(()));
    assert!(Timestamp::now().duration_since(start) >= SignedDuration::from_millis(500));
}

#[test]
fn a_quota_counts_recipients_refuses_a_message_whole_and_survives_a_crash() {
    for period in ["day", "month"] {
        keep_clear_of_midnight();
        let world = limited(&format!("quota.{period} = 3"));
        for app in PROTOCOLS {
            world.submit(app, &to_all(10..14)).refused(app.pick(NOT_PERMITTED));
            world.submit(app, &to_all(0..2)).ok();
        }
        world.bridge.crash_and_restart();
        for app in PROTOCOLS {
            let answer = world.submit(app, &to_all(10..12)).refused(app.pick(NOT_PERMITTED));
            assert!(answer.raw().contains(&format!("3 a {period}")), "{answer:?}");
            world.submit(app, &to(2)).ok();
            world.submit(app, &to(10)).refused(app.pick(NOT_PERMITTED));
        }
        let sent: std::collections::BTreeSet<_> = recipients(&world.all_sent(Mm7)).into_iter().collect();
        assert_eq!(sent, [0, 1, 2].map(number).into());
    }
}

#[test]
fn what_the_answer_refuses_costs_no_quota() {
    keep_clear_of_midnight();
    let world = limited("quota = { day = 1, month = 1 }");
    world.carrier(Mm7).refuse_next("2002");
    world.submit(Mm7, &to(0)).refused("2002");
    world.submit(Mm7, &to(1)).ok();
    world.submit(Mm7, &to(2)).refused("2001");
}

/// How many of 20 requests at once are accepted.
fn accepted_at_once(world: &World) -> usize {
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..20).map(|at| scope.spawn(move || world.submit(Mm7, &to(at).for_tomorrow()))).collect();
        threads.into_iter().filter_map(|thread| thread.join().unwrap().error().is_none().then_some(())).count()
    })
}

#[test]
fn requests_at_once_cannot_pass_a_quota_or_the_cap_on_the_queue() {
    keep_clear_of_midnight();
    assert_eq!(accepted_at_once(&limited("quota.day = 5")), 5);
    assert!((1..=5).contains(&accepted_at_once(&limited("max_queued = 5"))));
}

#[test]
fn a_full_queue_is_told_to_try_later_until_some_have_left() {
    let world = limited("max_queued = 2, ack = 'queued'");
    let gate = world.carrier(Mm7).hold();
    for app in PROTOCOLS {
        world.submit(app, &to_all(0..2)).ok();
        world.submit(app, &to(2)).refused(app.pick(TRY_LATER));
    }
    world.bridge.crash_and_restart();
    world.submit(Smap, &to(2)).refused("Throttled");
    gate.open();
    eventually("room", || world.submit(Smap, &to(2)).error().is_none().then_some(()));
}

#[test]
fn a_message_that_no_queue_could_hold_is_not_told_to_try_later() {
    let world = limited("max_queued = 2");
    for app in PROTOCOLS {
        let answer = world.submit(app, &to_all(0..3)).refused(app.pick(["3003", "NotPermitted", "POL0003"]));
        assert!(answer.raw().contains("send to fewer") && !answer.raw().contains("try again"), "{answer:?}");
    }
}

#[test]
fn a_cap_that_is_set_again_counts_what_was_queued_without_it() {
    let world = limited("max_queued = 3");
    world.submit(Mm7, &to(0).for_tomorrow()).ok();
    world.bridge.edit(|config| _ = config["accounts"]["mm7-app"].as_table_mut().unwrap().remove("max_queued"));
    world.bridge.reload("");
    world.submit(Mm7, &to_all(1..4).for_tomorrow()).ok();
    world.bridge.reload("accounts.mm7-app.max_queued = 3");
    world.submit(Mm7, &to(4)).refused("4006");
}

#[test]
fn a_message_with_too_many_recipients_is_refused_whole() {
    let world = limited("max_recipients = 2");
    for app in PROTOCOLS {
        world.submit(app, &to_all(0..3)).refused(app.pick(["3003", "NotPermitted", "POL0003"]));
    }
    let mailboxes = (0..10_001).map(|index| format!("mailto:{index}@example.org")).collect();
    world.as_account(NEIGHBOUR, ParlayX).post(&parlayx::submit(&Message { to: mailboxes, ..to(0) })).refused("POL0003");
    world.assert_nothing_sent();
    world.submit(Mm7, &to_all(0..2)).ok();
}

#[test]
fn an_account_may_use_only_its_senders() {
    let world = limited("senders = ['80005']");
    for app in PROTOCOLS {
        world.submit(app, &to(0)).refused(app.pick(NOT_PERMITTED));
        world.submit(app, &to(1).from("80005")).ok();
    }
    assert_eq!(recipients(&world.all_sent(Mm7)), [1; 3].map(number));
}
