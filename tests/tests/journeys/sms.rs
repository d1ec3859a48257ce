//! Short messages: Parlay X's SMS interfaces, and binary bodies.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const SMS_CARRIER: &str = "carriers.parlayx-net.parlayx = { version = '2.1', service = 'sms' }";

#[test]
fn send_sms_reaches_every_carrier_and_is_reported_and_queried_as_an_sms() {
    let world = World::start();
    for carrier in PROTOCOLS {
        let message = world.message(carrier).text(TEXT).reported_to(world.callback(ParlayX));
        let answer = world.as_app(ParlayX).post(&parlayx::send_sms(&message));
        assert_eq!(answer.operation(), "sendSmsResponse");
        let sent = world.follow(ParlayX, &message, &answer);
        assert_eq!(sent.call.text().unwrap(), TEXT);
        world.report(&sent, State::Delivered);
        assert_eq!(world.told(&sent, State::Delivered).operation(), "notifySmsDeliveryReceipt");
        let status = world.as_app(ParlayX).post(&parlayx::about("getSmsDeliveryStatus", &sent.id));
        assert_eq!(status.state(), Some("DeliveredToTerminal"));
    }
}

#[test]
fn an_sms_carrier_gets_send_sms_and_its_receipts_reach_every_application() {
    let world = World::with(SMS_CARRIER);
    for app in PROTOCOLS {
        let sent = world.send(app, &world.message(ParlayX).text(TEXT).reported_to(world.callback(app)));
        assert_eq!((sent.call.operation(), sent.call.value("message")), ("sendSms", TEXT));
        world.as_carrier(ParlayX).post(&parlayx::sms_report(&sent.report(State::Delivered))).ok();
        world.told(&sent, State::Delivered);
    }
}

#[test]
fn an_inbound_sms_reaches_every_application() {
    let world = World::with(SMS_CARRIER);
    for app in PROTOCOLS {
        let message = Message::to(app.short_code()).from(&world.number(ParlayX)).text("Yes & <no>");
        world
            .as_carrier(ParlayX)
            .post(&parlayx::notify("notifySmsReception", "c", &parlayx::sms_message(&message)))
            .ok();
        assert_eq!(world.received(app, &message.from).text(), message.text);
    }
}

#[test]
fn logos_and_ringtones_reach_an_sms_carrier_unchanged() {
    let world = World::with(SMS_CARRIER);
    let logo = "R0lGODlhAQABAAAAACw=";
    for (operation, part, value) in
        [("sendSmsLogo", "image", logo), ("sendSmsRingtone", "ringtone", "Up:d=4,o=5,b=90:c,e,g")]
    {
        let message = world.message(ParlayX);
        let content = format!("<p:{part}>{value}</p:{part}><p:smsFormat>Ems</p:smsFormat>");
        let answer = world.as_app(ParlayX).post(&parlayx::sms_request(operation, &message, &content));
        assert_eq!(answer.operation(), format!("{operation}Response"));
        let call = world.follow(ParlayX, &message, &answer).call;
        assert_eq!([call.operation(), call.value(part), call.value("smsFormat")], [operation, value, "Ems"]);
    }
}

#[test]
fn a_binary_body_goes_from_smap_to_smap_unchanged() {
    let world = World::start();
    let message = world.message(Smap);
    let request = smap::submit(&message).replace("<Text>Hello</Text>", "<BinaryData>00FF1B7F</BinaryData>");
    let call = world.follow(Smap, &message, &world.as_app(Smap).post(&request)).call;
    assert_eq!(call.value("BinaryData").to_uppercase(), "00FF1B7F");
}

#[test]
fn the_subject_of_a_parlay_x_message_becomes_the_sender_of_an_sms_where_it_can() {
    let world = World::with("accounts.parlayx-app.senders = ['80001', 'Bakery', 'TwelveLetter']");
    for (subject, sender) in [("Bakery", "Bakery"), ("Butcher", "80001"), ("TwelveLetter", "80001")] {
        assert_eq!(world.send(ParlayX, &world.message(Smap).subject(subject)).call.sender().unwrap(), sender);
    }
    assert_eq!(world.send(Mm7, &world.message(Smap).subject("Bakery")).call.sender().unwrap(), "80001");
}

#[test]
fn a_carrier_can_turn_off_the_subject_as_sender() {
    let world = World::with("carriers.smap-net.subject_as_sender = false");
    assert_eq!(world.send(ParlayX, &world.message(Smap).subject("Bakery")).call.sender().unwrap(), "80001");
}
