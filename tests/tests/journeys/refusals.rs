//! What a carrier's answer to a submit means, and what the application hears of it.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

/// Has the carrier refuse one message with `code`, which must be final and reach the application as one of `expected`.
#[track_caller]
fn assert_final(world: &World, (app, carrier): (Protocol, Protocol), code: &'static str, expected: &str) {
    let message = world.message(carrier);
    world.carrier(carrier).refuse_for(&message.to[0], code);
    world.submit(app, &message).refused(expected);
    assert_eq!(world.all_sent(carrier).iter().filter(|call| call.is_for(&message.to[0])).count(), 1, "{code}");
}

/// A row holds the codes of one meaning in MM7, SMAP and Parlay X.
#[track_caller]
fn assert_final_in_all_pairs(row: [&'static str; 3]) {
    let world = World::start();
    for (app, carrier) in pairs() {
        assert_final(&world, (app, carrier), carrier.pick(row), app.pick(row));
    }
}

#[test]
fn a_bad_recipient_is_final_and_reaches_each_application_in_its_own_code() {
    assert_final_in_all_pairs(["2002", "InvalidDestination", "SVC0004"]);
}

#[test]
fn refused_content_is_final_and_reaches_each_application_in_its_own_code() {
    assert_final_in_all_pairs(["2004", "InvalidContent", "SVC0002"]);
}

#[test]
fn a_lack_of_permission_is_final_and_reaches_each_application_in_its_own_code() {
    assert_final_in_all_pairs(["2001", "NotPermitted", "POL0001"]);
}

#[test]
fn a_refusal_that_forbids_resending_is_final() {
    let world = World::start();
    for app in PROTOCOLS {
        for code in ["3002", "4005"] {
            assert_final(&world, (app, Mm7), code, app.pick([code, "NotPermitted", "POL0001"]));
        }
    }
}

#[test]
fn a_request_that_the_carrier_cannot_read_is_final() {
    let world = World::start();
    for app in PROTOCOLS {
        let expected = app.pick(["2007|4004", "InvalidRequest|Client", "SVC0002|Client"]);
        for (carrier, code) in [(Mm7, "2007"), (Mm7, "4004"), (Smap, "InvalidRequest")] {
            assert_final(&world, (app, carrier), code, expected);
        }
        for carrier in PROTOCOLS {
            world.carrier(carrier).answer_next(|_| Envelope::fault("Client", ""));
            world.submit(app, &world.message(carrier)).refused(expected);
        }
    }
}

#[test]
fn svc0002_means_the_part_that_it_names() {
    let world = World::start();
    world.carrier(ParlayX).answer_next(|_| parlayx::refusal("SVC0002", &["addresses"]));
    world.submit(Mm7, &world.message(ParlayX)).refused("2002");
}

#[test]
fn an_unknown_mm7_code_counts_as_the_first_of_its_class() {
    let world = World::start();
    assert_final(&world, (Mm7, Mm7), "2150", "2000|2150");
    for code in ["3510", "7001"] {
        world.carrier(Mm7).refuse_next(code);
        let sent = world.send(Smap, &world.message(Mm7));
        world.carrier(Mm7).wait_for(2, |call| call.is_for(&sent.to));
    }
}

#[test]
fn a_carrier_can_give_its_own_codes_a_meaning() {
    let world = World::with("carriers.mm7-net.status = { '2550' = 'retry', '3510' = 'bad_recipient' }");
    assert_final(&world, (Smap, Mm7), "3510", "InvalidDestination");
    world.carrier(Mm7).refuse_next("2550");
    let sent = world.send(Smap, &world.message(Mm7));
    world.carrier(Mm7).wait_for(2, |call| call.is_for(&sent.to));
}

#[test]
fn a_temporary_failure_is_answered_with_success_and_sent_again_under_the_same_name() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let own: &[_] = carrier.pick([
            &["4006", "3000", "4007"],
            &["ServiceUnavailable", "Throttled", "SystemError"],
            &["SVC0001"],
        ]);
        for code in own.iter().chain(&["HTTP 429", "HTTP 502"]) {
            world.carrier(carrier).refuse_next(code);
            let sent = world.send(app, &world.message(carrier).with_image());
            let attempts = world.carrier(carrier).wait_for(2, |call| call.is_for(&sent.to));
            assert!(attempts[0].transaction().is_some());
            assert_eq!(attempts[0].transaction(), attempts[1].transaction(), "{code}");
            assert_eq!(attempts[1].images(), [image()]);
            // The next refusal must not meet this message.
            world.wait_until_taken(&sent.id);
        }
    }
}

#[test]
fn an_unavailable_carrier_is_tried_beyond_the_bound_on_other_failures() {
    let world = World::with("carriers.'*'.retry.tries = 2");
    for (carrier, code) in [(Mm7, "4006"), (Smap, "ServiceUnavailable"), (ParlayX, "HTTP 503")] {
        world.carrier(carrier).refuse_all(code);
        let sent = world.send_reported(Smap, carrier);
        world.carrier(carrier).wait_for(5, |call| call.is_for(&sent.to));
        assert!(!world.callback(Smap).calls(|_| true).iter().any(|call| call.reference() == Some(&sent.id)));
    }
}

#[test]
fn a_failure_with_no_cause_is_tried_a_bounded_number_of_times_and_then_reported() {
    let world = World::with("carriers.'*'.retry.tries = 3");
    for (carrier, code) in [(Mm7, "3000"), (Smap, "SystemError"), (ParlayX, "SVC0001"), (Mm7, "4007")] {
        world.carrier(carrier).refuse_all(code);
        let sent = world.send_reported(Smap, carrier);
        world.told(&sent, State::Rejected);
        assert_eq!(world.carrier(carrier).calls(|call| call.is_for(&sent.to)).len(), 3, "{code}");
    }
}

#[test]
fn a_run_of_denials_keeps_the_messages_until_the_carrier_takes_them() {
    let world = World::with("accounts.'*'.ack = 'queued'\ncarriers.mm7-net.retry.tries = 4");
    let carrier = world.carrier(Mm7);
    let gate = world.carrier(Mm7).hold();
    carrier.refuse_all("4007");
    let all: Vec<_> = (0..4).map(|_| world.send_reported(Smap, Mm7)).collect();
    gate.open();
    carrier.wait_for(4 * 4 + 2, |_| true);
    carrier.recover();
    for sent in all {
        world.wait_until_taken(&sent.id);
    }
    assert!(world.all_told(Smap).is_empty());
}

#[test]
fn a_message_is_kept_while_the_carrier_refuses_the_bridges_credentials() {
    let world = World::with("carriers.'*'.retry.tries = 1");
    for (carrier, code) in [(Mm7, "HTTP 401"), (Mm7, "4001"), (Smap, "AuthenticationFailed"), (ParlayX, "HTTP 401")] {
        world.carrier(carrier).refuse_all(code);
        let sent = world.send(carrier, &world.message(carrier));
        world.carrier(carrier).wait_for(3, |call| call.is_for(&sent.to));
        world.carrier(carrier).recover();
        world.wait_until_taken(&sent.id);
    }
}

#[test]
fn too_many_recipients_are_sent_again_one_to_a_request() {
    let world = World::with("carriers.'*'.max_recipients = 10");
    for (carrier, code) in [(Mm7, "3003"), (ParlayX, "POL0003")] {
        world.carrier(carrier).answer(move |call| (call.recipients().len() > 1).then(|| call.refusal(code)));
        let message = world.message(carrier).and_to(&world.number(carrier)).and_to(&world.number(carrier));
        assert_eq!(world.send(Smap, &message).call.recipients(), message.to);
        for to in message.to {
            world.carrier(carrier).wait(|call| call.recipients() == [to.clone()]);
        }
        assert_eq!(world.all_sent(carrier).len(), 4);
    }
}

#[test]
fn a_fault_under_http_200_is_a_failure() {
    let world = World::start();
    for (carrier, code) in [(Mm7, "2002"), (ParlayX, "SVC0004")] {
        world.carrier(carrier).answer_next(move |call| call.refusal(code).with_status(200));
        world.submit(Smap, &world.message(carrier)).refused("InvalidDestination");
    }
}

#[test]
fn a_body_is_believed_over_its_http_status() {
    let world = World::start();
    world.carrier(Smap).answer_next(|call| call.refusal("InvalidDestination").with_status(503));
    world.submit(Mm7, &world.message(Smap)).refused("2002");
    for carrier in PROTOCOLS {
        world.carrier(carrier).answer_next(|call| call.success().with_status(500));
        let sent = world.send_reported(Mm7, carrier);
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
        assert_eq!(world.all_sent(carrier).iter().filter(|call| call.is_for(&sent.to)).count(), 1);
    }
}

#[test]
fn an_error_code_inside_a_submit_response_is_a_failure() {
    let world = World::start();
    world.carrier(Mm7).answer_next(|call| call.success().replace(">1000<", ">2004<"));
    world.submit(ParlayX, &world.message(Mm7)).refused("SVC0002");
}

#[test]
fn a_server_fault_with_no_detail_or_a_page_that_is_no_soap_is_not_taken_for_success() {
    let world = World::start();
    for carrier in PROTOCOLS {
        for answer in [Envelope::fault("Server", "").with_status(200), Envelope::http(200)] {
            world.carrier(carrier).answer_next(|_| answer);
            let sent = world.send(Mm7, &world.message(carrier));
            world.carrier(carrier).wait_for(2, |call| call.is_for(&sent.to));
        }
    }
}

#[test]
fn a_carrier_need_not_echo_the_transaction_id() {
    let world = World::start();
    world
        .carrier(Mm7)
        .answer_next(|call| call.success().replace(&format!(">{}<", call.transaction().unwrap()), ">other<"));
    let sent = world.send_reported(Smap, Mm7);
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn svc0005_to_a_repeat_after_a_time_out_means_that_the_first_attempt_arrived() {
    let world = World::with("accounts.'*'.ack = 'queued'\ncarriers.parlayx-net.timeout = '500ms'");
    let carrier = world.carrier(ParlayX);
    let _gate = world.carrier(ParlayX).hold();
    let sent = world.send_reported(Mm7, ParlayX);
    carrier.refuse_all("SVC0005");
    carrier.stop_holding();
    world.wait_until_taken(&sent.id);
    assert!(carrier.wait_for(2, |_| true).iter().all(|call| call.transaction() == sent.call.transaction()));
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    assert_eq!(world.states_told(&sent), ["Retrieved"]);
}

#[test]
fn too_many_recipients_is_final_when_there_is_only_one() {
    let world = World::start();
    for (app, carrier) in pairs().filter(|(app, carrier)| *app != Smap && *carrier != Smap) {
        let code = |protocol| if protocol == Mm7 { "3003" } else { "POL0003" };
        assert_final(&world, (app, carrier), code(carrier), code(app));
    }
}

#[test]
fn the_carriers_own_code_is_kept_with_a_later_refusal() {
    let world = World::with("accounts.'*'.ack = 'queued'");
    world.carrier(Mm7).refuse_next("2003");
    let sent = world.send_reported(Smap, Mm7);
    world.told(&sent, State::Rejected);
    assert!(world.bridge.wait_for_log(&[&sent.id, "2003"]).to_string().contains("As coded"));
}
