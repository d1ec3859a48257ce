//! Receipts and acknowledgements (2.11, Appendix B), in the forms that carriers give them.

use jiff::SignedDuration;
use mmbridge_adapters::smpp::{Bind, BindKind, ReceiptIds, Settings};
use mmbridge_adapters::{Secret, Smpp};
use mmbridge_core::DeliveryState::{Delivered, Expired, Rejected, Sent, Unknown, Waiting};
use mmbridge_core::{Acknowledgement, ReadState, Report, ReportEvent, Request};

use super::octets::{
    DELIVER, SHORT_CODE, Sm, TO, assert_relayed, assert_written, carrier, hex, lost, pdu, read, tlv, utf16, write,
};
use crate::support::{HANDSET, address, now};

const RECEIPT: Sm<'static> = Sm { esm_class: 0x04, text: b"", ..DELIVER };
const DATES: &str = "submit date:3001311158 done date:3001311200";

fn from_carrier(sm: &Sm<'_>) -> Report {
    sm.report_from(&carrier(Settings::default()))
}

fn id_and_state(id: &[u8], state: u8) -> Vec<u8> {
    [tlv(0x1e, id), tlv(0x427, &[state])].concat()
}

/// The text of a receipt for message A7.
fn text(delivered: u8, state: &str, error: &str) -> Vec<u8> {
    format!("id:A7 sub:001 dlvrd:00{delivered} {DATES} stat:{state} err:{error} text:").into()
}

#[test]
fn a_receipt_has_both_the_text_and_the_tlvs() {
    for (event, esm_class, number, word) in [
        (ReportEvent::Delivery(Delivered), 0x04, 2, "DELIVRD"),
        (ReportEvent::Delivery(Expired), 0x04, 3, "EXPIRED"),
        (ReportEvent::Delivery(Rejected), 0x04, 5, "UNDELIV"),
        (ReportEvent::Delivery(Waiting), 0x20, 1, "ENROUTE"),
        (ReportEvent::Delivery(Sent), 0x20, 6, "ACCEPTD"),
        (ReportEvent::Read(ReadState::Read), 0x10, 2, "DELIVRD"),
    ] {
        let mut report = Report::new(event);
        report.message_id = Some("A7".into());
        report.recipient = Some(address(HANDSET));
        report.sender = Some(address("80001"));
        report.submitted = Some(now() - SignedDuration::from_mins(2));
        report.time = Some(now());
        let text = &text((number == 2).into(), word, "000");
        let sm = Sm { esm_class, text, tlvs: &id_and_state(b"A7\0", number), ..DELIVER };

        let read = sm.report_from(&Smpp::default());
        assert_eq!((read.event, &read.message_id), (event, &report.message_id));
        assert_eq!((&read.recipient, &read.sender), (&report.recipient, &report.sender));
        assert_eq!((read.submitted, read.time), (report.submitted, report.time));

        let request = Request::Report(Box::new(report));
        assert_written(&Smpp::default(), &request, &sm.pdu());
        let mut bind = Bind::new(BindKind::Receiver, "shop", Secret::new(""));
        bind.version = 0x33;
        assert_written(&Smpp::default().bound_by(&bind), &request, &Sm { tlvs: b"", ..sm }.pdu());
    }
}

#[test]
fn the_text_is_read_in_every_variation() {
    for (text, state, code) in [
        ("id:A7 submit date:3001311158 done date:3001311200 stat:DELIVRD err:000", Delivered, "DELIVRD"),
        (
            "id:A7 sub:1 dlvrd:1 submit date:300131115800 done date:300131120000 stat:DELIVRD err:0",
            Delivered,
            "DELIVRD",
        ),
        ("id:A7 submit date:20300131115800 done date:20300131120000 stat:DELIVERED", Delivered, "DELIVERED"),
        ("id:A7 stat:UNDELIV err:1 Text:stat:DELIVRD id:B8", Rejected, "1"),
        ("id:A7 stat:UNDELIVERABLE err:1025 text:", Rejected, "1025"),
        ("id:A7 stat:FAILED err:00B", Rejected, "00B"),
        ("id:A7 stat:REJECTD err: text:Hi", Rejected, "REJECTD"),
        ("ID:A7 Stat:expired Err:000", Expired, "expired"),
        ("id: A7 stat: ACKED", Sent, "ACKED"),
        ("stat:BUFFRED id:A7\0", Waiting, "BUFFRED"),
        ("id:A7 stat:SKIPPED", Unknown, "SKIPPED"),
    ] {
        let report = from_carrier(&Sm { text: text.as_bytes(), ..RECEIPT });
        assert_eq!(report.event, ReportEvent::Delivery(state), "{text}");
        assert_eq!((report.message_id.as_deref(), report.code.as_deref()), (Some("A7"), Some(code)), "{text}");
        assert_eq!((report.time, report.submitted), (None, None), "{text}");
    }
}

#[test]
fn an_empty_id_is_not_the_next_word() {
    for text in ["id: sub:001 stat:DELIVRD", "id: submit date:3001311158", "id: Submit date:3001311158"] {
        assert_eq!(from_carrier(&Sm { text: text.as_bytes(), ..RECEIPT }).message_id, None, "{text}");
    }
}

#[test]
fn a_receipt_is_found_wherever_it_stands() {
    let text = &text(1, "DELIVRD", "000");
    for sm in [
        Sm { tlvs: &id_and_state(b"A7\0", 2), ..RECEIPT },
        Sm { tlvs: &id_and_state(b"A7", 2), ..RECEIPT },
        Sm { esm_class: 0, tlvs: &id_and_state(b"A7\0", 2), ..RECEIPT },
        Sm { text: b"id:B8 stat:ENROUTE", tlvs: &id_and_state(b"A7\0", 2), ..RECEIPT },
        Sm { text, tlvs: &id_and_state(b"\0", 0), ..RECEIPT },
        Sm { text, tlvs: b"\x00\x1e\x00\x09A", ..RECEIPT },
        Sm { text, esm_class: 0, ..RECEIPT },
        Sm { text, esm_class: 0x07, ..RECEIPT },
        Sm { text, data_coding: 8, ..RECEIPT },
        Sm { text: &[text, &b"\xd8\x3d\0\xff"[..]].concat(), data_coding: 8, ..RECEIPT },
        Sm { text: &utf16("id:A7 stat:DELIVRD"), data_coding: 8, ..RECEIPT },
        Sm { tlvs: &tlv(0x424, text), ..RECEIPT },
    ] {
        let report = from_carrier(&sm);
        let expected = (ReportEvent::Delivery(Delivered), Some("A7"));
        assert_eq!((report.event, report.message_id.as_deref()), expected, "{}", sm.pdu().dump());
    }
    let data_sm = pdu(0x103, &[b"\0", TO, SHORT_CODE, b"\x04\0\0", &id_and_state(b"A7\0", 3)]);
    let read = read(&carrier(Settings::default()), &data_sm);
    assert!(matches!(read, Ok(Request::Report(report)) if report.event == ReportEvent::Delivery(Expired)));
}

#[test]
fn a_handsets_words_are_no_receipt() {
    for sm in [
        Sm { text: b"id:A7 stat:DELIVRD", ..DELIVER },
        Sm { text: &[b"What is ", &text(1, "DELIVRD", "000")[..]].concat(), ..DELIVER },
        Sm { esm_class: 0x10, text: b"Yes please", ..DELIVER },
    ] {
        assert_eq!(sm.read().unwrap().name(), "inbound");
    }
}

#[test]
fn acknowledgements_are_told_apart() {
    for (esm_class, event, kind) in [
        (0x08, ReportEvent::Delivery(Delivered), Some(Acknowledgement::Device)),
        (0x10, ReportEvent::Read(ReadState::Read), Some(Acknowledgement::User)),
        (0x20, ReportEvent::Delivery(Waiting), None),
    ] {
        let report = from_carrier(&Sm { esm_class, tlvs: &tlv(0x1e, b"A7\0"), ..RECEIPT });
        assert_eq!((report.event, report.acknowledgement()), (event, kind));
    }
}

#[test]
fn an_id_is_turned_into_the_base_of_the_response() {
    let uuid = "3f2b8c1e-7d4a-4e6b-9c0d-5a1f2e3b4c5d";
    for (setting, written, id) in [
        (ReceiptIds::Same, "00fF", "00fF"),
        (ReceiptIds::Decimal, "0000000255", "ff"),
        (ReceiptIds::Decimal, "0", "0"),
        (ReceiptIds::Decimal, "18446744073709551616", "10000000000000000"),
        (ReceiptIds::Decimal, "FF", "FF"),
        (ReceiptIds::Hex, "00fF", "255"),
        (ReceiptIds::Hex, &"F".repeat(32), "340282366920938463463374607431768211455"),
        (ReceiptIds::Hex, uuid, uuid),
    ] {
        let mut settings = Settings::default();
        settings.receipt_ids = setting;
        let sm = Sm { text: &format!("id:{written} stat:DELIVRD").into_bytes(), ..RECEIPT };
        assert_eq!(sm.report_from(&carrier(settings)).message_id.as_deref(), Some(id));
        // The same can be learnt under any other setting, which is how the right one is suggested.
        assert_eq!(setting.id_of(&from_carrier(&sm)).as_deref(), Some(id));
    }
}

#[test]
fn a_tlv_that_differs_from_the_text_is_in_the_base_of_the_response() {
    let mut settings = Settings::default();
    settings.receipt_ids = ReceiptIds::Decimal;
    for in_tlv in [b"100\0", b"256\0"] {
        let sm = Sm { text: b"id:0000000256", tlvs: &id_and_state(in_tlv, 2), ..RECEIPT };
        assert_eq!(sm.report_from(&carrier(settings.clone())).message_id.as_deref(), Some("100"));
    }
}

#[test]
fn a_receipt_goes_on_with_its_word_error_and_tlvs() {
    let further = [tlv(0x204, &hex("0102")), tlv(0x423, &hex("02 010B")), tlv(0x1503, b"234")].concat();
    let tlvs = &[id_and_state(b"A7\0", 8), further].concat();
    let sm = Sm { text: &text(0, "REJECTD", "267"), tlvs, ..RECEIPT };
    let report = from_carrier(&sm);
    assert_eq!((report.code.as_deref(), report.word.as_deref()), (Some("267"), Some("REJECTD")));
    assert_relayed(&Smpp::default(), &sm.pdu());
    let hexadecimal = Sm { text: &text(0, "UNDELIV", "00B"), tlvs: &id_and_state(b"A7\0", 5), ..RECEIPT };
    assert_relayed(&Smpp::default(), &hexadecimal.pdu());
}

#[test]
fn an_error_in_the_text_alone_also_goes_on_as_a_tlv() {
    let received = Sm { text: &text(0, "FAILED", "11"), ..RECEIPT }.read().unwrap();
    let tlvs = &[id_and_state(b"A7\0", 5), tlv(0x423, &hex("03 000B"))].concat();
    assert_written(&Smpp::default(), &received, &Sm { text: &text(0, "UNDELIV", "011"), tlvs, ..RECEIPT }.pdu());
}

#[test]
fn an_id_or_an_address_that_does_not_fit_is_changed_as_a_loss() {
    let mut report = Report::new(ReportEvent::Read(ReadState::Read));
    report.message_id = Some("é \u{3}".into());
    report.sender = Some(address("customer.care@shop.example"));
    let written = write(&Smpp::default(), &Request::Report(Box::new(report)));
    assert_eq!(lost(&written.losses), ["smpp.receipted_message_id", "sender"]);
    let read = read(&Smpp::default(), &written.pdu);
    assert!(matches!(read, Ok(Request::Report(report)) if report.message_id.as_deref() == Some("???")));
}
