//! An inbound message is never lost over a detail, and reaches whom it is for.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::mmap::is;
use mmbridge_tests::*;
use parking_lot::Mutex;

use super::{newest_inbound, shown_with};

fn from_handset(world: &World, to: &str) -> Message {
    Message::to(to).from(&world.number(Mm7))
}

#[test]
fn the_handsets_sender_wins_and_the_application_always_gets_a_priority() {
    let world = World::start();
    let message = from_handset(&world, "80001");
    let identification = "<SenderIdentification><SenderAddress>80001</SenderAddress></SenderIdentification>";
    world.as_carrier(Mm7).post(&mm7::deliver(&message).insert_before("<Sender>", identification)).ok();
    assert_eq!(world.received(Mm7, &message.from).value("Priority"), "Normal");
}

#[test]
fn an_odd_detail_costs_at_most_a_loss() {
    let world = World::start();
    let arrival = |element: &str| {
        let message = from_handset(&world, "80001");
        world.as_carrier(Mm7).post(&mm7::deliver(&message).insert_before("<Content ", element)).ok();
        world.received(Mm7, &message.from)
    };
    assert_eq!(arrival("<Subject>&#55357;&#56832;</Subject>").value("Subject"), "😀");
    for (element, name) in
        [("<TimeStamp>2026-3-4 noon</TimeStamp>", "TimeStamp"), ("<Priority>7</Priority>", "Priority")]
    {
        assert_eq!(arrival(element).text().as_deref(), Some("Hello"));
        shown_with(&world, &newest_inbound(&world, Mm7), name);
    }
    let message = from_handset(&world, "80001");
    world.as_carrier(Smap).post(&smap::deliver(&message).insert_before("</Body>", "<BinaryData>0g1</BinaryData>")).ok();
    assert_eq!(world.received(Mm7, &message.from).text().as_deref(), Some("Hello"));
    let stray =
        Part::new("image/png", BASE64_STANDARD.encode(image()) + "\0").with("Content-Transfer-Encoding", "base64");
    let message = from_handset(&world, "80001").content(vec![stray]);
    world.receive(Mm7, &message).ok();
    assert_eq!(world.received(Mm7, &message.from).images(), [image()]);
}

#[test]
fn a_message_to_several_accounts_reaches_each_under_its_own_number() {
    let world = World::start();
    for carrier in [Mm7, Smap] {
        let message = from_handset(&world, "80001").and_to("80002").and_to("80003");
        world.receive(carrier, &message).ok();
        for app in PROTOCOLS {
            assert_eq!(world.received(app, &message.from).recipients()[0], app.short_code());
        }
        assert_ne!(newest_inbound(&world, Mm7), newest_inbound(&world, Smap));
    }
}

const SHARED: &str =
    "accounts.mm7-app.numbers = ['80009 NEWS']\naccounts.smap-app.numbers = ['80009 QUIZ', '80009 #1']";

#[test]
fn a_keyword_matches_whatever_punctuation_is_round_it() {
    let world = World::with(SHARED);
    for (text, app) in
        [("News.", Mm7), ("\"news\"", Mm7), ("¡Quiz!", Smap), ("quiz,please", Smap), ("- NEWS", Mm7), ("#1.", Smap)]
    {
        for carrier in PROTOCOLS {
            let message = from_handset(&world, "80009").text(text);
            world.receive(carrier, &message).ok();
            world.received(app, &message.from);
        }
    }
    for text in ["Newsletter", "news@example.org wrote", "Quiz's over"] {
        world.receive(Mm7, &from_handset(&world, "80009").text(text)).refused("2002");
    }
}

#[test]
fn a_reply_with_no_keyword_goes_to_the_bare_owner_else_the_last_writer_else_the_default() {
    let world = World::with(&format!("{SHARED}\ncarriers.mm7-net.default_account = 'parlayx-app'"));
    let handset = world.number(Mm7);
    let stop_reaches = |app: Protocol, text: &str| {
        world.receive(Mm7, &Message::to("80009").from(&handset).text(text)).ok();
        world.callback(app).wait(|call| call.text().as_deref() == Some(text));
    };
    let write = |app, message: Message| world.submit(app, &message).id();
    stop_reaches(ParlayX, "STOP 1");
    write(Smap, Message::to(&handset));
    stop_reaches(Smap, "STOP 2");
    write(Mm7, Message::to(&handset));
    // None of these counts: one has not left, one is refused, and one account does not hold the code.
    write(Smap, Message::to(&handset).for_tomorrow());
    world.carrier(Mm7).refuse_next("2002");
    world.submit(Smap, &Message::to(&handset)).refused("InvalidDestination");
    write(ParlayX, Message::to(&handset));
    stop_reaches(Mm7, "STOP 3");
    world.bridge.reload("accounts.parlayx-app.numbers = ['80009']");
    stop_reaches(ParlayX, "STOP 4");
}

const SUBSCRIBES: &str =
    "carriers.parlayx-net = { receive = 'subscribe', numbers = ['80001'], parlayx.service = 'sms' }";

#[test]
fn a_subscription_that_overlaps_anothers_is_warned_of() {
    let world = World::prepare(SUBSCRIBES);
    world.carrier(ParlayX).refuse_all("SVC0008");
    world.bridge.launch();
    world.bridge.wait_for_log(&["WARN", "SVC0008"]);
}

#[test]
fn a_subscription_follows_a_new_public_url_and_is_otherwise_left_alone() {
    let world = World::prepare(SUBSCRIBES);
    let standing = Arc::new(Mutex::new(None::<String>));
    let own = standing.clone();
    world.carrier(ParlayX).answer(move |call| {
        let mut standing = own.lock();
        match call.get("endpoint") {
            Some(_) if standing.is_some() => return Some(call.refusal("SVC0005")),
            endpoint => *standing = endpoint.map(str::to_owned),
        }
        None
    });
    world.bridge.configure("server.public_url = 'http://127.0.0.1:1/old'");
    world.bridge.launch();
    world.carrier(ParlayX).wait(is("startSmsNotification"));
    world.bridge.reload("server.public_url = 'http://127.0.0.1:1/new'");
    world.bridge.wait_for_log(&["a subscription is renewed"]);
    assert_eq!(standing.lock().as_deref(), Some("http://127.0.0.1:1/new/carriers/parlayx-net"));

    world.bridge.stop();
    let earlier = world.carrier(ParlayX).calls(|_| true).len();
    world.bridge.launch();
    world.carrier(ParlayX).wait_for(earlier + 1, |_| true);
    world.bridge.stop();
    assert_eq!(world.carrier(ParlayX).calls(is("stopSmsNotification")).len(), 1);
}
