//! What reaches a carrier has been fitted and checked, by whichever way it came.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::mmap::is;
use mmbridge_tests::*;
use serde_json::json;

use super::{shown_with, view};
use crate::json_api::{api, body, expect};
use crate::scaling::{MOST, SMALL, photo};

fn left(world: &World, app: Protocol, message: &Message) -> Sent {
    let sent = world.send(app, message);
    world.wait_until_taken(&sent.id);
    sent
}

#[test]
fn the_photo_of_a_forwarded_replace_is_scaled_hosted_or_refused() {
    let replace = |world: &World| {
        let id = left(world, Mm7, &world.message(Mm7)).id;
        (world.as_app(Mm7).post(&mm7::replace(&id, vec![Part::text("New"), photo()])), id)
    };
    let world = World::with(SMALL);
    shown_with(&world, &replace(&world).1, "scaled");
    let parts = world.carrier(Mm7).wait(is("ReplaceReq")).request.parts;
    assert!(parts.len() == 2 && parts[1].data.len() < MOST);

    let world = World::with("carriers.mm7-net.media = 'link'");
    replace(&world).0.ok();
    let text = world.carrier(Mm7).wait(is("ReplaceReq")).text().unwrap();
    assert_eq!(Client::new(format!("{}/1", text.strip_prefix("New ").unwrap())).uncaptured().get().body, photo().data);

    let world = World::with("carriers.mm7-net.types = ['audio/*']");
    replace(&world).0.refused("2004");
    assert!(world.carrier(Mm7).calls(is("ReplaceReq")).is_empty());
}

#[test]
fn a_forwarded_replace_is_neither_blank_nor_longer_than_one_sms() {
    let world = World::with("carriers.smap-net.sms_size = 140");
    let id = left(&world, Smap, &world.message(Smap)).id;
    world.as_app(Smap).post(&smap::replace(&id, "80001", &"a".repeat(161))).refused("MessageTooLong");
    world.as_app(Smap).post(&smap::replace(&id, "80001", " ")).refused("InvalidContent");
    assert!(world.carrier(Smap).calls(is("ReplaceRequest")).is_empty());
}

#[test]
fn what_a_carriers_replace_cannot_carry_is_a_loss() {
    let world = World::start();
    let id = left(&world, Mm7, &world.message(Mm7).subject("Old")).id;
    let change = body(&json!({ "subject": "New" }));
    let changed = expect(api(&world, &format!("/v1/messages/{id}")).try_send("PATCH", &change).unwrap(), 200);
    assert_eq!(changed["recipients"][0]["losses"][0]["field"], "subject");
}

#[test]
fn a_replace_switches_off_nothing_by_a_schemas_default() {
    let world = World::start();
    let id = left(&world, Smap, &world.message(Smap)).id;
    world.as_app(Smap).post(&smap::replace(&id, "80001", "New")).ok();
    assert_eq!(world.carrier(Smap).wait(is("ReplaceRequest")).value("DeliveryOptions/@deliveryReceipt"), "on");

    let message = world.message(Mm7);
    let submit = mm7::submit(&message).replace("<Content ", "<Content allowAdaptations=\"false\" ");
    let id = world.as_app(Mm7).post(&submit).id();
    world.wait_until_taken(&id);
    world.as_app(Mm7).post(&mm7::replace(&id, vec![Part::text("New")])).ok();
    assert_eq!(world.carrier(Mm7).wait(is("ReplaceReq")).value("Content/@allowAdaptations"), "false");
}

#[test]
fn no_blank_sms_leaves() {
    let world = World::with("carriers.parlayx-net.parlayx.service = 'sms'");
    for carrier in [Smap, ParlayX] {
        for (app, code) in [(Mm7, "2004"), (Smap, "InvalidContent|InvalidRequest"), (ParlayX, "SVC0002")] {
            world.submit(app, &world.message(carrier).text(" ")).refused(code);
        }
        let smil_only = vec![Part::new("application/smil", "<smil/>")];
        world.submit(Mm7, &world.message(carrier).content(smil_only)).refused("2004");
    }
    world.submit(ParlayX, &world.message(Mm7).content(Vec::new())).refused("SVC0002");
    let header = "<UserDataHeader><EncodedUDH>0605040B8423F0</EncodedUDH></UserDataHeader>";
    let only_header = smap::submit(&world.message(ParlayX).text("")).insert_before("</Body>", header);
    world.as_app(Smap).post(&only_header).refused("InvalidContent");
    world.assert_nothing_sent();
}

#[test]
fn a_subject_alone_becomes_the_text_and_a_signal_needs_none() {
    let world = World::start();
    let sent = world.send(Mm7, &world.message(Smap).subject("Call me").content(Vec::new()));
    assert_eq!(sent.call.text().as_deref(), Some("Call me"));
    let message = world.message(Smap).text("");
    let signal = "<DeviceControl><MessageWaitInd messageType='Fax'/></DeviceControl>";
    world.as_app(Smap).post(&smap::with_extension(smap::submit(&message), signal)).ok();
    assert_eq!(world.arrival(&message.to[0]).value("MessageWaitInd/@messageType"), "Fax");

    let _without_extensions = mmap::Host::on(world.carrier(Smap), 8, "");
    world.bridge.reload("carriers.smap-net.smap.mode = 'client'");
    world.as_app(Smap).post(&smap::with_extension(smap::submit(&message), signal)).refused("InvalidContent");
}

#[test]
fn a_refused_address_is_not_shown_to_the_others() {
    let world = World::start();
    let sent = world.send(Mm7, &world.message(Mm7).and_to("+12ab").and_to("+12025550100"));
    assert!(!sent.call.raw().contains("12ab") && !sent.call.raw().contains("2025550100"), "{:?}", sent.call);
}

#[test]
fn a_partial_success_that_names_nobody_stays_partial() {
    let world = World::with("carriers.mm7-net.max_recipients = 10\naccounts.mm7-app.resend_window = '1h'");
    world.carrier(Mm7).answer(|call| Some(call.success().replace(">1000<", ">1100<")));
    let submit = mm7::submit(&world.message(Mm7).and_to(&world.number(Mm7)));
    let first = world.as_app(Mm7).post(&submit);
    assert_eq!(first.value("StatusCode"), "1100");
    shown_with(&world, &first.id(), "only in part");
    assert_eq!(world.as_app(Mm7).post(&submit).value("StatusCode"), "1100");
    let detail = &view(&world, Mm7, &format!("messages/{}", first.id()))["recipients"][1]["detail"];
    assert!(detail.as_str().unwrap().contains("only in part"));
}

#[test]
fn a_carriers_partial_cancel_or_replace_stays_partial() {
    let world = World::start();
    let id = left(&world, Mm7, &world.message(Mm7)).id;
    world.carrier(Mm7).answer(|call| Some(call.success().replace(">1000<", ">1100<")));
    for request in [mm7::replace(&id, vec![Part::text("New")]), mm7::cancel(&id)] {
        assert_eq!(world.as_app(Mm7).post(&request).value("StatusCode"), "1100");
    }
    shown_with(&world, &id, "only in part");
    assert_eq!(view(&world, Mm7, &format!("messages/{id}"))["recipients"][0]["state"], "sent");
}

#[test]
fn a_cancel_for_some_recipients_has_them_after_the_id() {
    let world = World::prepare("carriers.mm7-net = { max_recipients = 5, mm7.cancel_recipients = true }");
    world.carrier(Mm7).stop_capturing();
    world.bridge.launch();
    let message = world.message(Mm7).and_to(&world.number(Mm7));
    world.as_app(Mm7).post(&mm7::cancel_for(&left(&world, Mm7, &message).id, &message.to[1])).ok();
    let cancel = world.carrier(Mm7).wait(is("CancelReq"));
    let names: Vec<_> = cancel.payload().unwrap().children.iter().map(|child| &child.name).collect();
    assert_eq!(names[names.len() - 2..], ["MessageID", "Recipients"]);
}

#[test]
fn mm7_refuses_with_the_codes_of_its_table() {
    let world = World::start();
    let broken = Part::new("multipart/mixed; boundary=absent", "no boundary here");
    world.submit(Mm7, &world.message(Mm7).content(vec![broken])).refused("2004");
    world.as_app(Mm7).post(&mm7::request("CancelReq", "<SenderIdentification/>")).refused("4004");
}
