//! The three binds and their responses (4.1).

use mmbridge_adapters::smpp::{Bind, BindKind, Command};
use mmbridge_adapters::{Secret, Smpp};
use mmbridge_core::{Answer, Part, Status};

use super::octets::{SUBMIT, Sm, assert_pdu, lost, pdu, response, tlv, write_submit};
use crate::support::{context, plain, submit};

const BODY: &[u8] = b"shop\0hunter2\0OTA\0\x34\0\0^8000\0";

fn in_version(version: u8) -> Bind {
    Bind::read(BindKind::Transceiver, &[b"shop\0hunter2\0\0", &[version, 0, 0, 0][..]].concat()).unwrap()
}

#[test]
fn each_kind_is_read_and_written() {
    for (id, kind, transmits, receives) in [
        (1, BindKind::Receiver, false, true),
        (2, BindKind::Transmitter, true, false),
        (9, BindKind::Transceiver, true, true),
    ] {
        let mut bind = Bind::new(kind, "shop", Secret::new("hunter2"));
        bind.system_type = "OTA".into();
        bind.address_range = "^8000".into();
        assert_eq!((BindKind::of(Command(id)), kind.transmits(), kind.receives()), (Some(kind), transmits, receives));
        assert_pdu(&bind.to_pdu(), &pdu(id, &[BODY]));
        assert_eq!(Bind::read(kind, BODY), Ok(bind));
    }
    assert_eq!(BindKind::of(Command::OUTBIND), None);
}

#[test]
fn credentials_may_be_longer_than_the_specification_allows() {
    let body = b"a-name-of-over-fifteen\0a long password\0\0\x34\0\0\0";
    let bind = Bind::new(BindKind::Transmitter, "a-name-of-over-fifteen", Secret::new("a long password"));
    assert_pdu(&bind.to_pdu(), &pdu(2, &[body]));
    assert_eq!(Bind::read(BindKind::Transmitter, body), Ok(bind));
}

#[test]
fn a_bind_that_is_cut_is_malformed() {
    for end in 0..BODY.len() {
        assert_eq!(Bind::read(BindKind::Receiver, &BODY[..end]).unwrap_err().status, Status::Malformed, "{end}");
    }
}

#[test]
fn an_acceptance_names_the_version_from_3_4_on() {
    let named: &[u8] = b"bridge\0\x02\x10\0\x01\x34";
    for (version, body) in [(0x34, named), (0x50, named), (0x33, b"bridge\0"), (0, b"bridge\0")] {
        assert_pdu(&in_version(version).acceptance(&pdu(9, &[]), "bridge"), &response(0x8000_0009, 0, body));
    }
}

#[test]
fn a_response_is_judged_by_its_status_whatever_its_body() {
    for body in [&b""[..], b"\0", b"smsc\0", b"smsc\0\x02\x10\0\x01\x34\x14\0\0\x01x"] {
        assert_eq!(Smpp::default().read_response(&response(0x8000_0009, 0, body)), Ok(Answer::Done));
        let refusal = Smpp::default().read_response(&response(0x8000_0009, 0x0e, body)).unwrap_err();
        assert_eq!(refusal.status, Status::BadCredentials);
    }
}

#[test]
fn a_peer_in_version_3_3_gets_no_tlvs() {
    let smpp = Smpp::default().bound_by(&in_version(0x33));
    let written = write_submit(&smpp, Sm { tlvs: &tlv(0x1400, b"x"), ..SUBMIT }.message());
    assert_pdu(&written.pdu, &SUBMIT.pdu());
    assert_eq!(lost(&written.losses), ["smpp.0x1400"]);

    let mut long = plain();
    long.content = vec![Part::text("a".repeat(300))];
    assert_eq!(smpp.write(&submit(long), &context()).unwrap_err().status, Status::TooLarge);
}

#[test]
fn no_view_of_a_pdu_shows_a_password() {
    // These are a whole bind, a bind that is cut off, an outbind and an unknown command.
    for pdu in [pdu(2, &[BODY]), pdu(2, &[b"hunter2"]), pdu(0x0b, &[b"\0hunter2\0"]), pdu(0x0a, &[b"hunter2"])] {
        let shown = format!("{pdu:?} {} {:?}", pdu.transcript(), Bind::read(BindKind::Transmitter, &pdu.body));
        assert!(!shown.contains("hunter") && !shown.contains("68 75 6e"), "{shown}");
    }
    assert!(pdu(2, &[BODY]).transcript().contains("system_id: \"shop\""));
}
