//! PDUs in files, in the forms in which people save them.

use mmbridge_adapters::smpp::Pdu;
use mmbridge_adapters::{Payload, WireError};

use super::octets::{SUBMIT, Sm, pdu, utf16};
use crate::support::file_of;

/// It has rows that repeat, and its last row has text that looks like digits.
const SAVED: Sm<'static> = Sm { text: b"aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaabe  00", ..SUBMIT };

/// From `xxd`.
const XXD: &str = "\
00000000: 0000 0063 0000 0004 0000 0000 0000 0001  ...c............
00000010: 0000 0000 0101 3434 3737 3030 3930 3031  ......4477009001
00000020: 3233 0000 0000 0000 0000 0000 3661 6161  23..........6aaa
00000030: 6161 6161 6161 6161 6161 6161 6161 6161  aaaaaaaaaaaaaaaa
00000040: 6161 6161 6161 6161 6161 6161 6161 6161  aaaaaaaaaaaaaaaa
00000050: 6161 6161 6161 6161 6161 6161 6162 6520  aaaaaaaaaaaaabe 
00000060: 2030 30                                   00
";

/// From `hexdump -C`.
const HEXDUMP: &str = "\
00000000  00 00 00 63 00 00 00 04  00 00 00 00 00 00 00 01  |...c............|
00000010  00 00 00 00 01 01 34 34  37 37 30 30 39 30 30 31  |......4477009001|
00000020  32 33 00 00 00 00 00 00  00 00 00 00 36 61 61 61  |23..........6aaa|
00000030  61 61 61 61 61 61 61 61  61 61 61 61 61 61 61 61  |aaaaaaaaaaaaaaaa|
*
00000050  61 61 61 61 61 61 61 61  61 61 61 61 61 62 65 20  |aaaaaaaaaaaaabe |
00000060  20 30 30                                          | 00|
00000063
";

/// From `od -t x1`.
const OD: &str = "\
0000000 00 00 00 63 00 00 00 04 00 00 00 00 00 00 00 01
0000020 00 00 00 00 01 01 34 34 37 37 30 30 39 30 30 31
0000040 32 33 00 00 00 00 00 00 00 00 00 00 36 61 61 61
0000060 61 61 61 61 61 61 61 61 61 61 61 61 61 61 61 61
*
0000120 61 61 61 61 61 61 61 61 61 61 61 61 61 62 65 20
0000140 20 30 30
0000143
";

/// From `od -A x -t x1z`.
const OD_WITH_TEXT: &str = "\
000000 00 00 00 63 00 00 00 04 00 00 00 00 00 00 00 01  >...c............<
000010 00 00 00 00 01 01 34 34 37 37 30 30 39 30 30 31  >......4477009001<
000020 32 33 00 00 00 00 00 00 00 00 00 00 36 61 61 61  >23..........6aaa<
000030 61 61 61 61 61 61 61 61 61 61 61 61 61 61 61 61  >aaaaaaaaaaaaaaaa<
*
000050 61 61 61 61 61 61 61 61 61 61 61 61 61 62 65 20  >aaaaaaaaaaaaabe <
000060 20 30 30                                         > 00<
000063
";

#[track_caller]
fn assert_holds(file: impl AsRef<[u8]>, pdu: &Pdu) {
    let file = file.as_ref();
    assert_eq!(Pdu::from_capture(file), Some(Ok(pdu.clone())), "{}", String::from_utf8_lossy(file));
}

#[test]
fn bytes_of_any_length() {
    for length in [16, 0xfe00, 0xfeff, 0xfffe, 0x1_0000, Pdu::MAX_SIZE] {
        let pdu = pdu(4, &[&vec![b'a'; length - 16]]);
        assert!(Pdu::from_capture(&pdu.to_bytes()) == Some(Ok(pdu)), "{length}");
    }
}

#[test]
fn digits_with_any_separator() {
    let pdu = SAVED.pdu();
    let octets = |spell: fn(&u8) -> String| pdu.to_bytes().iter().map(spell).collect::<String>();
    assert_holds(octets(|octet| format!("{octet:02X}")) + "\n", &pdu);
    assert_holds(octets(|octet| format!("{octet:02x} ")), &pdu);
    assert_holds(octets(|octet| format!("{octet:02x}:")), &pdu);
    assert_holds(octets(|octet| format!("\\x{octet:02x}")), &pdu);
    assert_holds(octets(|octet| format!("0x{octet:02x},\r\n")), &pdu);
    assert_holds(octets(|octet| format!("0X{octet:X}, ")), &pdu);
    for (width, separator) in [(4, " "), (8, " "), (8, "\n"), (60, "\n")] {
        let digits = hex::encode(pdu.to_bytes());
        let groups: Vec<_> = digits.as_bytes().chunks(width).collect();
        assert_holds(groups.join(separator.as_bytes()), &pdu);
    }
}

#[test]
fn dumps_of_the_usual_tools() {
    for dump in [XXD, HEXDUMP, OD, OD_WITH_TEXT] {
        assert_holds(dump, &SAVED.pdu());
        assert_holds(dump.replace('\n', "\r\n"), &SAVED.pdu());
        assert_holds(format!("\u{feff}{dump}"), &SAVED.pdu());
        assert_holds(utf16(&format!("\u{feff}{dump}")), &SAVED.pdu());
    }
    let wireshark = "0000   00 00 00 13 80 00 00 04 00 00 00 00 00 00 00 01   ................\n\
                     0010   41 37 00                                          A7.\n";
    let tcpdump = "\t0x0000:  0000 0013 8000 0004 0000 0000 0000 0001  ................\n\
                   \t0x0010:  4137 00                                  A7.\n";
    for dump in [wireshark, tcpdump] {
        assert_holds(dump, &pdu(0x8000_0004, &[b"A7\0"]));
    }
}

#[test]
fn what_the_bridge_itself_writes() {
    for pdu in [SAVED.pdu(), pdu(0x8000_0015, &[])] {
        assert_holds(pdu.dump(), &pdu);
        assert_holds(pdu.transcript(), &pdu);
        assert_holds(file_of(&Payload::from(&pdu)), &pdu);
    }
}

#[test]
fn a_damaged_pdu_is_an_error_that_says_how() {
    let whole = "00000010000000150000000000000001";
    for (file, words) in [
        (&whole[..30], "cut off after 15 bytes"),
        (&whole[..31], "odd number"),
        (&whole.repeat(2), "one PDU at a time"),
        (&whole[8..], "cut off"),
        ("0000000400000015", "command_length of 4"),
    ] {
        let read = Pdu::from_capture(file.as_bytes());
        assert!(matches!(&read, Some(Err(WireError::Pdu(problem))) if problem.contains(words)), "{read:?}");
    }
}

#[test]
fn other_files_are_left_to_other_readers() {
    for file in ["", "\n", "<Envelope/>", "{}", "POST /mm7 HTTP/1.1\r\n\r\n", "Date: 0\r\n\r\n00", "*"] {
        assert_eq!(Pdu::from_capture(file.as_bytes()), None, "{file}");
        assert_eq!(Pdu::from_capture(&utf16(file)), None, "{file}");
    }
}
