//! Messages from handsets, and the replies to them.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

fn from_handset(world: &World, carrier: Protocol, to: &str) -> Message {
    Message::to(to).from(&world.number(carrier))
}

#[test]
fn ascii_text_crosses_all_nine_pairs_and_is_inline_for_parlay_x() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let message = from_handset(&world, carrier, app.short_code()).text("Yes & <no> ]]>");
        let answer = world.receive(carrier, &message).ok();
        assert_eq!(
            answer.operation(),
            carrier.pick(["DeliverRsp", "SuccessResponse", "notifyMessageReceptionResponse"])
        );
        let call = world.received(app, &message.from);
        assert_eq!((call.protocol(), call.recipients(), call.text()), (Some(app), message.to, message.text));
        assert_eq!(call.get("messageIdentifier"), None);
    }
}

#[test]
fn unicode_text_and_an_image_cross_all_nine_pairs_and_are_fetched_by_parlay_x() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let text = || from_handset(&world, carrier, app.short_code()).text(TEXT);
        for (message, images) in [(text(), vec![]), (text().with_image(), vec![image()])] {
            world.receive(carrier, &message).ok();
            let mut content = world.received(app, &message.from).request;
            if app == ParlayX {
                assert_eq!(content.get("message/message"), None);
                content =
                    world.as_app(app).post(&parlayx::about("getMessage", content.value("messageIdentifier"))).ok();
            }
            assert_eq!((content.text(), content.images()), (message.text, images));
        }
    }
}

#[test]
fn accounts_share_a_number_by_the_first_word() {
    let world = World::with("accounts.smap-app.numbers = ['80001 NEWS']");
    for carrier in PROTOCOLS {
        for (text, app) in
            [("NEWS today", Smap), ("  news", Smap), ("News für mich", Smap), ("NEWSPAPER", Mm7), ("the NEWS", Mm7)]
        {
            let message = from_handset(&world, carrier, "80001").text(text);
            world.receive(carrier, &message).ok();
            assert_eq!(world.received(app, &message.from).text().unwrap(), text);
        }
    }
    assert_eq!([Mm7, Smap].map(|app| world.all_told(app).len()), [6, 9]);
}

#[test]
fn the_carriers_default_account_gets_what_has_no_owner_or_no_recipient() {
    let world = World::with("carriers.mm7-net.default_account = 'smap-app'");
    for (to, app) in [(vec!["80009".into()], Smap), (vec![], Smap), (vec!["80001".into()], Mm7)] {
        let message = Message { to, ..from_handset(&world, Mm7, "") };
        world.receive(Mm7, &message).ok();
        assert_eq!(world.received(app, &message.from).text(), message.text);
    }
}

#[test]
fn a_message_that_no_account_owns_is_refused_in_the_carriers_protocol_and_counted() {
    let world = World::start();
    for carrier in PROTOCOLS {
        let answer = world.receive(carrier, &from_handset(&world, carrier, "80009"));
        let answer = answer.refused(carrier.pick(["2002", "InvalidDestination", "SVC0004"]));
        assert_eq!(answer.xml.find("VASPErrorRsp").is_some(), carrier == Mm7);
        let labels = [("carrier", carrier.carrier()), ("outcome", "unowned")];
        assert_eq!(world.bridge.metric("mmbridge_inbound_total", &labels), 1.0);
    }
    assert_eq!(PROTOCOLS.map(|app| world.all_told(app).len()), [0; 3]);
}

#[test]
fn an_unknown_or_empty_correlator_does_not_lose_the_message() {
    let world = World::start();
    for correlator in ["never-agreed", ""] {
        let message = from_handset(&world, ParlayX, "80001");
        let request =
            parlayx::notify("notifyMessageReception", correlator, &parlayx::message_reference(&message, None));
        world.as_carrier(ParlayX).post(&request).ok();
        assert_eq!(world.received(Mm7, &message.from).text(), message.text);
    }
}

#[test]
fn fetching_content_from_a_carrier_is_tried_again_even_after_a_crash() {
    let world = World::start();
    world.carrier(ParlayX).refuse_all("HTTP 503");
    let message = from_handset(&world, ParlayX, "80001").with_image();
    world.receive(ParlayX, &message).ok();
    world.carrier(ParlayX).wait_for(2, |call| call.operation() == "getMessage");
    world.bridge.kill();
    world.carrier(ParlayX).recover();
    world.bridge.launch();
    assert_eq!(world.received(Mm7, &message.from).images(), [image()]);
}

/// Answers a handset from the MM7 application, quoting the linked id that came with its message.
fn reply(world: &World, handset: &str, to: &str) -> Call {
    let link = format!("<LinkedID>{}</LinkedID>", world.received(Mm7, handset).value("LinkedID"));
    world.as_app(Mm7).post(&mm7::submit_with(&Message::to(to), &link)).ok();
    world.arrival(to)
}

#[test]
fn a_linked_id_returns_with_the_reply_to_its_own_carrier_alone() {
    let world = World::start();
    let message = from_handset(&world, Mm7, "80001");
    world.as_carrier(Mm7).post(&mm7::deliver(&message).insert_before("<Sender>", "<LinkedID>net-link</LinkedID>")).ok();
    assert_ne!(world.received(Mm7, &message.from).value("LinkedID"), "net-link");
    world.bridge.crash_and_restart();
    assert_eq!(reply(&world, &message.from, &message.from).value("LinkedID"), "net-link");
    assert!(!reply(&world, &message.from, &world.number(ParlayX)).raw().contains("net-link"));
}

#[test]
fn a_huawei_link_id_makes_the_round_trip_through_an_mm7_application() {
    let world = World::with("carriers.parlayx-net.auth = 'huawei_md5'");
    let message = from_handset(&world, ParlayX, "80001");
    let header = credentials::huawei(
        "NotifySOAPHeader",
        "parlayx-net",
        &password("parlayx-net"),
        credentials::md5,
        "<linkid>7701</linkid>",
    );
    let request = parlayx::notify("notifyMessageReception", "c", &parlayx::message_reference(&message, None));
    world.as_carrier(ParlayX).anonymous().post(&request.with_header(&header)).ok();
    assert_eq!(reply(&world, &message.from, &message.from).value("RequestSOAPHeader/linkid"), "7701");
}

#[test]
fn a_reply_charging_id_is_translated_to_the_bridges_id() {
    let world = World::start();
    let sent = world.send_reported(Mm7, Mm7);
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    let quoted = format!("<ReplyChargingID>{}</ReplyChargingID>", sent.call.carrier_id);
    world
        .as_carrier(Mm7)
        .post(&mm7::deliver(&Message::to("80001").from(&sent.to)).insert_before("<Content ", &quoted))
        .ok();
    assert_eq!(world.received(Mm7, &sent.to).value("ReplyChargingID"), sent.id);
}
