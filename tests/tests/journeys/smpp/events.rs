//! The way of receipts and inbound messages to an application that binds.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::long_text;

fn is_delivery(request: &Received) -> bool {
    request.command == DELIVER_SM
}

/// The MM7 account, which has a callback, as one that binds too.
fn bind_as_mm7_account(world: &SmppWorld) -> Esme {
    let bind = Pdu::bind(BIND_TRANSCEIVER, Mm7.account(), &password(Mm7.account()));
    let esme = Esme::connect(&world.bridge.smpp_address()).bound(&bind);
    world.bridge.wait_for_log(&["\"bound\"", Mm7.account()]);
    esme
}

#[test]
fn a_receipt_and_an_inbound_message_wait_on_disk_until_there_is_a_bind() {
    let world = SmppWorld::start();
    let id = world.bridge.bind(BIND_TRANSMITTER).submit(&world.sms("Hello"));
    world.smsc.deliver(&world.smsc.wait(SUBMIT_SM).receipt("DELIVRD"));
    world.smsc.deliver(&ShortMessage::new("+12025550100", SHORT_CODE, "Thanks").deliver());
    world.bridge.crash_and_restart();

    let receiver = world.bridge.bind(BIND_RECEIVER);
    receiver.inbox.told(&id, "DELIVRD");
    assert_eq!(receiver.inbox.whole("+12025550100", SHORT_CODE).0, "Thanks");
}

#[test]
fn a_receipt_comes_again_until_it_is_answered_with_success() {
    let world = SmppWorld::start();
    let silent = world.esme();
    silent.inbox.ignore(DELIVER_SM);
    let id = silent.submit(&world.sms("Hello"));
    world.smsc.deliver(&world.smsc.wait(SUBMIT_SM).receipt("DELIVRD"));
    silent.inbox.told(&id, "DELIVRD");
    drop(silent);

    let next = Esme::connect(&world.bridge.smpp_address());
    next.inbox.refuse_next(DELIVER_SM, status::X_T_APPN);
    let next = next.bound(&Pdu::bind(BIND_RECEIVER, ACCOUNT, &password(ACCOUNT)));
    next.inbox.wait_for(2, is_delivery);
    world.smsc.deliver(&ShortMessage::new("+12025550100", SHORT_CODE, "Later").deliver());
    next.inbox.arrival(SHORT_CODE);
    assert_eq!(next.inbox.receipts(&id).len(), 2);
}

#[test]
fn a_report_goes_the_way_that_its_message_came() {
    let world = SmppWorld::start();
    let esme = bind_as_mm7_account(&world);
    let by_http = world.send_reported(Mm7, Smap);
    world.report(&by_http, State::Delivered);
    world.told(&by_http, State::Delivered);

    let by_smpp = esme.submit(&world.sms("Hello"));
    drop(esme);
    world.smsc.deliver(&world.smsc.wait(SUBMIT_SM).receipt("DELIVRD"));
    assert_eq!(world.all_told(Mm7).len(), 1);
    let esme = bind_as_mm7_account(&world);
    esme.inbox.told(&by_smpp, "DELIVRD");
    assert_eq!(esme.inbox.requests(is_delivery).len(), 1);
}

#[test]
fn an_inbound_message_takes_a_bind_unless_it_has_media_or_there_is_none() {
    let world = SmppWorld::start();
    let esme = bind_as_mm7_account(&world);
    let [text, picture, later] = [(); 3].map(|()| Message::to(Mm7.short_code()).from(&world.number(Mm7)));
    world.receive(Mm7, &picture.clone().with_image()).ok();
    assert_eq!(world.received(Mm7, &picture.from).images(), [image()]);
    world.receive(Mm7, &text).ok();
    assert_eq!(esme.inbox.whole(&text.from, Mm7.short_code()).0, "Hello");
    assert_eq!(esme.inbox.requests(is_delivery).len(), 1);

    esme.call(&Pdu::new(UNBIND, []));
    world.receive(Mm7, &later).ok();
    world.received(Mm7, &later.from);
    assert_eq!(world.all_told(Mm7).len(), 2);
}

#[test]
fn an_inbound_message_with_media_waits_for_a_callback_and_holds_up_no_text() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let [picture, text] = [(); 2].map(|()| Message::to(SHORT_CODE).from(&world.number(Mm7)));
    world.receive(Mm7, &picture.clone().with_image()).ok();
    world.receive(Mm7, &text).ok();
    esme.inbox.whole(&text.from, SHORT_CODE);

    let url = world.callback(Mm7).url("/callback");
    world.bridge.reload(&format!("accounts.smpp-app.callback = {{ protocol = 'mm7', url = '{url}' }}"));
    assert_eq!(world.received(Mm7, &picture.from).images(), [image()]);
    assert_eq!(esme.inbox.requests(is_delivery).len(), 1);
}

#[test]
fn a_carriers_long_message_is_joined_from_any_form_and_split_in_the_accounts() {
    for ((from_carrier, _), (to_account, name)) in Form::ALL.into_iter().zip(Form::ALL.into_iter().cycle().skip(1)) {
        let world = SmppWorld::with(&format!("accounts.smpp-app.smpp.long_messages = '{name}'"));
        let esme = world.esme();
        let command = if from_carrier == Form::Payload { DATA_SM } else { DELIVER_SM };
        for part in ShortMessage::new("+12025550100", SHORT_CODE, &long_text()).split(from_carrier, 9).iter().rev() {
            world.smsc.deliver(&part.pdu(command));
        }
        let (text, parts) = esme.inbox.whole("+12025550100", SHORT_CODE);
        assert_eq!(text, long_text());
        assert!(parts.iter().all(|part| part.message().form() == Some(to_account)), "{name}");
    }
}

#[test]
fn an_inbound_part_is_not_lost_when_its_reference_is_used_again() {
    let world = SmppWorld::start();
    let [old, new] =
        ["o", "n"].map(|letter| ShortMessage::new("+12025550100", "80001", &letter.repeat(200)).split(Form::Udh, 9));
    for part in [&old[0], &new[0], &new[0], &new[1]] {
        world.smsc.deliver(&part.deliver());
    }
    let mut texts: Vec<_> = world.all_told(Mm7).iter().filter_map(|call| call.text()).collect();
    texts.sort();
    assert_eq!(texts, ["n".repeat(200), "o".repeat(153)]);
}

#[test]
fn an_application_that_keeps_refusing_a_receipt_is_left_alone_for_longer() {
    let world = SmppWorld::with("accounts.smpp-app.callback.retry = { first = '10m', max = '10m' }");
    let esme = world.esme();
    esme.inbox.refuse_all(DELIVER_SM, status::X_T_APPN);
    esme.submit(&world.sms("Hello"));
    world.smsc.deliver(&world.smsc.wait(SUBMIT_SM).receipt("DELIVRD"));
    esme.inbox.wait_for(4, is_delivery);

    // The quick attempts at an inbound message take longer than a fifth at the receipt would.
    for _ in 0..2 {
        let from = world.smpp_number();
        world.smsc.deliver(&ShortMessage::new(&from, SHORT_CODE, "Hello").deliver());
        esme.inbox.wait_for(4, |request| request.is_for(SHORT_CODE) && request.message().source.spelled() == from);
    }
    assert_eq!(esme.inbox.requests(|request| is_delivery(request) && request.message().is_receipt()).len(), 4);
}
