//! Text as an `xs:anyURI`.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// Text that is no URI yet, as all or part of one. Decoding the result gives the text back.
pub fn uri_escape(text: &str) -> Cow<'_, str> {
    const UNSAFE: &AsciiSet = &NEVER_IN_URI.add(b'#').add(b'%').add(b'[').add(b']');
    utf8_percent_encode(text, UNSAFE).into()
}

const NEVER_IN_URI: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');

/// A URI reference as an `xs:anyURI`. A sound one is unchanged; in any other, what RFC 3986 forbids is escaped.
pub fn any_uri(text: &str) -> String {
    let is_scheme = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b))
    };
    let (head, rest) = match text.split_once(':').filter(|(scheme, _)| is_scheme(scheme)) {
        Some((scheme, _)) => text.split_at(scheme.len() + 1),
        None => ("", text),
    };
    let (slashes, rest) = rest.split_at(if rest.starts_with("//") { 2 } else { 0 });
    let (first, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let first = match (head, slashes) {
        (_, "//") => authority(first),
        ("", _) => tidy_name(first),
        _ => tidy(first),
    };
    let rest =
        rest.split_once('#').map_or_else(|| tidy(rest), |(path, mark)| [tidy(path), tidy(mark)].join("#").into());
    [head, slashes, &first, &rest].concat()
}

fn authority(text: &str) -> Cow<'_, str> {
    let (user, host) = text.rsplit_once('@').map_or((None, text), |(user, host)| (Some(user), host));
    let is_port = |(_, port): &(&str, &str)| port.parse::<u16>().is_ok() && !port.starts_with('+');
    let (host, port) = host.split_at(host.rsplit_once(':').filter(is_port).map_or(host.len(), |(host, _)| host.len()));
    let literal = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')?.parse::<Ipv6Addr>().ok());
    match (user, if literal.is_some() { host.into() } else { tidy_name(host) }) {
        (None, tidied) if tidied == host => text.into(),
        (None, host) => [&host, port].concat().into(),
        (Some(user), host) => [&tidy(user).replace('@', "%40"), "@", &host, port].concat().into(),
    }
}

/// Like [`tidy`], for a place where a colon would start a port or end a scheme.
fn tidy_name(text: &str) -> Cow<'_, str> {
    if text.contains(':') { tidy(text).replace(':', "%3A").into() } else { tidy(text) }
}

/// Like [`uri_escape`], but keeps the escapes that are there.
fn tidy(text: &str) -> Cow<'_, str> {
    let mut pieces = text.split('%');
    let mut tidy = uri_escape(pieces.next().unwrap_or_default());
    for piece in pieces {
        let is_escape = piece.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
        tidy.to_mut().extend([if is_escape { "%" } else { "%25" }, &uri_escape(piece)]);
    }
    tidy
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unsound_uri_is_changed() {
        for sound in ["http://u:p@[2001:db8::1]:80/a%20b?c=d#e", "sip:a@example.org;user=phone", "staff", "cid:a@b"] {
            assert_eq!(any_uri(sound), sound);
        }
        for (text, uri) in [
            ("http://app.example/100% [new]#a#b", "http://app.example/100%25%20%5Bnew%5D#a%23b"),
            ("http://a@b@app.example:port/", "http://a%40b@app.example%3Aport/"),
            ("9:00 é", "9%3A00%20%C3%A9"),
        ] {
            assert_eq!(any_uri(text), uri);
        }
    }
}
