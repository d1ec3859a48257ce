//! Long texts: split for a carrier with a size of SMS, and joined on their way in.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const SPLITTING: &str = "carriers.smap-net.sms_size = 140";

/// Submits a text, and gives it with the requests that the carrier got.
fn send(world: &World, text: &str, count: usize) -> (Sent, Vec<Call>) {
    let sent = world.send(Mm7, &world.message(Smap).text(text).reported_to(world.callback(Mm7)));
    let calls = world.carrier(Smap).wait_for(count, |call| call.is_for(&sent.to));
    (sent, calls)
}

fn report(world: &World, piece: &Call, state: State) {
    world.as_carrier(Smap).post(&smap::report(&piece.report(state))).ok();
}

/// One SMS of a long inbound message, under a header element such as `00` with `070201`.
fn piece(from: &str, (ident, data): (&str, &str), body: &str) -> Envelope {
    let header = format!("<UserDataHeader><HexInfoElement ident=\"{ident}\">{data}</HexInfoElement></UserDataHeader>");
    smap::deliver(&Message::to("80001").from(from)).replace("<Text>Hello</Text>", &format!("{body}{header}"))
}

fn bring(world: &World, from: &str, position: &str, text: &str) {
    world.as_carrier(Smap).post(&piece(from, ("00", position), &format!("<Text>{text}</Text>"))).ok();
}

#[test]
fn text_is_split_by_the_rules_of_its_alphabet_and_each_piece_says_where_it_stands() {
    let world = World::with(SPLITTING);
    let a = |count| "a".repeat(count);
    for (text, lengths, alphabet) in [
        (a(307), vec![153, 153, 1], "DefaultAlphabet"),
        (format!("{}€{}", a(152), a(10)), vec![152, 11], "DefaultAlphabet"),
        ("ж".repeat(71), vec![67, 4], "UCS2"),
        (format!("{}🐟{}", a(66), a(10)), vec![66, 11], "UCS2"),
    ] {
        let calls = send(&world, &text, lengths.len()).1;
        let texts: Vec<_> = calls.iter().map(|call| call.text().unwrap()).collect();
        assert_eq!((texts.iter().map(|text| text.chars().count()).collect(), texts.concat()), (lengths, text));
        let reference = &calls[0].value("HexInfoElement")[..2];
        for (call, number) in calls.iter().zip(1..) {
            assert_eq!(call.value("HexInfoElement"), format!("{reference}{:02X}{number:02X}", calls.len()));
            assert_eq!(call.value("HexInfoElement/@ident"), "00");
            assert_eq!(call.value("ShortMessage/Body/@charEncoding"), alphabet);
        }
    }
    for text in [a(160), "ж".repeat(70)] {
        let whole = send(&world, &text, 1).0.call;
        assert_eq!((whole.text(), whole.get("UserDataHeader")), (Some(text), None));
    }
}

#[test]
fn the_application_gets_one_report_once_every_piece_is_delivered() {
    let world = World::with(SPLITTING);
    let (sent, pieces) = send(&world, &"a".repeat(400), 3);
    for at in [2, 0, 0] {
        report(&world, &pieces[at], State::Delivered);
    }
    assert!(world.states_told(&sent).is_empty());
    report(&world, &pieces[1], State::Delivered);
    world.told(&sent, State::Delivered);
    assert_eq!(world.states_told(&sent), ["Retrieved"]);
}

#[test]
fn one_piece_that_fails_fails_the_whole() {
    let world = World::with(SPLITTING);
    let (sent, pieces) = send(&world, &"a".repeat(400), 3);
    for (piece, state) in pieces.iter().zip([State::Delivered, State::Expired, State::Delivered]) {
        report(&world, piece, state);
    }
    world.told(&sent, State::Expired);
    assert_eq!(world.states_told(&sent), ["Expired"]);
}

#[test]
fn a_retry_in_the_middle_repeats_only_that_piece_even_across_a_crash() {
    let world = World::with(SPLITTING);
    world.carrier(Smap).answer(|call| call.text()?.starts_with('b').then(|| call.refusal("ServiceUnavailable")));
    let text = ["a", "b", "c"].map(|letter| letter.repeat(153));
    let (sent, early) = send(&world, &text.concat(), 3);
    report(&world, &early[0], State::Delivered);
    world.bridge.kill();
    world.carrier(Smap).recover();
    world.bridge.launch();
    let last = world.carrier(Smap).wait(|call| call.text().as_ref() == Some(&text[2]));
    let calls = world.carrier(Smap).calls(|_| true);
    let middle = &calls[1..calls.len() - 1];
    let form =
        |call: &Call| (call.text(), call.transaction().map(String::from), call.value("HexInfoElement").to_owned());
    assert!(middle.iter().all(|call| form(call) == form(&early[1])));
    assert_eq!(last.value("HexInfoElement")[..4], early[0].value("HexInfoElement")[..4]);
    report(&world, &last, State::Delivered);
    report(&world, middle.last().unwrap(), State::Delivered);
    world.told(&sent, State::Delivered);
}

#[test]
fn a_piece_that_is_refused_for_good_stops_the_rest() {
    let world = World::with(SPLITTING);
    world.carrier(Smap).answer(|call| call.text()?.starts_with('b').then(|| call.refusal("InvalidContent")));
    let text = ["a", "b", "c"].map(|letter| letter.repeat(153)).concat();
    world.submit(Mm7, &world.message(Smap).text(&text)).refused("2004");
    assert_eq!(world.all_sent(Smap).len(), 2);
}

#[test]
fn later_pieces_do_not_supersede_the_first_and_markup_that_is_split_is_a_loss() {
    let world = World::with(SPLITTING);
    let markup = format!("<XMLContent><note xmlns=\"urn:example:till\">{}</note></XMLContent>", "a".repeat(200));
    let request =
        smap::with_extension(smap::submit(&world.message(Smap)), "<NetworkHandling storageMode=\"LatestOnly\"/>");
    let id = world.as_app(Smap).post(&request.replace("<Text>Hello</Text>", &markup)).id();
    let calls = world.carrier(Smap).wait_for(2, |_| true);
    let modes: Vec<_> = calls.iter().map(|call| call.get("NetworkHandling/@storageMode")).collect();
    assert_eq!(modes, [Some("LatestOnly"), None]);
    world.bridge.wait_for_log(&[&id, "\"lost\"", "smap.XMLContent"]);
}

#[test]
fn a_carrier_that_takes_no_header_gets_the_pieces_without_one() {
    let world = World::with(
        "carriers.smap-net = { sms_size = 140, binary_sms = false }
         carriers.parlayx-net = { sms_size = 140, parlayx.service = 'sms' }",
    );
    for carrier in [Smap, ParlayX] {
        let sent = world.send(Mm7, &world.message(carrier).text(&"a".repeat(200)));
        let calls = world.carrier(carrier).wait_for(2, |_| true);
        assert!(calls.iter().all(|call| call.get("UserDataHeader").is_none()));
        assert_eq!(calls.iter().map(|call| call.text().unwrap().len()).sum::<usize>(), 200);
        world.bridge.wait_for_log(&[&sent.id, "\"lost\"", "sms.header"]);
    }
}

#[test]
fn inbound_pieces_are_joined_in_order_by_sender_and_reference_even_across_a_crash() {
    let world = World::start();
    let [ann, bob] = [world.number(Smap), world.number(Smap)];
    bring(&world, &ann, "070303", "three");
    bring(&world, &bob, "070301", "red ");
    bring(&world, &ann, "080302", "stray ");
    bring(&world, &ann, "070301", "one ");
    bring(&world, &ann, "070301", "one ");
    world.bridge.crash_and_restart();
    bring(&world, &ann, "070302", "two ");
    assert_eq!(world.received(Mm7, &ann).text().unwrap(), "one two three");
    assert_eq!(world.all_told(Mm7).len(), 1);
}

#[test]
fn binary_pieces_that_come_together_are_joined_even_inside_a_character() {
    let world = World::with("accounts.mm7-app.numbers = []\naccounts.smap-app.numbers = ['80001 Hi']");
    let from = world.number(Smap);
    let pieces = [("12340202", "DC1F"), ("12340201", "004800690020D83D")].map(|(position, data)| {
        piece(&from, ("08", position), &format!("<BinaryData>{data}</BinaryData>"))
            .replace("<Body>", "<Body charEncoding=\"UCS2\">")
    });
    world.as_carrier(Smap).post(&mmap::batch("both", &pieces)).ok();
    let call = world.received(Smap, &from);
    assert_eq!((call.value("BinaryData"), call.get("UserDataHeader")), ("004800690020D83DDC1F", None));
}

#[test]
fn what_has_come_of_a_long_message_is_delivered_when_the_wait_ends() {
    let world = World::with("carriers.smap-net.join_timeout = '100ms'");
    let from = world.number(Smap);
    bring(&world, &from, "070302", "two");
    assert_eq!(world.received(Mm7, &from).text().unwrap(), "two");
}
