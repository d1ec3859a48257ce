//! Numbers as people write them.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;
use serde_json::json;

use super::view;
use crate::json_api::{api, body, expect};

const EVERYWHERE: &str = "routes = [{ via = ['mm7-net'] }]";

#[test]
fn a_number_stays_in_its_country_in_every_protocol() {
    for (settings, written, meant) in [
        ("country = 1", "(202) 555-0100", "+12025550100"),
        ("country = 1", "011 44 7700 900123", "+447700900123"),
        ("country = 44, bare_numbers = 'national'", "447700900123", "+447700900123"),
        ("country = 44", "+44 (0)7700 900123", "+447700900123"),
    ] {
        let world = World::with(&format!("accounts.'*' = {{ {settings} }}\n{EVERYWHERE}"));
        let answer = expect(api(&world, "/v1/messages").post(&body(&json!({ "to": written, "text": "a" }))), 202);
        assert_eq!(answer["recipients"][0]["to"], meant);
        for app in PROTOCOLS {
            world.submit(app, &Message::to(written)).ok();
        }
        assert_eq!(world.carrier(Mm7).wait_for(4, |call| call.is_for(meant)).len(), 4);

        let query = url::form_urlencoded::byte_serialize(written.as_bytes()).collect::<String>();
        assert_eq!(view(&world, Smap, &format!("messages?number={query}"))["messages"][0]["to"][0], meant);
        assert_eq!(world.bridge.run(&["messages", "list", written]).stdout.matches(meant).count(), 4, "{written}");
    }
}

#[test]
fn a_smap_number_of_unknown_type_gets_no_second_calling_code() {
    let world = World::with("accounts.smap-app.country = 44");
    for (to, attributes) in [("447700900101", "TON=\"Unknown\" NPI=\"ISDN\""), ("447700900102", "NPI=\"ISDN\"")] {
        let request = smap::submit(&Message::to(to)).replace("<Number>", &format!("<Number {attributes}>"));
        world.as_app(Smap).post(&request).ok();
        world.arrival(&format!("+{to}"));
    }
}

fn with_stop_list(contents: &str) -> World {
    let world = World::prepare("routes = [{ when.to_file = 'stop.csv', refuse = 'opted out' }, { via = ['mm7-net'] }]");
    world.bridge.write("stop.csv", contents);
    world.bridge.launch();
    world
}

#[test]
fn a_stop_list_holds_however_either_side_spells_the_number() {
    let world = with_stop_list("+44 (0)7700 900999\n");
    for written in ["+44 (0)7700 900999", "+4407700900999", "0044.7700.900.999", "+447700900999"] {
        for (app, code) in [(Mm7, "2001"), (Smap, "NotPermitted"), (ParlayX, "POL0001")] {
            world.submit(app, &Message::to(written)).refused(code);
        }
    }
}

#[test]
fn a_stop_list_holds_for_its_very_characters_whatever_the_accounts_country() {
    let entries = ["7700900999", "7700 900998", "2025550100", "447700900997"];
    let world = with_stop_list(&entries.join("\n"));
    for settings in ["country = 44", "country = 49", "country = 1, bare_numbers = 'national'"] {
        world.bridge.reload(&format!("accounts.'*' = {{ {settings} }}"));
        for written in entries {
            world.submit(Mm7, &Message::to(written)).refused("2001");
        }
        world.submit(Mm7, &Message::to("+447700900996")).ok();
    }
}

#[test]
fn a_stop_list_that_is_suddenly_empty_is_kept_until_it_has_a_comment() {
    let world = with_stop_list("+447700900999\n");
    let message = Message::to("+447700900999");
    world.bridge.write("stop.csv", "");
    for _ in 0..2 {
        assert!(world.bridge.try_reload());
        world.submit(Mm7, &message).refused("2001");
    }
    world.bridge.wait_for_log(&["to_file", "zero bytes"]);
    world.bridge.write("stop.csv", "# nobody\n");
    assert!(world.bridge.try_reload());
    world.submit(Mm7, &message).ok();
}

#[test]
fn check_warns_of_north_america_without_bare_numbers() {
    let warns = |settings| World::prepare(settings).bridge.run(&["check"]).stderr.contains("bare_numbers");
    assert!(warns("accounts.mm7-app.country = 1") && warns("carriers.mm7-net.country = 1"));
    assert!(!warns("accounts.mm7-app = { country = 1, bare_numbers = 'national' }"));
}

#[test]
fn a_senders_name_keeps_its_punctuation() {
    let world = World::with("carriers.parlayx-net.parlayx.service = 'sms'");
    for carrier in PROTOCOLS {
        let message = world.message(carrier).from("24.7");
        world.as_app(ParlayX).post(&parlayx::send_sms(&message)).ok();
        assert_eq!(world.arrival(&message.to[0]).sender().as_deref(), Some("24.7"));
    }
}

#[test]
fn answers_spell_numbers_as_receipts_do() {
    let world = World::with("accounts.parlayx-app.callback.number_format = 'digits'");
    let sent = world.send_reported(ParlayX, Mm7);
    let spelled = format!("tel:{}", &sent.to[1..]);
    let answer = world.as_app(ParlayX).post(&parlayx::about("getMessageDeliveryStatus", &sent.id));
    assert_eq!(answer.value("address"), spelled);
    world.report(&sent, State::Delivered);
    assert_eq!(world.told(&sent, State::Delivered).value("address"), spelled);
}
