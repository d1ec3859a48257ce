//! Text files in whatever encoding an editor or spreadsheet saved them.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// The encoding that the start of a file gives away: by its byte-order mark, or by the zero bytes of UTF-16.
pub fn sniff(start: &[u8]) -> Option<&'static Encoding> {
    match (Encoding::for_bom(start), start) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [0, 1..=255, ..]) => Some(UTF_16BE),
        (None, [1..=255, 0, ..]) => Some(UTF_16LE),
        _ => None,
    }
}

/// The text with LF line ends, or the line that is in no Unicode encoding. A code page is never guessed, since a wrong
/// guess would change a password in silence.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    let (text, _, is_damaged) = sniff(bytes).unwrap_or(encoding_rs::UTF_8).decode(bytes);
    // DOS editors end a file with a control-Z.
    let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| is_damaged && line.contains('\u{fffd}') && !line.trim_start().starts_with('#')) {
        Some(index) => Err(index + 1),
        None => Ok(text),
    }
}
