//! No user's text adds a MIME or HTTP header.

use mailparse::ParsedMail;
use mmbridge_core::{Body, MediaType, Part};

use crate::support::{adapters, file_of, plain, submit, write};

/// The names of the headers of each part.
fn names(mail: &ParsedMail<'_>) -> Vec<Vec<String>> {
    mail.parts().map(|part| part.headers.iter().map(|header| header.get_key()).collect()).collect()
}

fn message_with(text: &str, further: &[(&str, &str)]) -> mmbridge_core::Request {
    let mut picture = Part::new(MediaType::parse("image/png").with("name", text), Body::Data("PNG".into()));
    picture.id = Some(text.into());
    picture.location = Some(text.into());
    picture.headers.push(("Content-Description".into(), text.into()));
    picture.headers.extend(further.iter().map(|(name, value)| (name.to_string(), value.to_string())));
    let mut smil = Part::data("application/smil", "<smil/>");
    smil.id = Some(text.into());
    let mut message = plain();
    message.subject = Some(text.into());
    message.linked_id = Some(text.into());
    message.content.extend([smil, picture]);
    submit(message)
}

#[test]
fn line_ends_in_any_field_change_no_header() {
    for adapter in adapters() {
        let harmless = file_of(&write(&*adapter, &message_with("x", &[])).payload);
        let expected = names(&mailparse::parse_mail(&harmless).unwrap());
        for end in ["\r\n", "\n", "\r", "\r\n\r\n", "\u{85}", "\0", "\"\r\n", "\u{10f70d}\u{10f70a}"] {
            let written = write(&*adapter, &message_with(&format!("x{end}X-Added: 1"), &[]));
            assert!(written.payload.content_type.bytes().all(|b| b == b' ' || b.is_ascii_graphic()));
            assert!(!written.payload.content_type.contains("X-Added"));
            assert_eq!(names(&mailparse::parse_mail(&file_of(&written.payload)).unwrap()), expected, "{end:?}");
        }
    }
}

#[test]
fn a_further_header_cannot_reframe_its_part() {
    let further =
        [("content-transfer-encoding", "base64"), ("Content-Type", "text/html"), ("", "x"), ("X-A: 1\r\nX-B", "2")];
    for adapter in adapters() {
        let harmless = write(&*adapter, &message_with("x", &[])).payload;
        assert_eq!(write(&*adapter, &message_with("x", &further)).payload, harmless);
    }
}

#[test]
fn a_multipart_gets_our_boundary_and_no_other() {
    let mut message = plain();
    let inner = Body::Parts(std::mem::take(&mut message.content));
    message.content.push(Part::new(MediaType::parse("multipart/mixed; boundary=theirs"), inner));
    let file = file_of(&write(&mmbridge_adapters::Mm7::default(), &submit(message)).payload);
    assert!(!String::from_utf8(file).unwrap().contains("theirs"));
}
