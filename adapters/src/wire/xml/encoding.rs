use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::wire::WireError;

/// The text of a document. What the bytes show (a byte-order mark, UTF-16's zeros) comes first, then the MIME
/// charset, then the XML declaration (RFC 7303). Since HTTP libraries add a charset of their own accord, the
/// declaration is also tried when the bytes do not fit the charset.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, WireError> {
    if let Some((encoding, mark)) = sniff_encoding(bytes) {
        return strictly(encoding, &bytes[mark..]);
    }
    let by_label = |label: &str| {
        if label.eq_ignore_ascii_case("utf-8") || label.eq_ignore_ascii_case("us-ascii") {
            return strictly(UTF_8, bytes);
        }
        let encoding = Encoding::for_label_no_replacement(label.as_bytes())
            .ok_or_else(|| WireError::UnknownEncoding(label.chars().take(40).collect()))?;
        // These bytes are not UTF-16. Some XML libraries declare it for any document that was once a string.
        strictly(encoding.output_encoding(), bytes)
    };
    match charset {
        Some(charset) => by_label(charset).or_else(|error| declared(bytes).map_or(Err(error), by_label)),
        None => by_label(declared(bytes).unwrap_or("utf-8")),
    }
}

/// The encoding that the first bytes of a text show, and the length of its byte-order mark.
pub fn sniff_encoding(bytes: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(bytes).or(match bytes {
        [0, b, ..] if *b != 0 => Some((UTF_16BE, 0)),
        [b, 0, ..] if *b != 0 => Some((UTF_16LE, 0)),
        _ => None,
    })
}

fn strictly<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Result<Cow<'a, str>, WireError> {
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| WireError::Encoding(encoding.name().into()))
}

fn declared(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = std::str::from_utf8(&declaration[..memchr::memchr(b'>', declaration)?]).ok()?;
    let start = declaration.as_bytes().windows(8).position(|word| word == b"encoding")?;
    declaration[start..].split(['"', '\'']).nth(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn declared_encodings_are_decoded() {
        for (label, bytes, text) in [
            ("ISO-8859-1", &b"\xe9"[..], "é"),
            ("euc-kr", b"\xc7\xd1", "한"),
            ("GB2312", b"\xd6\xd0", "中"),
            ("utf-16", "é".as_bytes(), "é"),
        ] {
            let document = [format!("<?xml version='1.0' encoding='{label}'?><a>").as_bytes(), bytes, b"</a>"].concat();
            for charset in [None, Some("utf-8")] {
                assert!(decode(&document, charset).unwrap().ends_with(&format!("<a>{text}</a>")), "{label}");
            }
        }
    }

    #[test]
    fn utf16_is_known_with_or_without_a_mark() {
        for text in ["<a>한</a>", "\u{feff}<a>한</a>"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                assert_eq!(decode(&bytes, Some("utf-8")).unwrap(), "<a>한</a>");
            }
        }
    }

    #[test]
    fn bytes_that_belie_their_encoding_are_refused() {
        assert_eq!(decode(b"<a>\xe9</a>", None), Err(WireError::Encoding("UTF-8".into())));
    }
}
