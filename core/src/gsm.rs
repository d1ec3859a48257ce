//! The GSM default alphabet (3GPP TS 23.038, 6.2.1), with one septet in each byte.

/// The septet that makes the next one a character of the extension table.
pub const ESCAPE: u8 = 0x1b;

/// The character of each septet.
#[rustfmt::skip]
const BASIC: [char; 128] = [
    '@', '£', '$', '¥', 'è', 'é', 'ù', 'ì', 'ò', 'Ç', '\n', 'Ø', 'ø', '\r', 'Å', 'å',
    'Δ', '_', 'Φ', 'Γ', 'Λ', 'Ω', 'Π', 'Ψ', 'Σ', 'Θ', 'Ξ', '\x1b', 'Æ', 'æ', 'ß', 'É',
    ' ', '!', '"', '#', '¤', '%', '&', '\'', '(', ')', '*', '+', ',', '-', '.', '/',
    '0', '1', '2', '3', '4', '5', '6', '7', '8', '9', ':', ';', '<', '=', '>', '?',
    '¡', 'A', 'B', 'C', 'D', 'E', 'F', 'G', 'H', 'I', 'J', 'K', 'L', 'M', 'N', 'O',
    'P', 'Q', 'R', 'S', 'T', 'U', 'V', 'W', 'X', 'Y', 'Z', 'Ä', 'Ö', 'Ñ', 'Ü', '§',
    '¿', 'a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j', 'k', 'l', 'm', 'n', 'o',
    'p', 'q', 'r', 's', 't', 'u', 'v', 'w', 'x', 'y', 'z', 'ä', 'ö', 'ñ', 'ü', 'à',
];

const EXTENSION: [(u8, char); 10] = [
    (0x0a, '\x0c'),
    (0x14, '^'),
    (0x28, '{'),
    (0x29, '}'),
    (0x2f, '\\'),
    (0x3c, '['),
    (0x3d, '~'),
    (0x3e, ']'),
    (0x40, '|'),
    (0x65, '€'),
];

fn basic_septet(character: char) -> Option<u8> {
    match character {
        '\x1b' => None,
        // Most of ASCII has its usual place.
        _ if BASIC.get(character as usize) == Some(&character) => Some(character as u8),
        _ => BASIC.iter().position(|known| *known == character).map(|septet| septet as u8),
    }
}

fn extension_septet(character: char) -> Option<u8> {
    EXTENSION.iter().find(|(_, known)| *known == character).map(|(septet, _)| *septet)
}

fn extension_character(septet: u8) -> Option<char> {
    EXTENSION.iter().find(|(known, _)| *known == septet).map(|(_, character)| *character)
}

/// The septets that a character takes, if the alphabet has it.
pub(crate) fn width(character: char) -> Option<usize> {
    if basic_septet(character).is_some() { Some(1) } else { extension_septet(character).map(|_| 2) }
}

/// The septets of a text, if the alphabet has all its characters.
pub fn encode(text: &str) -> Option<Vec<u8>> {
    let mut septets = Vec::with_capacity(text.len());
    for character in text.chars() {
        match basic_septet(character) {
            Some(septet) => septets.push(septet),
            None => septets.extend([ESCAPE, extension_septet(character)?]),
        }
    }
    Some(septets)
}

/// The text of some septets. A byte above 127 is no septet, and is read as Latin-1.
pub fn decode(septets: &[u8]) -> String {
    let mut text = decode_part(septets);
    finish(&mut text);
    text
}

/// The same for one SMS of a long message. An escape at its very end stays, since the next may hold the other half.
pub fn decode_part(septets: &[u8]) -> String {
    let mut text = String::with_capacity(septets.len());
    let mut rest = septets.iter().copied();
    let basic = |septet: u8| BASIC.get(usize::from(septet)).copied().unwrap_or(septet.into());
    while let Some(septet) = rest.next() {
        let escaped = if septet == ESCAPE { rest.next() } else { None };
        text.push(match escaped {
            None => basic(septet),
            // Handsets show a space for two escapes, and the basic character for an extension that they lack.
            Some(ESCAPE) => ' ',
            Some(escaped) => extension_character(escaped).unwrap_or_else(|| basic(escaped)),
        });
    }
    text
}

/// Adds the text of one SMS to that of those before it, and mends a character that was cut after its escape.
pub(crate) fn append(text: &mut String, next: &str) {
    let mut rest = next.chars();
    if text.ends_with(char::from(ESCAPE))
        && let Some(first) = rest.next()
    {
        text.pop();
        text.push(basic_septet(first).and_then(extension_character).unwrap_or(first));
    }
    text.push_str(rest.as_str());
}

/// Ends a text. Handsets show a space for an escape that nothing follows.
pub(crate) fn finish(text: &mut String) {
    if text.ends_with(char::from(ESCAPE)) {
        text.pop();
        text.push(' ');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn characters_have_the_septets_of_the_specification() {
        let septets = [0x00, 0x02, 0x11, 0x24, 0x40, 0x5f, 0x7f, 0x1b, 0x65, 0x1b, 0x40, 0x41];
        assert_eq!(encode("@$_¤¡§à€|A").unwrap(), septets);
        assert_eq!(decode(&septets), "@$_¤¡§à€|A");
        assert_eq!([encode("`"), encode("\x1b"), encode("ç")], [None, None, None]);
    }

    #[test]
    fn a_character_that_is_cut_after_its_escape_is_mended() {
        let mut text = decode_part(b"5\x1b");
        append(&mut text, &decode(b"e each"));
        assert_eq!(text, "5€ each");
    }
}
