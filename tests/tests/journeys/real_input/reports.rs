//! Reports say what the carrier said.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

fn in_words(world: &World, sent: &Sent, word: &str) {
    let usual = State::Delivered.word(sent.carrier);
    let report = sent.carrier.report(&sent.report(State::Delivered));
    let report = if sent.carrier == Smap {
        report.replace(&format!("\"{usual}\""), &format!("\"{word}\""))
    } else {
        report.replace(&format!(">{usual}<"), &format!(">{word}<"))
    };
    world.as_carrier(sent.carrier).post(&report).ok();
}

#[test]
fn a_carriers_status_table_maps_the_words_in_its_reports() {
    let world = World::with(
        "carriers.'*'.status = { Insufficient_Balance = 'refuse', Forwarded = 'delivered', Busy = 'retry' }",
    );
    for carrier in PROTOCOLS {
        for (word, state) in [("INSUFFICIENT_BALANCE", State::Rejected), ("Forwarded", State::Delivered)] {
            let sent = world.send_reported(Smap, carrier);
            in_words(&world, &sent, "Busy");
            in_words(&world, &sent, word);
            world.told(&sent, state);
            assert_eq!(world.states_told(&sent), [state.word(Smap)]);
        }
    }
}

const POLLED: &str =
    "carriers.parlayx-net = { reports = 'poll', poll_interval = '20ms', status.DeliveredToNetwork = 'delivered' }";

#[test]
fn polling_ends_when_the_carrier_has_no_receipts_or_its_word_is_the_last() {
    for (word, state) in [
        ("DeliveryNotificationNotSupported", "Indeterminate"),
        ("SVC0283", "Indeterminate"),
        ("POL0905", "Indeterminate"),
        ("DeliveredToNetwork", "Retrieved"),
    ] {
        let world = World::with(POLLED);
        let message = world.message(ParlayX).reported_to(world.callback(Mm7));
        let result = format!("<address>tel:{}</address><deliveryStatus>{word}</deliveryStatus>", message.to[0]);
        world.carrier(ParlayX).answer(move |call| match call.operation() {
            "getMessageDeliveryStatus" if !word.starts_with("Deliver") => Some(call.refusal(word)),
            "getMessageDeliveryStatus" => Some(parlayx::answer(call, std::slice::from_ref(&result))),
            _ => None,
        });
        let sent = world.send(Mm7, &message);
        world.callback(Mm7).wait(|call| call.is_report());
        assert_eq!(world.states_told(&sent), [state]);
        assert_eq!(world.carrier(ParlayX).calls(|call| !call.is_submit()).len(), 1);
    }
}

/// Sends a message with these attributes of `DeviceControl`, has the carrier send these kinds of report, and checks the
/// kind and response code of each that the application then gets.
#[track_caller]
fn assert_told(attributes: &str, has_receipt: bool, kinds: &[(&str, u8)], expected: &[&str]) {
    let world = World::start();
    let mut message = world.message(Smap);
    if has_receipt {
        message = message.reported_to(world.callback(Smap));
    }
    let submit = smap::with_extension(smap::submit(&message), &format!("<DeviceControl {attributes}/>"));
    let sent = world.follow(Smap, &message, &world.as_app(Smap).post(&submit));
    world.wait_until_taken(&sent.id);
    for (kind, code) in kinds {
        let report = smap::read_receipt(&sent.report(State::Delivered)).replace("ReadReceipt", kind);
        world.as_carrier(Smap).post(&report.replace("value=\"0\"", &format!("value=\"{code}\""))).ok();
    }
    let describe = |call: &Call| {
        let kind = call.get("DeliveryInformation/@InfoType").unwrap_or("NetworkReceipt");
        format!("{kind} {}", call.get("UserResponseCode/@value").unwrap_or("0"))
    };
    world.callback(Smap).wait_for(expected.len(), |_| true);
    let mut told: Vec<_> = world.all_told(Smap).iter().map(describe).collect();
    told.sort();
    assert_eq!(told, expected);
}

#[test]
fn a_device_acknowledgement_reaches_who_asked_once_and_beside_the_receipt() {
    let device = ("DeviceAck", 0);
    let receipt = ("NetworkReceipt", 0);
    assert_told("deviceAckReq='on'", false, &[receipt, device, device], &["DeviceAck 0"]);
    assert_told("deviceAckReq='on'", true, &[device, receipt], &["DeviceAck 0", "NetworkReceipt 0"]);
    assert_told("", true, &[device, receipt], &["NetworkReceipt 0"]);
}

#[test]
fn a_users_answer_survives_a_read_receipt() {
    let kinds = [("ReadReceipt", 0), ("UserAck", 3), ("UserAck", 3)];
    assert_told("userAckReq='on'", false, &kinds, &["ReadReceipt 0", "UserAck 3"]);
    assert_told("userAckReq='on'", false, &kinds[1..], &["UserAck 3"]);
}

#[test]
fn a_report_names_an_obfuscated_recipient_as_the_submit_did() {
    let world = World::with("routes = [{ via = ['mm7-net'] }]");
    let message = Message::to("A1B2C3D4E5").reported_to(world.callback(Mm7));
    let obfuscate = |request: Envelope| request.replace("<Number>", "<Number addressCoding=\"obfuscated\">");
    world.as_app(Mm7).post(&obfuscate(mm7::submit(&message))).ok();
    let report = world.carrier(Mm7).wait(|call| call.is_submit()).report(State::Delivered);
    world.as_carrier(Mm7).post(&obfuscate(mm7::report(&report))).ok();
    let told = world.callback(Mm7).wait(|call| call.is_report());
    assert_eq!(told.value("Recipient/Number/@addressCoding"), "obfuscated");
}

#[test]
fn the_manuals_status_table_for_sinch_waits_out_trouble_and_ends_at_a_blacklist() {
    let manual = include_str!("../../../../docs/dialects.md");
    let table = manual.split("[carriers.sinch.status]").nth(1).unwrap().split("```").next().unwrap();
    let world = World::with(&format!("[carriers.mm7-net.status]{table}"));
    for code in ["3510", "2568"] {
        for _ in 0..8 {
            world.carrier(Mm7).refuse_next(code);
        }
        world.wait_until_taken(&world.submit(Mm7, &world.message(Mm7)).id());
    }
    let message = world.message(Mm7);
    world.carrier(Mm7).refuse_for(&message.to[0], "3001");
    world.submit(Mm7, &message).refused("2001");
    assert_eq!(world.carrier(Mm7).calls(|call| call.is_for(&message.to[0])).len(), 1);
}
