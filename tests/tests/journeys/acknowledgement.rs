//! When the answer to a submit comes, and what it waits for.

use std::thread;

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

#[test]
fn by_default_the_answer_waits_for_the_carriers_verdict() {
    let world = World::start();
    let message = world.message(Mm7);
    let gate = world.carrier(Mm7).hold();
    world.carrier(Mm7).refuse_next("2004");
    thread::scope(|scope| {
        let answer = scope.spawn(|| world.submit(Smap, &message));
        world.arrival(&message.to[0]);
        world.all_sent(Smap);
        assert!(!answer.is_finished());
        gate.open();
        answer.join().unwrap().refused("InvalidContent");
    });
}

#[test]
fn a_refusal_that_the_answer_gave_is_not_reported_as_well() {
    let world = World::start();
    for app in PROTOCOLS {
        world.carrier(Smap).refuse_next("NotPermitted");
        world.submit(app, &world.message(Smap).reported_to(world.callback(app))).refused("2001|NotPermitted|POL0001");
        assert!(world.all_told(app).is_empty());
    }
}

/// The answer is success while the carrier is silent, and the carrier's refusal follows as a report.
fn assert_refusal_comes_as_a_report(world: &World) {
    for (app, carrier) in pairs() {
        let gate = world.carrier(carrier).hold();
        world.carrier(carrier).refuse_next(carrier.pick(["2002", "InvalidDestination", "SVC0004"]));
        let sent = world.send_reported(app, carrier);
        gate.open();
        world.told(&sent, State::Rejected);
    }
}

#[test]
fn a_queued_answer_never_waits_and_a_refusal_becomes_a_report() {
    assert_refusal_comes_as_a_report(&World::with("accounts.'*'.ack = 'queued'"));
}

#[test]
fn a_verdict_that_comes_after_ack_wait_becomes_a_report() {
    assert_refusal_comes_as_a_report(&World::with("accounts.'*'.ack_wait = '20ms'"));
}

#[test]
fn the_answer_does_not_wait_for_a_carrier_that_is_down() {
    let world = World::start();
    world.carrier(Mm7).refuse_all("HTTP 401");
    world.send(Smap, &world.message(Mm7));
    let message = world.message(Mm7);
    let gate = world.carrier(Mm7).hold();
    world.submit(Smap, &message).ok();
    world.carrier(Mm7).recover();
    gate.open();
    world.arrival(&message.to[0]);
}

#[test]
fn the_answer_does_not_wait_behind_a_backlog() {
    let world = World::with("carriers.mm7-net.concurrency = 1\naccounts.mm7-app.ack = 'queued'");
    let message = world.message(Mm7);
    let gate = world.carrier(Mm7).hold();
    world.send(Mm7, &world.message(Mm7));
    for _ in 0..3 {
        world.submit(Mm7, &world.message(Mm7)).ok();
    }
    world.submit(Smap, &message).ok();
    gate.open();
    world.arrival(&message.to[0]);
}

#[test]
fn a_smap_transaction_gets_one_attempt_and_its_outcome_even_where_answers_are_queued() {
    let world = World::with("accounts.smap-app.ack = 'queued'");
    let transaction = |carrier| {
        let request = smap::submit(&world.message(carrier));
        world.as_app(Smap).post(&smap::with_extension(request, "<NetworkHandling transferMode=\"Immediate\"/>"))
    };
    for carrier in PROTOCOLS {
        transaction(carrier).ok();
        world.carrier(carrier).refuse_next("HTTP 503");
        assert_eq!(transaction(carrier).operation(), "DeliveryErrorResponse");
        assert_eq!(world.all_sent(carrier).len(), 2);
    }
}
