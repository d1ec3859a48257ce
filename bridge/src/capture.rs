//! Raw exchanges with one peer, kept in memory for a while when an operator asks, with secrets masked.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::http::HeaderMap;
use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::Mutex;
use regex_lite::Regex;

use crate::clock;

pub const EXCHANGES: usize = 50;
pub const DURATION: Duration = Duration::from_secs(15 * 60);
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

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Peer {
    Account(String),
    Carrier(String),
}

#[derive(Debug, Clone)]
pub struct Exchange {
    pub time: Timestamp,
    /// The bridge made the request.
    pub is_outgoing: bool,
    pub request: String,
    pub answer: String,
}

#[derive(Debug, Clone)]
pub struct Capture {
    pub peer: Peer,
    pub until: Timestamp,
    /// Newest first.
    pub exchanges: VecDeque<Exchange>,
}

/// The one capture that a node may have.
#[derive(Default)]
pub struct Taps {
    is_on: AtomicBool,
    capture: Mutex<Option<Capture>>,
}

impl Taps {
    /// Starts a capture in the place of any other; with `None`, only forgets that one.
    pub fn set(&self, peer: Option<Peer>) {
        self.is_on.store(peer.is_some(), Ordering::Relaxed);
        let until = clock::after(clock::now(), DURATION);
        *self.capture.lock() = peer.map(|peer| Capture { peer, until, exchanges: VecDeque::new() });
    }

    pub fn get(&self) -> Option<Capture> {
        self.capture.lock().clone()
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// `texts` gives the request and the answer, and is called only if they are wanted.
    pub fn record(&self, peer: &Peer, is_outgoing: bool, texts: impl FnOnce() -> (String, String)) {
        let time = clock::now();
        let is_wanted = |capture: &Capture| {
            self.is_on.store(time < capture.until, Ordering::Relaxed);
            capture.peer == *peer && time < capture.until
        };
        if self.capture.lock().as_ref().is_some_and(is_wanted) {
            let (request, answer) = texts();
            if let Some(capture) = self.capture.lock().as_mut().filter(|capture| capture.peer == *peer) {
                capture.exchanges.truncate(EXCHANGES - 1);
                capture.exchanges.push_front(Exchange { time, is_outgoing, request, answer });
            }
        }
    }
}

/// An HTTP message as text.
pub fn show(first_line: &str, headers: &HeaderMap, body: &[Bytes]) -> String {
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
            let text = show("POST /", &headers, &[body]);
            assert!(!text.contains("cret") && text.contains("<Password/>kept"), "{text}");
        }
    }
}
