//! Addresses, with their TON and NPI (5.2.5 to 5.2.9).

use mmbridge_adapters::{NumberFormat, Peer, Smpp};
use mmbridge_core::AddressKind::{Alphanumeric, Email, International, Ip, National, ShortCode};
use mmbridge_core::{Address, Message, Numbering, Recipient, Request, Role, Status};

use super::octets::{DELIVER, SUBMIT, Sm, assert_pdu, assert_relayed, assert_written, configured, lost, write};
use crate::support::{HANDSET, address, context, plain, submit, targets};

fn from(sender: Address) -> Message {
    let mut message = plain();
    message.sender = Some(sender.into());
    message
}

fn to(recipient: Address) -> Message {
    let mut message = plain();
    message.recipients = vec![Recipient::new(recipient, Role::Private)];
    message
}

fn refusal(smpp: &Smpp, message: Message) -> Status {
    smpp.write(&submit(message), &context()).unwrap_err().status
}

#[test]
fn each_kind_has_its_marks() {
    for (kind, text, source) in [
        (International, "+12025550100", &b"\x01\x0112025550100\0"[..]),
        (National, "07700900123", b"\x02\x0107700900123\0"),
        (ShortCode, "80001", b"\x03\x0080001\0"),
        (Alphanumeric, "Corner Shop", b"\x05\x00Corner Shop\0"),
        (Alphanumeric, "ÄÖÜäöüßéèàù", b"\x05\x00\xc4\xd6\xdc\xe4\xf6\xfc\xdf\xe9\xe8\xe0\xf9\0"),
        (Ip, "192.0.2.1", b"\x00\x0e192.0.2.1\0"),
    ] {
        let sm = Sm { source, ..SUBMIT };
        assert_eq!(sm.message().sender_address(), Some(&Address::new(kind, text)));
        assert_written(&Smpp::default(), &submit(from(Address::new(kind, text))), &sm.pdu());
    }
}

#[test]
fn the_look_of_an_address_counts_for_more_than_its_marks() {
    for (source, kind, text) in [
        (&b"\0\x00447700900123\0"[..], International, HANDSET),
        (b"\0\0+447700900123\0", International, HANDSET),
        (b"\x01\x01+447700900123\0", International, HANDSET),
        (b"\x02\x01447700900123\0", International, HANDSET),
        (b"\x02\x0100447700900123\0", International, HANDSET),
        (b"\x05\0+447700900123\0", International, HANDSET),
        (b"\x01\x0107700900123\0", National, "07700900123"),
        (b"\x02\x012025550100\0", National, "2025550100"),
        (b"\x02\x0180001\0", ShortCode, "80001"),
        (b"\x01\x01800011\0", ShortCode, "800011"),
        (b"\x02\x01Shop\0", Alphanumeric, "Shop"),
        (b"\0\0Shop\0", Alphanumeric, "Shop"),
    ] {
        assert_eq!(Sm { source, ..SUBMIT }.message().sender_address(), Some(&Address::new(kind, text)), "{source:?}");
    }
}

#[test]
fn a_national_number_is_completed_by_the_peers_country() {
    let mut numbering = Numbering::default();
    numbering.country = Some(44);
    for destination in [&b"\x02\x0107700900123\0"[..], b"\x02\x017700900123\0", b"\x02\x01447700900123\0"] {
        let request = Smpp::default().read(&Sm { destination, ..SUBMIT }.pdu(), &numbering).0.unwrap();
        assert_eq!(targets(request.message().unwrap()), [HANDSET]);
    }
}

#[test]
fn marks_that_suit_an_address_go_on_and_others_are_corrected() {
    for source in [&b"\x06\x0080001\0"[..], b"\x03\x0980001\0", b"\x04\x017700900123\0", b"\x01\x06447700900123\0"] {
        assert_relayed(&Smpp::default(), &Sm { source, ..SUBMIT }.pdu());
    }
    let careless = Sm { source: b"\x02\x01Shop\0", destination: b"\0\0+447700900123\0", ..SUBMIT };
    assert_written(&Smpp::default(), &careless.read().unwrap(), &Sm { source: b"\x05\0Shop\0", ..SUBMIT }.pdu());
}

#[test]
fn a_name_that_is_not_ascii_goes_on_in_its_own_octets_if_they_fit() {
    for name in [&b"Caf\xe9"[..], "Café".as_bytes(), "Кафе".as_bytes()] {
        assert_relayed(&Smpp::default(), &Sm { source: &[b"\x05\0", name, b"\0"].concat(), ..SUBMIT }.pdu());
    }
    let long = Sm { source: &[b"\x05\0", "é".repeat(11).as_bytes(), b"\0"].concat(), ..SUBMIT }.read().unwrap();
    let source = &[&b"\x05\0"[..], &[0xe9; 11], b"\0"].concat();
    assert_written(&Smpp::default(), &long, &Sm { source, ..SUBMIT }.pdu());
}

#[test]
fn settings_override_the_marks() {
    let smpp = configured(|settings| {
        settings.source_ton = Some(0);
        settings.source_npi = Some(9);
        settings.destination_ton = Some(1);
        settings.destination_npi = Some(0);
    });
    let expected = Sm { source: b"\x00\x0980001\0", destination: b"\x01\x00447700900123\0", ..SUBMIT };
    assert_written(&smpp, &submit(from(address("80001"))), &expected.pdu());
    assert_eq!(refusal(&smpp, to(address("07700900123"))), Status::BadRecipient);
}

#[test]
fn a_peer_that_wants_national_numbers_gets_them_marked_so() {
    let mut peer = Peer::default();
    peer.numbering.country = Some(44);
    peer.number_format = NumberFormat::National;
    let expected = Sm { source: b"\x01\x0112025550100\0", destination: b"\x02\x0107700900123\0", ..SUBMIT };
    assert_written(&Smpp::new(Default::default(), peer), &submit(from(address("+12025550100"))), &expected.pdu());
}

#[test]
fn a_submit_with_an_address_that_has_no_form_is_refused() {
    for sender in [address("Twelve chars"), address("Кафе"), Address::new(Ip, "2001:db8::1")] {
        assert_eq!(refusal(&Smpp::default(), from(sender)), Status::BadSender);
    }
    let too_long = Address::new(National, &"07".repeat(11));
    for recipient in [address("a@b.example"), address("Shop"), Address::new(Ip, "2001:db8::1"), too_long] {
        assert_eq!(refusal(&Smpp::default(), to(recipient)), Status::BadRecipient);
    }
}

#[test]
fn an_inbound_address_that_is_too_long_is_cut_as_a_loss() {
    let mailbox = Address::new(Email, "customer.care@shop.example");
    let mut message = to(mailbox.clone());
    message.sender = Some(mailbox.into());
    let written = write(&Smpp::default(), &Request::Inbound(Box::new(message.into())));
    let cut = b"\x05\0customer.care@shop.e\0";
    assert_pdu(&written.pdu, &Sm { source: cut, destination: cut, ..DELIVER }.pdu());
    assert_eq!(lost(&written.losses), ["sender", "recipients"]);
}
