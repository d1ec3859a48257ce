//! The HTTP client, and the reading of its answers.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use axum::http::response::Parts;
use axum::http::{HeaderMap, HeaderValue};
use bytes::Bytes;
use mmbridge_adapters::Entity;

use super::arrival;
use crate::body::{self, Unread};
use crate::capture::Taps;
use crate::config::Proxy;

/// What links share.
#[derive(Clone)]
pub struct Transport {
    client: reqwest::Client,
    /// The most bytes of an answer.
    pub answer_size: usize,
    pub(super) taps: Arc<Taps>,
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
    pub fn new(answer_size: usize, taps: Arc<Taps>) -> anyhow::Result<Self> {
        Ok(Self { client: client(None, None)?, answer_size, taps })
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

    /// Gives the head of the answer, and its body if that is whole and of at most `most` bytes.
    pub async fn execute(
        &self,
        request: reqwest::Request,
        most: usize,
    ) -> reqwest::Result<(Parts, Result<Entity, BadBody>)> {
        let (head, mut body) = axum::http::Response::from(self.client.execute(request).await?).into_parts();
        let bytes = match body::read(&mut body, most, |_| true).await {
            Ok(bytes) => decompress(&head.headers, bytes, most),
            Err(Unread::Broken(error)) => Err(BadBody::Unreadable(arrival::describe(&error))),
            Err(Unread::TooLarge(_) | Unread::NoRoom(_)) => Err(BadBody::TooLarge),
        };
        let entity = bytes.map(|bytes| Entity::new(content_type(&head.headers), bytes));
        Ok((head, entity))
    }
}

/// Some servers compress whatever the request says. Any other coding is left to the reader of the body, since some
/// put a charset in this header.
fn decompress(headers: &HeaderMap, bytes: Bytes, most: usize) -> Result<Bytes, BadBody> {
    let Some(coding) = headers.get(CONTENT_ENCODING).filter(|_| !bytes.is_empty()) else { return Ok(bytes) };
    let coding = String::from_utf8_lossy(coding.as_bytes()).trim().to_ascii_lowercase();
    let decoder: Box<dyn Read> = match coding.as_str() {
        "gzip" | "x-gzip" => Box::new(flate2::read::GzDecoder::new(&bytes[..])),
        // The standard asks for a zlib header, whose first byte names the method 8, and old servers leave it out.
        "deflate" if bytes[0] & 0x0f == 8 => Box::new(flate2::read::ZlibDecoder::new(&bytes[..])),
        "deflate" => Box::new(flate2::read::DeflateDecoder::new(&bytes[..])),
        _ => return Ok(bytes.clone()),
    };
    let mut plain = Vec::new();
    match decoder.take(most as u64 + 1).read_to_end(&mut plain) {
        Ok(size) if size > most => Err(BadBody::TooLarge),
        Ok(_) => Ok(plain.into()),
        Err(error) => Err(BadBody::Unreadable(format!("the answer is not valid {coding}: {error}"))),
    }
}

pub fn content_type(headers: &HeaderMap) -> String {
    headers
        .get(CONTENT_TYPE)
        .map(|value| value.to_str().map_or_else(|_| String::from_utf8_lossy(value.as_bytes()).into(), str::to_owned))
        .unwrap_or_default()
}
