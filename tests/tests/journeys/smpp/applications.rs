//! An application's binds, and the rules of its account.

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::is_submit;

fn bind_status(world: &SmppWorld, system_id: &str, password: &str) -> u32 {
    Esme::connect(&world.bridge.smpp_address()).call(&Pdu::bind(BIND_TRANSCEIVER, system_id, password)).status
}

#[test]
fn each_kind_of_bind_may_do_only_its_own_part() {
    let world = SmppWorld::start();
    let [transmitter, receiver] = [BIND_TRANSMITTER, BIND_RECEIVER].map(|kind| world.bridge.bind(kind));
    assert_eq!(receiver.call(&world.sms("Hello").submit()).status, status::INVBNDSTS);
    assert_eq!(receiver.call(&Pdu::bind(BIND_TRANSCEIVER, ACCOUNT, &password(ACCOUNT))).status, status::ALYBND);

    let id = transmitter.submit(&world.sms("Hello"));
    world.smsc.deliver(&world.smsc.wait(SUBMIT_SM).receipt("DELIVRD"));
    receiver.inbox.told(&id, "DELIVRD");
    assert!(transmitter.inbox.receipts(&id).is_empty());

    for esme in [transmitter, receiver] {
        assert_eq!(esme.call(&Pdu::new(ENQUIRE_LINK, [])).status, status::OK);
        assert_eq!(esme.call(&Pdu::new(UNBIND, [])).status, status::OK);
        esme.wait_for_end();
    }
}

#[test]
fn a_bind_needs_the_accounts_password_and_one_of_its_sources() {
    let world = SmppWorld::with("accounts.neighbour.sources = ['192.0.2.0/24']");
    assert_eq!(bind_status(&world, ACCOUNT, "a-wrong-one"), status::INVPASWD);
    assert_eq!(bind_status(&world, ACCOUNT, ""), status::INVPASWD);
    assert_eq!(bind_status(&world, "nobody", &password(ACCOUNT)), status::INVPASWD);
    assert_eq!(bind_status(&world, NEIGHBOUR, &password(NEIGHBOUR)), status::BINDFAIL);

    assert_eq!(bind_status(&world, ACCOUNT, &password(ACCOUNT)), status::OK);

    world.bridge.stop();
    assert!(!world.bridge.log().contains("a-wrong-one") && !world.bridge.log().contains(&password(ACCOUNT)));
}

#[test]
fn an_account_has_only_so_many_binds() {
    let world = SmppWorld::with("accounts.smpp-app.sessions.max = 2");
    let [first, _second] = [world.esme(), world.esme()];
    assert_eq!(bind_status(&world, ACCOUNT, &password(ACCOUNT)), status::BINDFAIL);
    assert_eq!(bind_status(&world, NEIGHBOUR, &password(NEIGHBOUR)), status::OK);
    first.call(&Pdu::new(UNBIND, []));
    world.esme();
}

#[test]
fn a_reload_keeps_a_bind_unless_it_changes_the_password() {
    let world = SmppWorld::start();
    let esme = world.esme();
    world.bridge.reload("accounts.smpp-app.senders = ['Shop']");
    assert_eq!(esme.call(&world.sms("Hello").submit()).status, status::INVSRCADR);

    world.bridge.reload("accounts.smpp-app.password = 'another'");
    esme.inbox.wait(UNBIND);
    esme.wait_for_end();
}

#[test]
fn the_accounts_rate_quota_and_routes_hold() {
    for (setting, refusal) in [("rate = '1/h'", status::THROTTLED), ("quota.day = 1", status::SUBMITFAIL)] {
        let world = SmppWorld::with(&format!("accounts.smpp-app.{setting}"));
        let esme = world.esme();
        esme.submit(&world.sms("Hello"));
        assert_eq!(esme.call(&world.sms("Hello").submit()).status, refusal);
        assert_eq!(world.all_submitted().len(), 1);
    }

    let world = SmppWorld::start();
    let unrouted = ShortMessage::new(SHORT_CODE, "+12025550100", "Hello");
    assert_eq!(world.esme().call(&unrouted.submit()).status, status::INVDSTADR);
}

#[test]
fn a_route_can_choose_by_the_protocol() {
    let world = SmppWorld::prepare("");
    let route: toml::Table = "when.protocol = ['smpp']\nvia = ['mm7-net']".parse().unwrap();
    world.bridge.edit(|config| config["routes"].as_array_mut().unwrap().insert(0, route.into()));
    world.bridge.launch();
    let message = world.sms("Hello");
    world.esme().submit(&message);
    world.carrier(Mm7).wait(|call| call.is_for(&message.to()));
    assert!(world.all_submitted().is_empty());
}

#[test]
fn with_ack_queued_a_refusal_comes_as_a_receipt() {
    let world = SmppWorld::with("accounts.smpp-app.ack = 'queued'");
    world.smsc.refuse_next(SUBMIT_SM, status::INVDSTADR);
    let esme = world.esme();
    let id = esme.submit(&world.sms("Hello"));
    assert_eq!(esme.inbox.told(&id, "UNDELIV").receipt_field("dlvrd"), "000");
}

#[test]
fn a_request_that_waits_for_its_carrier_holds_up_no_later_one_of_its_bind() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let gate = world.carrier(Mm7).hold();
    let slow = esme.send(&ShortMessage::new(SHORT_CODE, &world.number(Mm7), "Hello").submit());
    let quick: Vec<_> = (0..50).map(|_| esme.send(&world.sms("Hello").submit())).collect();
    for sequence in quick {
        esme.response(sequence).id();
    }
    assert!(!esme.has_response(slow));
    gate.open();
    esme.response(slow).id();
    assert_eq!(world.smsc.wait_for(50, is_submit).len(), 50);
}

#[test]
fn data_sm_and_submit_multi_reach_carriers_of_any_protocol() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let single = ShortMessage::new(SHORT_CODE, &world.number(Mm7), "In a payload");
    esme.call(&single.split(Form::Payload, 0)[0].pdu(DATA_SM)).id();
    assert_eq!(world.arrival(&single.to()).text().unwrap(), "In a payload");

    let mut multi = world.sms("To several");
    let other = world.number(Mm7);
    multi.destinations.extend([Address::of("+12025550100"), Address::of(&other)]);
    let response = esme.call(&multi.pdu(SUBMIT_MULTI));
    let unrouted = [&[1, 1, 1], &c_string("12025550100")[..], &status::INVDSTADR.to_be_bytes()].concat();
    assert_eq!(response.body, [c_string(&response.id()), unrouted].concat());
    assert_eq!(world.smsc.arrival(&multi.to()).message().text(), "To several");
    assert_eq!(world.arrival(&other).recipients(), [other]);
}

#[test]
fn the_accounts_alphabet_says_what_data_coding_0_means() {
    let world = SmppWorld::with("accounts.smpp-app.smpp.alphabet = 'latin1'");
    let message = ShortMessage { short_message: b"a@\xe9".into(), ..world.sms("") };
    world.esme().submit(&message);
    assert_eq!(world.smsc.arrival(&message.to()).message().short_message, b"a\x00\x05");
}

#[test]
fn a_client_of_version_3_3_gets_short_ids_and_no_tlvs() {
    let world = SmppWorld::start();
    let esme = Esme::connect(&world.bridge.smpp_address());
    let response = esme.call(&Pdu::bind_in(0x33, BIND_TRANSCEIVER, ACCOUNT, &password(ACCOUNT)));
    assert_eq!(response.body, c_string("mmbridge"));

    let id = esme.submit(&world.sms("Hello"));
    assert_eq!(id.len(), 8);
    world.smsc.deliver(&world.smsc.wait(SUBMIT_SM).receipt("DELIVRD"));
    assert_eq!(esme.inbox.told(&id, "DELIVRD").tlvs, []);
    assert_eq!(esme.call(&Pdu::query(&id, SHORT_CODE)).queried_state(), 2);
}

#[test]
fn the_listener_speaks_tls_when_it_has_a_certificate() {
    let world = SmppWorld::prepare("smpp.tls = { cert = 'smpp.crt', key = 'smpp.key' }");
    let authority = Authority::generate();
    authority.issue("127.0.0.1").install(&world.bridge, "smpp");
    world.bridge.launch();
    let relay = Relay::to_address(&world.bridge.smpp_address());
    relay.open_towards_tls(&authority);

    let bind = Pdu::bind(BIND_TRANSCEIVER, ACCOUNT, &password(ACCOUNT));
    Esme::connect(&relay.address().to_string()).bound(&bind).submit(&world.sms("Hello"));
    world.smsc.wait(SUBMIT_SM);
    assert_eq!(Esme::connect(&world.bridge.smpp_address()).try_bind(&bind), None);
}

#[test]
fn enquire_link_is_answered_while_the_window_is_full_and_the_rest_is_served_even_after_the_last_byte() {
    let world = SmppWorld::with("accounts.smpp-app.sessions.window = 2");
    let esme = world.esme();
    let gate = world.carrier(Mm7).hold();
    let sequences = [(); 20].map(|()| esme.send(&ShortMessage::new(SHORT_CODE, &world.number(Mm7), "Hello").submit()));
    assert_eq!(esme.call(&Pdu::new(ENQUIRE_LINK, [])).status, status::OK);
    assert_eq!(world.carrier(Mm7).wait_for(2, |call| call.is_submit()).len(), 2);

    esme.stop_sending();
    gate.open();
    for sequence in sequences {
        esme.response(sequence).id();
    }
    esme.wait_for_end();
}
