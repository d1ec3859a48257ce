//! Query, cancel and replace, in the bridge's queue and at a carrier.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::long_text;

const ENROUTE: u8 = 1;
const DELIVERED: u8 = 2;
const DELETED: u8 = 4;

/// A time that has passed.
const AT_ONCE: &str = "200101000000000+";

#[test]
fn a_scheduled_message_is_queried_replaced_and_cancelled_in_the_queue() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let state = |id: &str| esme.call(&Pdu::query(id, SHORT_CODE)).queried_state();
    let [replaced, cancelled, by_address] = [(); 3].map(|()| world.sms("Старый").for_tomorrow());
    let ids = [&replaced, &cancelled, &by_address].map(|message| esme.submit(message));
    assert_eq!(state(&ids[0]), ENROUTE);

    assert_eq!(esme.call(&Pdu::cancel(&ids[1], SHORT_CODE, "")).status, status::OK);
    assert_eq!(esme.call(&Pdu::cancel("", SHORT_CODE, &by_address.to())).status, status::OK);
    assert_eq!([state(&ids[1]), state(&ids[2])], [DELETED; 2]);

    // A `replace_sm` names no coding, so its octets are in that of the submit.
    assert_eq!(esme.call(&Pdu::replace(&ids[0], SHORT_CODE, AT_ONCE, &ucs2("Новый"))).status, status::OK);
    assert_eq!(world.smsc.arrival(&replaced.to()).message().text(), "Новый");
    assert_eq!(world.all_submitted().len(), 1);
}

#[test]
fn another_accounts_message_and_an_unknown_one_are_alike() {
    let world = SmppWorld::start();
    let others = world.submit(Mm7, &world.message(Mm7).for_tomorrow()).id();
    let esme = world.esme();
    for id in [&others, "0123456789abcdef", "1", ""] {
        assert_eq!(esme.call(&Pdu::query(id, "80001")).status, status::INVMSGID, "{id}");
        assert_eq!(esme.call(&Pdu::replace(id, "80001", "", b"New")).status, status::INVMSGID, "{id}");
    }
    assert_eq!(esme.call(&Pdu::cancel(&others, "80001", "")).status, status::INVMSGID);
}

#[test]
fn a_change_to_a_message_that_has_left_goes_to_the_carrier_under_its_id() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let message = world.sms("Старый");
    let id = esme.submit(&message);
    let carrier_id = world.smsc.arrival(&message.to()).carrier_id;

    assert_eq!(esme.call(&Pdu::replace(&id, SHORT_CODE, "", &ucs2("New"))).status, status::OK);
    let replace = world.smsc.wait(REPLACE_SM);
    assert!(replace.id() == carrier_id && replace.body.ends_with(b"\x06\0N\0e\0w"), "{replace:?}");

    world.smsc.refuse_next(CANCEL_SM, status::CANCELFAIL);
    assert_eq!(esme.call(&Pdu::cancel(&id, SHORT_CODE, "")).status, status::CANCELFAIL);
    assert_eq!(esme.call(&Pdu::cancel(&id, SHORT_CODE, "")).status, status::OK);
    let cancel = world.smsc.wait(CANCEL_SM);
    let mut fields = Fields(&cancel.body);
    assert_eq!([fields.string(6), fields.string(65), fields.address().text], ["", &carrier_id, SHORT_CODE]);
    assert_eq!(esme.call(&Pdu::query(&id, SHORT_CODE)).queried_state(), DELETED);
}

#[test]
fn a_cancel_from_another_protocol_reaches_every_part_at_the_carrier() {
    let world = SmppWorld::start();
    let message = Message::to(&world.smpp_number()).text(&long_text());
    let id = world.submit(Smap, &message).id();
    eventually("every part to be recorded", || {
        (world.as_app(Smap).post(&smap::query(&id)).state() == Some("Accepted")).then_some(())
    });
    world.as_app(Smap).post(&smap::cancel(&id)).ok();

    let cancels = world.smsc.requests(|request| request.command == CANCEL_SM);
    let mut cancelled: Vec<_> = cancels.iter().map(|cancel| Fields(&cancel.body[1..]).string(65)).collect();
    cancelled.sort();
    let parts = world.smsc.whole("80001", &message.to[0]).1;
    assert_eq!(cancelled, parts.iter().map(|part| part.carrier_id.clone()).collect::<Vec<_>>());
}

#[test]
fn a_carrier_that_sends_no_receipts_is_asked_by_query_sm() {
    let world = SmppWorld::with("carriers.smpp-net = { reports = 'poll', poll_interval = '20ms' }");
    world.smsc.answer(|request| {
        let delivered = || request.response(status::OK, [c_string(&request.id()), vec![0, DELIVERED, 0]].concat());
        (request.command == QUERY_SM).then(|| vec![delivered()])
    });
    let esme = world.esme();
    let id = esme.submit(&world.sms("Hello"));
    esme.inbox.told(&id, "DELIVRD");
    assert_eq!(world.smsc.wait(QUERY_SM).id(), world.smsc.wait(SUBMIT_SM).carrier_id);
}

#[test]
fn a_cancel_goes_on_past_a_part_that_has_ended_or_is_refused_and_says_that_it_is_partial() {
    let world = SmppWorld::start();
    let message = Message::to(&world.smpp_number()).text(&long_text());
    let id = world.submit(Mm7, &message).id();
    let parts = world.smsc.whole("80001", &message.to[0]).1;
    world.smsc.deliver(&parts[0].receipt("DELIVRD"));
    world.smsc.refuse_next(CANCEL_SM, status::CANCELFAIL);

    assert_eq!(world.as_app(Mm7).post(&mm7::cancel(&id)).value("StatusCode"), "1100");
    let cancels = world.smsc.requests(|request| request.command == CANCEL_SM);
    let asked: Vec<_> = cancels.iter().map(|cancel| Fields(&cancel.body[1..]).string(65)).collect();
    assert_eq!(asked, [&*parts[1].carrier_id, &*parts[2].carrier_id]);
}
