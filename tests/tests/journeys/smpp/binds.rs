//! The bridge's binds to a carrier, from their start to their end.

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::{commands_at_carrier, is_submit, long_text};

const QUEUED: &str = "accounts.'*'.ack = 'queued'\n";

#[test]
fn a_bind_has_the_credentials_as_configured_even_where_they_are_too_long() {
    let world = SmppWorld::with(
        "carriers.smpp-net = { username = 'a-name-of-over-sixteen', password = 'over eight', smpp.system_type = 'VMS' }",
    );
    assert_eq!(world.smsc.wait(BIND_TRANSCEIVER).body, b"a-name-of-over-sixteen\0over eight\0VMS\0\x34\0\0\0");
}

#[test]
fn paired_binds_send_on_the_transmitters_and_take_receipts_on_the_receivers() {
    let world = SmppWorld::with("carriers.smpp-net.smpp = { bind = 'pair', binds = 2 }");
    let binds = world.smsc.wait_for_binds(4);
    assert_eq!(binds.iter().filter(|link| link.receives()).count(), 2);
    let esme = world.esme();
    let message = world.sms("Hello");
    let id = esme.submit(&message);
    let submit = world.smsc.arrival(&message.to());
    assert!(!submit.link.receives());
    world.smsc.deliver(&submit.receipt("DELIVRD"));
    esme.inbox.told(&id, "DELIVRD");
}

#[test]
fn the_window_is_shared_by_all_binds_and_is_answered_in_any_order() {
    let world = SmppWorld::with("carriers.smpp-net = { concurrency = 5, smpp.binds = 2 }");
    let binds = world.smsc.wait_for_binds(2);
    world.bridge.wait_for_metric("mmbridge_binds", &[("carrier", CARRIER), ("state", "bound")], 2);
    world.smsc.ignore(SUBMIT_SM);
    let esme = world.esme();
    let messages = [(); 4].map(|()| world.sms("Hello"));
    let sequences = messages.each_ref().map(|message| esme.send(&message.submit()));
    let submits = world.smsc.wait_for(4, is_submit);
    assert!(binds.iter().all(|link| submits.iter().any(|submit| std::sync::Arc::ptr_eq(&submit.link, link))));

    // The last is answered first, and only the second is refused.
    for submit in submits.iter().rev() {
        let refusal = submit.response(status::INVDSTADR, []);
        submit.link.send(&if submit.is_for(&messages[1].to()) { refusal } else { submit.success() });
    }
    assert_eq!(sequences.map(|sequence| esme.response(sequence).status), [0, status::INVDSTADR, 0, 0]);

    world.bridge.reload(QUEUED);
    for _ in 0..12 {
        esme.submit(&world.sms("Hello"));
    }
    world.smsc.wait_for(8, is_submit);
    for link in &binds {
        link.call(&Pdu::new(ENQUIRE_LINK, []));
    }
    assert!(world.smsc.requests(is_submit).len() <= 4 + 5);
}

#[test]
fn the_link_is_enquired_and_one_that_has_gone_silent_is_bound_again() {
    let world = SmppWorld::with("carriers.smpp-net = { keep_alive = '50ms', timeout = '1s' }");
    let first = world.smsc.wait_for(3, |request| request.command == ENQUIRE_LINK).remove(2).link;
    world.smsc.ignore(ENQUIRE_LINK);
    first.wait_for_end();
    world.smsc.wait_for(2, |request| request.is_bind());
    world.bridge.wait_for_log(&["the peer has sent nothing", CARRIER]);
}

#[test]
fn a_refused_bind_is_tried_again_and_costs_no_message() {
    for refusal in [status::INVPASWD, status::ALYBND] {
        let world = SmppWorld::prepare("");
        world.smsc.refuse_all(BIND_TRANSCEIVER, refusal);
        world.bridge.launch();
        let message = world.sms("Hello");
        world.esme().submit(&message);
        world.smsc.wait_for(4, |request| request.is_bind());
        world.bridge.wait_for_log(&["a bind has failed", &format!("{refusal:#010X}")]);
        assert_eq!(world.bridge.metric("mmbridge_carrier_up", &[("carrier", CARRIER)]), 0.0);
        assert!(commands_at_carrier(&world).iter().all(|command| *command == BIND_TRANSCEIVER));
        world.smsc.recover();
        world.smsc.arrival(&message.to());
    }
}

#[test]
fn a_carrier_that_unbinds_or_says_that_it_is_not_bound_is_bound_again() {
    let world = SmppWorld::start();
    let first = world.smsc.wait_for_binds(1).remove(0);
    assert_eq!(first.call(&Pdu::new(UNBIND, [])).status, status::OK);
    first.wait_for_end();

    world.smsc.refuse_next(SUBMIT_SM, status::INVBNDSTS);
    world.esme().submit(&world.sms("Hello"));
    let submits = world.smsc.wait_for(2, is_submit);
    assert!(!submits[0].link.is_open() && submits[1].link.is_open());
}

#[test]
fn sigterm_waits_for_the_responses_and_then_unbinds_both_sides() {
    let world = SmppWorld::with(QUEUED);
    world.smsc.ignore(SUBMIT_SM);
    let esme = world.esme();
    esme.submit(&world.sms("Hello"));
    let submit = world.smsc.wait(SUBMIT_SM);

    world.bridge.signal(Signal::TERM);
    world.bridge.wait_for_log(&["draining"]);
    assert_eq!(submit.link.call(&Pdu::new(ENQUIRE_LINK, [])).status, status::OK);
    assert_eq!(commands_at_carrier(&world), [BIND_TRANSCEIVER, SUBMIT_SM]);
    submit.link.send(&submit.success());
    assert!(world.bridge.wait_for_exit().success());
    assert_eq!(commands_at_carrier(&world), [BIND_TRANSCEIVER, SUBMIT_SM, UNBIND]);
    esme.inbox.wait(UNBIND);

    world.smsc.recover();
    world.bridge.launch();
    assert_eq!(world.all_submitted().len(), 1);
}

#[test]
fn a_reload_binds_again_only_if_it_changes_the_link() {
    let world = SmppWorld::start();
    world.smsc.wait_for_binds(1);
    world.bridge.reload("carriers.smpp-net = { rate = '500/s', concurrency = 8 }\naccounts.neighbour.rate = '500/s'");
    world.bridge.reload("limits.xml_depth = 40\nserver.public_url = 'http://127.0.0.1:9'");
    world.all_submitted();
    assert_eq!(commands_at_carrier(&world), [BIND_TRANSCEIVER, SUBMIT_SM]);

    world.bridge.reload("carriers.smpp-net.password = 'another'");
    world.all_submitted();
    assert_eq!(commands_at_carrier(&world)[2..], [UNBIND, BIND_TRANSCEIVER, SUBMIT_SM]);

    world.bridge.edit(|config| {
        config["carriers"].as_table_mut().unwrap().remove(CARRIER);
        config["routes"].as_array_mut().unwrap().pop();
    });
    world.bridge.reload("");
    world.smsc.wait_for_binds(0);
    assert_eq!(commands_at_carrier(&world)[5..], [UNBIND]);
}

#[test]
fn a_carrier_is_bound_under_tls_only_once_its_certificate_is_trusted() {
    let world = SmppWorld::prepare(QUEUED);
    let authority = Authority::generate();
    let relay = Relay::to_address(&world.smsc.address().to_string());
    relay.open_tls(&authority.issue("127.0.0.1"), &authority);
    world.bridge.write("ca.pem", authority.pem());
    authority.issue("bridge.example").install(&world.bridge, "client");
    world.bridge.configure(&format!("carriers.smpp-net.url = 'smpps://{}'", relay.address()));
    world.bridge.launch();

    let message = Message::to(&world.smpp_number());
    world.submit(Mm7, &message).ok();
    world.bridge.wait_for_log(&["UnknownIssuer"]);
    assert!(commands_at_carrier(&world).is_empty());
    world.bridge.reload("carriers.smpp-net.tls = { ca = 'ca.pem', cert = 'client.crt', key = 'client.key' }");
    world.smsc.arrival(&message.to[0]);
    world.bridge.kill();
}

#[test]
fn sigterm_leaves_the_rest_of_a_long_text_for_the_next_start() {
    let world = SmppWorld::with(QUEUED);
    world.smsc.ignore(SUBMIT_SM);
    let message = Message::to(&world.smpp_number()).text(&long_text());
    world.submit(Mm7, &message).ok();
    let first = world.smsc.wait(SUBMIT_SM);
    world.bridge.signal(Signal::TERM);
    eventually("the drain to begin", || (world.bridge.admin("/readyz").get().status == 503).then_some(()));
    first.link.send(&first.success());
    assert!(world.bridge.wait_for_exit().success());

    world.smsc.recover();
    world.bridge.launch();
    let (text, parts) = world.smsc.whole("80001", &message.to[0]);
    assert_eq!((text, parts.len()), (long_text(), 3));
}
