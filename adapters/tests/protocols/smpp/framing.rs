//! The header of a PDU, and the cutting of a stream by its length (3.2).

use bytes::BytesMut;
use mmbridge_adapters::smpp::{BadLength, Command, CommandStatus, Pdu};
use mmbridge_adapters::{Adapter, Context, Entity, Smpp};
use mmbridge_core::{Numbering, Status};

use super::octets::{SUBMIT, Sm, assert_pdu, hex, pdu, read, refusal_of};
use crate::support::{plain, submit};

#[test]
fn a_header_is_four_big_endian_numbers() {
    let bytes = hex("00000012 80000004 00000458 01020304 AABB");
    let pdu = Pdu::from_bytes(bytes.clone().into()).unwrap();
    assert_eq!((pdu.command, pdu.status), (Command::SUBMIT_SM.response(), CommandStatus(0x458)));
    assert_eq!((pdu.sequence, &pdu.body[..]), (0x0102_0304, &[0xaa, 0xbb][..]));
    assert_eq!(pdu.to_bytes(), bytes);
}

#[test]
fn commands_have_the_ids_of_the_specification() {
    for (id, name) in [
        (0x01, "bind_receiver"),
        (0x02, "bind_transmitter"),
        (0x03, "query_sm"),
        (0x04, "submit_sm"),
        (0x05, "deliver_sm"),
        (0x06, "unbind"),
        (0x07, "replace_sm"),
        (0x08, "cancel_sm"),
        (0x09, "bind_transceiver"),
        (0x0b, "outbind"),
        (0x15, "enquire_link"),
        (0x21, "submit_multi"),
        (0x102, "alert_notification"),
        (0x103, "data_sm"),
        (0x8000_0000, "generic_nack"),
        (0x8000_0021, "submit_multi_resp"),
    ] {
        assert_eq!((Command(id).to_string(), Command(id).is_known()), (name.into(), true));
    }
    assert!(!Command(0x0a).is_known() && !Command(0).is_known());
}

#[test]
fn a_stream_gives_the_same_pdus_wherever_it_is_cut() {
    // The second has a body that it should not have, and the third has one that cannot be read.
    let sent = [SUBMIT.pdu(), pdu(0x15, &[b"extra"]), pdu(4, &[b"\xff"]), pdu(6, &[])];
    let stream: Vec<_> = sent.iter().flat_map(Pdu::to_bytes).collect();
    for size in 1..=stream.len() {
        let mut buffer = BytesMut::new();
        let mut taken = Vec::new();
        for chunk in stream.chunks(size) {
            buffer.extend_from_slice(chunk);
            while let Some(pdu) = Pdu::take_from(&mut buffer).unwrap() {
                taken.push(pdu);
            }
        }
        assert_eq!((&taken[..], buffer.len()), (&sent[..], 0), "{size}");
    }
}

#[test]
fn an_impossible_length_is_refused_from_its_four_octets() {
    for length in [0, 15, 73_729, u32::from_be_bytes(*b"GET "), u32::MAX] {
        assert_eq!(Pdu::take_from(&mut BytesMut::from(&length.to_be_bytes()[..])), Err(BadLength(length)));
    }
    for length in [16_u32, 73_728] {
        assert_eq!(Pdu::take_from(&mut BytesMut::from(&length.to_be_bytes()[..])), Ok(None));
    }
}

#[test]
fn a_body_that_is_cut_anywhere_is_malformed() {
    let multi = Sm { command: 0x21, destination: b"\x02\x01\x01\x01447700900123\0\x02staff\0", ..SUBMIT };
    for whole in [
        SUBMIT.pdu(),
        multi.pdu(),
        pdu(0x103, &[b"\0\0\0\0\x01\x01447700900123\0\0\0\0"]),
        pdu(3, &[b"7\0\0\0\0"]),
        pdu(8, &[b"\x007\0\0\0\0\0\0\0"]),
        pdu(7, &[b"7\0\0\0\0\0\0\0\0\x02Hi"]),
    ] {
        read(&Smpp::default(), &whole).unwrap();
        for end in 0..whole.body.len() {
            let cut = Pdu::request(whole.command, whole.body.slice(..end));
            assert_eq!(read(&Smpp::default(), &cut).unwrap_err().status, Status::Malformed, "{cut:?} {end}");
            assert!([1, 2].contains(&refusal_of(&cut)), "{cut:?} {end}");
        }
    }
}

#[test]
fn an_unknown_command_gets_a_generic_nack() {
    let unknown = Pdu::from_bytes(hex("00000010 00000111 00000000 00000009").into()).unwrap();
    let (request, responder) = Smpp::default().read(&unknown, &Numbering::default());
    assert_eq!(responder.response(&Err(request.unwrap_err())).to_bytes(), hex("00000010 80000000 00000003 00000009"));
}

#[test]
fn an_entity_that_is_no_pdu_gets_a_generic_nack_with_no_sequence() {
    let incoming = Smpp::default().read_trusted(&Entity::new("application/octet-stream", hex("00000020 00000004")));
    let answer = incoming.reply.write(&Err(incoming.request.unwrap_err()));
    assert_eq!(answer.payload.chunks.concat(), hex("00000010 80000000 00000002 00000000"));
}

#[test]
fn a_written_sequence_number_is_always_in_range() {
    for (reference, sequence) in [(0, 1), (77, 77), (u32::MAX, 0x7fff_ffff)] {
        let mut expected = SUBMIT.pdu();
        expected.sequence = sequence;
        assert_pdu(&Smpp::default().write(&submit(plain()), &Context::new("t-1", reference)).unwrap().pdu, &expected);
    }
}
