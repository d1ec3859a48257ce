//! `data_coding` (5.2.19), with the groups that it takes from 3GPP TS 23.038, clause 4.

use mmbridge_core::{Alphabet, SmsClass, SmsOption};

pub const ASCII: u8 = 0x01;
pub const LATIN_1: u8 = 0x03;
const BINARY: u8 = 0x04;

/// The values that name only an alphabet. The first of an alphabet is what we write for it.
const PLAIN: [(u8, Alphabet); 13] = [
    (0x00, Alphabet::Default),
    (ASCII, Alphabet::Ia5),
    (BINARY, Alphabet::Octet),
    (0x02, Alphabet::Octet),
    (LATIN_1, Alphabet::Latin1),
    (0x05, Alphabet::Jis),
    (0x06, Alphabet::Cyrillic),
    (0x07, Alphabet::Hebrew),
    (0x08, Alphabet::Ucs2),
    (0x09, Alphabet::Pictogram),
    (0x0a, Alphabet::Iso2022Jp),
    (0x0d, Alphabet::ExtendedKanji),
    (0x0e, Alphabet::Korean),
];

/// The bit of a waiting indication that shows the sign.
const INDICATION_ACTIVE: u8 = 0x08;

/// What a `data_coding` says.
pub struct Coding {
    pub alphabet: Alphabet,
    /// A message class or a waiting indication.
    pub option: Option<SmsOption>,
    /// Whether those two are all that it says.
    pub is_understood: bool,
}

impl Coding {
    pub fn of(octet: u8) -> Self {
        if let Some((_, alphabet)) = PLAIN.iter().find(|(known, _)| *known == octet) {
            return Self { alphabet: *alphabet, option: None, is_understood: true };
        }
        let class = SmsOption::Class(SmsClass::ALL[usize::from(octet & 3)]);
        let waiting = SmsOption::MessageWaiting { kind: octet & 3, is_active: octet & INDICATION_ACTIVE != 0 };
        let (alphabet, option) = match octet {
            0x10..=0x13 | 0xf0..=0xf3 | 0xf8..=0xfb => (Alphabet::Default, Some(class)),
            0x14..=0x17 | 0xf4..=0xf7 | 0xfc..=0xff => (Alphabet::Octet, Some(class)),
            0x18..=0x1b => (Alphabet::Ucs2, Some(class)),
            0xc0..=0xdf => (Alphabet::Default, Some(waiting)),
            0xe0..=0xef => (Alphabet::Ucs2, Some(waiting)),
            // The handset is to delete these once they are read.
            0x40..=0x43 | 0x50..=0x53 => (Alphabet::Default, None),
            0x48..=0x4b | 0x58..=0x5b => (Alphabet::Ucs2, None),
            _ => (Alphabet::Octet, None),
        };
        Self { alphabet, is_understood: option.is_some(), option }
    }

    pub fn of_class(class: SmsClass) -> u8 {
        0xf0 | class as u8
    }

    /// The value that names only this alphabet.
    pub fn plain(alphabet: Alphabet) -> u8 {
        PLAIN.iter().find(|(_, known)| *known == alphabet).map_or(BINARY, |(octet, _)| *octet)
    }

    /// The value that says all that `wanted` does, for user data in `alphabet`, if there is one.
    pub fn in_alphabet(wanted: u8, alphabet: Alphabet) -> Option<u8> {
        let coding = Self::of(wanted);
        let group = match (coding.option, alphabet) {
            _ if coding.alphabet == alphabet => return Some(wanted),
            (None, _) => return coding.is_understood.then(|| Self::plain(alphabet)),
            (Some(SmsOption::Class(_)), Alphabet::Default) => 0xf0,
            (Some(SmsOption::Class(_)), Alphabet::Octet) => 0xf4,
            (Some(SmsOption::Class(_)), Alphabet::Ucs2) => 0x18,
            (Some(SmsOption::MessageWaiting { .. }), Alphabet::Default) => 0xd0 | wanted & INDICATION_ACTIVE,
            (Some(SmsOption::MessageWaiting { .. }), Alphabet::Ucs2) => 0xe0 | wanted & INDICATION_ACTIVE,
            _ => return None,
        };
        Some(group | wanted & 3)
    }
}
