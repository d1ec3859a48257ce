//! What peers send though the specification does not allow it.

use mmbridge_adapters::Smpp;
use mmbridge_core::{Acceptance, Answer, DeliveryReports, DeliveryState, Numbering, RecipientState, Status};

use super::octets::{DELIVER, SUBMIT, Sm, assert_pdu, assert_written, hex, lost, response, tlv, write};
use crate::support::plain;

/// Asserts that a PDU goes on as `expected`, with these losses.
#[track_caller]
fn assert_mended(sm: &Sm<'_>, expected: &Sm<'_>, losses: &[&str]) {
    let written = write(&Smpp::default(), &sm.read().unwrap());
    assert_pdu(&written.pdu, &expected.pdu());
    assert_eq!(lost(&written.losses), losses);
}

#[test]
fn a_refusal_may_have_a_body_or_be_a_generic_nack() {
    for (command, body) in [(0x8000_0004, &b""[..]), (0x8000_0004, b"\0"), (0x8000_0004, b"A7\0"), (0x8000_0000, b"")] {
        let refusal = Smpp::default().read_response(&response(command, 0x58, body)).unwrap_err();
        assert_eq!((refusal.status, refusal.code.as_deref()), (Status::Throttled, Some("0x00000058")));
    }
    assert_eq!(Smpp::default().read_response(&response(0x8000_0000, 0, b"")).unwrap_err().status, Status::Failed);
}

#[test]
fn a_success_may_lack_its_nul_or_its_whole_body() {
    let read = |command, body: &[u8]| Smpp::default().read_response(&response(command, 0, body));
    for body in [&b"A7"[..], b" A7 \0", b"A7\0\x14\x00\x00\x01x"] {
        assert_eq!(read(0x8000_0004, body), Ok(Answer::Accepted(Acceptance::new("A7"))));
    }
    assert_eq!(read(0x8000_0004, b""), Ok(Answer::Accepted(Acceptance::default())));
    assert_eq!(read(0x8000_0005, b""), Ok(Answer::Done));
    // The date has no zone, so it is left out.
    let delivered = vec![RecipientState::new(None, DeliveryState::Delivered)];
    assert_eq!(read(0x8000_0003, b"A7\x00300131120000\0\x02"), Ok(Answer::States(delivered)));
}

#[test]
fn the_sequence_number_0_is_echoed() {
    let mut request = DELIVER.pdu();
    request.sequence = 0;
    let (read, responder) = Smpp::default().read(&request, &Numbering::default());
    assert_eq!(read.unwrap().name(), "inbound");
    assert_eq!(responder.response(&Ok(Answer::Done)).to_bytes(), hex("00000011 80000005 00000000 00000000 00"));
}

#[test]
fn a_tlv_that_cannot_be_used_is_skipped_as_a_loss() {
    for (tlvs, loss) in [
        (&b"\x14\x00\x00\x09cut"[..], "smpp.0x1400"),
        (b"\x14\x00\x00", "smpp.optional_parameters"),
        (b"\x06\x06\x00\x01\x01", "smpp.0x0606"),
        (b"\x02\x01\x00\x02\x01\x01", "smpp.privacy_indicator"),
        (b"\x02\x04\x00\x00", "smpp.user_message_reference"),
    ] {
        assert_mended(&Sm { tlvs, ..SUBMIT }, &SUBMIT, &[loss]);
    }
}

#[test]
fn a_number_of_another_size_is_written_at_its_own() {
    let tlvs = &[tlv(0x204, &[7]), tlv(0x201, &[0, 0, 0, 2])].concat();
    assert_mended(&Sm { tlvs, ..SUBMIT }, &Sm { tlvs: &hex("0204 0002 0007 0201 0001 02"), ..SUBMIT }, &[]);
}

#[test]
fn a_standard_tlv_that_is_repeated_goes_on_once() {
    let once = Sm { tlvs: &tlv(0x05, &[2]), ..SUBMIT };
    assert_mended(&Sm { tlvs: &once.tlvs.repeat(2), ..SUBMIT }, &once, &[]);
    let differing: Vec<_> = (2..200).flat_map(|value| tlv(0x05, &[value])).collect();
    assert_mended(&Sm { tlvs: &differing, ..SUBMIT }, &once, &["smpp.dest_addr_subunit"]);
}

#[test]
fn padding_and_a_copy_of_the_text_are_ignored() {
    for tlvs in [&b"\0"[..], &[0; 9], &tlv(0x424, b""), &tlv(0x424, SUBMIT.text)] {
        assert_eq!(Sm { tlvs, ..SUBMIT }.message(), plain());
    }
}

#[test]
fn septets_that_are_labelled_ascii_are_read_as_gsm() {
    let mislabelled = Sm { data_coding: 1, text: b"a\x00b \x1b\x655", ..SUBMIT };
    assert_eq!(mislabelled.message().text(), "a@b €5");
    assert_written(&Smpp::default(), &mislabelled.read().unwrap(), &Sm { data_coding: 0, ..mislabelled }.pdu());
    // Under a national language's table they are not ours to decode.
    let shifted = Sm { esm_class: 0x40, data_coding: 1, text: b"\x03\x24\x01\x01\x1b\x53", ..SUBMIT };
    assert_written(&Smpp::default(), &shifted.read().unwrap(), &Sm { data_coding: 0, ..shifted }.pdu());
}

#[test]
fn octets_above_127_among_septets_are_taken_for_latin_1() {
    assert_mended(&Sm { text: b"caf\xe9", ..SUBMIT }, &Sm { text: b"caf\x05", ..SUBMIT }, &["smpp.short_message"]);
}

#[test]
fn a_wish_for_successes_alone_is_one_for_all_outcomes() {
    assert_eq!(Sm { registered_delivery: 3, ..SUBMIT }.message().reports.delivery, DeliveryReports::All);
}

#[test]
fn a_submit_does_not_go_on_with_the_type_of_a_receipt() {
    for esm_class in [0x04, 0x18, 0x20] {
        assert_mended(&Sm { esm_class, ..SUBMIT }, &SUBMIT, &["smpp.message_type"]);
    }
}

#[test]
fn a_bad_value_in_a_deliver_sm_costs_only_itself() {
    assert_mended(&Sm { priority: 9, ..DELIVER }, &DELIVER, &["smpp.priority_flag"]);
    assert_mended(&Sm { esm_class: 0x40, ..DELIVER }, &DELIVER, &["smpp.esm_class"]);
    let cut = Sm { text: b"", tlvs: &[b"\x04\x24\x01\x00", DELIVER.text].concat(), ..DELIVER };
    assert_mended(&cut, &DELIVER, &["smpp.message_payload"]);
}
