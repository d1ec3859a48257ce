//! A Parlay X application that has no configured callback: it subscribes, or it polls.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const MESSAGES: &str = "startMessageNotification";
const TEXTS: &str = "startSmsNotification";
const RECEIPTS: &str = "startDeliveryReceiptNotification";

/// The account `quiz` owns 80005 and 80006, and may name any URL on the Parlay X callback mock.
fn start() -> World {
    let world = World::prepare("");
    world.bridge.configure(&format!(
        "accounts.quiz = {{ password = '{}', numbers = ['80005', '80006'], allow_urls = ['{}'] }}",
        password("quiz"),
        world.callback(ParlayX).url("/")
    ));
    world.bridge.launch();
    world
}

fn ask(world: &World, operation: &str, value: &str) -> Soap {
    world.as_account("quiz", ParlayX).post(&parlayx::about(operation, value))
}

/// The endpoint's path is the correlator.
fn subscribe(world: &World, operation: &str, correlator: &str, subject: &str, word: &str) -> Soap {
    let url = world.callback(ParlayX).url(&format!("/{correlator}"));
    world.as_account("quiz", ParlayX).post(&parlayx::subscribe(operation, &url, correlator, subject, word))
}

fn receive(world: &World, message: Message) -> Message {
    let message = message.from(&world.number(Mm7));
    world.receive(Mm7, &message).ok();
    message
}

#[test]
fn a_subscription_brings_messages_to_its_endpoint_under_its_correlator_even_after_a_crash() {
    let world = start();
    subscribe(&world, MESSAGES, "mms", "80005", "").ok();
    subscribe(&world, TEXTS, "sms", "80006", "").ok();
    world.bridge.crash_and_restart();
    for (to, name, operation) in [("80005", "mms", "notifyMessageReception"), ("80006", "sms", "notifySmsReception")] {
        let call = world.received(ParlayX, &receive(&world, Message::to(to)).from);
        assert_eq!([call.operation(), call.value("correlator"), &call.path[1..]], [operation, name, name]);
        assert_eq!(call.text().unwrap(), "Hello");
    }
}

#[test]
fn criteria_choose_among_subscriptions_by_the_first_word_in_any_case() {
    let world = start();
    subscribe(&world, MESSAGES, "votes", "80005", "VOTE").ok();
    subscribe(&world, MESSAGES, "help", "80005", "help").ok();
    for (text, correlator) in [("vote 3", "votes"), ("  HELP me", "help")] {
        let message = receive(&world, Message::to("80005").text(text));
        assert_eq!(world.received(ParlayX, &message.from).value("correlator"), correlator);
    }
}

#[test]
fn a_correlator_in_use_overlapping_criteria_and_anothers_number_are_refused() {
    let world = start();
    for operation in [MESSAGES, TEXTS] {
        let [first, second] = ["first", "second"].map(|name| format!("{name}-{operation}"));
        subscribe(&world, operation, &first, "80005", "VOTE").ok();
        subscribe(&world, operation, &first, "80006", "").refused("SVC0005");
        subscribe(&world, operation, &second, "80005", "vote").refused("SVC0008");
        subscribe(&world, operation, &second, "80001", "").refused("POL0001");
    }
}

#[test]
fn a_stopped_subscription_stays_stopped_and_its_messages_wait_for_the_next() {
    let world = start();
    for (start, stop) in [(MESSAGES, "stopMessageNotification"), (TEXTS, "stopSmsNotification")] {
        subscribe(&world, start, "old", "80005", "").ok();
        world.as_app(ParlayX).post(&parlayx::about(stop, "old")).refused("SVC0002");
        ask(&world, stop, "old").ok();
        world.bridge.crash_and_restart();
        ask(&world, stop, "old").refused("SVC0002");
        let message = receive(&world, Message::to("80005"));
        subscribe(&world, start, "new", "80005", "").ok();
        assert_eq!(world.received(ParlayX, &message.from).value("correlator"), "new");
        ask(&world, stop, "new").ok();
    }
}

#[test]
fn a_receipt_subscription_reports_messages_that_asked_for_nothing_until_it_is_stopped() {
    let world = start();
    let send = || {
        let message = world.message(Smap);
        let sent = world.follow(ParlayX, &message, &world.as_account("quiz", ParlayX).post(&parlayx::submit(&message)));
        world.report(&sent, State::Delivered);
        Sent { reference: "receipts".into(), ..sent }
    };
    subscribe(&world, RECEIPTS, "receipts", "4477009002", "").ok();
    world.bridge.crash_and_restart();
    assert_eq!(world.told(&send(), State::Delivered).path, "/receipts");
    ask(&world, "stopDeliveryReceiptNotification", "receipts").ok();
    send();
    assert_eq!(world.all_told(ParlayX).len(), 1);
}

#[test]
fn a_poll_hands_over_each_message_of_its_number_once() {
    let world = start();
    let plain = receive(&world, Message::to("80005"));
    let rich = receive(&world, Message::to("80005").text(TEXT).with_image());
    let other = receive(&world, Message::to("80006").text(TEXT));
    world.bridge.crash_and_restart();

    // On PostgreSQL, a message that the dead node was looking at is handed over once that node's leases have lapsed.
    let mut results: Vec<Element> = Vec::new();
    eventually("both messages", || {
        results.extend(ask(&world, "getReceivedMessages", "80005").ok().xml.all("result").into_iter().cloned());
        (results.len() >= 2).then_some(())
    });
    results.sort_by(|a, b| a.get("senderAddress").cmp(&b.get("senderAddress")));
    let [first, second] = &results[..] else { panic!("{results:?}") };
    assert!(first.get("senderAddress").unwrap().ends_with(&plain.from[1..]));
    assert_eq!((first.get("message"), first.get("messageIdentifier")), (Some("Hello"), None));
    let content = ask(&world, "getMessage", second.get("messageIdentifier").unwrap()).ok();
    assert_eq!((content.text(), content.images()), (rich.text, vec![image()]));
    assert_eq!(ask(&world, "getReceivedSms", "80006").get("result/message"), other.text.as_deref());
    for (operation, number) in [("getReceivedMessages", "80005"), ("getReceivedSms", "80006")] {
        assert!(ask(&world, operation, number).ok().xml.all("result").is_empty());
    }
}

#[test]
fn message_uris_give_the_text_and_links_to_the_media() {
    let world = start();
    receive(&world, Message::to("80005").text(TEXT).with_image());
    let answer = ask(&world, "getMessageURIs", ask(&world, "getReceivedMessages", "80005").value("messageIdentifier"));
    assert_eq!(answer.value("bodyText"), TEXT);
    let path = answer.value("fileReferences").strip_prefix(&world.bridge.url("")).unwrap();
    let media = world.bridge.client(path).login("quiz", &password("quiz")).get();
    assert_eq!((media.header("content-type"), &media.body), ("image/png", &image()));
}

#[test]
fn another_account_can_neither_poll_for_nor_fetch_an_inbound_message() {
    let world = start();
    receive(&world, Message::to("80005").with_image());
    let stranger = |operation, value: &str| world.as_app(ParlayX).post(&parlayx::about(operation, value));
    stranger("getReceivedMessages", "80005").refused("SVC0002|POL0001");
    assert!(stranger("getReceivedMessages", "").xml.all("result").is_empty());

    let id = ask(&world, "getReceivedMessages", "80005").value("messageIdentifier").to_owned();
    stranger("getMessage", &id).refused("SVC0002");
    stranger("getMessageURIs", &id).refused("SVC0002");
    let link = ask(&world, "getMessageURIs", &id).value("fileReferences").replace(&world.bridge.url(""), "");
    assert_eq!(world.bridge.client(&link).get().status, 401);
    assert_eq!(world.bridge.client(&link).login(NEIGHBOUR, &password(NEIGHBOUR)).get().status, 404);
}

#[test]
fn a_poll_with_a_priority_leaves_lower_ones_waiting() {
    let world = start();
    for priority in ["Low", "High"] {
        let request = mm7::deliver(&Message::to("80005").from(&world.number(Mm7)).text(priority));
        world
            .as_carrier(Mm7)
            .post(&request.insert_before("<Content ", &format!("<Priority>{priority}</Priority>")))
            .ok();
    }
    let poll = parlayx::about("getReceivedMessages", "80005");
    let urgent = poll.clone().insert_before("</p:getReceivedMessages>", "<p:priority>High</p:priority>");
    for (request, text) in [(urgent, "High"), (poll, "Low")] {
        let answer = world.as_account("quiz", ParlayX).post(&request);
        assert_eq!((answer.xml.all("result").len(), answer.value("result/message")), (1, text));
    }
}
