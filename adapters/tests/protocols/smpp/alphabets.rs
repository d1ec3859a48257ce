//! `data_coding` (5.2.19), and the alphabets and packing of 3GPP TS 23.038.

use mmbridge_adapters::smpp::DefaultAlphabet::{self, Ascii, Gsm, GsmPacked, Latin1};
use mmbridge_adapters::{Adapter, Smpp};
use mmbridge_core::{Alphabet, HeaderElement, Message, Part, SmsBody, SmsClass, SmsOption};

use super::octets::{
    SUBMIT, Sm, assert_pdu, assert_relayed, assert_written, hex, lost, utf16, with_alphabet, write_submit,
};
use crate::support::{leaves, plain, submit};

fn saying(text: &str) -> Message {
    let mut message = plain();
    message.content = vec![Part::text(text)];
    message
}

/// Asserts that a text is written as these octets for a peer with this default alphabet, and read from them.
#[track_caller]
fn assert_coded(default: DefaultAlphabet, text: &str, data_coding: u8, octets: &[u8]) {
    let smpp = with_alphabet(default);
    let sm = Sm { data_coding, text: octets, ..SUBMIT };
    assert_written(&smpp, &submit(saying(text)), &sm.pdu());
    assert_eq!(sm.message_from(&smpp).text(), text);
}

#[test]
fn every_septet_has_its_character() {
    let columns = [
        "@£$¥èéùìòÇ\nØø\rÅå",
        "Δ_ΦΓΛΩΠΨΣΘΞÆæßÉ",
        " !\"#¤%&'()*+,-./",
        "0123456789:;<=>?",
        "¡ABCDEFGHIJKLMNO",
        "PQRSTUVWXYZÄÖÑÜ§",
        "¿abcdefghijklmno",
        "pqrstuvwxyzäöñüà",
    ];
    let septets: Vec<_> = (0..128).filter(|septet| *septet != 0x1b).collect();
    assert_coded(Gsm, &columns.concat(), 0, &septets);
    assert_coded(Gsm, "\x0c^{}\\[~]|€", 0, &hex("1B0A 1B14 1B28 1B29 1B2F 1B3C 1B3D 1B3E 1B40 1B65"));
}

#[test]
fn an_escape_with_no_character_is_read_as_a_handset_shows_it() {
    for (septets, text) in [(&b"a\x1bAb"[..], "aAb"), (b"a\x1b\x1bb", "a b"), (b"a\x1b", "a ")] {
        assert_eq!(Sm { text: septets, ..SUBMIT }.message().text(), text);
    }
}

#[test]
fn a_text_outside_the_default_alphabet_goes_as_ucs2() {
    assert_coded(Gsm, "@€😀", 8, &hex("0040 20AC D83D DE00"));
    assert_coded(GsmPacked, "`", 8, &hex("0060"));
    assert_coded(Latin1, "@é", 0, b"@\xe9");
    assert_coded(Latin1, "5€", 8, &hex("0035 20AC"));
    assert_coded(Ascii, "@$_", 0, b"@$_");
    assert_coded(Ascii, "é", 8, &hex("00E9"));
}

#[test]
fn the_need_for_ucs2_is_known_before_a_text_is_split() {
    for (default, text, alphabet) in [
        (Gsm, "5€", None),
        (Latin1, "5€", Some(Alphabet::Ucs2)),
        (Latin1, "é", None),
        (Ascii, "é", Some(Alphabet::Ucs2)),
    ] {
        assert_eq!(with_alphabet(default).alphabet_for(&saying(text)), alphabet, "{default:?} {text}");
    }
}

#[test]
fn septets_are_packed_low_bit_first() {
    assert_coded(GsmPacked, "hellohello", 0, &hex("E8329BFD4697D9EC37"));
    assert_coded(GsmPacked, "12345678", 0, &hex("31D98C56B3DD70"));
    assert_coded(GsmPacked, "€", 0, &hex("9B32"));
    assert_coded(GsmPacked, "1234567@", 0, &hex("31D98C56B3DD00"));
}

#[test]
fn seven_spare_bits_are_filled_with_a_carriage_return() {
    assert_coded(GsmPacked, "1234567", 0, &hex("31D98C56B3DD1A"));
    assert_coded(GsmPacked, "123456\r", 0, &hex("31D98C56B3351A"));
}

#[test]
fn a_last_carriage_return_in_the_fillers_place_is_doubled_if_there_is_room() {
    let smpp = with_alphabet(GsmPacked);
    assert_written(&smpp, &submit(saying("1234567\r")), &Sm { text: &hex("31D98C56B3DD1A0D"), ..SUBMIT }.pdu());
    let full = [vec![0; 139], vec![0x1a]].concat();
    assert_written(&smpp, &submit(saying(&format!("{}\r", "@".repeat(159)))), &Sm { text: &full, ..SUBMIT }.pdu());
}

/// User data as 3GPP TS 23.040, 9.2.3.24 draws it, built one bit at a time.
fn packed_after(header: &[u8], septets: &[u8]) -> Vec<u8> {
    let bits_of = |value: u8, count: u8| (0..count).map(move |bit| value >> bit & 1);
    let mut bits: Vec<_> = header.iter().flat_map(|octet| bits_of(*octet, 8)).collect();
    bits.resize(bits.len().next_multiple_of(7), 0);
    bits.extend(septets.iter().flat_map(|septet| bits_of(*septet, 7)));
    if bits.len() % 8 == 1 {
        bits.extend(bits_of(b'\r', 7));
    }
    bits.chunks(8).map(|octet| octet.iter().rev().fold(0, |sum, bit| sum << 1 | bit)).collect()
}

#[test]
fn packed_text_starts_on_a_septets_boundary_after_any_header() {
    assert_eq!(packed_after(&hex("050003070201"), b"Hi"), hex("050003070201 9069"));
    let smpp = with_alphabet(GsmPacked);
    for size in 0..8 {
        for length in 0..=17 {
            let text = &"The quick brown fox"[..length];
            let mut message = saying(text);
            message.sms.header = vec![HeaderElement { id: 0x80, data: vec![0xff; size] }];
            let header = [vec![size as u8 + 2, 0x80, size as u8], vec![0xff; size]].concat();
            let sm = Sm { esm_class: 0x40, text: &packed_after(&header, text.as_bytes()), ..SUBMIT };
            assert_eq!(sm.message_from(&smpp), message);
            assert_written(&smpp, &submit(message), &sm.pdu());
        }
    }
}

#[test]
fn each_coding_with_a_charset_is_text() {
    for (data_coding, octets, alphabet, text) in [
        (1, &b"a@b"[..], Alphabet::Ia5, "a@b"),
        (3, b"caf\xe9", Alphabet::Latin1, "café"),
        (6, b"\xb4\xd0", Alphabet::Cyrillic, "Да"),
        (7, b"\xeb\xef", Alphabet::Hebrew, "כן"),
        (8, b"\xd5\x5c", Alphabet::Ucs2, "한"),
        (0x0a, b"\x1b$B$\"\x1b(B", Alphabet::Iso2022Jp, "あ"),
        (0x0e, b"\xc7\xd1", Alphabet::Korean, "한"),
    ] {
        let message = Sm { data_coding, text: octets, ..SUBMIT }.message();
        assert_eq!((message.sms.alphabet, &*message.text()), (Some(alphabet), text));
    }
}

#[test]
fn any_other_coding_is_bytes() {
    for (data_coding, alphabet) in [
        (2, Alphabet::Octet),
        (4, Alphabet::Octet),
        (5, Alphabet::Jis),
        (9, Alphabet::Pictogram),
        (0x0d, Alphabet::ExtendedKanji),
        // This is compressed text.
        (0x20, Alphabet::Octet),
    ] {
        let message = Sm { data_coding, text: b"\0\xff", ..SUBMIT }.message();
        assert_eq!((message.sms.alphabet, message.sms.body), (Some(alphabet), Some(SmsBody::Binary)));
        assert_eq!(leaves(&message), [("application/octet-stream", &b"\0\xff"[..])]);
    }
}

#[test]
fn classes_and_waiting_signs_are_read_with_their_alphabet() {
    let waiting = |kind, is_active| SmsOption::MessageWaiting { kind, is_active };
    for (data_coding, alphabet, option) in [
        (0xf0, None, SmsOption::Class(SmsClass::Flash)),
        (0x11, None, SmsOption::Class(SmsClass::Handset)),
        (0xf6, Some(Alphabet::Octet), SmsOption::Class(SmsClass::Sim)),
        (0x17, Some(Alphabet::Octet), SmsOption::Class(SmsClass::Terminal)),
        (0x18, Some(Alphabet::Ucs2), SmsOption::Class(SmsClass::Flash)),
        (0xc8, None, waiting(0, true)),
        (0xd1, None, waiting(1, false)),
        (0xea, Some(Alphabet::Ucs2), waiting(2, true)),
    ] {
        let message = Sm { data_coding, text: b"Hi", ..SUBMIT }.message();
        assert_eq!((message.sms.alphabet, &message.extras[0].meaning), (alphabet, &vec![option]), "{data_coding:#x}");
    }
}

#[test]
fn every_data_coding_goes_on_as_it_came() {
    for default in [Gsm, GsmPacked, Latin1, Ascii] {
        for data_coding in 0..=255 {
            assert_relayed(&with_alphabet(default), &Sm { data_coding, text: b"Hi!\n", ..SUBMIT }.pdu());
        }
    }
}

#[test]
fn a_class_or_a_waiting_sign_means_gsm_whatever_the_peer_means_by_0() {
    for default in [Latin1, Ascii] {
        for data_coding in [0xf0, 0x11, 0xd8] {
            let smpp = with_alphabet(default);
            let sm = Sm { data_coding, text: b"\x00\x05\x1b\x65", ..SUBMIT };
            let message = sm.message_from(&smpp);
            assert_eq!((&*message.text(), smpp.alphabet_for(&message)), ("@é€", None));
            assert_written(&smpp, &submit(message), &sm.pdu());
        }
    }
}

#[test]
fn a_class_or_a_waiting_sign_stays_when_the_text_needs_ucs2() {
    for (read, written, losses) in [(0xf1, 0x19, &[][..]), (0xda, 0xea, &[]), (0x40, 0x08, &["smpp.data_coding"])] {
        let mut message = Sm { data_coding: read, ..SUBMIT }.message();
        message.content = vec![Part::text("Да")];
        let actual = write_submit(&Smpp::default(), message);
        assert_pdu(&actual.pdu, &Sm { data_coding: written, text: &utf16("Да"), ..SUBMIT }.pdu());
        assert_eq!(lost(&actual.losses), losses);
    }
}

#[test]
fn what_is_no_sound_text_goes_on_as_it_came() {
    // These are half of a surrogate pair, an odd number of octets, and septets under a national language's table.
    assert_relayed(&Smpp::default(), &Sm { data_coding: 8, text: b"\0a\xd8\x3d", ..SUBMIT }.pdu());
    assert_relayed(&Smpp::default(), &Sm { data_coding: 8, text: b"\0a\0", ..SUBMIT }.pdu());
    assert_relayed(&Smpp::default(), &Sm { esm_class: 0x40, text: b"\x03\x24\x01\x01\x1b\x53", ..SUBMIT }.pdu());
}
