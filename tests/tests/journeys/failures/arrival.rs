//! Whether a request arrived, and how many copies that can make.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

/// Two attempts are so far apart that the second comes only when an operator asks for it.
const SLOW_RETRIES: &str = "carriers.'*'.retry = { first = '1h', max = '1h' }\n";

#[test]
fn a_200_that_cannot_be_read_is_sent_five_times_and_a_report_still_settles_it() {
    let world = queued("");
    for carrier in PROTOCOLS {
        let message = world.message(carrier);
        let to = message.to[0].clone();
        world.carrier(carrier).answer(move |call| call.is_for(&to).then(|| Envelope::raw("text/plain", "OK")));
        let id = submit_as(&world, SHOP, &message);
        wait_for_states(&world, &id, &["unknown"]);
        let calls = world.all_sent(carrier);
        assert_eq!(calls.len(), 5);
        if carrier == ParlayX {
            world.as_carrier(carrier).post(&carrier.report(&calls[0].report(State::Delivered))).ok();
            wait_for_states(&world, &id, &["delivered"]);
        }
    }
}

#[test]
fn the_last_try_waits_until_the_carrier_has_answered_another_request() {
    for code in ["HTTP 500", "HTTP 502", "HTTP 504"] {
        let world = queued("carriers.'*'.retry.tries = 3");
        world.carrier(Mm7).refuse_all(code);
        let id = submit_as(&world, SHOP, &world.message(Mm7).text("waits"));
        eventually("the wait for a sign of life", || {
            world.bridge.run(&["messages", "show", &id]).stdout.contains("so the last waits until").then_some(())
        });
        assert_eq!(world.carrier(Mm7).calls(|_| true).len(), 2);
        world.carrier(Mm7).recover();
        submit_as(&world, NEIGHBOUR, &world.message(Mm7));
        wait_for_states(&world, &id, &["sent"]);
        assert_eq!(world.carrier(Mm7).calls(|call| has_text(call, "waits")).len(), 3);
    }
}

#[test]
fn what_did_not_arrive_is_tried_beyond_the_bound() {
    for code in ["HTTP 302", "HTTP 401", "HTTP 404", "HTTP 429", "HTTP 503"] {
        let world = queued("carriers.'*'.retry.tries = 2");
        world.carrier(Mm7).refuse_all(code);
        let id = submit_as(&world, SHOP, &world.message(Mm7));
        world.carrier(Mm7).wait_for(4, |_| true);
        world.carrier(Mm7).recover();
        wait_for_states(&world, &id, &["sent"]);
    }
}

#[test]
fn svc0005_means_taken_whatever_came_before_it() {
    // With nothing before it, the bridge may have been restored from a backup.
    for before in [Some("HTTP 502"), Some("HTTP 503"), None] {
        let world = queued("");
        world.carrier(ParlayX).refuse_all("SVC0005");
        if let Some(code) = before {
            world.carrier(ParlayX).refuse_next(code);
        }
        let sent = world.send(Mm7, &world.message(ParlayX));
        wait_for_states(&world, &sent.id, &["sent"]);
        world.report(&sent, State::Delivered);
        wait_for_states(&world, &sent.id, &["delivered"]);
    }
}

#[test]
fn an_interim_report_on_an_unanswered_attempt_spares_the_repeat_and_still_ends() {
    let world = queued(&format!("{SLOW_RETRIES}carriers.parlayx-net.report_timeout = '100ms'"));
    world.carrier(ParlayX).refuse_next("HTTP 504");
    let sent = world.send(Mm7, &world.message(ParlayX));
    world.report(&sent, State::WithNetwork);
    wait_for_states(&world, &sent.id, &["unknown"]);
    assert_eq!(world.all_sent(ParlayX).len(), 1);
}

#[test]
fn the_repeat_of_a_group_keeps_its_name_when_its_first_recipient_has_been_reported_on() {
    let world = queued(&format!("{SLOW_RETRIES}carriers.parlayx-net.max_recipients = 3"));
    world.carrier(ParlayX).refuse_next("HTTP 504");
    let sent = world.send(Mm7, &world.message(ParlayX).and_to(&world.number(ParlayX)).and_to(&world.number(ParlayX)));
    world.report(&sent, State::Delivered);
    wait_for_states(&world, &sent.id, &["delivered", "queued", "queued"]);
    operate(&world, &["messages", "retry", &format!("{}-1", sent.id)]);
    let repeat = world.carrier(ParlayX).wait_for(2, |call| call.is_submit()).remove(1);
    assert_eq!(repeat.value("receiptRequest/correlator"), sent.call.value("receiptRequest/correlator"));
    assert_eq!(repeat.recipients(), sent.call.recipients()[1..]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_connection_that_was_never_made_did_not_arrive_whichever_time_out_fired() {
    let world = with_reserve("");
    let firewall = Relay::to(world.carrier(Mm7));
    firewall.deafen();
    world.bridge.reload(&format!("carriers.mm7-net = {{ url = 'http://{}/', timeout = '100ms' }}", firewall.address()));
    submit_as(&world, SHOP, &world.message(Mm7));
    world.carrier(Smap).wait(|call| call.is_submit());
}

#[test]
fn an_attempt_that_did_not_arrive_does_not_free_one_that_may_have() {
    let world = with_reserve("");
    world.carrier(Mm7).refuse_all("HTTP 503");
    world.carrier(Mm7).refuse_next("HTTP 502");
    let id = submit_as(&world, SHOP, &world.message(Mm7));
    world.carrier(Mm7).wait_for(8, |_| true);
    world.carrier(Mm7).recover();
    wait_for_states(&world, &id, &["sent"]);
    assert!(world.carrier(Smap).calls(|_| true).is_empty());
}

#[test]
fn an_operators_cancel_ends_the_attempts_and_says_that_one_may_have_arrived() {
    let world = queued("carriers.'*'.retry.tries = 1000");
    refuse_text(&world, Mm7, "Hello", "HTTP 504");
    let sent = world.send(Mm7, &world.message(Mm7));
    set_paused(&world, Mm7, true);
    world.as_app(Mm7).post(&mm7::cancel(&sent.id)).refused("3001");
    let said = operate(&world, &["messages", "cancel", &sent.id]);
    assert!(said.contains("may have reached the carrier"), "{said}");
    let before = world.carrier(Mm7).calls(|_| true).len();
    world.carrier(Mm7).recover();
    set_paused(&world, Mm7, false);
    wait_for_states(&world, &sent.id, &["cancelled"]);
    assert_eq!(world.all_sent(Mm7).len(), before);
}

#[test]
fn an_operators_cancel_does_not_wait_for_an_attempt_that_hangs() {
    let world = queued("");
    world.carrier(Mm7).refuse_next("HTTP 503");
    let gate = world.carrier(Mm7).hold();
    let sent = world.send(Mm7, &world.message(Mm7));
    let said = operate(&world, &["messages", "cancel", &sent.id]);
    assert!(said.contains("an attempt is under way"), "{said}");
    gate.open();
    world.bridge.wait_for_metric("mmbridge_attempts_total", &[], 1);
    wait_for_states(&world, &sent.id, &["cancelled"]);
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn a_smap_answer_that_holds_no_result_may_have_arrived_in_every_mode() {
    for mode in ["immediate", "client", "batch"] {
        for is_empty in [true, false] {
            let world = World::prepare(&format!("accounts.'*'.ack = 'queued'\ncarriers.smap-net.smap.mode = '{mode}'"));
            let _host = mmap::Host::on(world.carrier(Smap), 8, mmap::EXTENDED);
            let is_odd = |call: &Call| call.raw().contains("no result");
            world.carrier(Smap).answer(move |call| {
                is_odd(call).then(|| if is_empty { Envelope::http(204) } else { mmap::accepted(call) })
            });
            world.bridge.launch();
            wait_for_states(&world, &submit_as(&world, SHOP, &world.message(Smap).text("no result")), &["unknown"]);
            assert_eq!(world.carrier(Smap).calls(is_odd).len(), 5, "{mode}");
        }
    }
}

#[test]
fn a_gateways_bare_fault_counts_as_its_http_status() {
    let world = with_reserve("");
    world.carrier(Mm7).answer(|call| {
        Some(Envelope::fault("Server", "").with_status(if has_text(call, "turned away") { 503 } else { 504 }))
    });
    world.wait_until_taken(&submit_as(&world, SHOP, &world.message(Mm7).text("turned away")));
    let id = submit_as(&world, NEIGHBOUR, &world.message(Mm7));
    eventually("the wait for a sign of life", || {
        world.bridge.run(&["messages", "show", &id]).stdout.contains("so the last waits until").then_some(())
    });
}

#[test]
fn a_refusal_says_if_an_earlier_attempt_may_have_arrived() {
    let world = queued("");
    world.carrier(Mm7).refuse_all("2004");
    world.carrier(Mm7).refuse_next("HTTP 502");
    let id = submit_as(&world, SHOP, &world.message(Mm7));
    wait_for_states(&world, &id, &["rejected"]);
    let message = api(&world, SHOP, &format!("/v1/messages/{id}"));
    assert!(message["recipients"][0]["detail"].as_str().unwrap().contains("may have arrived"), "{message}");
}
