//! Ids that carriers reuse, the order of inbound messages, and requests for thousands.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

/// A world whose MM7 and SMAP carriers give every message the id 1.
fn with_one_id() -> World {
    let world = World::start();
    for carrier in [Mm7, Smap] {
        world.carrier(carrier).answer(move |call| Some(carrier.success(call, "1")));
    }
    world
}

#[track_caller]
fn report(world: &World, carrier: Protocol, to: &str, state: State) {
    let report = Report { reference: "1".into(), recipient: to.into(), sender: "80001".into(), state };
    world.as_carrier(carrier).post(&carrier.report(&report)).ok();
}

#[test]
fn reports_under_a_reused_id_go_to_the_oldest_open_delivery() {
    let world = with_one_id();
    for carrier in [Mm7, Smap] {
        let message = world.message(carrier);
        let ids = [(); 2].map(|()| submit_as(&world, SHOP, &message));
        for id in ids.iter() {
            wait_for_states(&world, id, &["sent"]);
        }
        report(&world, carrier, &message.to[0], State::Delivered);
        report(&world, carrier, &message.to[0], State::Expired);
        wait_for_states(&world, &ids[0], &["delivered"]);
        wait_for_states(&world, &ids[1], &["expired"]);
    }
}

#[test]
fn an_early_report_is_not_swallowed_by_a_finished_message_with_the_same_id() {
    let world = with_one_id();
    let message = world.message(Mm7);
    let first = submit_as(&world, SHOP, &message);
    report(&world, Mm7, &message.to[0], State::Delivered);
    wait_for_states(&world, &first, &["delivered"]);

    world.bridge.reload("accounts.'*'.ack = 'queued'");
    let gate = world.carrier(Mm7).hold();
    let second = submit_as(&world, SHOP, &message);
    world.carrier(Mm7).wait_for(2, |_| true);
    report(&world, Mm7, &message.to[0], State::Delivered);
    gate.open();
    wait_for_states(&world, &second, &["delivered"]);
}

#[test]
fn a_read_report_under_a_reused_id_goes_to_the_message_that_asked_for_one() {
    let world = with_one_id();
    let message = world.message(Mm7);
    let asking = mm7::submit_with(&message, "<ReadReply>true</ReadReply>");
    let ids = [mm7::submit(&message), asking, mm7::submit(&message)].map(|request| {
        let id = world.as_app(Mm7).post(&request).id();
        report(&world, Mm7, &message.to[0], State::Delivered);
        wait_for_states(&world, &id, &["delivered"]);
        id
    });
    let recipient = message.to[0].clone();
    let state = State::Delivered;
    let read = Report { reference: "1".into(), recipient, sender: "80001".into(), state };
    world.as_carrier(Mm7).post(&mm7::read_reply(&read)).ok();
    assert_eq!(world.callback(Mm7).wait(|call| call.operation() == "ReadReplyReq").value("MessageID"), ids[1]);
}

#[test]
fn a_cancel_or_replace_never_quotes_an_id_that_another_message_has_since() {
    let world = with_one_id();
    let [first, second] = [SHOP, NEIGHBOUR].map(|account| submit_as(&world, account, &world.message(Mm7)));
    eventually("both to be recorded", || {
        (api(&world, NEIGHBOUR, &format!("/v1/messages/{second}"))["recipients"][0]["state"] == "sent").then_some(())
    });
    for request in [mm7::cancel(&first), mm7::replace(&first, vec![Part::text("Other")])] {
        let answer = world.as_app(Mm7).post(&request).refused("3001");
        assert!(answer.raw().contains("given its id to another message"), "{answer:?}");
    }
    assert!(world.carrier(Mm7).calls(|call| !call.is_submit()).is_empty());
    world.as_account(NEIGHBOUR, Mm7).post(&mm7::cancel(&second)).ok();
}

#[test]
fn polling_by_cursor_misses_no_message_whose_content_was_still_being_fetched() {
    let world = World::start();
    let poll = |cursor: &str| api(&world, SHOP, &format!("/v1/inbound?order=oldest{cursor}"))["messages"].clone();
    let gate = world.carrier(ParlayX).hold();
    world.receive(ParlayX, &Message::to("80001").from(&world.number(ParlayX)).text("photo").with_image()).ok();
    world.carrier(ParlayX).wait(|call| call.operation() == "getMessage");
    world.receive(ParlayX, &Message::to("80001").from(&world.number(ParlayX)).text("text")).ok();
    let first = poll("");
    assert_eq!((first.as_array().unwrap().len(), &first[0]["text"]), (1, &json!("text")));
    gate.open();
    let cursor = format!("&cursor={}", first[0]["id"].as_str().unwrap());
    let second = eventually("the fetched message", || poll(&cursor).get(0).cloned());
    assert_eq!(second["text"], "photo");
    assert_eq!(poll(&format!("&cursor={}", second["id"].as_str().unwrap())), json!([]));
}

#[test]
fn a_request_for_thousands_takes_no_more_disk_for_each_than_a_small_one() {
    let bytes_for_each = |at_once: usize| {
        let world = queued(&format!(
            "{ON_SQLITE}routes = [{{ via = ['mm7-net'] }}]\ncarriers.mm7-net.max_recipients = {at_once}"
        ));
        let to: Vec<_> = (0..3000).map(|index| format!("reader{index}@example.org")).collect();
        let request = Envelope::raw("application/json", json!({ "to": to, "text": "Hello" }).to_string());
        let client = world.bridge.client("/v1/messages").uncaptured().login(SHOP, &password(SHOP));
        assert_eq!(client.post(&request).status, 202);
        world.bridge.wait_for_metric("mmbridge_attempts_total", &[("outcome", "taken")], 3000);
        world.bridge.stop();
        std::fs::metadata(world.bridge.path("data/mmbridge.db")).unwrap().len() / 3000
    };
    let wide = bytes_for_each(3000);
    let narrow = bytes_for_each(30);
    assert!(wide <= narrow * 11 / 10 && wide < 5000, "{wide} bytes against {narrow}");
}
