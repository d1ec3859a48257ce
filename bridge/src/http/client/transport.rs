//! The HTTP client, and the reading of its answers.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING};
use axum::http::response::Parts;
use axum::http::{HeaderMap, HeaderValue};
use bytes::Bytes;
use flate2::bufread::{DeflateDecoder, GzDecoder, ZlibDecoder};
use mmbridge_adapters::Entity;

use super::arrival;
use crate::capture::WireCapture;
use crate::config::{Proxy, Remote};
use crate::http::body::{Unread, read_body};

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// What links share.
#[derive(Clone)]
pub struct Transport {
    client: reqwest::Client,
    /// The most bytes of an answer.
    pub answer_size: usize,
    pub capture: Arc<WireCapture>,
}

/// Why the body of an answer cannot be had.
#[derive(Debug)]
pub enum BadBody {
    TooLarge,
    Unreadable(String),
}

fn builder() -> reqwest::ClientBuilder {
    // Without this header a server may choose any coding (RFC 9110, 12.5.3).
    let headers = HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("identity"))]);
    reqwest::Client::builder()
        .user_agent(concat!("mmbridge/", env!("CARGO_PKG_VERSION")))
        .default_headers(headers)
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .no_proxy()
        .http1_title_case_headers()
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true)
        .connect_timeout(Duration::from_secs(10))
        // Shorter than the five seconds after which common servers close, so that few requests meet a close.
        .pool_idle_timeout(Duration::from_secs(4))
}

fn client(tls: Option<rustls::ClientConfig>, proxy: Option<&Proxy>) -> anyhow::Result<reqwest::Client> {
    let proxy = proxy.map(|proxy| reqwest::Proxy::all(proxy.url().clone())).transpose()?;
    let builder = || proxy.iter().cloned().fold(builder(), reqwest::ClientBuilder::proxy);
    let client = match tls {
        Some(tls) => builder().tls_backend_preconfigured(tls).build(),
        // A machine with no root certificates can still speak plain HTTP, and trusts nobody over TLS.
        None => builder().build().or_else(|_| builder().tls_certs_only([]).build()),
    };
    client.context("cannot set up the HTTP client")
}

impl Transport {
    pub fn new(answer_size: usize, capture: Arc<WireCapture>) -> anyhow::Result<Self> {
        Ok(Self { client: client(None, None)?, answer_size, capture })
    }

    /// For the tools that have no configuration file.
    pub fn plain() -> anyhow::Result<Self> {
        Self::new(crate::config::Limits::default().answer_size.0, Arc::default())
    }

    /// The same, with a peer's own TLS settings and proxy if it has any.
    pub fn for_peer(&self, tls: Option<rustls::ClientConfig>, proxy: Option<&Proxy>) -> anyhow::Result<Self> {
        if tls.is_none() && proxy.is_none() {
            return Ok(self.clone());
        }
        Ok(Self { client: client(tls, proxy)?, ..self.clone() })
    }

    /// Gives the head of the answer, and its body if that is whole and of at most `max` bytes.
    pub async fn execute(
        &self,
        request: reqwest::Request,
        max: usize,
    ) -> reqwest::Result<(Parts, Result<Entity, BadBody>)> {
        let (head, mut body) = axum::http::Response::from(self.client.execute(request).await?).into_parts();
        let bytes = match read_body(&mut body, max, |_| true).await {
            Ok(bytes) => decompress(&head.headers, bytes, max),
            Err(Unread::Broken(error)) => Err(BadBody::Unreadable(arrival::describe(&error))),
            Err(Unread::TooLarge(_) | Unread::NoRoom(_)) => Err(BadBody::TooLarge),
        };
        let entity = bytes.map(|bytes| Entity::new(content_type(&head.headers), bytes));
        Ok((head, entity))
    }
}

/// Some servers compress whatever the request says. Any other coding is left to the reader of the body, since some
/// put a charset in this header.
fn decompress(headers: &HeaderMap, bytes: Bytes, max: usize) -> Result<Bytes, BadBody> {
    let names = |coding: &str| {
        let mut values = [CONTENT_ENCODING, TRANSFER_ENCODING].into_iter().flat_map(|name| headers.get_all(name));
        values.any(|value| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase().contains(coding))
    };
    let mut plain = Vec::new();
    let limit = max as u64 + 1;
    let result = match bytes.first() {
        // A proxy may have decompressed the body and left the header.
        Some(_) if bytes.starts_with(GZIP_MAGIC) && names("gzip") => read_gzip(&bytes, limit, &mut plain),
        // The standard asks for a zlib header, whose first byte names the method 8, and old servers leave it out.
        Some(first) if names("deflate") && first & 0x0f == 8 => {
            ZlibDecoder::new(&bytes[..]).take(limit).read_to_end(&mut plain)
        }
        // That form has no mark, so only reading it tells it from a plain body.
        Some(_) if names("deflate") => match DeflateDecoder::new(&bytes[..]).take(limit).read_to_end(&mut plain) {
            Err(_) => return Ok(bytes),
            size => size,
        },
        _ => return Ok(bytes),
    };
    match result {
        Ok(size) if size > max => Err(BadBody::TooLarge),
        Ok(_) => Ok(plain.into()),
        Err(error) => Err(BadBody::Unreadable(format!("the answer cannot be decompressed: {error}"))),
    }
}

/// Reads every member of a gzip file, up to `limit` bytes in all, and ignores whatever follows the last.
fn read_gzip(mut rest: &[u8], limit: u64, plain: &mut Vec<u8>) -> std::io::Result<usize> {
    while rest.starts_with(GZIP_MAGIC) && (plain.len() as u64) < limit {
        GzDecoder::new(&mut rest).take(limit - plain.len() as u64).read_to_end(plain)?;
    }
    Ok(plain.len())
}

pub fn content_type(headers: &HeaderMap) -> String {
    headers
        .get(CONTENT_TYPE)
        .map(|value| value.to_str().map_or_else(|_| String::from_utf8_lossy(value.as_bytes()).into(), str::to_owned))
        .unwrap_or_default()
}

/// How one peer is reached: its settings, and a transport with its TLS and proxy.
#[derive(Clone)]
pub struct Connector {
    pub remote: Remote,
    pub transport: Transport,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gzip(text: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        flate2::read::GzEncoder::new(text.as_bytes(), Default::default()).read_to_end(&mut bytes).unwrap();
        bytes
    }

    #[test]
    fn a_body_is_read_however_it_is_labelled_or_pieced_together() {
        for (name, coding, body) in [
            (CONTENT_ENCODING, "gzip", [gzip("<a>"), gzip("</a>")].concat()),
            (CONTENT_ENCODING, "X-GZIP", [gzip("<a></a>"), b"\r\n".into()].concat()),
            (CONTENT_ENCODING, "gzip", b"<a></a>".into()),
            (CONTENT_ENCODING, "deflate", b"<a></a>".into()),
            (TRANSFER_ENCODING, "gzip, chunked", gzip("<a></a>")),
        ] {
            let headers = HeaderMap::from_iter([(name, HeaderValue::from_static(coding))]);
            assert_eq!(decompress(&headers, body.into(), 7).unwrap(), "<a></a>", "{coding}");
        }
        let headers = HeaderMap::from_iter([(CONTENT_ENCODING, HeaderValue::from_static("gzip"))]);
        assert!(matches!(decompress(&headers, gzip("<a>").repeat(3).into(), 7), Err(BadBody::TooLarge)));
    }
}
