//! Texts, reports and inbound messages cross all sixteen pairs of protocols.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;
use serde_json::json;

use super::long_text;
use crate::json_api;

/// An application or a carrier.
#[derive(Debug, Clone, Copy)]
enum Side {
    Soap(Protocol),
    Smpp,
}

const SIDES: [Side; 4] = [Side::Soap(Mm7), Side::Soap(Smap), Side::Soap(ParlayX), Side::Smpp];

/// Each pair with each text. It is printed as it comes, so a failed test shows which it was at.
fn cases() -> impl Iterator<Item = (Side, Side, String)> {
    let texts = ["me@home: 5€ or £4".into(), "me@home: 5€ 🐟".into(), long_text(), format!("{}🐟 @ €", "ж".repeat(66))];
    let pairs = SIDES.into_iter().flat_map(|app| SIDES.map(|carrier| (app, carrier)));
    let all = pairs.flat_map(move |(app, carrier)| texts.clone().map(|text| (app, carrier, text)));
    all.inspect(|case| eprintln!("{case:?}"))
}

fn number(world: &SmppWorld, carrier: Side) -> String {
    match carrier {
        Side::Soap(protocol) => world.number(protocol),
        Side::Smpp => world.smpp_number(),
    }
}

/// One PDU's message for a text that fits it, or else the parts.
fn in_parts(message: ShortMessage) -> Vec<ShortMessage> {
    if message.short_message.len() > 140 { message.split(Form::Udh, 7) } else { vec![message] }
}

/// Waits for a text at its carrier, which then reports that it is delivered.
fn deliver(world: &SmppWorld, carrier: Side, to: &str) -> String {
    let Side::Soap(protocol) = carrier else {
        let (text, parts) = world.smsc.whole("80001", to);
        for part in parts {
            world.smsc.deliver(&part.receipt("DELIVRD"));
        }
        return text;
    };
    let call = world.arrival(to);
    world.as_carrier(protocol).post(&protocol.report(&call.report(State::Delivered))).ok();
    call.text().unwrap()
}

#[test]
fn a_text_reaches_each_carrier_and_its_report_comes_back() {
    let world = SmppWorld::start();
    let esme = world.esme();
    for (app, carrier, text) in cases() {
        let to = number(&world, carrier);
        let Side::Soap(app) = app else {
            let parts = in_parts(ShortMessage::new("80001", &to, &text).with_receipt());
            let ids: Vec<_> = parts.iter().map(|part| esme.submit(part)).collect();
            assert_eq!(deliver(&world, carrier, &to), text);
            for id in ids {
                let receipt = esme.inbox.told(&id, "DELIVRD");
                assert_eq!((receipt.source.spelled(), receipt.to()), (to.clone(), "80001".into()));
            }
            continue;
        };
        let message = Message::to(&to).text(&text).reported_to(world.callback(app));
        let id = world.submit(app, &message).id();
        assert_eq!(deliver(&world, carrier, &to), text);
        let reference = if app == ParlayX { message.receipt.unwrap().1 } else { id };
        let report = world
            .callback(app)
            .wait(|call| call.reference() == Some(&reference) && call.state() == Some(State::Delivered.word(app)));
        assert_eq!(report.handset(), Some(to));
    }
}

#[test]
fn an_inbound_text_reaches_each_application() {
    let world = SmppWorld::start();
    let esme = world.esme();
    for (app, carrier, text) in cases() {
        let from = number(&world, carrier);
        let to = if let Side::Soap(app) = app { app.short_code() } else { SHORT_CODE };
        match carrier {
            Side::Soap(carrier) => _ = world.receive(carrier, &Message::to(to).from(&from).text(&text)).ok(),
            Side::Smpp => {
                for part in in_parts(ShortMessage::new(&from, to, &text)) {
                    world.smsc.deliver(&part.deliver());
                }
            }
        }
        let received = match app {
            Side::Smpp => esme.inbox.whole(&from, to).0,
            Side::Soap(app) => {
                let notice = world.received(app, &from);
                // Parlay X leaves all but a short text for the application to fetch.
                let fetched =
                    notice.get("messageIdentifier").map(|id| world.as_app(app).post(&parlayx::about("getMessage", id)));
                notice.text().or_else(|| fetched?.text()).unwrap()
            }
        };
        assert_eq!(received, text);
    }
}

#[test]
fn json_reaches_an_smpp_carrier_and_learns_the_state() {
    let world = SmppWorld::start();
    for (text, count) in [("me@home: 5€ 🐟".into(), 1), (long_text(), 3)] {
        let to = world.smpp_number();
        let message = json!({ "to": [to], "from": "80001", "text": text });
        let answer = json_api::expect(json_api::api(&world, "/v1/messages").post(&json_api::body(&message)), 202);
        assert_eq!(answer["recipients"][0]["parts"], count);
        assert_eq!(deliver(&world, Side::Smpp, &to), text);
        let path = format!("/v1/messages/{}", answer["id"].as_str().unwrap());
        assert_eq!(json_api::expect(json_api::api(&world, &path).get(), 200)["recipients"][0]["state"], "delivered");
    }
}

#[test]
fn smpp_to_smpp_keeps_every_field_and_has_vendor_tlvs_on_every_part() {
    let world = SmppWorld::with("carriers.smpp-net.smpp.tlvs = { '0x1400' = 'entity', '0x1401' = 'hex:00ff' }");
    let esme = world.esme();
    let message = ShortMessage {
        service_type: "CMT".into(),
        source: Address { ton: 5, npi: 0, text: "Shop".into() },
        esm_class: 0x83,
        protocol_id: 0x41,
        priority_flag: 2,
        replace_if_present_flag: 1,
        data_coding: 0xf0,
        ..world.sms("Flash").with_tlv(0x0201, [2]).with_tlv(0x0204, [1, 2]).with_tlv(0x1400, "own")
    };
    esme.submit(&message);
    let mut got = world.smsc.arrival(&message.to()).message();
    let mut expected = message.with_tlv(0x1401, [0, 0xff]);
    // The bridge passes on what is left of its own validity, and may ask for more receipts than the application.
    expected.validity_period.clone_from(&got.validity_period);
    got.registered_delivery &= 3;
    got.tlvs.sort();
    assert_eq!(got, expected);

    let long = world.sms(&long_text()).with_tlv(0x2157, "programme");
    for part in long.split(Form::Sar, 1) {
        esme.submit(&part);
    }
    let (_, parts) = world.smsc.whole(SHORT_CODE, &long.to());
    for part in parts.iter().map(Received::message) {
        assert_eq!((part.tlv(0x2157), part.tlv(0x1400)), (Some(&b"programme"[..]), Some(&b"entity"[..])));
    }
}
