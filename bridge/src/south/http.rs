//! One POST to a peer, and what its failure means.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, RETRY_AFTER};
use axum::http::response::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use mmbridge_adapters::{Entity, Payload};
use mmbridge_core::{Refusal, Status};
use url::Url;

use super::auth::Authorizer;
use crate::body::{self, Chunks, Unread};
use crate::capture::{self, Peer, Taps};
use crate::clock;
use crate::config::{Auth, Remote};
use crate::engine::Attempt;

/// What links share.
#[derive(Clone)]
pub struct Transport {
    client: reqwest::Client,
    /// The most bytes of an answer.
    pub answer_size: usize,
    taps: Arc<Taps>,
}

fn client() -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .user_agent(concat!("mmbridge/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .no_proxy()
        .http1_title_case_headers()
        .connect_timeout(Duration::from_secs(10))
        // Shorter than the five seconds after which common servers close, so that few requests meet a close.
        .pool_idle_timeout(Duration::from_secs(4))
}

impl Transport {
    pub fn new(answer_size: usize, taps: Arc<Taps>) -> anyhow::Result<Self> {
        // A machine with no root certificates can still speak plain HTTP, and trusts nobody over TLS.
        let client = client().build().or_else(|_| client().tls_certs_only([]).build());
        Ok(Self { client: client.context("cannot set up the HTTP client")?, answer_size, taps })
    }

    /// For the tools that have no configuration file.
    pub fn plain() -> anyhow::Result<Self> {
        Self::new(crate::config::Limits::default().answer_size.0, Arc::default())
    }

    /// The same, with a peer's own TLS settings if it has any.
    pub fn with_tls(&self, tls: Option<rustls::ClientConfig>) -> anyhow::Result<Self> {
        let own = tls.map(|tls| client().tls_backend_preconfigured(tls).build()).transpose()?;
        Ok(Self { client: own.unwrap_or_else(|| self.client.clone()), ..self.clone() })
    }

    /// The answer has no entity if it is over `most` bytes.
    pub async fn execute(
        &self,
        request: reqwest::Request,
        most: usize,
    ) -> Result<(Parts, Option<Entity>), Box<Attempt>> {
        let response = axum::http::Response::from(self.client.execute(request).await.map_err(no_answer)?);
        let (head, mut body) = response.into_parts();
        let entity = match body::read(&mut body, most, |_| true).await {
            Ok(bytes) => Some(Entity::new(content_type(&head.headers), bytes)),
            Err(Unread::Broken(error)) => return Err(no_answer(error)),
            Err(Unread::TooLarge(_) | Unread::NoRoom(_)) => None,
        };
        Ok((head, entity))
    }
}

pub fn content_type(headers: &HeaderMap) -> String {
    headers
        .get(CONTENT_TYPE)
        .map(|value| value.to_str().map_or_else(|_| String::from_utf8_lossy(value.as_bytes()).into(), str::to_owned))
        .unwrap_or_default()
}

/// The way to one peer.
pub struct Http {
    transport: Transport,
    peer: Peer,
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
            peer: (if remote.is_carrier { Peer::Carrier } else { Peer::Account })(remote.name.clone()),
            url: remote.url.clone(),
            headers: remote.headers.iter().filter_map(header).collect(),
            authorizer: Authorizer::new(auth, remote),
            timeout: remote.timeout,
        }
    }

    /// Posts to `url`, or else to the configured URL.
    pub async fn post(
        &self,
        payload: &Payload,
        own: &[(&'static str, &str)],
        url: Option<&str>,
    ) -> Result<Answer, Box<Attempt>> {
        let url = url.map_or_else(|| self.url.clone(), |url| Url::parse(url).ok());
        let url = url.ok_or_else(|| failure(Status::Unavailable, "there is no URL to call", false))?;
        let started = tokio::time::Instant::now();
        let request = |authorization: Option<HeaderValue>| {
            let mut request = reqwest::Request::new(Method::POST, url.clone());
            let headers = request.headers_mut();
            headers.reserve(6 + self.headers.len());
            let own = own.iter().map(|(name, value)| (HeaderName::from_static(name), *value));
            let own = own.chain([(CONTENT_TYPE, &*payload.content_type)]);
            headers.extend(own.filter_map(|(name, value)| Some((name, HeaderValue::from_str(value).ok()?))));
            headers.extend(authorization.map(|value| (AUTHORIZATION, value)));
            headers.extend(self.headers.iter().map(|(name, value)| (Some(name.clone()), value.clone())));
            *request.body_mut() = Some(reqwest::Body::wrap(Chunks::new(payload.chunks.clone(), ())));
            *request.timeout_mut() = Some(self.timeout.saturating_sub(started.elapsed()));
            request
        };
        let (mut head, mut entity) =
            self.exchange(request(self.authorizer.header(&url, payload, None)), payload).await?;
        if head.status == StatusCode::UNAUTHORIZED
            && let Some(response) = self.authorizer.header(&url, payload, Some(&head.headers))
        {
            (head, entity) = self.exchange(request(Some(response)), payload).await?;
        }
        let most = self.transport.answer_size;
        let entity = entity.ok_or_else(|| {
            failure(Status::Failed, &format!("the answer is over the limit answer_size = {most}"), true)
        })?;
        Ok(Answer { status: head.status, entity, retry_after: retry_after(&head.headers) })
    }

    async fn exchange(
        &self,
        request: reqwest::Request,
        payload: &Payload,
    ) -> Result<(Parts, Option<Entity>), Box<Attempt>> {
        let taps = &self.transport.taps;
        let asked = taps.is_on().then(|| (format!("POST {}", request.url().path()), request.headers().clone()));
        let result = self.transport.execute(request, self.transport.answer_size).await;
        if let Some((line, headers)) = asked {
            let answer = || match &result {
                Ok((head, entity)) => {
                    let body = entity.as_ref().map(|entity| entity.body.clone());
                    capture::show(&head.status.to_string(), &head.headers, body.as_slice())
                }
                Err(attempt) => attempt.reason().into(),
            };
            taps.record(&self.peer, true, || (capture::show(&line, &headers, &payload.chunks), answer()));
        }
        result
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
