//! The parts of an application's long message are joined in the store before they are routed.

use std::collections::HashSet;

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::long_text;

/// The three parts of a text for the MM7 carrier. Each asks for a receipt.
fn parts(world: &SmppWorld, form: Form) -> Vec<ShortMessage> {
    ShortMessage::new(SHORT_CODE, &world.number(Mm7), &long_text()).with_receipt().split(form, 7)
}

fn report(world: &SmppWorld, to: &str, state: State) {
    world.as_carrier(Mm7).post(&mm7::report(&world.arrival(to).report(state))).ok();
}

#[test]
fn parts_in_any_form_and_order_and_over_several_binds_make_one_message() {
    let world = SmppWorld::start();
    let binds = [world.bridge.bind(BIND_TRANSMITTER), world.esme()];
    for (form, _) in Form::ALL {
        let parts = parts(&world, form);
        let ids: Vec<_> = parts.iter().rev().zip(binds.iter().cycle()).map(|(part, esme)| esme.submit(part)).collect();
        assert_eq!(ids.iter().collect::<HashSet<_>>().len(), parts.len());
        assert_eq!(world.arrival(&parts[0].to()).text().unwrap(), long_text());

        report(&world, &parts[0].to(), State::Delivered);
        for id in &ids {
            binds[1].inbox.told(id, "DELIVRD");
            assert_eq!(binds[1].call(&Pdu::query(id, SHORT_CODE)).queried_state(), 2);
        }
    }
    assert_eq!(world.all_sent(Mm7).len(), 3);
}

#[test]
fn parts_that_come_at_once_under_one_reference_are_kept_apart_by_account_and_addresses() {
    let world = SmppWorld::start();
    let neighbour = Esme::connect(&world.bridge.smpp_address());
    let binds = [world.esme(), neighbour.bound(&Pdu::bind(BIND_TRANSMITTER, NEIGHBOUR, &password(NEIGHBOUR)))];
    let numbers = [world.number(Mm7), world.number(Mm7)];
    let mut texts = HashSet::new();
    let mut requests = Vec::new();
    for (esme, letter) in binds.iter().zip(["x", "y"]) {
        for (from, to) in [("80001", &numbers[0]), ("80002", &numbers[0]), ("80001", &numbers[1])] {
            let text = format!("{letter} {from} {to} ").repeat(20);
            requests
                .extend(ShortMessage::new(from, to, &text).split(Form::Udh, 1).into_iter().map(|part| (esme, part)));
            texts.insert(text);
        }
    }
    fastrand::Rng::with_seed(1).shuffle(&mut requests);

    let sent: Vec<_> = requests.iter().map(|(esme, part)| (esme, esme.send(&part.submit()))).collect();
    for (esme, sequence) in sent {
        esme.response(sequence).id();
    }
    assert_eq!(world.all_sent(Mm7).iter().filter_map(|call| call.text()).collect::<HashSet<_>>(), texts);
}

#[test]
fn a_part_that_was_acknowledged_outlives_a_crash() {
    let world = SmppWorld::start();
    let parts = parts(&world, Form::Udh);
    let first = world.esme().submit(&parts[0]);
    world.bridge.crash_and_restart();

    let esme = world.esme();
    assert_eq!(esme.call(&Pdu::query(&first, SHORT_CODE)).queried_state(), 1);
    esme.submit(&parts[1]);
    esme.submit(&parts[2]);
    report(&world, &parts[0].to(), State::Delivered);
    esme.inbox.told(&first, "DELIVRD");
}

#[test]
fn only_the_parts_that_ask_get_a_receipt() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let mut parts = parts(&world, Form::Udh);
    parts[1].registered_delivery = 0;
    parts[2].registered_delivery = 2;
    let ids: Vec<_> = parts.iter().map(|part| esme.submit(part)).collect();
    report(&world, &parts[0].to(), State::Delivered);
    esme.inbox.told(&ids[0], "DELIVRD");

    world.receive(Mm7, &Message::to(SHORT_CODE).from("+12025550100")).ok();
    esme.inbox.arrival(SHORT_CODE);
    assert_eq!(ids.iter().map(|id| esme.inbox.receipts(id).len()).collect::<Vec<_>>(), [1, 0, 0]);
}

#[test]
fn a_repeat_of_a_waiting_part_gets_its_first_id_and_other_bytes_start_a_new_message() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let to = world.number(Mm7);
    let [old, new] =
        ["o", "n"].map(|letter| ShortMessage::new(SHORT_CODE, &to, &letter.repeat(200)).split(Form::Udh, 7));
    let first = esme.submit(&old[0]);
    assert_eq!(esme.submit(&old[0]), first);
    assert_ne!(esme.submit(&new[0]), first);

    esme.submit(&new[1]);
    assert_eq!(world.arrival(&to).text().unwrap(), "n".repeat(200));
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn a_time_out_fails_every_part_that_came() {
    let world = SmppWorld::with("accounts.smpp-app.join_timeout = '1s'");
    let esme = world.esme();
    let parts = parts(&world, Form::Sar);
    for sequence in [&parts[0], &parts[2]].map(|part| esme.send(&part.submit())) {
        let id = esme.response(sequence).id();
        esme.inbox.told(&id, "EXPIRED");
        let run = world.bridge.run(&["messages", "show", &id]);
        assert!(run.stdout.contains("only 2 of its 3 parts"), "{run:?}");
        let answer = crate::console::post(&world, &format!("/messages/{id}/retry"), "");
        assert!(answer.status == 409 && answer.raw().contains("some of its parts never came"));
        assert_eq!(esme.call(&Pdu::query(&id, SHORT_CODE)).queried_state(), 3);
    }
    world.bridge.wait_for_log(&["of its 3 parts came", "join_timeout"]);
    world.assert_nothing_sent();
}

#[test]
fn a_later_refusal_fails_every_part() {
    let world = SmppWorld::start();
    let esme = world.esme();
    world.carrier(Mm7).refuse_all("2002");
    let unrouted = ShortMessage::new(SHORT_CODE, "+12025550100", &long_text()).with_receipt().split(Form::Udh, 7);
    for parts in [parts(&world, Form::Udh), unrouted] {
        let ids: Vec<_> = parts.iter().map(|part| esme.submit(part)).collect();
        for id in ids {
            esme.inbox.told(&id, "UNDELIV");
        }
    }
}

#[test]
fn a_cancel_of_one_waiting_part_ends_all_and_is_for_its_own_account_only() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let parts = parts(&world, Form::Udh);
    let ids = [esme.submit(&parts[0]), esme.submit(&parts[1])];
    let cancel = Pdu::cancel(&ids[1], SHORT_CODE, "");

    let neighbour = Esme::connect(&world.bridge.smpp_address());
    let neighbour = neighbour.bound(&Pdu::bind(BIND_TRANSMITTER, NEIGHBOUR, &password(NEIGHBOUR)));
    assert_eq!(neighbour.call(&cancel).status, status::INVMSGID);
    assert_eq!(esme.call(&cancel).status, status::OK);
    for id in ids {
        assert_eq!(esme.call(&Pdu::query(&id, SHORT_CODE)).queried_state(), 4);
    }
    esme.submit(&parts[2]);
    world.assert_nothing_sent();
}

#[test]
fn a_long_message_counts_once_against_the_quota() {
    let world = SmppWorld::with("accounts.smpp-app.quota.day = 1");
    let esme = world.esme();
    for part in parts(&world, Form::Udh) {
        esme.submit(&part);
    }
    assert_eq!(esme.call(&parts(&world, Form::Udh)[0].submit()).status, status::SUBMITFAIL);
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn binary_parts_keep_their_bytes_and_ports_towards_an_smpp_carrier() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let start = ShortMessage { esm_class: 0x40, data_coding: 4, ..world.sms("") };
    let ports = [0x05, 0x04, 0x0b, 0x84, 0x23, 0xf0];
    let data: Vec<u8> = (0..=199).collect();
    for (piece, number) in data.chunks(128).zip(1..) {
        let short_message = [&[11], &ports[..], &[0, 3, 9, 2, number], piece].concat();
        esme.submit(&ShortMessage { short_message, ..start.clone() });
    }

    let got: Vec<_> = world.smsc.wait_for(2, super::is_submit).iter().map(Received::message).collect();
    assert!(got.iter().all(|part| part.data_coding == 4 && part.user_data().0.windows(6).any(|six| six == ports)));
    assert_eq!(got.iter().flat_map(|part| part.user_data().1).copied().collect::<Vec<_>>(), data);
}

#[test]
fn a_last_part_that_comes_again_is_not_mixed_into_the_next_messages() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let to = world.number(Mm7);
    // The last two share their first part.
    let texts = ["a".repeat(200), "b".repeat(200), "c".repeat(200), "c".repeat(153) + "d"];
    let [a, b, c, d] = texts.each_ref().map(|text| ShortMessage::new(SHORT_CODE, &to, text).split(Form::Udh, 7));
    for part in [&a[0], &a[1], &a[1], &b[0], &b[1], &c[0], &c[1], &d[0], &d[1], &d[1], &d[0]] {
        esme.submit(part);
    }
    let mut sent: Vec<_> = world.all_sent(Mm7).iter().filter_map(|call| call.text()).collect();
    sent.sort();
    assert_eq!(sent, [0, 1, 2, 3, 3].map(|at| texts[at].clone()));
}

#[test]
fn a_part_cannot_be_replaced_while_it_waits_or_afterwards() {
    let world = SmppWorld::start();
    let esme = world.esme();
    for part in world.sms(&long_text()).for_tomorrow().split(Form::Sar, 7) {
        let id = esme.submit(&part);
        assert_eq!(esme.call(&Pdu::replace(&id, SHORT_CODE, "", b"New")).status, status::REPLACEFAIL);
    }
}

#[test]
fn what_only_some_parts_say_is_passed_on_or_recorded_as_a_loss() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let start = ShortMessage { esm_class: 0x40, ..world.sms("") };
    let bold = [&[10, 0, 3, 9, 2, 1, 0x0a, 3, 0, 4, 0x10], &b"Bold"[..]].concat();
    esme.submit(&ShortMessage { short_message: bold, ..start.clone() }.with_tlv(0x1400, "one"));
    let plain = ShortMessage { short_message: [&[5, 0, 3, 9, 2, 2], &b" plain"[..]].concat(), ..start.clone() };
    let id = esme.submit(&plain.with_tlv(0x1400, "two").with_tlv(0x1401, "more"));

    let got = world.smsc.arrival(&start.to()).message();
    assert_eq!((got.text(), got.tlvs), ("Bold plain".into(), vec![(0x1400, "one".into()), (0x1401, "more".into())]));
    let page = crate::console::wait_for(&world, &format!("/messages/{id}"), "sms.header.0A");
    assert!(page.contains("smpp.0x1400"), "{page}");
}

#[test]
fn only_so_many_messages_wait_under_one_reference() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let to = world.number(Mm7);
    let parts = |count: u8| ShortMessage::new(SHORT_CODE, &to, &format!("{count:02}").repeat(100)).split(Form::Udh, 7);
    for count in 0..16 {
        esme.submit(&parts(count)[0]);
    }
    assert_eq!(esme.call(&parts(16)[0].submit()).status, status::MSGQFUL);
    esme.submit(&parts(15)[1]);
    esme.submit(&parts(16)[0]);
}
