//! The user data of a message: its header, and its text or bytes in their coding.

use mmbridge_core::segments::Position;
use mmbridge_core::{Alphabet, Extra, Field, HeaderElement, Message, Part, Refusal, SmsBody, Status, gsm, segments};

use super::NAME;
use super::body::{DATA_CODING, latin1_octets, latin1_text};
use super::coding::Coding;
use super::packing::{pack, unpack};
use super::settings::DefaultAlphabet;
use super::tlv::{find_octet, octets_extra};
use crate::ledger::Ledger;

/// The header elements that choose another table for GSM's septets (3GPP TS 23.040, 9.2.3.24.15 and 16).
const LANGUAGE_SHIFTS: [u8; 2] = [0x24, 0x25];

/// The header's elements, and what follows the header.
pub fn split_header(octets: &[u8]) -> Option<(Vec<HeaderElement>, &[u8])> {
    let (length, rest) = octets.split_first()?;
    let (header, data) = rest.split_at_checked(usize::from(*length))?;
    Some((HeaderElement::split(header)?, data))
}

/// User data as it came.
pub struct Received<'a> {
    pub data_coding: u8,
    /// The octets of the header that came before it.
    pub header_size: usize,
    pub octets: &'a [u8],
}

impl Received<'_> {
    /// Gives a message its content and alphabet. What is not sound text stays bytes, so that it can go on as it came.
    pub fn read_into(&self, message: &mut Message, default: DefaultAlphabet) {
        let coding = Coding::of(self.data_coding);
        let default = default.under(self.data_coding);
        let mut alphabet = coding.alphabet;
        let mut octets = self.octets.to_vec();
        if alphabet == Alphabet::Default && default == DefaultAlphabet::GsmPacked {
            octets = unpack(&octets, self.header_size);
        }
        if alphabet == Alphabet::Ia5 && looks_like_gsm(&octets) {
            alphabet = Alphabet::Default;
        }
        let is_shifted = message.sms.header.iter().any(|element| LANGUAGE_SHIFTS.contains(&element.id));
        // Only in a part of a long message can the other half of a last escape still come.
        let decode = if Position::of(message).is_some() { gsm::decode_part } else { gsm::decode };
        let mut text = match (alphabet, default) {
            (Alphabet::Default, _) if is_shifted => None,
            (Alphabet::Default, DefaultAlphabet::Gsm | DefaultAlphabet::GsmPacked) => Some(decode(&octets)),
            (Alphabet::Default | Alphabet::Ia5 | Alphabet::Latin1, _) => Some(latin1_text(&octets)),
            (Alphabet::Ucs2, _) => {
                encoding_rs::UTF_16BE.decode_without_bom_handling_and_without_replacement(&octets).map(String::from)
            }
            _ => None,
        };
        let has_seven_bits =
            alphabet == Alphabet::Ia5 || (alphabet == Alphabet::Default && default != DefaultAlphabet::Latin1);
        if has_seven_bits && text.is_some() && !octets.is_ascii() {
            match std::str::from_utf8(&octets) {
                // Programs often hand their strings over as they are. Hardly any text in Latin-1 is sound UTF-8.
                Ok(utf8) => {
                    text = Some(utf8.into());
                    alphabet = Alphabet::Default;
                }
                // They have been read as Latin-1, which is only a guess.
                Err(_) => message.extras.push(Extra::unread(NAME, "short_message", "octets above 127")),
            }
        }
        if alphabet == Alphabet::Ucs2 && text.is_none() && Position::of(message).is_some() {
            message.extras.push(Extra::spelling(NAME, Extra::CUT_TEXT, "on"));
        }
        message.sms.alphabet = Some(alphabet).filter(|alphabet| *alphabet != Alphabet::Default || text.is_none());
        message.content = vec![match text {
            Some(text) => Part::text(text),
            None => {
                message.sms.body = Some(SmsBody::Binary);
                Part::user_data(alphabet, octets)
            }
        }];
        if self.data_coding != Coding::plain(coding.alphabet) {
            let mut extra = octets_extra(DATA_CODING, &[self.data_coding]);
            extra.spelling = coding.is_understood && coding.option.is_none();
            message.extras.push(extra.with_meaning(coding.option));
        }
    }
}

/// Some libraries label GSM's septets as ASCII. Those for `@`, `$`, `_`, `é` and the escape are controls there, which
/// no text has.
fn looks_like_gsm(octets: &[u8]) -> bool {
    octets.is_ascii() && octets.iter().any(|octet| *octet < b' ' && !octet.is_ascii_whitespace())
}

fn binary_of(message: &Message) -> Option<&[u8]> {
    match &message.content[..] {
        [only] if message.sms.body == Some(SmsBody::Binary) => only.bytes().map(|data| &data[..]),
        _ => None,
    }
}

/// Refuses a message that holds more than the user data of an SMS.
pub fn check(message: &Message) -> Result<(), Refusal> {
    if message.has_media() && binary_of(message).is_none() {
        return Err(Refusal::new(Status::ContentRefused, "SMPP carries no media"));
    }
    Ok(())
}

/// A text in an alphabet, if that has all its characters. Septets are not packed yet.
fn encode(text: &str, alphabet: Alphabet, default: DefaultAlphabet) -> Option<Vec<u8>> {
    match (alphabet, default) {
        (Alphabet::Default, DefaultAlphabet::Gsm | DefaultAlphabet::GsmPacked) => gsm::encode(text),
        (Alphabet::Default, DefaultAlphabet::Latin1) | (Alphabet::Latin1, _) => latin1_octets(text),
        (Alphabet::Default, DefaultAlphabet::Ascii) | (Alphabet::Ia5, _) => text.is_ascii().then(|| text.into()),
        (Alphabet::Ucs2, _) => Some(utf16(text)),
        _ => None,
    }
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

/// What the peer's default alphabet is under the `data_coding` that a message asks for.
pub fn default_for(message: &Message, default: DefaultAlphabet) -> DefaultAlphabet {
    let wanted = find_octet(&message.extras, DATA_CODING);
    default.under(wanted.and_then(|wanted| Coding::in_alphabet(wanted, Alphabet::Default)).unwrap_or(0))
}

/// UCS-2, for a text that GSM's alphabet has but the peer's default one has not.
pub fn alphabet_for(message: &Message, default: DefaultAlphabet) -> Option<Alphabet> {
    let default = default_for(message, default);
    if matches!(default, DefaultAlphabet::Gsm | DefaultAlphabet::GsmPacked) || binary_of(message).is_some() {
        return None;
    }
    let text = message.text();
    encode(&text, segments::alphabet_of(&text, message.sms.alphabet), default).is_none().then_some(Alphabet::Ucs2)
}

/// User data that is ready to go.
pub struct Encoded {
    pub alphabet: Alphabet,
    /// The header, if there is one, and what follows it.
    pub octets: Vec<u8>,
    pub fits_one_sms: bool,
}

impl Encoded {
    /// Encodes a message's content after `header`. It takes the alphabet that is `wanted`, unless that lacks a character.
    pub fn of(
        message: &Message,
        wanted: Option<Alphabet>,
        header: &[HeaderElement],
        default: DefaultAlphabet,
        ledger: &mut Ledger,
    ) -> Result<Self, Refusal> {
        check(message)?;
        ledger.carry(&[Field::Content, Field::SmsHeader]);
        let (alphabet, data) = match binary_of(message) {
            Some(data) => {
                ledger.carry(&[Field::SmsBody]);
                (wanted.unwrap_or(Alphabet::Octet), data.to_vec())
            }
            None => {
                if Part::leaves(&message.content).any(Part::is_presentation) {
                    ledger.lose(Field::Content, "an SMS has no SMIL presentation");
                }
                let text = ledger.text(Part::texts(&message.content));
                let alphabet = segments::alphabet_of(&text, wanted);
                encode(&text, alphabet, default).map_or_else(|| (Alphabet::Ucs2, utf16(&text)), |data| (alphabet, data))
            }
        };
        if wanted.is_none_or(|wanted| wanted == alphabet) {
            ledger.carry(&[Field::SmsAlphabet]);
        } else {
            ledger.lose(Field::SmsAlphabet, "the text cannot be written in it, and goes as UCS-2");
        }
        let mut octets = header_octets(header)?;
        let unit = if alphabet == Alphabet::Default { 7 } else { 8 };
        let fits_one_sms = (octets.len() * 8).next_multiple_of(unit) + data.len() * unit <= segments::SMS_SIZE * 8;
        if alphabet == Alphabet::Default && default == DefaultAlphabet::GsmPacked {
            octets.extend(pack(&data, octets.len()));
        } else {
            octets.extend(data);
        }
        Ok(Self { alphabet, octets, fits_one_sms })
    }
}

pub fn header_octets(header: &[HeaderElement]) -> Result<Vec<u8>, Refusal> {
    if header.is_empty() {
        return Ok(Vec::new());
    }
    let length: usize = header.iter().map(|element| 2 + element.data.len()).sum();
    let too_long = |_| Refusal::new(Status::TooLarge, "its user data header is over 255 octets");
    let mut octets = vec![u8::try_from(length).map_err(too_long)?];
    for element in header {
        octets.extend([element.id, element.data.len() as u8]);
        octets.extend(&element.data);
    }
    Ok(octets)
}
