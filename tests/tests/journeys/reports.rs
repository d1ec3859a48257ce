//! Delivery and read reports, from the carrier's word to the application's.

use std::thread;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

#[test]
fn each_final_state_crosses_all_nine_pairs_under_the_applications_own_reference() {
    let world = World::start();
    let mut all = Vec::new();
    for (app, carrier) in pairs() {
        for state in [State::Delivered, State::Rejected, State::Expired, State::Cancelled] {
            let sent = world.send_reported(app, carrier);
            world.report(&sent, state);
            // A protocol with one word for several failures can only mean a refusal by it.
            let is_vague = state.word(carrier) == State::Rejected.word(carrier);
            all.push((sent, if is_vague { State::Rejected } else { state }));
        }
    }
    for (sent, state) in all {
        let call = world.told(&sent, state);
        assert_eq!(
            call.operation(),
            sent.app.pick(["DeliveryReportReq", "DeliverRequest", "notifyMessageDeliveryReceipt"])
        );
        assert!(!call.raw().contains(&sent.call.carrier_id), "{call:?}");
    }
}

#[test]
fn a_report_is_acknowledged_in_the_carriers_protocol() {
    let world = World::start();
    for carrier in PROTOCOLS {
        let report = world.send_reported(Mm7, carrier).report(State::Delivered);
        let answer = world.as_carrier(carrier).post(&carrier.report(&report)).ok();
        assert_eq!(
            answer.operation(),
            carrier.pick(["DeliveryReportRsp", "SuccessResponse", "notifyMessageDeliveryReceiptResponse"])
        );
    }
}

#[test]
fn reports_are_always_asked_of_the_carrier_and_passed_on_only_where_wanted() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let sent = world.send(app, &world.message(carrier));
        match carrier {
            Mm7 => assert_eq!(sent.call.value("DeliveryReport"), "true"),
            Smap => assert_eq!(sent.call.value("DeliveryOptions/@deliveryReceipt"), "on"),
            ParlayX => assert_eq!(sent.call.value("endpoint"), world.bridge.url("/carriers/parlayx-net")),
        }
        world.report(&sent, State::Delivered);
    }
    assert_eq!(PROTOCOLS.map(|app| world.all_told(app).len()), [0; 3]);
}

#[test]
fn failure_only_passes_on_failures_alone() {
    let world = World::start();
    let [delivered, expired] = [State::Delivered, State::Expired].map(|state| {
        let message = world.message(Mm7).reported_to(world.callback(Smap));
        let answer = world.as_app(Smap).post(&smap::submit(&message).replace("\"on\"", "\"FailureOnly\""));
        let sent = world.follow(Smap, &message, &answer);
        world.report(&sent, state);
        sent
    });
    world.told(&expired, State::Expired);
    assert!(world.states_told(&delivered).is_empty());
}

#[test]
fn read_reports_cross_between_mm7_and_smap_where_they_were_asked_for() {
    let world = World::start();
    for (app, carrier) in pairs().filter(|(app, carrier)| *app != ParlayX && *carrier != ParlayX) {
        let message = world.message(carrier);
        let request = match app {
            Mm7 => mm7::submit_with(&message, "<ReadReply>true</ReadReply>"),
            _ => smap::with_extension(smap::submit(&message), "<DeviceControl userAckReq=\"on\"/>"),
        };
        let wanted = world.follow(app, &message, &world.as_app(app).post(&request));
        assert!(
            wanted.call.get("ReadReply") == Some("true") || wanted.call.get("DeviceControl/@userAckReq") == Some("on")
        );
        let unwanted = world.send(app, &world.message(carrier));
        for sent in [&unwanted, &wanted] {
            let read = if carrier == Mm7 { mm7::read_reply } else { smap::read_receipt };
            world.as_carrier(carrier).post(&read(&sent.report(State::Delivered))).ok();
        }
        let call = world.callback(app).wait(|call| call.reference() == Some(&wanted.id));
        match app {
            Mm7 => assert_eq!([call.operation(), call.value("MMStatus")], ["ReadReplyReq", "Read"]),
            _ => assert_eq!(call.value("DeliveryInformation/@InfoType"), "ReadReceipt"),
        }
        assert!(world.states_told(&unwanted).is_empty());
    }
}

#[test]
fn interim_states_are_not_passed_on_by_default() {
    let world = World::start();
    for app in PROTOCOLS {
        let sent = world.send_reported(app, Smap);
        world.report(&sent, State::Waiting);
        world.report(&sent, State::WithNetwork);
        assert!(world.states_told(&sent).is_empty());
    }
}

#[test]
fn interim_states_cross_all_nine_pairs_for_an_account_that_asks_for_them() {
    let world = World::with("accounts.'*'.interim_reports = true");
    for (app, carrier) in pairs() {
        let sent = world.send_reported(app, carrier);
        for state in [State::Waiting, State::WithNetwork, State::Delivered] {
            world.report(&sent, state);
            world.told(&sent, state);
        }
    }
}

#[test]
fn a_repeated_or_late_report_never_undoes_a_final_state() {
    let world = World::with("accounts.'*'.interim_reports = true");
    for carrier in PROTOCOLS {
        let sent = world.send_reported(Smap, carrier);
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
        let before = world.states_told(&sent);
        for state in [State::Delivered, State::Waiting, State::WithNetwork, State::Unknown, State::Expired] {
            world.report(&sent, state);
        }
        assert_eq!(world.states_told(&sent), before);
        assert_eq!(world.as_app(Smap).post(&smap::query(&sent.id)).state(), Some("Delivered"));
    }
}

#[test]
fn a_real_report_replaces_unknown() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let sent = world.send_reported(app, carrier);
        for state in [State::Unknown, State::Delivered] {
            world.report(&sent, state);
            world.told(&sent, state);
        }
    }
}

#[test]
fn no_report_within_the_set_time_is_reported_as_unknown_and_a_later_one_still_counts() {
    let world = World::with("carriers.'*'.report_timeout = '100ms'");
    let all: Vec<_> = pairs().map(|(app, carrier)| world.send_reported(app, carrier)).collect();
    for sent in all {
        world.told(&sent, State::Unknown);
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
    }
}

#[test]
fn a_report_never_overtakes_the_answer_that_gives_the_id() {
    let world = World::start();
    // The answer waits for the second recipient's carrier, while the first recipient's has already reported.
    let message = world.message(Mm7).and_to(&world.number(Smap)).reported_to(world.callback(Mm7));
    let gate = world.carrier(Smap).hold();
    let answer = thread::scope(|scope| {
        let answer = scope.spawn(|| world.submit(Mm7, &message));
        world.as_carrier(Mm7).post(&mm7::report(&world.arrival(&message.to[0]).report(State::Delivered))).ok();
        assert!(world.all_told(Mm7).is_empty());
        assert!(!answer.is_finished());
        gate.open();
        answer.join().unwrap()
    });
    world.told(&world.follow(Mm7, &message, &answer), State::Delivered);
}

#[test]
fn an_mm7_report_is_written_in_the_release_of_its_submit() {
    let world = World::start();
    for (release, time) in [("REL-5-MM7-1-2", "Date"), ("REL-5-MM7-1-4", "TimeStamp")] {
        let message = world.message(Smap).reported_to(world.callback(Mm7));
        let request = mm7::submit(&message).replace("REL-6-MM7-1-4", release).replace("6.8.0", "5.3.0");
        let sent = world.follow(Mm7, &message, &world.as_app(Mm7).post(&request));
        world.report(&sent, State::Delivered);
        let call = world.told(&sent, State::Delivered);
        assert!(call.payload().unwrap().namespace.ends_with(release) && call.get(time).is_some(), "{call:?}");
    }
}

#[test]
fn a_correlator_that_still_awaits_its_report_is_refused_for_that_account_alone() {
    let world = World::start();
    let first = world.message(Mm7).reported_to(world.callback(ParlayX));
    let again = || Message { receipt: first.receipt.clone(), ..world.message(Smap) };
    let sent = world.send(ParlayX, &first);
    world.submit(ParlayX, &again()).refused("SVC0005");
    assert!(world.all_sent(Smap).is_empty());

    let other =
        Message { receipt: Some((world.callback(Mm7).url("/x"), sent.reference.clone())), ..world.message(Mm7) };
    world.as_account("mm7-app", ParlayX).post(&parlayx::submit(&other)).ok();
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    world.submit(ParlayX, &again()).ok();
}
