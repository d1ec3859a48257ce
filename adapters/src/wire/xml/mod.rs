//! Namespace-aware XML: bytes to text, text to a tree, and a writer that cannot be made to write markup.

mod encoding;
mod parse;
mod tree;
mod writer;

pub use encoding::{decode, sniff_encoding};
pub use parse::{Parsed, parse};
pub use tree::{Element, Taken};
pub use writer::Writer;

pub const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";
pub const XML: &str = "http://www.w3.org/XML/1998/namespace";

/// Whether XML 1.0 allows the character at all (production 2).
pub fn is_allowed(c: char) -> bool {
    !matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}')
}

/// Whether a peer's namespace can be repeated in an answer: it is short, and needs no escaping.
pub fn can_echo(namespace: &str) -> bool {
    let is_plain = |b: u8| b.is_ascii_graphic() && !b"&<>\"".contains(&b);
    (1..=256).contains(&namespace.len()) && namespace != XML && namespace.bytes().all(is_plain)
}

/// Whether the text is an `xs:NMTOKEN`, judged by ASCII alone.
pub fn is_name_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'.' | b'-' | b'_' | b':'))
}
