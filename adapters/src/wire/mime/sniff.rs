//! The type of a part that does not say what it is, or that calls binary data text.

use encoding_rs::Encoding;
use mmbridge_core::{MediaType, Part};

use super::file_name;

const UNKNOWN: &str = "application/octet-stream";
/// How much of the start is looked at.
const SAMPLE: usize = 4096;

/// Gives a part that has no type of its own the one that its bytes or its name show. One that `is_declared` keeps its
/// type, unless that is plain text and its bytes can be no text.
pub fn judge_type(part: &mut Part, is_declared: bool) {
    if is_declared {
        correct_declared_type(part);
    } else {
        sniff_type(part);
    }
}

/// Replaces the type of a part that is declared to be plain text, if its bytes cannot be text.
pub fn correct_declared_type(part: &mut Part) {
    if part.is_text() && part.bytes().is_some_and(|data| cannot_be_text(data, &part.content_type)) {
        sniff_type(part);
    }
}

/// Gives a part the type that its bytes or its name show.
fn sniff_type(part: &mut Part) {
    let Some(data) = part.bytes() else { return };
    let by_name = file_name(part).and_then(|name| mime_guess::from_path(name).first_raw());
    let essence = if is_binary(data) {
        // Signatures are trusted only in binary data, since the text "BMW" starts as a bitmap does.
        let by_bytes = infer::get(data).filter(|kind| kind.matcher_type() != infer::MatcherType::Text);
        by_bytes.map(|kind| kind.mime_type()).or(by_name.filter(|kind| !kind.starts_with("text/"))).unwrap_or(UNKNOWN)
    } else {
        by_start(data).or(by_name.filter(|kind| *kind != UNKNOWN)).unwrap_or("text/plain")
    };
    let name = part.content_type.parameter("name").map(str::to_owned);
    part.content_type = MediaType::parse(essence);
    if let Some(name) = name {
        part.content_type = part.content_type.clone().with("name", &name);
    }
}

/// Judges a file that has no type, and that is not meant as text whatever its bytes look like.
pub fn judge_file(part: &mut Part) {
    sniff_type(part);
    if part.is_text() {
        part.content_type = MediaType::parse(UNKNOWN);
    }
}

/// Whether it has control characters that no text has. Text in UTF-16 is known by its byte-order mark.
fn is_binary(data: &[u8]) -> bool {
    let is_control = |byte: &u8| *byte < 0x20 && !b"\t\n\x0c\r\x1a\x1b".contains(byte);
    // Some handsets end their text with a zero.
    let end = data.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1).max(data.len().saturating_sub(2));
    Encoding::for_bom(data).is_none() && data[..end.min(SAMPLE)].iter().any(is_control)
}

/// Whether bytes that are declared to be text cannot be.
fn cannot_be_text(data: &[u8], declared: &MediaType) -> bool {
    let is_wide = |charset: &str| ["16", "32", "ucs"].iter().any(|mark| charset.to_ascii_lowercase().contains(mark));
    // Wide text is full of zeros, so only a picture's signature tells against it.
    let is_picture = || infer::image::is_jpeg(data) || infer::image::is_png(data);
    let may_be_wide = declared.parameter("charset").is_some_and(is_wide) && !is_picture();
    std::str::from_utf8(data).is_err() && !may_be_wide && is_binary(data)
}

/// The kinds of text that are no words for the reader.
fn by_start(data: &[u8]) -> Option<&'static str> {
    let start = String::from_utf8_lossy(&data[..data.len().min(256)]).to_ascii_lowercase();
    let start = start.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let marks = [
        ("begin:vcard", "text/vcard"),
        ("begin:vcalendar", "text/calendar"),
        ("begin:imelody", "audio/imelody"),
        ("%pdf-", "application/pdf"),
        ("gif87a", "image/gif"),
        ("gif89a", "image/gif"),
    ];
    let is_smil = start.starts_with('<') && start.contains("<smil");
    marks
        .into_iter()
        .find(|(mark, _)| start.starts_with(mark))
        .map(|(_, kind)| kind)
        .or(is_smil.then_some("application/smil"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const JPEG: &[u8] = b"\xff\xd8\xff\xe0\0\x10JFIF\0\x01\x02";

    fn judged(declared: Option<&str>, name: Option<&str>, data: &'static [u8]) -> String {
        let mut part = Part::data(declared.unwrap_or("text/plain"), data);
        part.location = name.map(str::to_owned);
        judge_type(&mut part, declared.is_some());
        part.content_type.essence().into()
    }

    #[test]
    fn a_part_with_no_type_is_judged_by_its_bytes_and_then_its_name() {
        for (name, data, kind) in [
            (None, JPEG, "image/jpeg"),
            (Some("wrong.txt"), JPEG, "image/jpeg"),
            (None, b"#!AMR\n\x3c\0\0\0\0\0\0\0\0\0\0", "audio/amr"),
            (Some("tune.3gp"), b"\x01\x02\x03", "video/3gpp"),
            (Some("dump.txt"), b"\x01\x02\x03", UNKNOWN),
            (None, &[0; 100], UNKNOWN),
            (None, b"BMW for sale", "text/plain"),
            (None, b"caf\xe9\r\n\0", "text/plain"),
            (None, b"\xff\xfeh\0i\0", "text/plain"),
            (None, b"<?xml version='1.0'?><smil/>", "application/smil"),
            (None, b"BEGIN:VCARD\r\n", "text/vcard"),
            (Some("page.html"), b"Hello", "text/html"),
        ] {
            assert_eq!(judged(None, name, data), kind, "{}", data.escape_ascii());
        }
    }

    #[test]
    fn a_declared_type_stands_unless_it_makes_text_of_binary_data() {
        assert_eq!(judged(Some("text/plain"), None, JPEG), "image/jpeg");
        assert_eq!(judged(Some("image/png"), None, JPEG), "image/png");
        assert_eq!(judged(Some("text/plain; charset=UTF-16BE"), None, b"\0h\0\xe9"), "text/plain");
        assert_eq!(judged(Some("text/plain"), Some("a.jpg"), b"bell \x07"), "text/plain");
    }
}
