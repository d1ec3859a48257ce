//! A carrier's receipts find their messages, however they are written and whenever they come.

use std::sync::Arc;

use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use parking_lot::Mutex;

/// Submits a message that the carrier gives this id, and gives the bridge's own id with what the carrier got.
fn submit_as(world: &SmppWorld, esme: &Esme, carrier_id: &'static str) -> (String, ShortMessage) {
    world.smsc.answer_next(SUBMIT_SM, move |request| vec![request.response(status::OK, c_string(carrier_id))]);
    let message = world.sms("Hello");
    (esme.submit(&message), world.smsc.arrival(&message.to()).message())
}

#[test]
fn an_id_matches_in_another_case_padding_or_configured_base() {
    for (setting, in_response, in_receipt) in [
        ("same", "00AB12cd", "ab12CD"),
        ("same", "1234", "0000001234"),
        ("decimal", "00FF01", "65281"),
        ("decimal", "ffffffffffffffffff", "4722366482869645213695"),
        ("hex", "65281", "0000ff01"),
    ] {
        let world = SmppWorld::with(&format!("carriers.smpp-net.smpp.receipt_ids = '{setting}'"));
        let esme = world.esme();
        let (id, sent) = submit_as(&world, &esme, in_response);
        world.smsc.deliver(&sent.receipt(in_receipt, "DELIVRD").deliver());
        esme.inbox.told(&id, "DELIVRD");
    }
}

#[test]
fn the_log_names_the_setting_under_which_an_unmatched_receipt_would_match() {
    let world = SmppWorld::start();
    let (_, sent) = submit_as(&world, &world.esme(), "FF01");
    world.smsc.deliver(&sent.receipt("65281", "DELIVRD").deliver());
    world.bridge.wait_for_log(&["carriers.smpp-net.smpp.receipt_ids", "decimal"]);
}

#[test]
fn a_receipt_may_be_in_tlvs_alone_and_in_a_data_sm() {
    let world = SmppWorld::start();
    let esme = world.esme();
    for (command, carrier_id) in [(DELIVER_SM, "one"), (DATA_SM, "two")] {
        let (id, sent) = submit_as(&world, &esme, carrier_id);
        let receipt = ShortMessage { short_message: Vec::new(), ..sent.receipt("", "") };
        let receipt = receipt.with_tlv(0x001e, c_string(carrier_id)).with_tlv(0x0427, [5]).with_tlv(0x0423, [3, 0, 34]);
        world.smsc.deliver(&receipt.pdu(command));
        let told = esme.inbox.told(&id, "UNDELIV");
        assert_eq!((told.tlv(0x0427), told.tlv(0x0423)), (Some(&[5][..]), Some(&[3, 0, 34][..])));
        assert_eq!(told.receipt_field("err"), "034");
    }
}

#[test]
fn a_receipt_may_come_before_the_response_and_on_another_bind() {
    let world = SmppWorld::with("carriers.smpp-net.smpp.binds = 2\naccounts.smpp-app.ack = 'queued'");
    let binds = world.smsc.wait_for_binds(2);
    world.smsc.ignore(SUBMIT_SM);
    let esme = world.esme();
    let id = esme.submit(&world.sms("Hello"));
    let submit = world.smsc.wait(SUBMIT_SM);

    let other = binds.iter().find(|link| !Arc::ptr_eq(link, &submit.link)).unwrap();
    assert_eq!(other.call(&submit.receipt("DELIVRD")).status, status::OK);
    submit.link.send(&submit.success());
    esme.inbox.told(&id, "DELIVRD");
}

#[test]
fn a_receipt_never_overtakes_the_response_that_gives_its_id() {
    let world = SmppWorld::start();
    world
        .smsc
        .answer(|request| (request.command == SUBMIT_SM).then(|| vec![request.receipt("DELIVRD"), request.success()]));
    let esme = world.esme();
    let were_answered = Arc::new(Mutex::new(Vec::new()));
    esme.inbox.answer({
        let were_answered = were_answered.clone();
        move |request| {
            // The bind has the sequence number 1, and the responses are left where they are.
            let mut were_answered = were_answered.lock();
            let sequence = were_answered.len() as u32 + 2;
            were_answered.push(request.link.has_response(sequence));
            None
        }
    });
    for count in 1..=20 {
        esme.send(&world.sms("Hello").submit());
        esme.inbox.wait_for(count, |request| request.command == DELIVER_SM);
    }
    assert_eq!(*were_answered.lock(), [true; 20]);
}

#[test]
fn each_state_reaches_the_application_in_its_own_word() {
    let world = SmppWorld::start();
    let esme = world.esme();
    for (stat, number) in
        [("DELIVRD", 2), ("EXPIRED", 3), ("DELETED", 4), ("UNDELIV", 5), ("UNKNOWN", 7), ("REJECTD", 8)]
    {
        let message = world.sms("Hello");
        let id = esme.submit(&message);
        world.smsc.deliver(&world.smsc.arrival(&message.to()).receipt(stat));
        assert_eq!(esme.inbox.told(&id, stat).tlv(0x0427), Some(&[number][..]));
    }
}

#[test]
fn an_application_gets_only_the_receipts_that_it_asked_for() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let cases =
        [(0x00, "UNDELIV", 0), (0x02, "DELIVRD", 0), (0x02, "UNDELIV", 1), (0x11, "DELIVRD", 3), (0x01, "DELIVRD", 1)];
    let ids = cases.map(|(registered_delivery, last, count)| {
        let message = ShortMessage { registered_delivery, ..world.sms("Hello") };
        let id = esme.submit(&message);
        let submit = world.smsc.arrival(&message.to());
        world.smsc.deliver(&submit.receipt("ENROUTE"));
        if registered_delivery == 0x11 {
            for interim in ["ACCEPTD", "ENROUTE"] {
                assert_eq!(esme.inbox.told(&id, interim).esm_class, 0x20);
            }
        }
        world.smsc.deliver(&submit.receipt(last));
        if count > 0 {
            assert_eq!(esme.inbox.told(&id, last).esm_class, 0x04);
        }
        id
    });
    assert_eq!(ids.map(|id| esme.inbox.receipts(&id).len()), cases.map(|(.., count)| count));
}
