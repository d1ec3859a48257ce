//! One message gives one result, however it was saved.

use encoding_rs::Encoding;
use mmbridge_adapters::{Adapter, Entity};
use mmbridge_core::{Part, Request};

use crate::support::{self, adapters, file_of, plain, submit, text_of, write};

fn read(adapter: &dyn Adapter, file: &[u8]) -> Request {
    support::read(adapter, &Entity::from_capture(file.to_vec()).unwrap()).unwrap()
}

/// A bare envelope with these words as its subject.
fn envelope(adapter: &dyn Adapter, words: &str) -> String {
    let mut message = plain();
    message.subject = Some(words.into());
    message.content = Vec::new();
    text_of(&write(adapter, &submit(message)).payload)
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn unicode_with_or_without_a_mark() {
    const WORDS: &str = "Café 한 😀";
    for adapter in adapters() {
        let bare = envelope(&*adapter, WORDS);
        let expected = read(&*adapter, bare.as_bytes());
        assert_eq!(expected.message().unwrap().subject.as_deref(), Some(WORDS));
        // An editor changes the bytes, and neither the headers nor the declaration.
        let http = format!("POST / HTTP/1.1\r\nContent-Type: text/xml; charset=iso-8859-1\r\n\r\n{bare}");
        for text in [&bare, &format!("\n{bare}"), &bare.replace("UTF-8", "UTF-16"), &http] {
            let marked = format!("\u{feff}{text}");
            assert_eq!(read(&*adapter, marked.as_bytes()), expected);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(read(&*adapter, &utf16(&marked, order)), expected);
                assert_eq!(read(&*adapter, &utf16(text, order)), expected);
            }
        }
        let posted = Entity::new("text/xml; charset=utf-16", utf16(&format!("\u{feff}{bare}"), u16::to_le_bytes));
        assert_eq!(support::read(&*adapter, &posted), Ok(expected));
    }
}

#[test]
fn declared_code_pages() {
    for (label, words) in [
        ("ISO-8859-1", "Café"),
        ("windows-1252", "5 €"),
        ("windows-1251", "Привет"),
        ("EUC-KR", "안녕"),
        ("GB2312", "你好"),
        ("Shift_JIS", "表示"),
    ] {
        let encode = |text: &str| Encoding::for_label(label.as_bytes()).unwrap().encode(text).0.into_owned();
        for adapter in adapters() {
            let bare = envelope(&*adapter, words);
            let in_header =
                format!("Content-Type: text/xml; charset={label}\r\n\r\n{}", bare.split_once('\n').unwrap().1);
            for text in [bare.replace("UTF-8", label), in_header] {
                assert_eq!(read(&*adapter, &encode(&text)), read(&*adapter, bare.as_bytes()), "{label}");
            }
            let undeclared = Entity::from_capture(encode(&bare)).unwrap();
            assert!(support::read(&*adapter, &undeclared).unwrap_err().reason.contains("not valid UTF-8"), "{label}");
        }
    }
}

#[test]
fn a_multipart_with_other_line_ends_or_a_mark() {
    let mut message = plain();
    message.content.push(Part::data("image/gif", "GIF89a"));
    for adapter in adapters() {
        let file = String::from_utf8(file_of(&write(&*adapter, &submit(message.clone())).payload)).unwrap();
        let expected = read(&*adapter, file.as_bytes());
        assert_eq!(support::leaves(expected.message().unwrap()), support::leaves(&message));
        let marked = format!("\u{feff}{file}");
        for saved in [file.replace("\r\n", "\n").into(), utf16(&marked, u16::to_le_bytes), marked.into()] {
            assert_eq!(read(&*adapter, &saved), expected);
        }
        let error = Entity::from_capture(file.replace("\r\n", "\r").replace('\n', "\r")).unwrap_err();
        assert!(error.to_string().contains("lone CR"), "{error}");
    }
}
