//! Replacing a message, in the queue or at the carrier.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

/// Gives a message the text "New", and makes it due now.
fn replace(world: &World, app: Protocol, id: &str) -> Soap {
    let request =
        if app == Mm7 { mm7::replace(id, vec![Part::text("New")]) } else { smap::replace(id, "80001", "New") };
    world.as_app(app).post(&request)
}

fn replacing_pairs() -> impl Iterator<Item = (Protocol, Protocol)> {
    pairs().filter(|(app, _)| *app != ParlayX)
}

#[test]
fn a_replace_in_the_queue_keeps_the_id_and_whatever_it_does_not_name() {
    let world = World::start();
    for (app, carrier) in replacing_pairs() {
        let message = world.message(carrier).subject("Kept").for_tomorrow().reported_to(world.callback(app));
        let answer = world.submit(app, &message);
        replace(&world, app, &answer.id()).ok();
        let sent = world.follow(app, &message, &answer);
        assert_eq!(sent.call.text().unwrap(), "New");
        assert_eq!(sent.call.value(carrier.pick(["Subject", "ShortMessage/Header/@subject", "subject"])), "Kept");
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
    }
    assert_eq!(PROTOCOLS.map(|carrier| world.all_sent(carrier).len()), [2; 3]);
}

#[test]
fn a_replace_without_content_keeps_the_content() {
    let world = World::start();
    let message = world.message(ParlayX).text(TEXT).with_image().for_tomorrow();
    world.as_app(Mm7).post(&mm7::replace(&world.submit(Mm7, &message).id(), Vec::new())).ok();
    let call = world.arrival(&message.to[0]);
    assert_eq!((call.text(), call.images()), (message.text, vec![image()]));
}

#[test]
fn a_replace_follows_a_message_to_a_carrier_that_has_one_and_is_otherwise_too_late() {
    let world = World::start();
    for (app, carrier) in replacing_pairs() {
        let sent = world.send(app, &world.message(carrier));
        let answer = replace(&world, app, &sent.id);
        if carrier == ParlayX {
            answer.refused(if app == Mm7 { "3001" } else { "MessageNotPending" });
        } else {
            answer.ok();
            let call = world.carrier(carrier).wait(|call| call.reference() == Some(&sent.call.carrier_id));
            assert!(call.operation().starts_with("ReplaceReq"), "{call:?}");
            assert_eq!(call.get("ReplaceText").map(str::to_owned).or(call.text()).unwrap(), "New");
        }
    }
}

#[test]
fn a_cancelled_message_is_too_late_to_replace_and_an_unknown_one_is_unknown() {
    let world = World::start();
    for (app, too_late, unknown) in [(Mm7, "3001", "2005"), (Smap, "MessageNotPending", "UnknownMessage")] {
        let id = world.submit(app, &world.message(Mm7).for_tomorrow()).id();
        world.as_app(app).post(&app.cancel(&id)).ok();
        replace(&world, app, &id).refused(too_late);
        replace(&world, app, "nothing").refused(unknown);
    }
    world.assert_nothing_sent();
}

#[test]
fn a_smap_replace_must_name_the_original_source() {
    let world = World::start();
    let id = world.submit(Smap, &world.message(Smap).for_tomorrow()).id();
    world.as_app(Smap).post(&smap::replace(&id, "80009", "New")).refused("InvalidSource|UnknownMessage");
    world.assert_nothing_sent();
}

#[test]
fn an_account_can_be_denied_replace() {
    let world = World::with("accounts.'*'.replace = false");
    for (app, code) in [(Mm7, "2001"), (Smap, "NotPermitted")] {
        replace(&world, app, &world.submit(app, &world.message(Mm7).for_tomorrow()).id()).refused(code);
    }
    world.assert_nothing_sent();
}

#[test]
fn an_extended_replace_goes_to_an_mm7_carrier_that_has_it_and_gets_4003_otherwise() {
    let world = World::with("carriers.mm7-net.mm7.schema = 'REL-6-MM7-1-4'");
    let replace = |sent: &Sent| world.as_app(Mm7).post(&mm7::extended_replace(&sent.id, vec![Part::text("New")]));
    replace(&world.send(Mm7, &world.message(Smap))).refused("4003");

    let sent = world.send(Mm7, &world.message(Mm7));
    let answer = replace(&sent);
    let call = world.carrier(Mm7).wait(|call| call.operation() == "extendedReplaceReq");
    assert_eq!((call.value("ReplaceID"), call.text().unwrap()), (&*sent.call.carrier_id, "New".into()));
    assert_eq!((answer.operation(), answer.id()), ("extendedReplaceRsp", sent.id));
}
