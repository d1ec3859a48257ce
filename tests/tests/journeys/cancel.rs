//! Cancelling: in the queue, at the carrier, and in the race between the two.

use std::thread;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const TOO_LATE: [&str; 3] = ["3001", "MessageNotPending", "SVC0001"];

fn cancel(world: &World, app: Protocol, id: &str) -> Soap {
    world.as_app(app).post(&app.cancel(id))
}

fn is_cancel(call: &Call) -> bool {
    call.operation().contains("Cancel")
}

#[test]
fn a_message_cancelled_in_the_queue_never_leaves_in_any_pair() {
    let world = World::with("accounts.'*'.ack = 'queued'\ncarriers.'*'.concurrency = 1");
    let gates = PROTOCOLS.map(|carrier| world.carrier(carrier).hold());
    for carrier in PROTOCOLS {
        world.send(Mm7, &world.message(carrier));
    }
    for (app, carrier) in pairs() {
        let id = world.submit(app, &world.message(carrier).not_before(jiff::Timestamp::now())).id();
        let answer = cancel(&world, app, &id).ok();
        assert_eq!(answer.operation(), app.pick(["CancelRsp", "SuccessResponse", "cancelScheduledMessageResponse"]));
    }
    drop(gates);
    assert_eq!(PROTOCOLS.map(|carrier| world.all_sent(carrier).len()), [1; 3]);
    assert_eq!(PROTOCOLS.map(|carrier| world.carrier(carrier).calls(is_cancel).len()), [0; 3]);
}

#[test]
fn a_cancel_is_reported_and_survives_a_crash() {
    let world = World::start();
    for app in [Mm7, Smap] {
        let id = world.submit(app, &world.message(ParlayX).for_tomorrow().reported_to(world.callback(app))).id();
        cancel(&world, app, &id).ok();
        world.bridge.crash_and_restart();
        let report = world.callback(app).wait(|call| call.reference() == Some(&id));
        assert_eq!(report.state(), Some(State::Cancelled.word(app)));
        assert_eq!(world.as_account(app.account(), Smap).post(&smap::query(&id)).state(), Some("Deleted"));
    }
}

#[test]
fn a_cancel_follows_a_message_to_a_carrier_that_has_one_and_is_otherwise_too_late() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let sent = world.send(app, &world.message(carrier));
        let answer = cancel(&world, app, &sent.id);
        if carrier == ParlayX {
            answer.refused(app.pick(TOO_LATE));
        } else {
            answer.ok();
            world.carrier(carrier).wait(|call| is_cancel(call) && call.reference() == Some(&sent.call.carrier_id));
        }
    }
}

#[test]
fn a_carriers_too_late_reaches_each_application_and_the_message_goes_on() {
    let world = World::start();
    for (app, carrier) in pairs().filter(|(_, carrier)| *carrier != ParlayX) {
        let sent = world.send_reported(app, carrier);
        world.carrier(carrier).refuse_next(carrier.pick(TOO_LATE));
        cancel(&world, app, &sent.id).refused(app.pick(TOO_LATE));
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
    }
}

#[test]
fn a_delivered_message_is_too_late_to_cancel_and_an_unknown_one_is_unknown() {
    let world = World::start();
    for app in PROTOCOLS {
        let sent = world.send_reported(app, Mm7);
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
        cancel(&world, app, &sent.id).refused(app.pick(TOO_LATE));
        cancel(&world, app, "nothing").refused(app.pick(["2005", "UnknownMessage", "SVC0002"]));
    }
    assert!(world.carrier(Mm7).calls(is_cancel).is_empty());
}

#[test]
fn mm7_cancels_for_some_recipients_and_the_others_still_get_the_message() {
    let world = World::with("carriers.smap-net.max_recipients = 10");
    let [dropped, kept] = [Smap; 2].map(|carrier| world.number(carrier));
    let id = world.submit(Mm7, &Message::to(&dropped).and_to(&kept).for_tomorrow()).id();
    world.as_app(Mm7).post(&mm7::cancel_for(&id, &dropped)).ok();
    world.as_app(Mm7).post(&mm7::replace(&id, Vec::new())).ok();
    assert_eq!(world.arrival(&kept).recipients(), [kept]);
    assert_eq!(world.all_sent(Smap).len(), 1);
}

#[test]
fn mm7_answers_1100_when_only_some_recipients_could_be_cancelled() {
    let world = World::start();
    let sent = world.send(Mm7, &world.message(ParlayX).and_to(&world.number(Smap)));
    assert_eq!(cancel(&world, Mm7, &sent.id).value("StatusCode"), "1100");
}

#[test]
fn smap_cancels_by_service_only_its_own_messages_of_that_type_to_that_destination() {
    let world = World::start();
    let [to, elsewhere] = [Mm7; 2].map(|carrier| world.number(carrier));
    let cases = [
        ("smap-app", "WAP", &to, "Deleted"),
        ("smap-app", "WAP", &to, "Deleted"),
        ("smap-app", "USSD", &to, "Enroute"),
        ("smap-app", "WAP", &elsewhere, "Enroute"),
        (NEIGHBOUR, "WAP", &to, "Enroute"),
    ];
    let submitted = cases.map(|(account, service, to, state)| {
        let handling = format!("<NetworkHandling serviceType=\"{service}\"/>");
        let client = world.as_account(account, Smap);
        let request = smap::submit(&Message::to(to).for_tomorrow());
        (client.post(&smap::with_extension(request, &handling)).id(), client, state)
    });
    world.as_app(Smap).post(&smap::cancel_by_service("WAP", &to)).ok();
    for (id, client, state) in submitted {
        assert_eq!(client.post(&smap::query(&id)).state(), Some(state));
    }
}

#[test]
fn an_account_can_be_denied_cancel() {
    let world = World::with("accounts.'*'.cancel = false");
    for app in PROTOCOLS {
        let id = world.submit(app, &world.message(Mm7).for_tomorrow()).id();
        cancel(&world, app, &id).refused(app.pick(["2001", "NotPermitted", "POL0001"]));
    }
}

#[test]
fn an_extended_cancel_goes_to_an_mm7_carrier_that_has_it_and_gets_4003_otherwise() {
    for (schema, has_it) in [("REL-6-MM7-1-4", true), ("REL-5-MM7-1-2", false)] {
        let world = World::with(&format!("carriers.mm7-net.mm7.schema = '{schema}'"));
        for carrier in PROTOCOLS {
            let sent = world.send(Mm7, &world.message(carrier));
            let answer = world.as_app(Mm7).post(&mm7::extended_cancel(&sent.id));
            if has_it && carrier == Mm7 {
                assert_eq!(answer.ok().operation(), "extendedCancelRsp");
                assert_eq!(
                    world.carrier(Mm7).wait(is_cancel).value("extendedCancelReq/CancelID"),
                    sent.call.carrier_id
                );
            } else {
                answer.refused("4003");
            }
        }
    }
}

#[test]
fn a_cancel_that_meets_a_request_in_flight_never_succeeds_by_itself() {
    let world = World::with("accounts.'*'.ack = 'queued'");
    let gate = world.carrier(ParlayX).hold();
    let sent = world.send(Smap, &world.message(ParlayX));
    thread::scope(|scope| {
        let answer = scope.spawn(|| cancel(&world, Smap, &sent.id));
        world.all_sent(Mm7);
        gate.open();
        answer.join().unwrap().refused("MessageNotPending");
    });
}

#[test]
fn in_a_race_either_the_cancel_succeeds_and_nothing_leaves_or_it_is_too_late() {
    // This carrier has no cancel, so a success can only come from the queue.
    let world = World::with("accounts.'*'.ack = 'queued'\ncarriers.parlayx-net.concurrency = 2");
    let race = |app: Protocol, lead: i64| {
        let due = jiff::Timestamp::now() + jiff::SignedDuration::from_millis(lead);
        let message = world.message(ParlayX).not_before(due);
        let answer = cancel(&world, app, &world.submit(app, &message).id());
        let has_won = answer.error().is_none();
        if !has_won {
            answer.refused(app.pick(TOO_LATE));
            world.arrival(&message.to[0]);
        }
        (message, due, has_won)
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        let racers = PROTOCOLS.map(|app| scope.spawn(move || (0..30).map(|lead| race(app, lead)).collect::<Vec<_>>()));
        racers.into_iter().flat_map(|racer| racer.join().unwrap()).collect()
    });
    eventually("the last to be due", || outcomes.iter().all(|(_, due, _)| *due < jiff::Timestamp::now()).then_some(()));
    let sent = world.all_sent(ParlayX);
    for (message, _, has_won) in outcomes {
        assert_eq!(sent.iter().filter(|call| call.is_for(&message.to[0])).count(), usize::from(!has_won));
    }
}
