//! Content, encodings and MIME structure on their way through.

use base64::prelude::{BASE64_STANDARD, Engine};

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const SMIL: &str = "<smil><body><par><img src=\"cid:fish\"/><text src=\"words.txt\"/></par></body></smil>";

fn slide_show() -> Part {
    let parts = [
        Part::new("application/smil", SMIL).with("Content-ID", "<show>"),
        Part::new("image/png", image()).with("Content-ID", "<fish>").with("Content-Location", "fish.png"),
        Part::new("text/plain; charset=iso-8859-1", *b"Gr\xfc\xdfe").with("Content-Location", "words.txt"),
    ];
    Part::multipart("multipart/related; type=\"application/smil\"; start=\"<show>\"", &parts)
}

#[test]
fn parts_keep_their_bytes_type_charset_names_order_and_nesting() {
    let world = World::start();
    for (app, carrier) in pairs().filter(|(app, carrier)| *app != Smap && *carrier != Smap) {
        let call = world.send(app, &world.message(carrier).content(vec![slide_show()])).call;
        let [smil, picture, words] = &call.parts[..] else { panic!("{call:?}") };
        assert_eq!((&smil.data[..], smil.header("Content-ID")), (SMIL.as_bytes(), "<show>"));
        assert_eq!((&picture.data, picture.header("Content-ID")), (&image(), "<fish>"));
        assert_eq!([picture.header("Content-Location"), words.header("Content-Location")], ["fish.png", "words.txt"]);
        assert_eq!(words.data, b"Gr\xfc\xdfe");
        assert!(words.header("Content-Type").to_lowercase().contains("iso-8859-1"));
        assert!(call.raw().contains("start=\"<show>\""), "{call:?}");
    }
}

#[test]
fn smap_gets_the_words_of_a_slide_show_decoded_and_never_its_smil_as_text() {
    let world = World::start();
    let call = world.send(Mm7, &world.message(Smap).content(vec![slide_show()])).call;
    assert_eq!(call.value("Text"), "Grüße");
    let picture = call.parts.iter().find(|part| part.data == image()).unwrap();
    let link = format!("cid:{}", picture.header("Content-ID").trim_matches(['<', '>']));
    assert!(call.xml.all("Reference").iter().any(|reference| reference.get("@link") == Some(&link)), "{call:?}");
}

#[test]
fn every_transfer_encoding_is_read() {
    let world = World::start();
    let encoded =
        |content_type, encoding, data: &[u8]| Part::new(content_type, data).with("Content-Transfer-Encoding", encoding);
    for (encoding, words) in
        [("quoted-printable", "Gr=C3=BC=\r\n=C3=9Fe"), ("8bit", "Grüße"), ("base64", "R3LDvMOfZQ==")]
    {
        let parts = vec![
            encoded("text/plain; charset=utf-8", encoding, words.as_bytes()),
            encoded("image/png", "base64", BASE64_STANDARD.encode(image()).as_bytes()),
        ];
        let call = world.send(ParlayX, &world.message(Smap).content(parts)).call;
        assert_eq!((call.value("Text"), call.images()), ("Grüße", vec![image()]), "{encoding}");
    }
}

#[test]
fn an_envelope_is_read_in_the_encoding_that_it_declares() {
    let world = World::start();
    let legacy: [(_, &[u8], _); 3] = [
        ("ISO-8859-1", b"caf\xe9", "café"),
        ("EUC-KR", b"\xc7\xd1\xb1\xdb", "한글"),
        ("GB2312", b"\xd6\xd0\xce\xc4", "中文"),
    ];
    for (encoding, bytes, text) in legacy {
        let to = world.number(Mm7);
        let declaration = format!("<?xml version=\"1.0\" encoding=\"{encoding}\"?>");
        let request = smap::submit(&Message::to(&to));
        let (before, after) = request.xml().split_once("Hello").unwrap();
        let body = [declaration.as_bytes(), before.as_bytes(), bytes, after.as_bytes()].concat();
        world.as_app(Smap).post(&Envelope::raw("text/xml", body)).ok();
        assert_eq!(world.arrival(&to).text().unwrap(), text);
    }
}

#[test]
fn unicode_envelopes_are_read_with_and_without_a_byte_order_mark() {
    let world = World::start();
    for (encoding, mark) in ["UTF-8", "UTF-16LE", "UTF-16BE"].into_iter().flat_map(|one| [(one, "\u{feff}"), (one, "")])
    {
        let message = world.message(Mm7).text(TEXT);
        let declared = if mark.is_empty() { encoding } else { encoding.trim_end_matches(['L', 'B', 'E']) };
        let xml = format!("{mark}<?xml version=\"1.0\" encoding=\"{declared}\"?>{}", smap::submit(&message).xml());
        let body: Vec<u8> = match encoding {
            "UTF-16LE" => xml.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "UTF-16BE" => xml.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => xml.into(),
        };
        world.as_app(Smap).post(&Envelope::raw("text/xml", body)).ok();
        assert_eq!(world.arrival(&message.to[0]).text().unwrap(), TEXT, "{encoding}");
    }
}

#[test]
fn line_ends_and_outer_spaces_of_a_text_survive_xml() {
    let world = World::start();
    let text = "  one\r\ntwo\n\tthree ";
    for (app, carrier) in [(Mm7, Smap), (Smap, Smap), (Smap, ParlayX)] {
        assert_eq!(world.send(app, &world.message(carrier).text(text)).call.text().unwrap(), text);
    }
}

#[test]
fn characters_that_xml_forbids_are_replaced_and_recorded_as_a_loss() {
    let world = World::start();
    let text = "bell\u{7}null\0end";
    let sent = world.send(Mm7, &world.message(Smap).text(text));
    let written = sent.call.value("Text");
    assert!(written.starts_with("bell") && written.contains("null") && written.ends_with("end"), "{written:?}");
    assert_eq!(written.chars().count(), text.len());
    assert!(world.bridge.wait_for_log(&[&sent.id, "lost"])["lost"].is_string());
    assert_eq!(world.send(Mm7, &world.message(ParlayX).text(text)).call.text().unwrap(), text);
}

#[test]
fn no_text_of_a_user_adds_a_mime_or_http_header() {
    let world = World::start();
    let trick = "x\r\nX-Added: 1";
    for (app, carrier) in pairs() {
        let picture = Part::new("image/png; name*=utf-8''x%0D%0AX-Added%3A%201", image())
            .with("Content-Location", "=?utf-8?q?x=0D=0AX-Added:_1?=")
            .with("Content-Disposition", "inline; filename=\"x\rX-Added: 1\"");
        let message = Message { media: vec![picture], ..world.message(carrier).subject(trick).text(trick) };
        let call = world.send(app, &message).call;
        assert_eq!((call.header("x-added"), call.images()), ("", vec![image()]));
        assert!(call.parts.iter().all(|part| part.header("X-Added").is_empty()), "{call:?}");
        assert!(!call.raw().contains("\rX-Added"), "{call:?}");
    }
}

#[test]
fn content_of_several_megabytes_arrives_whole() {
    let world = World::start();
    let large = image().repeat(8000);
    let call = world.send(ParlayX, &world.message(Mm7).content(vec![Part::new("image/png", large.clone())])).call;
    assert!(call.images() == [large]);
}
