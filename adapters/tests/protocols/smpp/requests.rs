//! Each request about messages, read and written (4.4 to 4.10).

use mmbridge_adapters::Smpp;
use mmbridge_adapters::smpp::{Pdu, Settings};
use mmbridge_core::{
    Address, AddressKind, Cancel, CancelTarget, DeliveryReports, Message, Numbering, Part, Priority, Query, Recipient,
    Replace, Request, Role, Status, TransferMode, When,
};

use super::octets::{
    DELIVER, NO_ADDRESS, SHORT_CODE, SUBMIT, Sm, TO, assert_pdu, assert_relayed, assert_written, carrier, hex, lost,
    pdu, read, refusal_of, tlv, utf16, write, write_submit,
};
use crate::support::{HANDSET, address, context, now, plain, submit};

/// Asserts that each of the two is read or written as the other.
#[track_caller]
fn assert_equivalent(request: &Request, pdu: &Pdu) {
    assert_eq!(read(&Smpp::default(), pdu).as_ref(), Ok(request));
    assert_written(&Smpp::default(), request, pdu);
}

fn replacement(text: &str) -> Replace {
    let mut replace = Replace::default();
    replace.id = "7".into();
    replace.changes.content = vec![Part::text(text)];
    replace
}

/// A `replace_sm` of message 7 that changes only the user data.
fn replace_sm(user_data: &[u8]) -> Pdu {
    pdu(7, &[b"7\0", NO_ADDRESS, b"\0\0\0\0", &[user_data.len() as u8], user_data])
}

/// Writes a replace for the message that this PDU has submitted.
fn write_replace(original: &Sm<'_>, replace: Replace) -> Result<(Pdu, Vec<String>), Status> {
    let dialect = write_submit(&Smpp::default(), original.message()).dialect;
    let mut context = context();
    context.dialect = dialect.as_deref();
    let written = Smpp::default().write(&Request::Replace(Box::new(replace)), &context);
    let written = written.map_err(|refusal| refusal.status)?;
    Ok((written.pdu, written.losses.into_iter().map(|loss| loss.field).collect()))
}

#[test]
fn submit_sm() {
    let bytes = [
        &hex("00000061 00000004 00000000 00000001")[..],
        b"VMA\0",
        b"\x05\x00Shop\0",
        b"\x01\x01447700900123\0",
        b"\x01\x00\x02",
        b"300131120000000+\0",
        b"000001020000000R\0",
        b"\x1a\x01\x00\x00\x02Hi",
        &hex("0204 0002 0102  020D 0001 04"),
    ];
    let mut message = plain();
    message.content = vec![Part::text("Hi")];
    message.sender = Some(address("Shop").into());
    message.priority = Some(Priority::High);
    message.not_before = Some(When::At(now()));
    message.expires = Some(When::after_seconds(26 * 3600));
    message.reports.delivery = DeliveryReports::Failures;
    message.reports.read = true;
    message.reports.interim = true;
    message.client_reference = Some("258".into());
    message.sms.service_type = Some("VoiceMailAlert".into());
    message.sms.transfer_mode = Some(TransferMode::Datagram);
    message.sms.latest_only = true;
    message.sms.language = Some("de".into());
    assert_equivalent(&submit(message), &Pdu::from_bytes(bytes.concat().into()).unwrap());
}

#[test]
fn submit_multi() {
    let mut message = plain();
    let further = [Address::new(AddressKind::Group, "staff"), address("80001")];
    message.recipients.extend(further.map(|address| Recipient::new(address, Role::Private)));
    let destination = &[b"\x03\x01", TO, b"\x02staff\0\x01", SHORT_CODE].concat();
    assert_equivalent(&submit(message), &Sm { command: 0x21, destination, ..SUBMIT }.pdu());
}

#[test]
fn transaction_mode_is_a_data_sm() {
    let mut message = plain();
    message.sms.transfer_mode = Some(TransferMode::Transaction);
    message.sms.time_to_live = Some(300);
    message.reports.delivery = DeliveryReports::All;
    let tlvs = [tlv(0x17, &hex("0000012C")), tlv(0x424, SUBMIT.text)].concat();
    let data_sm = pdu(0x103, &[b"\0", NO_ADDRESS, TO, b"\x02\x01\x00", &tlvs]);
    assert_equivalent(&submit(message.clone()), &data_sm);

    // It has no validity, priority or schedule, and the first of these needs no clock to become a time to live.
    message.sms.time_to_live = None;
    message.expires = Some(When::after_seconds(300));
    message.priority = Some(Priority::High);
    let written = Smpp::default().write(&submit(message), &mmbridge_adapters::Context::new("t-1", 1)).unwrap();
    assert_pdu(&written.pdu, &data_sm);
    assert_eq!(lost(&written.losses), ["priority"]);
}

#[test]
fn deliver_sm_and_a_carriers_data_sm_are_inbound() {
    let mut message = plain();
    message.sender = Some(address(HANDSET).into());
    message.recipients = vec![Recipient::new(address("80001"), Role::Private)];
    let inbound = Request::Inbound(Box::new(message.into()));
    assert_equivalent(&inbound, &DELIVER.pdu());
    let data_sm = pdu(0x103, &[b"\0", TO, SHORT_CODE, b"\0\0\0", &tlv(0x424, DELIVER.text)]);
    assert_eq!(read(&carrier(Settings::default()), &data_sm), Ok(inbound));
}

#[test]
fn query_sm() {
    let mut query = Query::default();
    query.id = "0A1b".into();
    query.sender = Some(address("80001").into());
    assert_equivalent(&Request::Query(query), &pdu(3, &[b"0A1b\0", SHORT_CODE]));
}

#[test]
fn a_blank_id_names_no_message() {
    assert_eq!(refusal_of(&pdu(3, &[b"\0", NO_ADDRESS])), 0x0c);
    assert_eq!(refusal_of(&pdu(7, &[b"\0", NO_ADDRESS, b"\0\0\0\0\x02Hi"])), 0x0c);
    assert_eq!(refusal_of(&pdu(8, &[b"\0 \0", NO_ADDRESS, TO])), 0x0c);
}

#[test]
fn cancel_sm() {
    let by_id = Cancel::new(CancelTarget::Id("7".into()));
    assert_equivalent(&Request::Cancel(by_id), &pdu(8, &[b"\x007\0", NO_ADDRESS, NO_ADDRESS]));
    for (service, written) in [(Some("CellularPaging"), &b"CPT\0"[..]), (None, b"\0")] {
        let mut cancel = Cancel::new(CancelTarget::Service(service.map(String::from)));
        cancel.sender = Some(address("80001").into());
        cancel.recipients = vec![address(HANDSET)];
        assert_equivalent(&Request::Cancel(cancel), &pdu(8, &[written, b"\0", SHORT_CODE, TO]));
    }
}

#[test]
fn a_cancel_that_could_match_other_messages_is_refused() {
    assert_eq!(refusal_of(&pdu(8, &[b"\0\0", SHORT_CODE, NO_ADDRESS])), 0x0b);
    for (target, recipient, status) in [
        (CancelTarget::Id(String::new()), Some(HANDSET), Status::UnknownMessage),
        (CancelTarget::Service(None), None, Status::BadRecipient),
        (CancelTarget::Service(None), Some("someone.else@mail.example"), Status::BadRecipient),
        (CancelTarget::Service(Some("Tides & weather".into())), Some(HANDSET), Status::UnsupportedOperation),
    ] {
        let mut cancel = Cancel::new(target);
        cancel.recipients.extend(recipient.map(address));
        assert_eq!(Smpp::default().write(&Request::Cancel(cancel), &context()).unwrap_err().status, status);
    }
}

#[test]
fn replace_sm_has_new_times_wishes_and_text() {
    let mut replace = replacement("5€");
    replace.changes.sender = Some(address("80001").into());
    replace.check_sender = true;
    replace.changes.expires = Some(When::after_seconds(60));
    replace.delivery_reports = Some(DeliveryReports::All);
    replace.read_reports = Some(true);
    let fields: [&[u8]; 4] = [b"7\0", SHORT_CODE, b"\x00000000000100000R\0", b"\x09\x00\x035\x1b\x65"];
    assert_equivalent(&Request::Replace(Box::new(replace)), &pdu(7, &fields));
}

#[test]
fn replace_sm_keeps_every_bit_of_registered_delivery() {
    let replace_sm = pdu(7, &[b"7\0", NO_ADDRESS, b"\0\0\x1e\x03\x02Hi"]);
    assert_relayed(&Smpp::default(), &replace_sm);
    let mut message = plain();
    Smpp::default().read_replace(&replace_sm, None, &Numbering::default()).unwrap().apply(&mut message);
    let expected = Sm { registered_delivery: 0x1e, canned: 3, text: b"Hi", ..SUBMIT };
    assert_written(&Smpp::default(), &submit(message), &expected.pdu());
}

#[test]
fn a_replacement_is_in_the_coding_of_the_original() {
    let original = Sm { data_coding: 0x18, text: &utf16("Да"), ..SUBMIT };
    let read =
        Smpp::default().read_replace(&replace_sm(&utf16("No")), Some(&original.message()), &Numbering::default());
    assert_eq!(read.unwrap().changes.text(), "No");
    assert_eq!(write_replace(&original, replacement("No")), Ok((replace_sm(b"\0N\0o"), vec![])));
    assert_eq!(write_replace(&SUBMIT, replacement("Да")), Err(Status::ContentRefused));
    assert_eq!(write_replace(&SUBMIT, replacement(&"a".repeat(255))), Err(Status::TooLarge));
}

#[test]
fn a_replacement_has_a_header_if_and_only_if_the_submit_had_one() {
    let original = Sm { esm_class: 0x40, text: b"\x04\x01\x02\x80\x01Old", ..SUBMIT };
    assert_eq!(write_replace(&original, replacement("New")), Ok((replace_sm(b"\x04\x01\x02\x80\x01New"), vec![])));

    let with_header = replace_sm(b"\x04\x01\x02\x80\x02New");
    let replace = Smpp::default().read_replace(&with_header, Some(&original.message()), &Numbering::default()).unwrap();
    assert_eq!(replace.changes.text(), "New");
    assert_eq!(write_replace(&original, replace.clone()), Ok((with_header, vec![])));
    assert_eq!(write_replace(&SUBMIT, replace), Ok((replace_sm(b"New"), vec!["sms.header".into()])));
}

#[test]
fn a_replacement_loses_a_time_to_live_beside_a_validity() {
    let mut replace = replacement("Hi");
    replace.changes.expires = Some(When::after_seconds(60));
    replace.changes.sms.time_to_live = Some(30);
    assert_eq!(lost(&write(&Smpp::default(), &Request::Replace(Box::new(replace))).losses), ["sms.time_to_live"]);
}

#[test]
fn a_bad_field_of_a_submit_gets_the_code_that_names_it() {
    for (sm, status) in [
        (Sm { priority: 4, ..SUBMIT }, 0x06),
        (Sm { destination: NO_ADDRESS, ..SUBMIT }, 0x0b),
        (Sm { command: 0x21, destination: b"\0", ..SUBMIT }, 0x33),
        (Sm { command: 0x21, destination: b"\x01\x03", ..SUBMIT }, 0x40),
        (Sm { esm_class: 0x40, text: b"\x05\x00\x03", ..SUBMIT }, 0x43),
        (Sm { replace_if_present: 2, ..SUBMIT }, 0x54),
        (Sm { schedule: "tomorrow", ..SUBMIT }, 0x61),
        (Sm { validity: "301301000000000+", ..SUBMIT }, 0x62),
        (Sm { text: b"", tlvs: b"\x04\x24\x00\x09cut", ..SUBMIT }, 0xc0),
        (Sm { tlvs: &tlv(0x424, b"Another text"), ..SUBMIT }, 0xc1),
    ] {
        assert_eq!(refusal_of(&sm.pdu()), status);
    }
}

#[test]
fn what_smpp_cannot_say_is_refused() {
    let status = |request: Request| Smpp::default().write(&request, &context()).unwrap_err().status;
    let mut with_media = plain();
    with_media.content.push(Part::data("image/gif", "GIF89a"));
    assert_eq!(status(submit(with_media)), Status::ContentRefused);
    assert_eq!(status(Request::Fetch { id: "7".into() }), Status::UnsupportedOperation);
    let mut times_only = replacement("");
    times_only.changes = Message::default();
    assert_eq!(status(Request::Replace(Box::new(times_only))), Status::UnsupportedOperation);
}
