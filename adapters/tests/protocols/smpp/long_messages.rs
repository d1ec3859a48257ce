//! The three forms of a long message: a header (3GPP TS 23.040, 9.2.3.24), the `sar_` TLVs, and `message_payload`.

use mmbridge_adapters::Smpp;
use mmbridge_adapters::smpp::{DefaultAlphabet, LongMessages, Pdu};
use mmbridge_core::segments::{self, Position, SMS_SIZE};
use mmbridge_core::{Message, Part};

use super::octets::{
    DELIVER, SUBMIT, Sm, assert_pdu, assert_relayed, assert_written, configured, hex, lost, refusal_of, tlv, utf16,
    with_alphabet, write_submit,
};
use crate::support::{plain, submit};

fn saying(text: &str) -> Message {
    let mut message = plain();
    message.content = vec![Part::text(text)];
    message
}

fn sar(reference: u16, total: u8, number: u8) -> Vec<u8> {
    [tlv(0x20c, &reference.to_be_bytes()), tlv(0x20e, &[total]), tlv(0x20f, &[number])].concat()
}

fn with_sar() -> Smpp {
    configured(|settings| settings.long_messages = LongMessages::Sar)
}

/// Asserts that a message is split, with the reference 7, into these PDUs.
#[track_caller]
fn assert_parts(smpp: &Smpp, message: Message, expected: &[Pdu]) {
    let parts = segments::split(message, SMS_SIZE, 255, 7).unwrap();
    assert_eq!(parts.len(), expected.len());
    for (part, expected) in parts.into_iter().zip(expected) {
        assert_written(smpp, &submit(part), expected);
    }
}

/// The PDU of one of two parts, with a header.
fn part(number: u8, data_coding: u8, data: &[u8]) -> Pdu {
    Sm { esm_class: 0x40, data_coding, text: &[&[5, 0, 3, 7, 2, number], data].concat(), ..SUBMIT }.pdu()
}

fn joined(parts: &[Pdu]) -> Message {
    let read = |pdu| super::octets::read(&Smpp::default(), pdu).unwrap().message().unwrap().clone();
    segments::join(parts.iter().map(read).collect()).unwrap()
}

#[test]
fn a_position_is_read_from_each_form() {
    for (sm, reference) in [
        (Sm { esm_class: 0x40, text: b"\x05\x00\x03\x07\x03\x02Hi", ..SUBMIT }, 7),
        (Sm { esm_class: 0x40, text: b"\x06\x08\x04\x01\x07\x03\x02Hi", ..SUBMIT }, 0x107),
        (Sm { esm_class: 0x40, text: b"\x0b\x05\x04\x0b\x84\x23\xf0\x00\x03\x07\x03\x02Hi", ..SUBMIT }, 7),
        (Sm { text: b"Hi", tlvs: &sar(0x107, 3, 2), ..SUBMIT }, 0x107),
        (Sm { esm_class: 0x40, text: b"", tlvs: &tlv(0x424, b"\x05\x00\x03\x07\x03\x02Hi"), ..SUBMIT }, 7),
    ] {
        let message = sm.message();
        let position = Position::of(&message).unwrap();
        assert_eq!((position.reference, position.total, position.number, &*message.text()), (reference, 3, 2, "Hi"));
    }
}

#[test]
fn a_message_of_one_part_is_an_ordinary_one() {
    let text = &[b"\x05\x00\x03\x07\x01\x01", SUBMIT.text].concat();
    assert_eq!(Sm { esm_class: 0x40, text, ..SUBMIT }.message(), plain());
    assert_eq!(Sm { tlvs: &sar(7, 1, 1), ..SUBMIT }.message(), plain());
}

#[test]
fn a_part_outside_its_total_is_refused_in_a_submit_and_stands_alone_in_a_deliver_sm() {
    for number in [0, 3] {
        assert_eq!(refusal_of(&Sm { tlvs: &sar(7, 2, number), ..SUBMIT }.pdu()), 0xc4);
        assert_eq!(Position::of(&Sm { tlvs: &sar(7, 2, number), ..DELIVER }.message()), None);
    }
}

#[test]
fn a_header_leaves_153_septets_67_units_or_134_octets() {
    let smpp = Smpp::default();
    assert_parts(&smpp, saying(&"a".repeat(160)), &[Sm { text: &[b'a'; 160], ..SUBMIT }.pdu()]);
    assert_parts(&smpp, saying(&"a".repeat(161)), &[part(1, 0, &[b'a'; 153]), part(2, 0, &[b'a'; 8])]);
    let units = |count| utf16(&"ж".repeat(count));
    assert_parts(&smpp, saying(&"ж".repeat(71)), &[part(1, 8, &units(67)), part(2, 8, &units(4))]);
    let binary = Sm { data_coding: 4, text: &[9; 141], ..SUBMIT }.message();
    assert_parts(&smpp, binary, &[part(1, 4, &[9; 134]), part(2, 4, &[9; 7])]);
    let packed = [part(1, 0, &[0; 134]), part(2, 0, &hex("00000000000000 1A"))];
    assert_parts(&with_alphabet(DefaultAlphabet::GsmPacked), saying(&"@".repeat(161)), &packed);
}

#[test]
fn septets_under_a_national_table_count_as_seven_bits() {
    let text = &[&b"\x03\x24\x01\x01"[..], &[b'a'; 155]].concat();
    let full = Sm { esm_class: 0x40, text, ..SUBMIT };
    assert_parts(&Smpp::default(), full.message(), &[full.pdu()]);

    let over = Sm { text: &[text, &b"a"[..]].concat(), ..full }.message();
    let parts = [(1, 149), (2, 7)].map(|(number, count)| {
        let text = &[&[8, 0x24, 1, 1, 0, 3, 7, 2, number][..], &vec![b'a'; count]].concat();
        Sm { esm_class: 0x40, text, ..SUBMIT }.pdu()
    });
    assert_parts(&Smpp::default(), over, &parts);
}

#[test]
fn the_sar_form_has_no_header() {
    let parts = [(1, 153), (2, 8)]
        .map(|(number, count)| Sm { text: &vec![b'a'; count], tlvs: &sar(7, 2, number), ..SUBMIT }.pdu());
    assert_parts(&with_sar(), saying(&"a".repeat(161)), &parts);
}

#[test]
fn sar_tlvs_never_stand_beside_a_header() {
    let ports = Sm { esm_class: 0x40, text: b"\x0b\x05\x04\x0b\x84\x23\xf0\x00\x03\x07\x02\x01Hi", ..SUBMIT };
    let tlvs = &[tlv(0x20b, &hex("0B84")), tlv(0x20a, &hex("23F0")), sar(7, 2, 1)].concat();
    assert_written(&with_sar(), &ports.read().unwrap(), &Sm { text: b"Hi", tlvs, ..SUBMIT }.pdu());
    let other = Sm { esm_class: 0x40, text: b"\x09\x01\x02\x80\x01\x00\x03\x07\x02\x01Hi", ..SUBMIT };
    assert_relayed(&with_sar(), &other.pdu());
}

#[test]
fn a_text_that_is_not_split_goes_in_message_payload() {
    let sm = Sm { text: b"", tlvs: &tlv(0x424, &[b'a'; 161]), ..SUBMIT };
    assert_eq!(sm.message(), saying(&"a".repeat(161)));
    assert_relayed(&Smpp::default(), &sm.pdu());
}

#[test]
fn parts_that_are_cut_inside_a_character_are_joined_as_octets() {
    for (data_coding, first, second, text) in [
        (0, &b"5\x1b"[..], &b"\x65 each"[..], "5€ each"),
        (0, b"a\x1b", b"Ab", "aAb"),
        (0, b"a", b"b\x1b", "ab "),
        (8, b"\0a\xd8\x3d", b"\xde\x00\0b", "a😀b"),
        (8, b"\0a\x04", b"\x36\0b", "aжb"),
        (0x0e, b"a\xc7", b"\xd1b", "a한b"),
    ] {
        let whole = joined(&[part(1, data_coding, first), part(2, data_coding, second)]);
        assert_eq!((&*whole.text(), whole.sms.header.len()), (text, 0));
    }
}

#[test]
fn vendor_tlvs_of_any_part_go_on_every_part() {
    let smpp = configured(|settings| _ = settings.tlvs.insert("0x1402".into(), "fixed".into()));
    let entity = tlv(0x1400, b"entity");
    let both = [entity.clone(), tlv(0x1401, b"template")].concat();
    let with = |part: Pdu, tlvs: &[u8]| Pdu::request(part.command, [&part.body, tlvs].concat());
    let whole = joined(&[with(part(1, 0, &[b'a'; 100]), &entity), with(part(2, 0, &[b'a'; 100]), &both)]);
    let all = [both, tlv(0x1402, b"fixed")].concat();
    assert_parts(&smpp, whole, &[with(part(1, 0, &[b'a'; 153]), &all), with(part(2, 0, &[b'a'; 47]), &all)]);
}

#[test]
fn the_ports_of_a_header_outrank_those_of_tlvs() {
    let with_header = Sm { esm_class: 0x40, text: b"\x06\x05\x04\x0b\x84\x00\x00Hi", ..SUBMIT };
    for (port, losses) in [("0B84", &[][..]), ("1581", &["smpp.destination_port"])] {
        let written = write_submit(&Smpp::default(), Sm { tlvs: &tlv(0x20b, &hex(port)), ..with_header }.message());
        assert_pdu(&written.pdu, &with_header.pdu());
        assert_eq!(lost(&written.losses), losses);
    }
}
