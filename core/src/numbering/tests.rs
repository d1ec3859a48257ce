use super::*;
use crate::AddressKind::*;

fn numbering(country: u16, bare: Option<BareNumbers>) -> Numbering {
    Numbering { country: Some(country), bare, ..Numbering::default() }
}

#[test]
fn addresses_keep_their_kind_in_any_spelling() {
    for (text, kind, value) in [
        ("+447700900123", International, "+447700900123"),
        ("tel:+44-7700-900123;ext=1", International, "+447700900123"),
        ("+447700900123/TYPE=PLMN", International, "+447700900123"),
        ("TEL:447700900123", International, "+447700900123"),
        ("0044 (7700) 900123", International, "+447700900123"),
        ("+44 (0)7700 900123", International, "+447700900123"),
        ("0044(0)7700.900.123", International, "+447700900123"),
        ("+4407700900123", International, "+447700900123"),
        ("4407700900123", International, "+447700900123"),
        ("(+44) 7700/900123", International, "+447700900123"),
        ("\u{202a}+1 (202) 555\u{2011}0100\u{202c}", International, "+12025550100"),
        ("+1 1 202 555 0100", International, "+12025550100"),
        ("07700900123", National, "07700900123"),
        ("(202) 555-0100", National, "2025550100"),
        ("80001/type=plmn", ShortCode, "80001"),
        ("80 001", ShortCode, "80001"),
        ("short:123456789", ShortCode, "123456789"),
        ("Shop", Alphanumeric, "Shop"),
        ("24/7", Alphanumeric, "24/7"),
        ("mailto:a@example.org", Email, "a@example.org"),
        ("sip:a@example.org", Uri, "sip:a@example.org"),
        ("group:staff", Group, "staff"),
        ("tel:soon", Invalid, "tel:soon"),
        ("+4477009001234567", Invalid, "4477009001234567"),
        ("+", Invalid, "+"),
        ("", Invalid, ""),
    ] {
        let address = Numbering::default().read(text);
        assert_eq!((address.kind(), address.as_str()), (kind, value), "{text}");
    }
}

#[test]
fn a_country_completes_national_numbers() {
    let of = |country| numbering(country, Some(BareNumbers::National));
    assert_eq!(of(44).read("07700 900123").as_str(), "+447700900123");
    assert_eq!(of(44).read("7700900123").as_str(), "+447700900123");
    assert_eq!(of(1).read("1 202 555 0100").as_str(), "+12025550100");
    assert_eq!(of(1).read("80001").kind(), ShortCode);
}

#[test]
fn a_number_as_its_people_write_it_is_the_same_under_any_setting() {
    for bare in [None, Some(BareNumbers::International), Some(BareNumbers::National)] {
        for text in ["(202) 555-0100", "202.555.0100", "1-202-555-0100", "12025550100", "011 1 202 555 0100"] {
            assert_eq!(numbering(1, bare).read(text).as_str(), "+12025550100", "{text}");
        }
        for text in ["011 44 7700 900123", "01144(0)7700900123", "00447700900123"] {
            assert_eq!(numbering(1, bare).read(text).as_str(), "+447700900123", "{text}");
        }
        for text in ["7700 900123", "7700900123", "447700900123", "44 (0)7700 900123", "(07700) 900-123"] {
            assert_eq!(numbering(44, bare).read(text).as_str(), "+447700900123", "{text}");
        }
    }
}

/// Other countries keep no range for fiction here, so these numbers end in zeros.
#[test]
fn each_country_has_its_own_prefixes_and_lengths() {
    for (country, text, meant) in [
        (44, "0113 496 0000", "+441134960000"),
        (61, "0011 44 7700 900123", "+447700900123"),
        (7, "8 10 44 7700 900123", "+447700900123"),
        (7, "8 (900) 000-00-00", "+79000000000"),
        (7, "701 000 0000", "+77010000000"),
        (36, "06 20 000 0000", "+36200000000"),
        (375, "8 029 000 0000", "+375290000000"),
        (39, "02 0000 0000", "+390200000000"),
        (39, "393 000 0000", "+393930000000"),
        (39, "39 393 000 0000", "+393930000000"),
        (44, "+39 (0)2 0000 0000", "+390200000000"),
        (91, "91000 00000", "+919100000000"),
        (91, "91 91000 00000", "+919100000000"),
        (49, "49 171 0000000", "+491710000000"),
        (45, "20 00 00 00", "+4520000000"),
        (49, "80 001", "80001"),
    ] {
        for bare in [None, Some(BareNumbers::National)] {
            assert_eq!(numbering(country, bare).read(text).as_str(), meant, "{text}");
        }
    }
}

#[test]
fn the_setting_decides_between_two_possible_readings_of_bare_digits() {
    assert_eq!(numbering(1, None).read("2025550100").as_str(), "+2025550100");
    assert_eq!(numbering(1, Some(BareNumbers::National)).read("2025550100").as_str(), "+12025550100");
    assert_eq!(numbering(1, None).read("447700900123").as_str(), "+447700900123");
    // A national number with a digit too many must not leave the country.
    assert!(numbering(44, Some(BareNumbers::National)).read("12025550100").as_str().starts_with("+44"));
    assert_eq!(numbering(44, None).read_unmarked("12025550100").as_str(), "+12025550100");
    assert_eq!(numbering(1, None).read_unmarked("2025550100").as_str(), "+12025550100");
}

#[test]
fn a_number_that_is_marked_national_gains_no_second_calling_code() {
    assert_eq!(numbering(44, None).national("447700900123").as_str(), "+447700900123");
}

#[test]
fn a_senders_name_keeps_its_punctuation() {
    for text in ["24.7", "7-11", "(24)7", "1-800-SHOP", "999.999.999"] {
        let sender = Numbering::default().read_sender(text);
        assert_eq!((sender.kind(), sender.as_str()), (Alphanumeric, text));
    }
    for (text, number) in [("80 001", "80001"), ("tel:80-001", "80001"), ("202-555-0100", "+12025550100")] {
        assert_eq!(numbering(1, None).read_sender(text).as_str(), number);
    }
}

#[test]
fn a_prefix_is_read_like_the_numbers_that_it_starts() {
    for (text, prefix) in [
        ("+44 (0)77", "+4477"),
        ("0044", "+44"),
        ("4477009001", "+4477009001"),
        ("07700 9", "+4477009"),
        ("77009", "+4477009"),
        ("12025550100", "+12025550100"),
    ] {
        assert_eq!(numbering(44, None).read_prefix(text).as_deref(), Some(prefix), "{text}");
    }
    assert_eq!(numbering(1, None).read_prefix("011 44 77").as_deref(), Some("+4477"));
    assert_eq!(Numbering::default().read_prefix("4477").as_deref(), Some("+4477"));
    for text in ["07700", "(202) 555-0100", "+0", "00", "Shop"] {
        assert_eq!(Numbering::default().read_prefix(text), None, "{text}");
    }
}

#[test]
fn a_number_of_an_impossible_length_keeps_its_digits() {
    // Some carriers give national numbers with no mark at all, and want them back so.
    for digits in ["700000001", "200123456"] {
        assert_eq!(Numbering::default().read(digits).as_str(), format!("+{digits}"));
    }
}

#[test]
fn a_calling_code_that_stands_apart_or_after_a_trunk_prefix_is_not_added_again() {
    for (country, written, meant) in [
        (Some(49), "44 7700 900123", "+447700900123"),
        (Some(44), "0447700900123", "+447700900123"),
        (None, "(202)5550100", "2025550100"),
        (None, "354 6111234", "+3546111234"),
    ] {
        assert_eq!(Numbering { country, ..Numbering::default() }.read(written).as_str(), meant);
    }
}
