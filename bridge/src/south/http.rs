//! One POST to a peer, and what its failure means.

use std::error::Error;
use std::time::Duration;

use anyhow::Context;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use mmbridge_adapters::{Entity, Written};
use mmbridge_core::{Refusal, Status};
use url::Url;

use super::auth::Authorizer;
use crate::body::{self, Chunks, Unread};
use crate::clock;
use crate::config::{Auth, Remote};
use crate::engine::Attempt;

/// What all links share.
#[derive(Clone)]
pub struct Transport {
    client: reqwest::Client,
    /// The most bytes of an answer.
    pub max_body: usize,
}

impl Transport {
    pub fn new(max_body: usize) -> anyhow::Result<Self> {
        let builder = || {
            reqwest::Client::builder()
                .user_agent(concat!("mmbridge/", env!("CARGO_PKG_VERSION")))
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .http1_title_case_headers()
                .connect_timeout(Duration::from_secs(10))
                // Shorter than the five seconds after which common servers close, so that few requests meet a close.
                .pool_idle_timeout(Duration::from_secs(4))
        };
        // A machine with no root certificates can still speak plain HTTP, and trusts nobody over TLS.
        let client = builder().build().or_else(|_| builder().tls_certs_only([]).build());
        Ok(Self { client: client.context("cannot set up the HTTP client")?, max_body })
    }

    async fn execute(&self, request: reqwest::Request) -> Result<(axum::http::response::Parts, Entity), Box<Attempt>> {
        let response = axum::http::Response::from(self.client.execute(request).await.map_err(no_answer)?);
        let (head, mut body) = response.into_parts();
        let bytes = body::read(&mut body, self.max_body).await.map_err(|unread| match unread {
            Unread::Broken(error) => no_answer(error),
            Unread::TooLarge(_) => {
                failure(Status::Failed, &format!("the answer is over the limit max_body = {}", self.max_body), true)
            }
        })?;
        let entity = Entity::new(content_type(&head.headers), bytes);
        Ok((head, entity))
    }
}

pub fn content_type(headers: &HeaderMap) -> String {
    headers.get(CONTENT_TYPE).map(|value| String::from_utf8_lossy(value.as_bytes()).into()).unwrap_or_default()
}

/// The way to one peer.
pub struct Http {
    transport: Transport,
    url: Option<Url>,
    headers: HeaderMap,
    authorizer: Authorizer,
    pub timeout: Duration,
}

pub struct Answer {
    pub status: StatusCode,
    pub entity: Entity,
    pub retry_after: Option<Duration>,
}

impl Http {
    pub fn new(transport: &Transport, remote: &Remote, auth: Option<Auth>) -> Self {
        let header = |(name, value): (&String, &mmbridge_adapters::Secret)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::from_str(value.expose()).ok()?))
        };
        Self {
            transport: transport.clone(),
            url: remote.url.clone(),
            headers: remote.headers.iter().filter_map(header).collect(),
            authorizer: Authorizer::new(auth, remote),
            timeout: remote.timeout,
        }
    }

    /// Posts to `url`, else where the request itself says, else to the configured URL.
    pub async fn post(&self, written: &Written, url: Option<&str>) -> Result<Answer, Box<Attempt>> {
        let url = url.or(written.url.as_deref()).map_or(self.url.clone(), |url| Url::parse(url).ok());
        let url = url.ok_or_else(|| failure(Status::Unavailable, "there is no URL to call", false))?;
        let started = tokio::time::Instant::now();
        let request = |authorization: Option<HeaderValue>| {
            let mut request = reqwest::Request::new(Method::POST, url.clone());
            let headers = request.headers_mut();
            headers.insert("soapaction", HeaderValue::from_static(written.action));
            headers.extend(HeaderValue::from_str(&written.payload.content_type).map(|value| (CONTENT_TYPE, value)));
            headers.extend(authorization.map(|value| (AUTHORIZATION, value)));
            headers.extend(self.headers.clone());
            *request.body_mut() = Some(reqwest::Body::wrap(Chunks::new(written.payload.chunks.clone(), ())));
            *request.timeout_mut() = Some(self.timeout.saturating_sub(started.elapsed()));
            request
        };
        let (mut head, mut entity) =
            self.transport.execute(request(self.authorizer.header(&url, &written.payload, None))).await?;
        if head.status == StatusCode::UNAUTHORIZED
            && let Some(response) = self.authorizer.header(&url, &written.payload, Some(&head.headers))
        {
            (head, entity) = self.transport.execute(request(Some(response))).await?;
        }
        Ok(Answer { status: head.status, entity, retry_after: retry_after(&head.headers) })
    }
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok();
    text.parse().map(Duration::from_secs).ok().or_else(|| Some(clock::between(clock::now(), until()?)))
}

pub fn failure(status: Status, reason: &str, uncertain: bool) -> Box<Attempt> {
    Box::new(Attempt { uncertain, ..Err(Refusal::new(status, reason)).into() })
}

/// The URL is left out, since its query may hold a key.
fn no_answer(error: reqwest::Error) -> Box<Attempt> {
    let error = error.without_url();
    let cause =
        std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last().map(ToString::to_string);
    let reason = match cause.unwrap_or_default() {
        cause if error.is_connect() => format!("cannot connect: {cause}"),
        _ if error.is_timeout() => "no answer came within the time-out".into(),
        cause => format!("the connection broke: {cause}"),
    };
    failure(Status::Unavailable, &reason, !error.is_connect() && !error.is_builder())
}
