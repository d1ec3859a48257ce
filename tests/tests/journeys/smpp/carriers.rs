//! What a carrier is sent, and what follows from its responses.

use jiff::Timestamp;
use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::{is_submit, long_text};

/// Sends a text from MM7, and gives the message of its first PDU.
fn send(world: &SmppWorld, from: &str, text: &str) -> ShortMessage {
    let message = Message::to(&world.smpp_number()).from(from).text(text);
    world.submit(Mm7, &message).ok();
    world.smsc.arrival(&message.to[0]).message()
}

#[test]
fn a_long_text_goes_in_the_carriers_form_and_gets_one_report() {
    for (form, name) in Form::ALL {
        let world = SmppWorld::with(&format!("carriers.smpp-net.smpp.long_messages = '{name}'"));
        let message = Message::to(&world.smpp_number()).text(&long_text()).reported_to(world.callback(Mm7));
        let id = world.submit(Mm7, &message).id();
        let (text, parts) = world.smsc.whole("80001", &message.to[0]);
        assert_eq!(text, long_text());
        assert!(parts.iter().all(|part| part.message().form() == Some(form)), "{name}");
        let sizes: Vec<_> = parts.iter().map(|part| part.message().user_data().1.len()).collect();
        assert_eq!(sizes, if form == Form::Payload { vec![359] } else { vec![152, 153, 54] });

        for part in &parts {
            world.smsc.deliver(&part.receipt("DELIVRD"));
        }
        let reports = world.all_told(Mm7);
        let own: Vec<_> =
            reports.iter().filter(|call| call.reference() == Some(&id)).map(|call| call.state()).collect();
        assert_eq!(own, [Some("Retrieved")]);
    }
}

#[test]
fn data_coding_0_is_in_the_carriers_alphabet_and_other_text_is_ucs2() {
    for (alphabet, text, data_coding, octets) in [
        ("gsm", "a@€", 0, &b"a\x00\x1b\x65"[..]),
        ("gsm_packed", "hellohello", 0, b"\xe8\x32\x9b\xfd\x46\x97\xd9\xec\x37"),
        ("latin1", "a@é", 0, b"a@\xe9"),
        ("latin1", "a€", 8, b"\x00a\x20\xac"),
        ("ascii", "a@", 0, b"a@"),
        ("ascii", "é", 8, b"\x00\xe9"),
        ("gsm", "🐟", 8, b"\xd8\x3d\xdc\x1f"),
    ] {
        let world = SmppWorld::with(&format!("carriers.smpp-net.smpp.alphabet = '{alphabet}'"));
        let got = send(&world, "80001", text);
        assert_eq!((got.data_coding, &got.short_message[..]), (data_coding, octets), "{alphabet}");
    }
}

#[test]
fn an_address_has_the_marks_that_fit_it_unless_the_settings_give_others() {
    let world = SmppWorld::start();
    let marks = |from| {
        let got = send(&world, from, "Hello");
        assert!(got.destinations[0].text.starts_with("4477"));
        [got.source.ton, got.source.npi, got.destinations[0].ton, got.destinations[0].npi]
    };
    assert_eq!(marks("+12025550100"), [1, 1, 1, 1]);
    assert_eq!(marks("80001"), [3, 0, 1, 1]);
    world.bridge.reload("carriers.smpp-net.smpp = { source_ton = 0, source_npi = 9, destination_npi = 0 }");
    assert_eq!(marks("80001"), [0, 9, 1, 0]);
}

#[test]
fn media_passes_over_the_carrier_unless_it_may_go_as_a_link() {
    let world = SmppWorld::start();
    let picture = || Message::to(&world.smpp_number()).with_image();
    world.submit(Mm7, &picture()).refused("2004");

    world.bridge.edit(|config| config["routes"][3]["via"] = vec![CARRIER, Mm7.carrier()].into());
    world.bridge.reload("");
    let passed = picture();
    world.submit(Mm7, &passed).ok();
    assert_eq!(world.carrier(Mm7).wait(|call| call.is_for(&passed.to[0])).images(), [image()]);

    world.bridge.reload("carriers.smpp-net.media = 'link'");
    let linked = picture();
    world.submit(Mm7, &linked).ok();
    let text = world.smsc.whole("80001", &linked.to[0]).0;
    assert_eq!(world.bridge.client(&format!("{}/1", &text[text.find("/m/").unwrap()..])).get().body, image());
    assert_eq!(world.all_submitted().len(), 1);
}

#[test]
fn a_refusal_comes_back_in_the_applications_own_code() {
    let world = SmppWorld::start();
    let esme = world.esme();
    for (code, of_soap) in [
        (status::INVDSTADR, ["2002", "InvalidDestination", "SVC0004"]),
        (status::INVMSGLEN, ["2004", "InvalidContent|MessageTooLong", "SVC0002|SVC0280"]),
    ] {
        world.smsc.refuse_all(SUBMIT_SM, code);
        assert_eq!(esme.call(&world.sms("Hello").submit()).status, code);
        for app in [Mm7, Smap, ParlayX] {
            world.submit(app, &Message::to(&world.smpp_number())).refused(app.pick(of_soap));
        }
    }

    for (carrier, code) in [(Mm7, "2002"), (Smap, "InvalidDestination"), (ParlayX, "SVC0004")] {
        world.carrier(carrier).refuse_next(code);
        let response = esme.call(&ShortMessage::new(SHORT_CODE, &world.number(carrier), "Hello").submit());
        assert_eq!((response.status, response.body), (status::INVDSTADR, Vec::new()));
    }
}

#[test]
fn a_vendors_code_means_what_the_carriers_table_says() {
    let world = SmppWorld::with("carriers.smpp-net.status = { '0x0401' = 'bad_recipient', ESME_RINVSRCADR = 'retry' }");
    let esme = world.esme();
    world.smsc.refuse_next(SUBMIT_SM, 0x401);
    assert_eq!(esme.call(&world.sms("Hello").submit()).status, status::INVDSTADR);

    world.smsc.refuse_next(SUBMIT_SM, status::INVSRCADR);
    let message = world.sms("Hello");
    esme.submit(&message);
    world.smsc.wait_for(2, |request| request.is_for(&message.to()));
}

#[test]
fn only_the_part_that_was_throttled_is_sent_again() {
    let world = SmppWorld::start();
    let is_first_time = std::sync::atomic::AtomicBool::new(true);
    world.smsc.answer(move |request| {
        let is_second = request.pdu.message()?.position()?.2 == 2;
        let refusal = request.response(status::THROTTLED, []);
        (is_second && is_first_time.swap(false, std::sync::atomic::Ordering::SeqCst)).then(|| vec![refusal])
    });
    world.submit(Mm7, &Message::to(&world.smpp_number()).text(&long_text())).ok();
    world.smsc.wait_for(4, is_submit);

    let positions: Vec<_> = world.all_submitted().iter().map(|part| part.message().position().unwrap()).collect();
    let reference = positions[0].0;
    assert_eq!(positions, [1, 2, 2, 3].map(|number| (reference, 3, number)));
}

#[test]
fn each_part_counts_against_the_carriers_rate() {
    let world = SmppWorld::with("accounts.mm7-app.ack = 'queued'\ncarriers.smpp-net.rate = '10/s'");
    let start = Timestamp::now();
    for _ in 0..3 {
        world.submit(Mm7, &Message::to(&world.smpp_number()).text(&long_text())).ok();
    }
    // A slow machine only makes them later.
    let last = world.smsc.wait_for(9, is_submit).remove(8);
    assert!(last.time.duration_since(start).as_millis() >= 600);
}

#[test]
fn a_submit_that_is_unanswered_when_the_link_breaks_may_have_arrived_and_stays_with_its_carrier() {
    let world = SmppWorld::prepare("accounts.smpp-app.ack = 'queued'");
    world.bridge.edit(|config| config["routes"][3]["via"] = vec![CARRIER, Mm7.carrier()].into());
    world.bridge.launch();
    world.smsc.answer_next(SUBMIT_SM, |_| Vec::new());
    let esme = world.esme();
    let message = world.sms("Hello");
    let id = esme.submit(&message);
    let first = world.smsc.arrival(&message.to());

    world.smsc.refuse_all(BIND_TRANSCEIVER, status::ALYBND);
    first.link.close();
    world.smsc.wait_for(8, |request| request.is_bind());
    assert!(world.all_sent(Mm7).is_empty());
    world.smsc.recover();
    let second = world.smsc.wait_for(2, is_submit).remove(1);
    world.smsc.deliver(&second.receipt("DELIVRD"));
    esme.inbox.told(&id, "DELIVRD");
}

#[test]
fn a_message_that_no_bind_could_take_fails_over() {
    let world = SmppWorld::prepare("");
    world.bridge.edit(|config| config["routes"][3]["via"] = vec![CARRIER, Mm7.carrier()].into());
    world.smsc.refuse_all(BIND_TRANSCEIVER, status::SYSERR);
    world.bridge.launch();
    let message = world.sms("Hello");
    world.esme().submit(&message);
    world.carrier(Mm7).wait(|call| call.is_for(&message.to()));
}

#[test]
fn several_recipients_share_a_submit_multi_and_one_that_is_refused_spoils_no_other() {
    let world = SmppWorld::with("carriers.smpp-net.max_recipients = 10");
    let [good, bad] = [(); 2].map(|()| world.smpp_number());
    let refused = [&[1, 1, 1], &c_string(&bad[1..])[..], &status::INVDSTADR.to_be_bytes()].concat();
    world.smsc.answer_next(SUBMIT_MULTI, {
        let refused = refused.clone();
        move |request| vec![request.response(status::OK, [c_string(&request.carrier_id), refused].concat())]
    });
    let esme = world.esme();
    let mut message = ShortMessage::new(SHORT_CODE, &good, "Hello").with_receipt();
    message.destinations.push(Address::of(&bad));

    let response = esme.call(&message.pdu(SUBMIT_MULTI));
    assert_eq!(response.body, [c_string(&response.id()), refused].concat());
    let submit = world.smsc.wait(SUBMIT_MULTI);
    assert_eq!(submit.message().destinations, message.destinations);
    world.smsc.deliver(&submit.receipt("DELIVRD"));
    assert_eq!(esme.inbox.told(&response.id(), "DELIVRD").source.spelled(), good);
}

#[test]
fn long_texts_to_one_handset_never_share_a_reference() {
    let world = SmppWorld::with("accounts.mm7-app.ack = 'queued'");
    let to = world.smpp_number();
    for count in 0..80 {
        world.submit(Mm7, &Message::to(&to).text(&format!("{count:02} ").repeat(60))).ok();
    }
    let positions = world.smsc.wait_for(160, is_submit).into_iter().map(|part| part.message().position());
    assert_eq!(positions.collect::<std::collections::HashSet<_>>().len(), 160);
}

#[test]
fn a_queue_that_is_full_for_one_handset_pauses_the_link_only_once() {
    let world = SmppWorld::with("accounts.mm7-app.ack = 'queued'");
    let full = world.smpp_number();
    world.smsc.answer({
        let full = full.clone();
        move |request| request.is_for(&full).then(|| vec![request.response(status::MSGQFUL, [])])
    });
    world.submit(Mm7, &Message::to(&full)).ok();
    world.bridge.wait_for_log(&["will be tried again", "ESME_RMSGQFUL"]);

    // Any further pause would now outlast the test.
    world.bridge.reload("carriers.smpp-net.retry = { first = '10m', max = '10m' }");
    let id = world.submit(Mm7, &Message::to(&full).text("Again")).id();
    world.bridge.wait_for_log(&["will be tried again", &id]);
    world.all_submitted();
}
