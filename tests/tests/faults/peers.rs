//! Carriers and applications that misbehave.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use mmbridge_tests::*;

use crate::load::{Load, MIXED_ACKS};
use crate::scale;

/// About one request in six to each carrier meets with one of these.
fn carriers_that(fault: &str, kinds: &'static [Mischief], timeout: &str) {
    let world = World::prepare(&format!("{ON_SQLITE}{MIXED_ACKS}"));
    let is_bad = Arc::new(AtomicBool::new(true));
    let relays = PROTOCOLS.map(|carrier| {
        let relay = Relay::to(world.carrier(carrier));
        let is_bad = is_bad.clone();
        relay.open(move || fastrand::choice(kinds).copied().filter(|_| is_bad.load(SeqCst) && fastrand::u8(..6) == 0));
        // An answer that cannot be read is retried only `tries` times.
        world.bridge.configure(&format!(
            "carriers.{} = {{ url = 'http://{}/send', timeout = '{timeout}', retry.tries = 1000 }}",
            carrier.carrier(),
            relay.address()
        ));
        relay
    });
    world.bridge.launch();
    Load::run(fault, &world, &[], |load| {
        while relays.iter().any(|relay| relay.mishaps() < scale(4, 100)) {
            load.advance(10);
        }
        is_bad.store(false, SeqCst);
    });
    world.bridge.kill();
}

#[test]
fn carriers_that_hang_lose_nothing() {
    carriers_that("carriers that hang", &[Mischief::Hang], "1s");
}

#[test]
fn carriers_that_reset_before_or_after_taking_a_message_lose_nothing() {
    carriers_that("carriers that reset", &[Mischief::Reset, Mischief::LoseAnswer], "5m");
}

#[test]
fn carriers_that_answer_garbage_lose_nothing() {
    carriers_that("carriers that answer garbage", &[Mischief::Noise, Mischief::BadXml], "5m");
}

#[test]
fn applications_that_are_down_for_the_whole_run_get_everything_once_when_they_return() {
    let world = World::prepare(&format!("{ON_SQLITE}{MIXED_ACKS}"));
    let relays = PROTOCOLS.map(|app| {
        let relay = Relay::to(world.callback(app));
        world.bridge.configure(&format!("accounts.{}.callback.url = 'http://{}/'", app.account(), relay.address()));
        relay
    });
    world.bridge.launch();
    let counts = Load::run("applications that are down", &world, &[], |load| {
        load.advance(scale(100, 5000));
        assert!(load.ledger.lock().counts()[1..].iter().all(|count| count.lost == count.acknowledged));
        for relay in &relays {
            relay.open(|| None);
        }
    });
    assert_eq!(counts.map(|count| count.repeated), [0; 3]);
    world.bridge.kill();
}
