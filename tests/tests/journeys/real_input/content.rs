//! Content as phones and clients send it.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

use super::view;

fn named(kind: &str, name: &str, data: &str) -> Part {
    Part::new(kind, data).with("Content-Location", name)
}

fn untyped(data: Vec<u8>) -> Part {
    Part { headers: vec![("Content-Transfer-Encoding".into(), "binary".into())], data }
}

#[test]
fn binary_data_never_becomes_text() {
    let world = World::with("carriers.smap-net = { media = 'link', sms_size = 140 }");
    for part in [untyped(image()), Part::new("text/plain", image()), Part::new("text/plain; charset=utf-16", image())] {
        let message = world.message(Smap).content(vec![part]);
        let link = world.send(Mm7, &message).call.text().unwrap();
        assert_eq!(Client::new(format!("{link}/0")).uncaptured().get().header("content-type"), "image/png");
    }
    assert_eq!(world.all_sent(Smap).len(), 3);
}

#[test]
fn text_follows_the_slides() {
    let smil = r#"<smil><body><par><text src="1.txt"/></par><par><text src="2.txt"/></par></body></smil>"#;
    let parts = vec![
        Part::new("application/smil", smil),
        named("text/plain", "2.txt", "Second"),
        named("text/plain", "1.txt", "First"),
    ];
    let world = World::start();
    assert_eq!(world.send(Mm7, &world.message(Smap).content(parts)).call.text().as_deref(), Some("First\nSecond"));
}

#[test]
fn a_generated_smil_lets_sound_and_video_play_apart_and_to_their_end() {
    let world = World::with("carriers.mm7-net.mm7.require_smil = true");
    let parts = vec![named("video/mp4", "v.mp4", "video"), named("audio/amr", "v.amr", "#!AMR")];
    let call = world.send(Mm7, &world.message(Mm7).content(parts)).call;
    let smil = call.parts.iter().find(|part| part.header("Content-Type").contains("smil")).unwrap();
    let smil = String::from_utf8_lossy(&smil.data);
    let slides: Vec<_> = smil.split("<par").skip(1).collect();
    assert!(slides.len() == 2 && slides[0].contains("<video") && slides[1].contains("<audio"), "{smil}");
    assert!(!smil.contains("dur="), "{smil}");
}

#[test]
fn a_smil_among_flat_parts_is_the_root_of_their_container() {
    let world = World::start();
    let smil = Part::new("application/smil", r#"<smil><img src="a.png"/></smil>"#);
    let message = world.message(Mm7).content(Vec::new());
    world.as_app(Mm7).post(&mm7::submit(&message).with_parts(vec![named("image/png", "a.png", "x"), smil])).ok();
    let call = world.arrival(&message.to[0]);
    let smil = call.parts.iter().position(|part| part.header("Content-Type").contains("smil")).unwrap();
    let is_named = || call.raw().contains(&format!("start=\"{}\"", call.parts[smil].header("Content-ID")));
    assert!(smil == 0 || is_named(), "{}", call.raw());
}

#[test]
fn a_file_name_comes_decoded_from_any_of_its_places() {
    let world = World::start();
    let png = || Part::new("image/png", "x");
    for (part, name) in [
        (Part::new("image/png; name=p.png", "x"), "p.png"),
        (Part::new("image/png; name=q.png", "x").with("Content-Location", "cid:abc"), "q.png"),
        (png().with("Content-Disposition", "attachment; filename*=UTF-8''Zo%C3%AB.png"), "Zoë.png"),
        (png().with("Content-Location", "=?ISO-8859-1?Q?Ren=E9.png?="), "René.png"),
    ] {
        world.receive(Mm7, &Message::to("80001").from(&world.number(Mm7)).content(vec![part])).ok();
        assert_eq!(view(&world, Mm7, "inbound")["messages"][0]["media"][0]["name"], name);
    }
    let request = mm7::deliver(&Message::to("80001").content(vec![png().with("Content-Location", "Zo?.png")]));
    let (content_type, mut latin1) = request.entity();
    let at = latin1.windows(3).position(|bytes| bytes == b"Zo?").unwrap();
    latin1[at + 2] = 0xeb;
    world.callback(Mm7).stop_capturing();
    world.as_carrier(Mm7).post(&Envelope::raw(&content_type, latin1)).ok();
    assert_eq!(view(&world, Mm7, "inbound")["messages"][0]["media"][0]["name"], "Zoë.png");
}

#[test]
fn whatever_a_browser_may_not_play_can_be_saved_under_its_name() {
    let world = World::with("carriers.smap-net.media = 'link'");
    let parts = vec![
        named("audio/amr", "v.amr", "#!AMR"),
        Part::new("text/x-vcard; name=zoe.vcf", "x"),
        Part::new("video/3gpp", "x"),
    ];
    let link = world.send(Mm7, &world.message(Smap).content(parts)).call.text().unwrap();
    let page = Client::new(&link).get();
    for name in ["v.amr", "zoe.vcf", "attachment.3gp"] {
        assert!(page.raw().contains(&format!("download=\"{name}\"")), "{name}: {}", page.raw());
    }
    assert!(Client::new(format!("{link}/1")).get().header("content-disposition").ends_with("zoe.vcf"));
}
