//! A part's file name, from any of the places and encodings in which MIME has it.

use encoding_rs::{Encoding, WINDOWS_1252};
use mmbridge_core::{MediaType, Part};
use percent_encoding::percent_decode;

use super::headers::bytes_of;
use super::read::quoted_printable;
use crate::wire::base64;

/// The most pieces of a parameter that are joined (RFC 2231, 3).
const MAX_PIECES: usize = 32;

/// The name of a part for people to read, with no folder in it: from its `Content-Location`, else the `filename` of its
/// `Content-Disposition`, else the `name` of its type.
pub fn file_name(part: &Part) -> Option<String> {
    let in_location = || {
        let location = part.location.as_deref()?.trim_matches('"');
        let location = bytes_of(Some(location).filter(|location| !location.starts_with("cid:"))?);
        Some(decode_words(&decode(&percent_decode(&location).collect::<Vec<_>>(), "")))
    };
    let in_disposition = || {
        let (_, value) = part.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))?;
        // A disposition has its parameters in the form of a type's.
        parameter(&MediaType::parse(value), "filename")
    };
    let last_segment = |name: Option<String>| {
        let name: String = name?.rsplit(['/', '\\']).next()?.trim().chars().filter(|c| !c.is_control()).collect();
        (!name.is_empty()).then_some(name)
    };
    last_segment(in_location())
        .or_else(|| last_segment(in_disposition()))
        .or_else(|| last_segment(parameter(&part.content_type, "name")))
}

/// A header's value with any bytes of a legacy code page as the letters that they most likely are.
pub fn readable(value: &str) -> String {
    decode(&bytes_of(value), "")
}

/// Bytes that name no known charset are UTF-8, or failing that Windows-1252.
fn decode(bytes: &[u8], charset: &str) -> String {
    match (Encoding::for_label_no_replacement(charset.as_bytes()), std::str::from_utf8(bytes)) {
        (None, Ok(text)) => text.into(),
        (encoding, _) => encoding.unwrap_or(WINDOWS_1252).decode(bytes).0.into(),
    }
}

/// A parameter that may be encoded or in pieces, as RFC 2231 has it, or else in encoded words.
fn parameter(header: &MediaType, name: &str) -> Option<String> {
    let piece = |number: usize| {
        let encoded = header.parameter(&format!("{name}*{number}*")).map(|value| (value, true));
        encoded.or_else(|| Some((header.parameter(&format!("{name}*{number}"))?, false)))
    };
    let pieces: Vec<_> = match header.parameter(&format!("{name}*")) {
        Some(whole) => vec![(whole, true)],
        None => (0..MAX_PIECES).map_while(piece).collect(),
    };
    if pieces.is_empty() {
        return header.parameter(name).map(|value| decode_words(&readable(value)));
    }
    let mut charset = "";
    let mut bytes = Vec::new();
    for (number, (mut value, is_encoded)) in pieces.into_iter().enumerate() {
        // Only the first piece names the charset, in the form charset'language'value.
        if number == 0
            && is_encoded
            && let [label, _language, rest] = value.splitn(3, '\'').collect::<Vec<_>>()[..]
        {
            charset = label;
            value = rest;
        }
        let raw = bytes_of(value);
        bytes.extend(if is_encoded { percent_decode(&raw).collect() } else { raw });
    }
    Some(decode_words(&decode(&bytes, charset)))
}

/// Undoes the encoded words of RFC 2047, such as `=?utf-8?Q?Zo=C3=AB?=`. The space between two of them is no text.
fn decode_words(mut text: &str) -> String {
    let mut whole = String::new();
    let mut follows_word = false;
    while let Some((before, rest)) = text.split_once("=?") {
        let word = encoded_word(rest);
        if !(follows_word && word.is_some() && before.trim().is_empty()) {
            whole.push_str(before);
        }
        follows_word = word.is_some();
        let (decoded, after) = word.unwrap_or_else(|| ("=?".into(), rest));
        whole.push_str(&decoded);
        text = after;
    }
    whole + text
}

/// The word that starts a text, after its `=?`, and what follows it.
fn encoded_word(text: &str) -> Option<(String, &str)> {
    let mut fields = text.splitn(4, '?');
    let charset = fields.next()?;
    let encoding = fields.next()?;
    let data = fields.next()?;
    let after = fields.next()?;
    let bytes = match encoding {
        "B" | "b" => base64::decode(data.as_bytes())?,
        "Q" | "q" => quoted_printable(data.replace('_', "=20").as_bytes()),
        _ => return None,
    };
    Some((decode(&bytes, charset), after.strip_prefix('=')?))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::Limits;

    #[test]
    fn a_name_comes_decoded_from_each_of_its_places() {
        for header in [
            &b"Content-Location: Zo%C3%AB%201.jpg"[..],
            b"Content-Location: Zo\xeb 1.jpg",
            b"Content-Location: http://photos.example/a/Zo%C3%AB%201.jpg",
            b"Content-Location: =?utf-8?B?Wm/DqyAxLmpwZw==?=",
            b"Content-Type: image/jpeg; name=\"Zo\xc3\xab 1.jpg\"",
            b"Content-Type: image/jpeg; Name=\"=?ISO-8859-1?Q?Zo=EB?= =?utf-8?q?_1.jpg?=\"",
            b"Content-Type: image/jpeg; name*=iso-8859-1'en'Zo%EB%201.jpg",
            b"Content-Disposition: attachment; filename=x.jpg; filename*=UTF-8''Zo%C3%AB%201.jpg",
            b"Content-Disposition: inline; filename*0*=UTF-8''Zo%C3; filename*1*=%AB;\r\n filename*2=\" 1.jpg\"",
            b"content-disposition: attachment; filename=\"C:\\\\photos\\\\Zo\xeb 1.jpg\"",
        ] {
            let body = Bytes::from([b"--b\r\n", header, b"\r\n\r\nx\r\n--b--"].concat());
            let split =
                super::super::split(&MediaType::parse("multipart/mixed; boundary=b"), &body, &Limits::default());
            assert_eq!(file_name(&split.parts[0]).as_deref(), Some("Zoë 1.jpg"), "{}", header.escape_ascii());
        }
        assert_eq!(file_name(&Part::text("no name")), None);
    }
}
