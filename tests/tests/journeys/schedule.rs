//! Messages that must wait, and messages that must not wait too long.

use jiff::{SignedDuration, Timestamp};

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

fn schedule_status(world: &World, id: &str) -> Soap {
    world.as_app(ParlayX).post(&parlayx::about("getScheduledMessageStatus", id))
}

#[track_caller]
fn wait_for_schedule(world: &World, id: &str, status: &str) -> Soap {
    eventually(status, || Some(schedule_status(world, id)).filter(|answer| answer.state() == Some(status)))
}

#[test]
fn the_bridge_holds_a_scheduled_message_until_it_is_due_in_all_nine_pairs_and_across_a_crash() {
    let world = World::start();
    let due = Timestamp::now() + SignedDuration::from_secs(1);
    let all: Vec<_> =
        pairs().map(|(app, carrier)| (app, world.message(carrier).with_image().not_before(due))).collect();
    for (app, message) in &all {
        world.submit(*app, message).ok();
    }
    world.bridge.crash_and_restart();
    for (_, message) in all {
        let call = world.arrival(&message.to[0]);
        assert!(call.time >= due, "{} is before {due}", call.time);
        assert_eq!(call.images(), [image()]);
    }
}

#[test]
fn a_crash_neither_releases_nor_loses_a_scheduled_message() {
    let world = World::start();
    let message = world.message(Mm7).for_tomorrow();
    let id = world.submit(Smap, &message).id();
    world.bridge.crash_and_restart();
    world.assert_nothing_sent();
    world.as_app(Smap).post(&smap::replace(&id, "80001", "Sooner")).ok();
    world.arrival(&message.to[0]);
}

#[test]
fn a_relative_time_counts_from_acceptance() {
    let world = World::start();
    let message = world.message(Smap);
    let before = Timestamp::now();
    let request = mm7::submit_with(&message, "<EarliestDeliveryTime>PT1S</EarliestDeliveryTime>");
    let sent = world.follow(Mm7, &message, &world.as_app(Mm7).post(&request));
    assert!(sent.call.time.duration_since(before) >= SignedDuration::from_millis(999));
}

#[test]
fn what_remains_of_the_validity_is_passed_on() {
    let world = World::start();
    let hour = SignedDuration::from_hours(1);
    for (app, carrier) in pairs().filter(|(app, carrier)| *app != ParlayX && *carrier != ParlayX) {
        let before = Timestamp::now();
        let call = world.send(app, &world.message(carrier).valid_for(3600)).call;
        let given = call.value(if carrier == Mm7 { "ExpiryDate" } else { "DeliveryOptions/@validityPeriod" });
        let end = given.parse().unwrap_or_else(|_| call.time + given.parse::<SignedDuration>().unwrap());
        let second = SignedDuration::from_secs(1);
        assert!(before + hour - second <= end && end <= call.time + hour + second, "{given}");
    }
}

#[test]
fn a_message_that_expires_in_the_queue_is_reported_and_never_sent() {
    let world = World::start();
    world.carrier(Smap).refuse_all("ServiceUnavailable");
    let all = [Mm7, Smap].map(|app| (app, world.message(Smap).valid_for(1).reported_to(world.callback(app))));
    for (app, id) in all.map(|(app, message)| (app, world.submit(app, &message).id())) {
        assert_eq!(world.callback(app).wait(|call| call.reference() == Some(&id)).state(), Some("Expired"));
    }
    let attempts = world.carrier(Smap).calls(|_| true).len();
    world.carrier(Smap).recover();
    assert_eq!(world.all_sent(Smap).len(), attempts);
}

#[test]
fn a_message_that_sets_no_time_expires_by_its_accounts() {
    let world = World::with("accounts.parlayx-app.expiry = '200ms'");
    world.carrier(Mm7).refuse_all("4006");
    let query = parlayx::about("getMessageDeliveryStatus", &world.submit(ParlayX, &world.message(Mm7)).id());
    eventually("expiry", || (world.as_app(ParlayX).post(&query).state() == Some("DeliveryImpossible")).then_some(()));
}

#[test]
fn an_expiry_in_the_past_is_refused() {
    let world = World::start();
    let request = mm7::submit_with(&world.message(Mm7), "<ExpiryDate>2020-01-01T00:00:00Z</ExpiryDate>");
    assert!(world.as_app(Mm7).post(&request).refused("2007").raw().contains("has already passed"));
    let long_ago = Timestamp::now() - SignedDuration::from_hours(2);
    world.submit(ParlayX, &world.message(Mm7).not_before(long_ago)).refused("SVC0002");
    world.assert_nothing_sent();
}

#[test]
fn nothing_leaves_after_the_stop_time() {
    let world = World::with("carriers.mm7-net.concurrency = 1\naccounts.'*'.ack = 'queued'");
    let gate = world.carrier(Mm7).hold();
    world.send(Smap, &world.message(Mm7));
    // On a slow machine a stop time may have passed before the request is read, which is refused.
    let (id, stop) = (1..30)
        .find_map(|seconds| {
            let now = Timestamp::now();
            let answer = world.submit(ParlayX, &world.message(Mm7).not_before(now).valid_for(seconds));
            answer.error().is_none().then(|| (answer.id(), now + SignedDuration::from_secs(seconds)))
        })
        .unwrap();
    eventually("the stop time", || (Timestamp::now() > stop).then_some(()));
    gate.open();
    wait_for_schedule(&world, &id, "NotSent");
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn the_status_of_a_schedule_tells_waiting_cancelled_sent_and_partly_sent_apart() {
    let world = World::start();
    let id = world.submit(ParlayX, &world.message(Mm7).for_tomorrow()).id();
    assert_eq!(schedule_status(&world, &id).state(), Some("Scheduled"));
    world.as_app(ParlayX).post(&parlayx::cancel(&id)).ok();
    assert_eq!(schedule_status(&world, &id).state(), Some("Cancelled"));

    let to_two = || world.message(Mm7).and_to(&world.number(Smap)).not_before(Timestamp::now());
    let id = world.submit(ParlayX, &to_two()).id();
    assert_eq!(wait_for_schedule(&world, &id, "Sent").value("numberOfMessagesSent"), "2");
    world.carrier(Smap).refuse_all("InvalidDestination");
    let id = world.submit(ParlayX, &to_two()).id();
    assert_eq!(wait_for_schedule(&world, &id, "PartiallySent").value("numberOfMessagesSent"), "1");
}
