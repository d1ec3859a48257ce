//! An HTTP message as text for a capture, with its secrets masked.

use std::sync::LazyLock;

use axum::http::HeaderMap;
use bytes::Bytes;
use regex_lite::Regex;

/// The most bytes that are kept of a body.
const BODY: usize = 16 * 1024;

/// The headers whose values are shown. Any other may be a key.
const PLAIN: [&str; 9] =
    ["content-type", "content-length", "soapaction", "user-agent", "host", "date", "server", "retry-after", "accept"];

const MASK: &str = "********";

/// Each keeps its first group, and masks the rest.
static SECRETS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
    [
        r"(?is)(<(?:[\w.-]+:)?(?:\w*password|VASPID|Nonce|token)\b[^>]*[^/>]>|<(?:[\w.-]+:)?(?:\w*password|VASPID|Nonce|token)>)(?:<!\[CDATA\[.*?(?:\]\]>|$)|<!--.*?(?:-->|$)|[^<])*",
        r#"(?i)(sessionId\s*=\s*["'])[^"']*"#,
        r#"(https?://[^\s<"'?]*\?|/m/)[^\s<"']+"#,
    ]
    .map(|pattern| Regex::new(pattern).expect("the pattern is sound"))
});

/// An HTTP message as text.
pub fn transcript(first_line: &str, headers: &HeaderMap, body: &[Bytes]) -> String {
    let mut text = format!("{first_line}\n");
    for (name, value) in headers {
        let value = value.to_str().ok().filter(|_| PLAIN.contains(&name.as_str()));
        text += &format!("{name}: {}\n", value.unwrap_or(MASK));
    }
    // Without its zero bytes, the markup of UTF-16 can be masked like any other.
    let start: Vec<u8> = body.iter().flatten().copied().take(BODY).filter(|byte| *byte != 0).collect();
    let mut shown: String =
        String::from_utf8_lossy(&start).replace(|c: char| c.is_control() && !c.is_whitespace(), "\u{fffd}");
    if shown.trim_start().starts_with("--") && !shown.contains("Envelope") && !shown.contains("form-data") {
        shown = "(the envelope is encoded or comes late, so its secrets cannot be masked)".into();
    }
    let shown =
        SECRETS.iter().fold(shown, |text, secret| secret.replace_all(&text, format!("${{1}}{MASK}")).into_owned());
    let size: usize = body.iter().map(Bytes::len).sum();
    let rest = if size > BODY { format!("\n({} more bytes)", size - BODY) } else { String::new() };
    format!("{text}\n{shown}{rest}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_secret_is_shown_in_any_of_its_places() {
        let body = r#"<a sessionId='s3cret'><w:Password Type="t">s3cret</w:Password><spPassword><![CDATA[<s3cret]]></spPassword>
            <VASPID>s3<!-- -->cret</VASPID><Password/>kept<e>http://127.0.0.1/a?key=s3cret</e><Password>s3cret"#;
        let headers = HeaderMap::from_iter([(axum::http::header::AUTHORIZATION, "Basic s3cret".parse().unwrap())]);
        let utf16: Vec<u8> = body.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for body in [Bytes::from(body), utf16.into()] {
            let text = transcript("POST /", &headers, &[body]);
            assert!(!text.contains("cret") && text.contains("<Password/>kept"), "{text}");
        }
    }
}
