//! Requests that must be refused with their cause, and leave nothing behind.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const UNREADABLE: [&str; 3] = ["2007|4004", "InvalidRequest|Client", "SVC0002|Client"];

/// Posts a spoilt submit in each protocol. The answer must have one of the protocol's `codes` and one of the `causes`,
/// and nothing may leave, even after a restart has read the queue afresh.
#[track_caller]
fn assert_refused(world: &World, codes: [&str; 3], causes: &[&str], spoil: impl Fn(Protocol, Message) -> Envelope) {
    for app in PROTOCOLS {
        let answer = world.as_app(app).post(&spoil(app, world.message(Mm7))).refused(app.pick(codes));
        assert!(answer.protocol().is_none_or(|protocol| protocol == app), "{answer:?}");
        let said = answer.raw().to_lowercase();
        assert!(causes.iter().any(|cause| said.contains(cause)), "none of {causes:?} in {answer:?}");
    }
    world.bridge.stop();
    world.bridge.launch();
    world.assert_nothing_sent();
}

#[test]
fn ill_formed_xml_is_refused() {
    assert_refused(&World::start(), UNREADABLE, &["well-formed", "ill-formed"], |app, message| {
        app.submit(&message).replace("</e:Body>", "</e:Bdoy>")
    });
}

#[test]
fn an_empty_body_is_refused() {
    let codes = ["2007|4004|Client.TransactionID", UNREADABLE[1], UNREADABLE[2]];
    assert_refused(&World::start(), codes, &["empty", "no root", "no element"], |_, _| Envelope::raw("text/xml", ""));
}

#[test]
fn a_doctype_is_refused() {
    assert_refused(&World::start(), UNREADABLE, &["doctype"], |app, message| {
        app.submit(&message).insert_before("<e:Envelope", "<!DOCTYPE Envelope [<!ENTITY word \"Hello\">]>")
    });
}

#[test]
fn a_cut_off_mime_body_is_refused() {
    assert_refused(&World::start(), UNREADABLE, &["cut off", "cut-off"], |app, message| {
        let (content_type, body) = app.submit(&message.with_image()).entity();
        Envelope::raw(&content_type, &body[..body.len() - 100])
    });
}

#[test]
fn an_unknown_operation_is_refused_by_name() {
    assert_refused(
        &World::start(),
        ["4003", "UnsupportedOperation", "SVC0002|Client"],
        &["teleport"],
        |app, message| {
            app.submit(&message).replace(app.pick(["SubmitReq", "SubmitRequest", "sendMessage"]), "Teleport")
        },
    );
}

#[test]
fn a_message_without_a_recipient_is_refused() {
    let codes = ["2002|2007|4004", "InvalidDestination|InvalidRequest", "SVC0004|SVC0002"];
    assert_refused(&World::start(), codes, &["recipient", "destination", "addresses"], |app, message| {
        app.submit(&Message { to: Vec::new(), ..message })
    });
}

#[test]
fn a_recipient_without_a_route_is_refused() {
    assert_refused(&World::start(), ["2002", "InvalidDestination", "SVC0004"], &["route"], |app, _| {
        app.submit(&Message::to("+12025550100"))
    });
}

#[test]
fn a_body_over_the_default_limit_of_ten_megabytes_is_refused() {
    let codes = ["2004", "MessageTooLong|InvalidContent|InvalidRequest|Client", "SVC0002|Client"];
    assert_refused(&World::start(), codes, &["limit"], |app, message| {
        app.submit(&message.content(vec![Part::new("image/png", vec![7; (10 << 20) + 1])]))
    });
}

#[test]
fn the_limit_on_a_body_can_be_set() {
    let world = World::with("server.max_body = '8KB'");
    let of_size = |size| world.message(Mm7).content(vec![Part::new("image/png", vec![7; size])]);
    world.submit(Mm7, &of_size(9000)).refused("2004");
    world.submit(Mm7, &of_size(6000)).ok();
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn wrong_or_missing_credentials_are_refused() {
    let world = World::start();
    for app in PROTOCOLS {
        let client = || world.as_app(app);
        let secret = password(app.account());
        for client in [
            client().anonymous(),
            client().login(app.account(), "wrong"),
            client().login("nobody", &secret),
            client().login(app.account(), ""),
        ] {
            let answer = client.post(&app.submit(&world.message(Mm7)));
            assert_eq!((answer.status, answer.protocol()), (401, Some(app)), "{answer:?}");
            assert!(answer.header("www-authenticate").starts_with("Basic "));
            answer.refused(app.pick(["4001", "AuthenticationFailed", "POL0001"]));
        }
    }
    world.assert_nothing_sent();
}

#[test]
fn an_mm7_request_with_two_transaction_ids_gets_the_fault_for_that() {
    let world = World::start();
    let second = format!("<TransactionID xmlns=\"{}\">another</TransactionID>", mm7::NAMESPACE);
    let answer = world.as_app(Mm7).post(&mm7::submit(&world.message(Mm7)).with_header(&second));
    assert_eq!(answer.error().as_deref(), Some("Client.TransactionID"), "{answer:?}");
    assert!(answer.xml.find("detail").is_none());
    world.assert_nothing_sent();
}

#[test]
fn a_request_in_another_protocol_than_the_paths_is_refused() {
    let codes = [
        "2007|4003|4004|Client.TransactionID",
        "InvalidRequest|UnsupportedOperation|Client|MustUnderstand",
        "SVC0002|Client|MustUnderstand",
    ];
    let world = World::start();
    for (app, other) in [(Mm7, ParlayX), (Smap, ParlayX), (ParlayX, Smap)] {
        world.as_app(app).post(&other.submit(&world.message(Mm7))).refused(app.pick(codes));
    }
    world.assert_nothing_sent();
}

#[test]
fn a_submit_by_any_method_but_post_is_refused() {
    let world = World::start();
    for app in PROTOCOLS {
        let answer = world.as_app(app).try_send("PUT", &app.submit(&world.message(Mm7))).unwrap();
        assert_eq!((answer.status, answer.header("allow")), (405, "POST"));
    }
    world.assert_nothing_sent();
}
