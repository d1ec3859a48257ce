//! A SMAP session gets only what it has bound for, and the bridge's own binds say what it will send.

use base64::prelude::{BASE64_STANDARD, Engine};
use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::mmap::{EXTENDED, Host, Session, bind, is};
use mmbridge_tests::*;

use crate::sessions::unbound;

const ONLY_SUBMITS: &str = "<m:SupportedOperations>SubmitRequest</m:SupportedOperations>";

/// A world whose SMAP application has a callback, and binds with these features and a way back to the mock.
fn bound(kind: &str, in_bind: &str, in_answer: &str) -> (World, Mock, Session) {
    let back = Mock::start();
    Host::on(&back, 8, in_answer);
    let world = World::with(&format!(
        "accounts.smap-app = {{ numbers = ['80002', '80005'], allow_urls = ['{}'] }}",
        back.url("/")
    ));
    let session = Session::open(world.as_app(Smap), &bind(kind, 8, Some(&back)).replace(EXTENDED, in_bind));
    (world, back, session)
}

#[test]
fn a_session_that_takes_no_deliveries_leaves_them_to_the_callback() {
    for (kind, in_bind, in_answer) in
        [("peer", ONLY_SUBMITS, ""), ("peer", "", ONLY_SUBMITS), ("client", "", ONLY_SUBMITS)]
    {
        let (world, back, _session) = bound(kind, in_bind, in_answer);
        let message = Message::to("80002").from(&world.number(Mm7));
        world.receive(Mm7, &message).ok();
        world.received(Smap, &message.from);
        let sent = world.send_reported(Smap, Mm7);
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
        assert!(back.calls(is("DeliverRequest")).is_empty());
    }
}

#[test]
fn a_session_gets_the_messages_and_reports_of_its_range_only() {
    let range = "<m:ApplicationSettings><ApplicationAddress xmlns='http://www.smsforum.net/schemas/smap/v1.0'>\
                 <Range>^80005$</Range></ApplicationAddress></m:ApplicationSettings>";
    let (world, back, _session) = bound("client", range, "");
    for (number, mock) in [("80002", world.callback(Smap)), ("80005", &back)] {
        let message = Message::to(number).from(&world.number(Mm7));
        world.receive(Mm7, &message).ok();
        mock.wait(|call| call.is_inbound() && call.sender() == Some(message.from.clone()));
        let sent = world.send(Smap, &world.message(Mm7).from(number).reported_to(mock));
        world.report(&sent, State::Delivered);
        mock.wait(|call| call.reference() == Some(&sent.id));
    }
}

#[test]
fn a_long_text_comes_in_pieces_of_the_sessions_size_and_only_a_refused_piece_is_repeated() {
    let (world, _host) = unbound("");
    let app = world.callback(Smap);
    let size = format!("{EXTENDED}<m:Parameters maxMessageSize='140'/>");
    let _session = Session::open(world.as_app(Smap), &bind("client", 8, Some(app)).replace(EXTENDED, &size));
    let is_second = |call: &Call| call.text().is_some_and(|text| text.starts_with('b'));
    let refused = std::sync::atomic::AtomicBool::new(false);
    app.answer(move |call| {
        (is_second(call) && !refused.swap(true, std::sync::atomic::Ordering::Relaxed)).then(|| Envelope::http(503))
    });
    let text = ["a".repeat(153), "b".repeat(153), "c".repeat(10)];
    world.receive(Mm7, &Message::to("80002").from(&world.number(Mm7)).text(&text.concat())).ok();
    let calls = app.wait_for(4, is("DeliverRequest"));
    assert_eq!(
        calls.iter().map(|call| call.text().unwrap()).collect::<Vec<_>>(),
        [0, 1, 1, 2].map(|at| text[at].clone())
    );
    assert!(calls[0].get("UserDataHeader").is_some() && calls[0].transaction() != calls[1].transaction());
}

#[test]
fn the_parameters_of_a_bind_come_back_with_their_text() {
    let (world, _host) = unbound("");
    let request = bind("peer", 8, Some(world.callback(Smap))).insert_before("<ticket", "desk-77");
    let _session = Session::open(world.as_app(Smap), &request);
    assert!(world.callback(Smap).wait(is("BindBackRequest")).raw().contains("desk-77"));
}

#[test]
fn a_bind_to_a_carrier_announces_all_that_the_bridge_then_sends() {
    for takes_cancels in [true, false] {
        let world = World::prepare("carriers.smap-net.smap.mode = 'client'");
        let carrier = world.carrier(Smap);
        let _host = Host::on(world.carrier(Smap), 8, "");
        let announces_cancel = |call: &Call| call.get("RequiredOperations").is_some_and(|all| all.contains("Cancel"));
        carrier.answer(move |call| {
            (!takes_cancels && announces_cancel(call)).then(|| mmap::error(call, "UnsupportedOperation"))
        });
        world.bridge.launch();
        let id = world.send(Smap, &world.message(Smap)).id;
        let answer = world.as_app(Smap).post(&smap::cancel(&id));
        assert_eq!(answer.error().as_deref(), (!takes_cancels).then_some("MessageNotPending"));
        assert_eq!(announces_cancel(carrier.calls(is("BindRequest")).last().unwrap()), takes_cancels);
        assert_eq!(carrier.calls(is("CancelRequest")).len(), usize::from(takes_cancels));
    }
}

#[test]
fn a_batch_may_ask_for_single_references() {
    let world = World::start();
    let batch = mmap::batch("b", &[smap::submit(&world.message(Mm7).and_to(&world.number(Mm7)))]);
    let batch = batch
        .insert_before("<m:Request ", "<m:FeatureSet><m:Parameters expandedSubmitResponse='false'/></m:FeatureSet>");
    let session = Session::open(world.as_app(Smap), &bind("client", 4, None));
    for answer in [world.as_app(Smap).post(&batch), session.post(batch)] {
        assert_eq!(answer.xml.all("MessageRef").len(), 1);
    }
}

#[test]
fn a_hexadecimal_nonce_is_hashed_as_it_is_written() {
    let world = World::start();
    let nonce = "35f3a9c01b2d4e7";
    let created = jiff::Timestamp::now().to_string();
    let digest = credentials::token_digest(&BASE64_STANDARD.encode(nonce), &created, &password(ParlayX.account()));
    let oasis = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-";
    let header = format!(
        "<Security xmlns='{oasis}wssecurity-secext-1.0.xsd'><UsernameToken><Username>{}</Username>\
         <Password Type='{oasis}username-token-profile-1.0#PasswordDigest'>{digest}</Password>\
         <Nonce>{nonce}</Nonce><Created>{created}</Created></UsernameToken></Security>",
        ParlayX.account()
    );
    world.bridge.client("/parlayx").post(&parlayx::submit(&world.message(Mm7)).with_header(&header)).ok();
}
