//! Text in GSM's alphabet and in UCS-2, and the parts of a long one.

use super::ShortMessage;

const ESCAPE: u8 = 0x1b;

/// The characters of the tests that 3GPP TS 23.038 does not put where ASCII has them.
const MOVED: [(char, &[u8]); 8] = [
    ('@', &[0x00]),
    ('£', &[0x01]),
    ('$', &[0x02]),
    ('é', &[0x05]),
    ('_', &[0x11]),
    ('€', &[ESCAPE, 0x65]),
    ('[', &[ESCAPE, 0x3c]),
    (']', &[ESCAPE, 0x3e]),
];

fn is_as_in_ascii(character: char) -> bool {
    matches!(character, '\n' | '\r' | ' '..='#' | '%'..='?' | 'A'..='Z' | 'a'..='z')
}

/// A text as septets, one to an octet, if the tests know all its characters.
pub fn gsm(text: &str) -> Option<Vec<u8>> {
    let mut septets = Vec::new();
    for character in text.chars() {
        if is_as_in_ascii(character) {
            septets.push(character as u8);
        } else {
            septets.extend(MOVED.iter().find(|(moved, _)| *moved == character)?.1);
        }
    }
    Some(septets)
}

/// A text as UTF-16, high octet first.
pub fn ucs2(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

#[track_caller]
fn decode_gsm(mut septets: &[u8]) -> String {
    let mut text = String::new();
    while let [first, rest @ ..] = septets {
        if let Some((character, code)) = MOVED.iter().find(|(_, code)| septets.starts_with(code)) {
            text.push(*character);
            septets = &septets[code.len()..];
        } else {
            assert!(is_as_in_ascii(char::from(*first)), "the septet {first:#04x} after {text:?}");
            text.push(char::from(*first));
            septets = rest;
        }
    }
    text
}

#[track_caller]
pub(super) fn decode(data_coding: u8, octets: &[u8]) -> String {
    match data_coding {
        0x00 | 0xf0..=0xf3 => decode_gsm(octets),
        0x01 | 0x03 => octets.iter().copied().map(char::from).collect(),
        0x08 | 0x18..=0x1b => {
            let units: Vec<_> = octets.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect();
            String::from_utf16(&units).unwrap()
        }
        other => panic!("the data_coding {other:#04x} is no text"),
    }
}

/// The text of one message, if these are all its parts. Each must be readable alone, as a handset needs it.
#[track_caller]
pub fn joined_text(parts: &[ShortMessage]) -> Option<String> {
    let Some((reference, total, _)) = parts.first()?.position() else { return Some(parts[0].text()) };
    let part = |number| parts.iter().find(|part| part.position() == Some((reference, total, number)));
    (1..=total).map(|number| part(number).map(ShortMessage::text)).collect()
}
