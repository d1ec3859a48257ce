//! `translate` drops nothing in silence, and with a carrier or a folder it agrees with `serve`.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

use super::save;
use crate::scaling::photo;

fn translate(world: &World, to: &str, request: &Envelope) -> Finished {
    run(&["translate", "--to", to, &save(world, "request", request)])
}

#[test]
fn smap_to_smap_keeps_a_field_or_prints_its_loss() {
    let world = World::prepare("");
    let message = Message::to("+447700900200");
    let billing =
        "<m:Billing sourceReference='b'><m:Cost type='debit'><m:CostAmount amount='1.50'/></m:Cost></m:Billing>";
    let report = Report {
        reference: "1".into(),
        recipient: message.to[0].clone(),
        sender: "80001".into(),
        state: State::Delivered,
    };
    for (request, mark, name) in [
        (smap::deliver(&message).insert_before("</m:ServiceContext>", billing), "1.50", "Billing"),
        (smap::submit(&message).insert_before("</Body>", "<BinaryData>0102</BinaryData>"), "Hello", "Text"),
        (smap::report(&report).replace("<MessageInfo>", "<MessageInfo priority='2'>"), "priority=", "priority"),
        (smap::query("1").with_header("<x:Hint xmlns:x='urn:example'>a</x:Hint>"), "Hint", "Hint"),
    ] {
        let done = translate(&world, "smap", &request);
        assert!(done.stdout.contains(mark) || done.stderr.contains(name), "{done:?}");
    }
}

#[test]
fn inline_markup_does_not_split_words() {
    let request = smap::submit(&Message::to("+447700900200"))
        .replace("<Text>Hello</Text>", "<XMLContent><p>Pay 1<b>0</b> today</p></XMLContent>");
    assert!(translate(&World::prepare(""), "mm7", &request).stdout.contains("Pay 10 today"));
}

#[test]
fn translating_for_a_carrier_refuses_and_loses_what_serve_does() {
    let world = World::with(
        "carriers.smap-net = { media = 'drop', sms_size = 140, max_parts = 2 }
         carriers.mm7-net = { max_size = '4000B', types = ['image/jpeg'] }
         carriers.parlayx-net.parlayx.service = 'sms'",
    );
    for (message, carrier, requests) in [
        (world.message(Smap).with_image(), Smap, 1),
        (world.message(Smap).text(&"a".repeat(200)), Smap, 2),
        (world.message(Smap).text(&"a".repeat(400)), Smap, 0),
        (world.message(Mm7).content(vec![photo()]), Mm7, 1),
        (world.message(Mm7).with_image(), Mm7, 0),
        (world.message(ParlayX).subject("Title").reported_to(world.callback(Mm7)), ParlayX, 1),
        (world.message(ParlayX).text(" "), ParlayX, 0),
    ] {
        let path = save(&world, "request", &mm7::submit(&message));
        let offline = world.bridge.run(&["translate", "--carrier", carrier.carrier(), &path]);
        assert_eq!(offline.stdout.matches("<?xml").count(), requests, "{offline:?}");
        let answer = world.submit(Mm7, &message);
        if requests == 0 {
            assert!(offline.stderr.contains(answer.refused("2004").value("Reason")), "{offline:?}");
            continue;
        }
        let line = world.bridge.wait_for_log(&[&answer.id(), "\"sent\""]);
        let lost = offline.stderr.lines().filter_map(|line| line.strip_prefix("lost: ")?.split(':').next());
        assert_eq!(lost.collect::<Vec<_>>().join(","), line["lost"].as_str().unwrap_or_default());
    }
}

#[test]
fn translating_for_a_carrier_fits_each_entry_of_a_batch_and_needs_no_clock() {
    let world = World::prepare("carriers.smap-net.sms_size = 140");
    let message = Message::to("+447700900200");
    let translate =
        |request| world.bridge.run(&["translate", "--carrier", "smap-net", &save(&world, "request", &request)]);
    let done = translate(mmap::batch(
        "b",
        &[" ".into(), "a".repeat(200)].map(|text| smap::submit(&message.clone().text(&text))),
    ));
    assert!(
        done.stdout.matches("<?xml").count() == 2 && done.stderr.contains("entry 1 of the batch is refused"),
        "{done:?}"
    );
    let done = translate(mm7::submit_with(&message, "<ExpiryDate>2090-01-01T00:00:00Z</ExpiryDate>"));
    assert!(done.stderr.starts_with("note: ") && !done.stderr.contains("lost"), "{done:?}");
}

#[test]
fn the_survey_counts_what_serve_would_refuse_and_not_what_it_answers_itself() {
    let world = World::prepare("carriers.mm7-net.binary_sms = false");
    let submit = smap::submit(&Message::to("+447700900100"));
    save(&world, "day/query", &smap::query("1"));
    save(&world, "day/cancel", &smap::cancel_by_service("Paging", "+447700900100"));
    save(&world, "day/binary", &submit.clone().replace("<Text>Hello</Text>", "<BinaryData>00FF</BinaryData>"));
    save(&world, "day/text", &submit);
    let folder = world.bridge.path("day");
    let survey = world.bridge.run(&["translate", "--carrier", "mm7-net", folder.to_str().unwrap()]).stdout;
    assert!(survey.contains("3 of the 4 requests would lose nothing") && survey.contains("no binary SMS"), "{survey}");
    let survey = run(&["translate", "--to", "parlayx", folder.to_str().unwrap()]).stdout;
    assert!(
        survey.contains("only while the message is in the bridge's queue") && !survey.contains("unsupported"),
        "{survey}"
    );
}
