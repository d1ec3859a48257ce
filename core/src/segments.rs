//! Long messages as several SMS: 3GPP TS 23.038 (GSM 03.38) for the sizes, and TS 23.040, 9.2.3.24 for the headers.

use std::ops::RangeInclusive;

use crate::{Alphabet, Body, Extra, HeaderElement, Message, Part, Refusal, SmsBody, Status, gsm};

/// The bytes of user data in one SMS.
pub const SMS_SIZE: usize = 140;
const CONCATENATION_8: u8 = 0x00;
const CONCATENATION_16: u8 = 0x08;

/// The header elements of the Enhanced Messaging Service, which point into the text of their own SMS.
const ENHANCED_MESSAGING: RangeInclusive<u8> = 0x0a..=0x1a;

/// The alphabet in which a text travels: the `chosen` one if it has all the characters, and otherwise UCS-2.
pub fn alphabet_of(text: &str, chosen: Option<Alphabet>) -> Alphabet {
    match chosen {
        Some(Alphabet::Ia5) if text.is_ascii() => Alphabet::Ia5,
        Some(Alphabet::Latin1) if text.chars().all(|c| c <= '\u{ff}') => Alphabet::Latin1,
        None | Some(Alphabet::Default) if text.chars().all(|c| gsm::width(c).is_some()) => Alphabet::Default,
        _ => Alphabet::Ucs2,
    }
}

/// Where one SMS stands among those of a long message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Position {
    /// What all of them share.
    pub reference: u16,
    /// How many there are.
    pub total: u8,
    /// Which this is, from 1.
    pub number: u8,
}

impl Position {
    /// What an element of a user data header says, if it is one of the two for concatenation.
    pub fn in_element(element: &HeaderElement) -> Option<Self> {
        match (element.id, &element.data[..]) {
            (CONCATENATION_8, &[reference, total, number]) => Some(Self { reference: reference.into(), total, number }),
            (CONCATENATION_16, &[high, low, total, number]) => {
                Some(Self { reference: u16::from_be_bytes([high, low]), total, number })
            }
            _ => None,
        }
    }

    /// That of a message that is one of several.
    pub fn of(message: &Message) -> Option<Self> {
        let mut found = message.sms.header.iter().filter_map(Self::in_element);
        found.next_back().filter(|position| position.total > 1 && (1..=position.total).contains(&position.number))
    }
}

/// A message's user data, as the units that must not be cut.
enum UserData<'a> {
    Text(String, Alphabet),
    Binary(&'a Part),
}

impl<'a> UserData<'a> {
    fn of(message: &'a Message) -> Self {
        match &message.content[..] {
            [first, ..] if message.sms.body == Some(SmsBody::Binary) => Self::Binary(first),
            _ => {
                let text = message.text();
                let alphabet = alphabet_of(&text, message.sms.alphabet);
                Self::Text(text, alphabet)
            }
        }
    }

    /// The offset and the bits of each unit.
    fn units(&self, alphabet: Option<Alphabet>) -> Vec<(usize, usize)> {
        match self {
            Self::Text(text, alphabet) => {
                let bits = |c: char| match alphabet {
                    Alphabet::Default => 7 * gsm::width(c).unwrap_or(1),
                    Alphabet::Ucs2 => 16 * c.len_utf16(),
                    _ => 8,
                };
                text.char_indices().map(|(offset, c)| (offset, bits(c))).collect()
            }
            Self::Binary(part) => {
                let data = part.bytes().map_or(&[][..], |data| data);
                // In the default alphabet, each byte holds one septet.
                let bits = if alphabet == Some(Alphabet::Default) { 7 } else { 8 };
                let mut units = Vec::new();
                let mut offset = 0;
                while let Some(first) = data.get(offset) {
                    let bytes = match (alphabet, first) {
                        (Some(Alphabet::Ucs2), 0xd8..=0xdb) => 4,
                        (Some(Alphabet::Ucs2), _) | (Some(Alphabet::Korean), 0x80..) => 2,
                        (Some(Alphabet::Default), 0x1b) => 2,
                        _ => 1,
                    };
                    units.push((offset, bytes * bits));
                    offset += bytes;
                }
                units
            }
        }
    }

    /// The offset at which each SMS starts, or `None` if the header leaves no room.
    fn starts(&self, message: &Message, size: usize) -> Option<Vec<usize>> {
        let units = self.units(message.sms.alphabet);
        let elements: usize = message.sms.header.iter().map(|element| 2 + element.data.len()).sum();
        // After a header, seven-bit text starts on a septet's boundary.
        let step = match (self, message.sms.alphabet) {
            (Self::Text(_, Alphabet::Default), _) | (Self::Binary(_), Some(Alphabet::Default)) => 7,
            _ => 8,
        };
        let room = |header: usize| (size * 8).checked_sub((header * 8).next_multiple_of(step));
        if units.iter().map(|(_, bits)| bits).sum::<usize>() <= room(elements + elements.min(1))? {
            return Some(vec![0]);
        }
        let room = room(elements + 6).filter(|room| *room >= 32)?;
        let mut starts = vec![0];
        let mut used = 0;
        for (offset, bits) in units {
            if used + bits > room {
                starts.push(offset);
                used = 0;
            }
            used += bits;
        }
        Some(starts)
    }
}

/// How many SMS of `size` bytes a message takes.
pub fn count(message: &Message, size: usize) -> usize {
    UserData::of(message).starts(message, size).map_or(1, |starts| starts.len())
}

/// The message as SMS of at most `size` bytes, and at most `max_parts` of them. Any media goes with the first.
pub fn split(message: Message, size: usize, max_parts: u8, reference: u8) -> Result<Vec<Message>, Refusal> {
    let too_large = |reason: String| Refusal::new(Status::TooLarge, reason);
    let data = UserData::of(&message);
    let starts = data.starts(&message, size);
    let starts = starts.ok_or_else(|| too_large(format!("its header leaves no room in an SMS of {size} bytes")))?;
    let total = match u8::try_from(starts.len()) {
        Ok(1) => return Ok(vec![message]),
        _ if Position::of(&message).is_some() => {
            return Err(too_large(format!("it is one part of a long message, and over {size} bytes")));
        }
        Ok(total) if total <= max_parts => total,
        _ => return Err(too_large(format!("it needs {} SMS, and the carrier takes {max_parts}", starts.len()))),
    };
    let pieces = (0..starts.len()).zip(1..=total).map(|(index, number)| {
        let mut piece = message.clone();
        let start = starts[index];
        let end = starts.get(index + 1).copied();
        piece.content = match &data {
            UserData::Text(text, alphabet) => {
                piece.sms.alphabet = Some(*alphabet);
                let media = Part::leaves(&message.content).filter(|leaf| number == 1 && !leaf.is_text()).cloned();
                [Part::text(&text[start..end.unwrap_or(text.len())])].into_iter().chain(media).collect()
            }
            UserData::Binary(part) => {
                let bytes = part.bytes().map(|data| data.slice(start..end.unwrap_or(data.len())));
                let media = message.content[1..].iter().filter(|_| number == 1).cloned();
                [Part::new(part.content_type.clone(), Body::Data(bytes.unwrap_or_default()))]
                    .into_iter()
                    .chain(media)
                    .collect()
            }
        };
        piece.sms.header.push(HeaderElement { id: CONCATENATION_8, data: vec![reference, total, number] });
        // A later piece would supersede those before it.
        piece.sms.latest_only &= number == 1;
        // The subscriber is billed for the message, not for each piece of it.
        if number > 1 {
            piece.remove_billing();
        }
        piece
    });
    Ok(pieces.collect())
}

/// One message from the SMS of a long one, which are in order.
pub fn join(pieces: Vec<Message>) -> Option<Message> {
    let mut whole = pieces.first()?.clone();
    join_headers(&mut whole, &pieces);
    whole.sms.alphabet =
        whole.sms.alphabet.filter(|alphabet| pieces.iter().all(|piece| piece.sms.alphabet == Some(*alphabet)));
    whole.extras.retain(|extra| extra.name != Extra::CUT_TEXT);
    join_extras(&mut whole, &pieces[1..]);
    if let Some(text) = mend_text(&pieces, whole.sms.alphabet) {
        whole.content = vec![Part::text(text)];
        whole.sms.body = None;
        return Some(whole);
    }
    let leaves = || pieces.iter().flat_map(|piece| Part::leaves(&piece.content));
    let first = leaves().next().map(|leaf| leaf.content_type.clone());
    whole.content =
        match first.filter(|first| leaves().all(|leaf| leaf.content_type == *first && leaf.bytes().is_some())) {
            // As bytes, since a handset may cut inside a character.
            Some(kind) if kind.essence() == "text/plain" || whole.sms.body == Some(SmsBody::Binary) => {
                vec![Part::new(kind, Body::Data(leaves().filter_map(Part::bytes).flatten().copied().collect()))]
            }
            _ => {
                whole.sms.body = None;
                let text: String = pieces.iter().map(Message::text).collect();
                [Part::text(text)].into_iter().chain(leaves().filter(|leaf| !leaf.is_text()).cloned()).collect()
            }
        };
    Some(whole)
}

fn note_lost(whole: &mut Message, lost: Extra) {
    if !whole.extras.contains(&lost) {
        whole.extras.push(lost);
    }
}

/// Keeps the first piece's elements that speak for the whole message. Any other is a loss.
fn join_headers(whole: &mut Message, pieces: &[Message]) {
    let is_position = |element: &HeaderElement| matches!(element.id, CONCATENATION_8 | CONCATENATION_16);
    let is_shared = |element: &HeaderElement| pieces.iter().all(|piece| piece.sms.header.contains(element));
    whole
        .sms
        .header
        .retain(|element| !is_position(element) && (!ENHANCED_MESSAGING.contains(&element.id) || is_shared(element)));
    for element in pieces.iter().flat_map(|piece| &piece.sms.header).filter(|element| !is_position(element)) {
        if !whole.sms.header.contains(element) {
            note_lost(whole, Extra::unread("sms", &format!("header.{:02X}", element.id), ""));
        }
    }
}

/// A later piece adds what the first does not say, but it cannot bill the subscriber. What it says otherwise is a loss.
fn join_extras(whole: &mut Message, later: &[Message]) {
    for extra in later.iter().flat_map(|piece| &piece.extras) {
        let bills = [Extra::BILLING, Extra::TARIFF].contains(&extra.name.as_str());
        if extra.unread {
            note_lost(whole, extra.clone());
        } else if bills || extra.spelling || whole.extras.contains(extra) {
            continue;
        } else if Extra::find(&whole.extras, &extra.protocol, &extra.name).is_some() {
            note_lost(whole, Extra::unread(&extra.protocol, &extra.name, ""));
        } else {
            whole.extras.push(extra.clone());
        }
    }
}

/// The whole text of pieces that their sender has cut inside a GSM escape or a UTF-16 pair, if it has.
fn mend_text(pieces: &[Message], alphabet: Option<Alphabet>) -> Option<String> {
    if pieces.iter().any(Message::has_media) {
        return None;
    }
    let parts = || pieces.iter().flat_map(|piece| Part::leaves(&piece.content));
    // What its sender gave as bytes stays bytes.
    let is_text = |piece: &Message| {
        piece.sms.body != Some(SmsBody::Binary) || piece.extras.iter().any(|extra| extra.name == Extra::CUT_TEXT)
    };
    if alphabet == Some(Alphabet::Ucs2) && pieces.iter().any(is_text) && parts().any(|part| !part.decode().1) {
        let mut utf16 = Vec::new();
        for part in parts() {
            match part.decode() {
                (text, true) => utf16.extend(text.encode_utf16().flat_map(u16::to_be_bytes)),
                (_, false) => utf16.extend_from_slice(part.bytes()?),
            }
        }
        return encoding_rs::UTF_16BE.decode_without_bom_handling_and_without_replacement(&utf16).map(String::from);
    }
    if !parts().any(|part| part.decode().0.ends_with(char::from(gsm::ESCAPE))) {
        return None;
    }
    let mut text = String::new();
    for part in parts() {
        gsm::append(&mut text, &part.decode().0);
    }
    gsm::finish(&mut text);
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(text: &str) -> Vec<Message> {
        split(Message { content: vec![Part::text(text)], ..Message::default() }, SMS_SIZE, 255, 7).unwrap()
    }

    fn lengths(text: &str) -> Vec<usize> {
        pieces(text).iter().map(|piece| piece.text().chars().count()).collect()
    }

    #[test]
    fn sizes_are_those_of_the_specification() {
        assert_eq!(lengths(&"é".repeat(160)), [160]);
        assert_eq!(lengths(&"a".repeat(161)), [153, 8]);
        assert_eq!(lengths(&"€".repeat(80)), [80]);
        assert_eq!(lengths(&"ж".repeat(70)), [70]);
        assert_eq!(lengths(&"ж".repeat(71)), [67, 4]);
        assert_eq!(lengths(&format!("`{}", "a".repeat(70))), [67, 4]);
    }

    #[test]
    fn no_cut_falls_inside_an_escape_or_a_surrogate_pair() {
        assert_eq!(lengths(&format!("{}€{}", "a".repeat(152), "a".repeat(10))), [152, 11]);
        assert_eq!(lengths(&format!("{}😀{}", "a".repeat(66), "a".repeat(10))), [66, 11]);
    }

    #[test]
    fn pieces_are_numbered_and_join_into_the_original() {
        let text = "Grüße 😀 ".repeat(20);
        let pieces = pieces(&text);
        assert_eq!(pieces[1].sms.header, [HeaderElement { id: 0, data: vec![7, 3, 2] }]);
        assert_eq!(Position::of(&pieces[2]), Some(Position { reference: 7, total: 3, number: 3 }));
        let whole = join(pieces).unwrap();
        assert_eq!((whole.text(), whole.sms.header.len()), (text, 0));
    }

    #[test]
    fn binary_data_is_split_as_bytes_and_its_media_goes_with_the_first() {
        let data = |count| Part::data("application/octet-stream", vec![7; count]);
        let logo = Part::data("image/gif", vec![1]);
        let mut message = Message { content: vec![data(141), logo.clone()], ..Message::default() };
        message.sms.body = Some(SmsBody::Binary);
        let contents: Vec<_> = split(message, SMS_SIZE, 2, 0).unwrap().into_iter().map(|one| one.content).collect();
        assert_eq!(contents, [vec![data(134), logo], vec![data(7)]]);
    }

    #[test]
    fn pieces_in_different_alphabets_join_into_a_text_that_names_none() {
        let mixed = vec![pieces(&"a".repeat(161)).remove(0), pieces(&"ж".repeat(71)).remove(1)];
        assert_eq!(join(mixed).unwrap().sms.alphabet, None);
    }

    #[test]
    fn only_the_first_piece_bills_and_too_many_are_refused() {
        let mut message = Message { content: vec![Part::text("a".repeat(400))], ..Message::default() };
        message.charging.charge = Some(Default::default());
        let pieces = split(message.clone(), SMS_SIZE, 3, 0).unwrap();
        assert_eq!(pieces.iter().map(|one| one.charging.charge.is_some()).collect::<Vec<_>>(), [true, false, false]);
        assert_eq!(split(message, SMS_SIZE, 2, 0).unwrap_err().status, Status::TooLarge);
    }
}
