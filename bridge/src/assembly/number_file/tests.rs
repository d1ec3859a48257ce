use mmbridge_core::Numbering;

use super::*;

fn read(file: &[u8], country: Option<u16>) -> anyhow::Result<NumberSet> {
    super::read(file, &Readings { country, also: Vec::new() })
}

fn covered(file: &[u8], country: Option<u16>, start: &str) -> Vec<u8> {
    let set = read(file, country).unwrap_or_else(|error| panic!("{:?}: {error:#}", String::from_utf8_lossy(file)));
    assert_eq!(set.size(), 2, "{}", String::from_utf8_lossy(file));
    (0..10).filter(|n| set.covers(&Numbering::default().read(&format!("{start}{n}")))).collect()
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let utf16: Vec<u8> = "\u{feff}Numéro\tNom\r\n+447700900121\tZoë\r\n+447700900122\tÉmile"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for file in [
        &b"+447700900121\n+447700900122\n"[..],
        b"\xef\xbb\xbf447700900121\r\n\r\n447700900122.0\r\n\x1a",
        b"Opt-outs, 2030\r2030-01-31\r\rnumber\r0044 7700 900121\r+44 (0)7700-900122",
        b"sep=;\nName;Added;Mobile\nZo\xeb, J;31.01.2030;+44\xa07700\x96900121\n;;\n\"a;b\";;07700 900122\n",
        b"1,2030-01-31 10:00,\"447,700,900,121\"\n2,2030-01-31,\"=\"\"+447700900122\"\"\"\n",
        b"# by hand\nid,phone number\n900000000000001,'+447700900121\n# gone\n2,tel:+447700900122*\n",
        b"+447700900121,5\" disk\r+447700900122,\"moved in\n2030\"\n",
        b"447,700,900,121\n447,700,900,122\n",
        b"Customer number,Handy\n44,+447700900121\n45,+447700900122\n",
        b"Phone type,Number\nmobile,447700900121\nmobile,447700900122\n",
        b"#,msisdn,routing number\n1,447700900121,+447700900999\n2,447700900122,+447700900999\n",
        b"Mobile network code;Number\n23410;447700900121\n23415;447700900122\n",
        b"7700900121\n7700 900122\n",
        "Список 2030\n\u{202a}+44 7700\u{2011}900121\u{202c}\n\u{a0}\n+447700900122\n".as_bytes(),
        &utf16,
        &utf16[2..],
    ] {
        assert_eq!(covered(file, Some(44), "+44770090012"), [1, 2], "{}", String::from_utf8_lossy(file));
    }
}

#[test]
fn a_country_completes_numbers_that_have_no_leading_zero() {
    assert_eq!(covered(b"(202) 555-0101\n1 202 555 0102\n", Some(1), "+1202555010"), [1, 2]);
}

#[test]
fn a_price_beside_a_prefix_is_not_taken_for_it() {
    assert_eq!(covered(b"0.035,44\n0.0075,33\n", None, "+44770090012").len(), 10);
}

#[test]
fn a_list_may_have_no_number_yet() {
    for file in ["", "msisdn\r\n", "Opt-outs\n\nname;phone\n"] {
        assert_eq!(read(file.as_bytes(), None).unwrap().size(), 0);
    }
}

#[test]
fn rows_and_line_ends_may_lie_across_chunks() {
    let rows: String = (0..20_000).map(|n| format!("\"+447700900{:03}\",x\r\n", n % 1000)).collect();
    assert_eq!(read(rows.as_bytes(), None).unwrap().size(), 1000);
    let error = read((rows + "End").as_bytes(), None).unwrap_err();
    assert_eq!(format!("{error:#}"), "line 20001: `End` is no number or prefix");
}

#[test]
fn what_cannot_be_a_number_is_an_error_that_names_its_line() {
    for (file, cause) in [
        ("number\n\n4.477E+11\n", "line 3: a spreadsheet"),
        ("+447700900121\r\n4,477E+11\r\n", "line 2: a spreadsheet"),
        ("4,477E+11\r\n", "line 1: a spreadsheet"),
        ("a;4,477E+11\n", "line 1: a spreadsheet"),
        ("+44770090O121\n", "line 1: `+44770090O121` is no number"),
        ("+447700900121 (Jo)\n+447700900122\n", "line 1: `+447700900121 (Jo)` is no number"),
        ("+447700900121\n+44７７００９００１２２\n", "line 2: `+44７"),
        ("+447700900121\n-907778\n", "line 2: `-907778` is no number"),
        ("+447700900121\n########\n", "line 2: `########` is no number"),
        ("+447700900121\rEnd\r", "line 2: `End` is no number"),
        ("1,447700900121\nTotal,447700900121\n", "line 2: it is a row of totals"),
        ("msisdn\n#N/A\n447700900122\n", "line 2: `#N/A` is no number"),
        ("id,Phone number\n1,\n2,447700900122\n", "line 2: column 2 holds no number"),
        ("４４７７００９００１２１\n447700900122\n", "line 1: `４４７"),
        ("a,+447700900121\nb,\n", "line 2: column 2 holds no number"),
        ("07700900121", "line 1: `07700900121` is a national number"),
        ("(202) 555-0100", "line 1: `(202) 555-0100` is a national number"),
        ("+447700900121,+447700900122\n", "line 1: columns 1 and 2 both hold numbers"),
        ("+447700900121,\"open\n+447700900122,x\n", "line 1: a quote is not closed"),
        ("+447700900121,\"open\n+447700900122,\"x\"\n", "line 1: a quote is not closed"),
        ("a\nb\nc\nd\n", "hold no number"),
        ("PK\x03\x04", "save it as CSV"),
    ] {
        let error = read(file.as_bytes(), None).map_err(|error| format!("{error:#}"));
        assert!(error.as_ref().is_err_and(|error| error.contains(cause)), "{file:?}: {error:?}");
    }
}
