//! What a running bridge records as lost: all that it does not read, and nothing that the sender would not miss.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::mmap::{Session, bind};
use mmbridge_tests::*;
use serde_json::json;

use super::{newest_inbound, shown_with, view};
use crate::json_api::send;

const HEADER: &str = "<x:Campaign xmlns:x='urn:example'>spring</x:Campaign>";

#[test]
fn an_unknown_header_is_recorded_in_a_submit_its_answer_and_its_report() {
    let world = World::start();
    let header = |place: &str| HEADER.replace("Campaign", place);
    for (app, carrier) in pairs() {
        world.carrier(carrier).answer_next(move |call| call.success().with_header(&header("InAnswer")));
        let message = world.message(carrier);
        let answer = world.as_app(app).post(&app.submit(&message).with_header(&header("InSubmit")));
        let sent = world.follow(app, &message, &answer);
        let report = carrier.report(&sent.report(State::Delivered)).with_header(&header("InReport"));
        world.as_carrier(carrier).post(&report).ok();
        let shown = shown_with(&world, &sent.id, "InReport");
        assert!(shown.contains("InSubmit") && shown.contains("InAnswer"), "{shown}");
    }
}

#[test]
fn an_unknown_form_of_the_sender_is_not_dropped() {
    let world = World::start();
    let request = mm7::submit(&world.message(Mm7))
        .replace("<ShortCode>80001</ShortCode>", "<RFC822Address>news@example.org</RFC822Address>");
    world.as_app(Mm7).post(&request).ok();
    assert!(world.carrier(Mm7).wait(|call| call.is_submit()).raw().contains("news@example.org"));
}

#[test]
fn the_service_code_in_an_applications_answer_is_recorded() {
    let world = World::start();
    world
        .callback(Mm7)
        .answer_next(|call| call.success().insert_before("</DeliverRsp>", "<ServiceCode>bill-50</ServiceCode>"));
    world.receive(Mm7, &Message::to("80001").from(&world.number(Mm7))).ok();
    shown_with(&world, &newest_inbound(&world, Mm7), "ServiceCode");
}

#[test]
fn what_a_poll_cannot_hand_over_is_recorded() {
    let world = World::with(&format!("accounts.{NEIGHBOUR}.numbers = ['80009']"));
    world.receive(Mm7, &Message::to("80009").from(&world.number(Mm7)).subject("Title")).ok();
    let answer = world.as_account(NEIGHBOUR, ParlayX).post(&parlayx::about("getReceivedSms", "80009"));
    assert_eq!(answer.get("result/message"), Some("Hello"));
    let id = world.bridge.wait_for_log(&["by poll"])["message_id"].as_str().unwrap().to_owned();
    shown_with(&world, &id, "subject:");
}

#[test]
fn what_has_no_message_to_be_recorded_on_is_logged() {
    let world = World::start();
    Session::open(world.as_app(Smap), &bind("client", 4, None).with_header(&HEADER.replace("Campaign", "InBind")));
    world.bridge.wait_for_log(&["lost", "InBind"]);
    let poll = parlayx::about("getReceivedSms", "80003").with_header(&HEADER.replace("Campaign", "InPoll"));
    world.as_app(ParlayX).post(&poll).ok();
    world.bridge.wait_for_log(&["lost", "InPoll"]);
}

#[test]
fn plain_traffic_loses_nothing() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let sent = world.send_reported(app, carrier);
        world.report(&sent, State::Delivered);
        let shown = shown_with(&world, &sent.id, "took the report");
        assert!(!shown.contains("Lost"), "{shown}");
    }
    for app in PROTOCOLS {
        world.receive(Smap, &Message::to(app.short_code()).from(&world.number(Smap))).ok();
        let shown = shown_with(&world, &newest_inbound(&world, app), "delivered");
        assert!(!shown.contains("Lost"), "{shown}");
    }
    let id = send(&world, json!({ "to": world.number(Mm7), "text": "a", "client_reference": "order-7" }));
    shown_with(&world, &id, "sent");
    assert_eq!(view(&world, Mm7, &format!("messages/{id}"))["recipients"][0].get("losses"), None);
}
