//! The slips of people who are new to SMPP, which must not send another message than they meant.

use mmbridge_adapters::Smpp;
use mmbridge_adapters::smpp::{BadLength, Pdu};

use super::octets::{DELIVER, SUBMIT, Sm, assert_written, lost, refusal_of, tlv, utf16, write};

#[test]
fn a_submit_whose_sm_length_is_too_small_is_refused() {
    let ucs2 = utf16("Your code is 123456");
    for (data_coding, octets) in [(0, &b"Hello there, 12 monkeys"[..]), (8, &ucs2)] {
        // A last octet alone could as well be padding, or the start of a tag.
        for length in 1..octets.len() - 1 {
            let (text, tlvs) = octets.split_at(length);
            assert_eq!(refusal_of(&Sm { data_coding, text, tlvs, ..SUBMIT }.pdu()), 0x01, "{length} of {octets:?}");
        }
    }
}

#[test]
fn an_inbound_message_with_such_an_end_is_kept_with_a_loss() {
    let read = Sm { text: b"Hello", tlvs: b" there", ..DELIVER }.read().unwrap();
    assert_eq!(lost(&write(&Smpp::default(), &read).losses), ["smpp.0x2074"]);
}

#[test]
fn utf8_under_a_coding_of_seven_bits_is_read_as_it_was_meant() {
    for data_coding in [0, 1] {
        let read = Sm { data_coding, text: "Café €3".as_bytes(), ..SUBMIT }.read().unwrap();
        assert_written(&Smpp::default(), &read, &Sm { text: b"Caf\x05 \x1b\x653", ..SUBMIT }.pdu());
    }
}

#[test]
fn sar_tlvs_that_lack_one_of_the_three_are_a_loss() {
    let read = Sm { tlvs: &[tlv(0x020e, &[2]), tlv(0x020f, &[1])].concat(), ..SUBMIT }.read().unwrap();
    assert_eq!(lost(&write(&Smpp::default(), &read).losses), ["smpp.sar_total_segments", "smpp.sar_segment_seqnum"]);
}

#[test]
fn the_start_of_another_protocol_is_named() {
    for (start, name) in [(b"POST", "HTTP"), (b"HTTP", "HTTP"), (b"\x16\x03\x01\x02", "TLS")] {
        assert!(BadLength(u32::from_be_bytes(*start)).to_string().ends_with(&format!("looks like {name}")));
    }
}

#[test]
fn a_dump_is_whole_however_long_and_one_that_cannot_be_read_is_an_error() {
    let long = Sm { text: b"", tlvs: &tlv(0x0424, &[b'z'; 9000]), ..SUBMIT }.pdu();
    assert_eq!(Pdu::from_capture(long.dump().as_bytes()), Some(Ok(long)));

    let read = Pdu::from_capture(b"00000000: 0000 0010  ....\n00000008: 0000 0015  ....\n");
    assert!(read.unwrap().unwrap_err().to_string().contains("16 bytes a row"));
}
