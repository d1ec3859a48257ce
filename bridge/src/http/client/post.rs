//! One POST to a peer.

use std::num::IntErrorKind;
use std::time::Duration;

use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, DATE, RETRY_AFTER};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use bytes::Bytes;
use jiff::Timestamp;
use mmbridge_adapters::{Entity, Payload};
use url::Url;

use super::arrival::{self, Departure};
use super::authorizer::Authorizer;
use super::transport::{BadBody, Transport};
use crate::capture::{CapturedPeer, Requester};
use crate::clock;
use crate::config::{Auth, Remote};
use crate::engine::Attempt;
use crate::http::transcript::transcript;

/// Posts to one peer, with its headers and credentials.
pub struct HttpClient {
    transport: Transport,
    peer: CapturedPeer,
    url: Option<Url>,
    headers: HeaderMap,
    authorizer: Authorizer,
    pub timeout: Duration,
}

pub struct PeerResponse {
    pub status: StatusCode,
    headers: HeaderMap,
    /// It is empty if the body cannot be had.
    pub entity: Entity,
    /// Why the body cannot be had.
    pub defect: Option<String>,
}

impl PeerResponse {
    /// How long the peer has asked to be left alone. A date counts from the peer's own, if it gives that.
    pub fn retry_after(&self) -> Option<Duration> {
        let text = |name| Some(self.headers.get(name)?.to_str().ok()?.trim());
        let asked = text(RETRY_AFTER)?;
        match asked.parse::<u64>() {
            Ok(seconds) => Some(Duration::from_secs(seconds)),
            Err(error) if *error.kind() == IntErrorKind::PosOverflow => Some(Duration::MAX),
            Err(_) => Some(clock::between(text(DATE).and_then(date).unwrap_or_else(clock::now), date(asked)?)),
        }
    }
}

/// Reads a date in any of HTTP's three forms, or with a time zone as mail has it.
fn date(text: &str) -> Option<Timestamp> {
    match httpdate::parse_http_date(text) {
        Ok(time) => time.try_into().ok(),
        Err(_) => jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok(),
    }
}

impl HttpClient {
    pub fn new(transport: &Transport, remote: &Remote, auth: Option<Auth>) -> Self {
        let header = |(name, value): (&String, &mmbridge_adapters::Secret)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::from_str(value.expose()).ok()?))
        };
        Self {
            transport: transport.clone(),
            peer: if remote.is_carrier {
                CapturedPeer::Carrier(remote.name.clone())
            } else {
                CapturedPeer::Account(remote.name.clone())
            },
            url: remote.connection.url.clone().map(|url| url.0),
            headers: remote.connection.headers.iter().filter_map(header).collect(),
            authorizer: Authorizer::new(auth, remote),
            timeout: remote.connection.timeout.0,
        }
    }

    /// Posts to `url`, or else to the configured URL.
    pub async fn post(
        &self,
        payload: &Payload,
        protocol_headers: &[(&'static str, &str)],
        url: Option<&str>,
    ) -> Result<PeerResponse, Box<Attempt>> {
        let url = url.map_or_else(|| self.url.clone(), |url| Url::parse(url).ok());
        let url = url.ok_or_else(|| Attempt::unreachable("there is no URL to call"))?;
        let started = tokio::time::Instant::now();
        let request = |authorization: Option<HeaderValue>| {
            let mut request = reqwest::Request::new(Method::POST, url.clone());
            let headers = request.headers_mut();
            headers.reserve(6 + self.headers.len());
            for (name, value) in protocol_headers {
                if let Ok(value) = HeaderValue::from_str(value) {
                    headers.append(HeaderName::from_static(name), value);
                }
            }
            if let Ok(value) = HeaderValue::from_str(&payload.content_type) {
                headers.append(CONTENT_TYPE, value);
            }
            headers.extend(authorization.map(|value| (AUTHORIZATION, value)));
            headers.extend(self.headers.iter().map(|(name, value)| (Some(name.clone()), value.clone())));
            *request.timeout_mut() = Some(self.timeout.saturating_sub(started.elapsed()));
            request
        };
        let answer = self.exchange(request(self.authorizer.header(&url, payload, None)), payload).await?;
        if answer.status == StatusCode::UNAUTHORIZED
            && let Some(response) = self.authorizer.header(&url, payload, Some(&answer.headers))
        {
            return self.exchange(request(Some(response)), payload).await;
        }
        Ok(answer)
    }

    async fn exchange(&self, mut request: reqwest::Request, payload: &Payload) -> Result<PeerResponse, Box<Attempt>> {
        let departure = Departure::default();
        *request.body_mut() = Some(departure.body(payload.chunks.clone()));
        let capture = &self.transport.capture;
        let asked = capture.is_on().then(|| (format!("POST {}", request.url().path()), request.headers().clone()));
        let max = self.transport.answer_size;
        let result = match self.transport.execute(request, max).await {
            Ok((head, entity)) => {
                let defect = entity.as_ref().err().map(|defect| match defect {
                    BadBody::TooLarge => format!("the answer is over the limit answer_size = {max}"),
                    BadBody::Unreadable(reason) => reason.clone(),
                });
                let entity = entity.unwrap_or_else(|_| Entity::new("", Bytes::new()));
                Ok(PeerResponse { status: head.status, headers: head.headers, entity, defect })
            }
            Err(error) => Err(Box::new(arrival::by_error(&error, &departure))),
        };
        if let Some((line, headers)) = asked {
            let answer = || match &result {
                Ok(answer) => {
                    transcript(&answer.status.to_string(), &answer.headers, std::slice::from_ref(&answer.entity.body))
                }
                Err(attempt) => attempt.reason().into(),
            };
            capture.record(&self.peer, Requester::Bridge, || (transcript(&line, &headers, &payload.chunks), answer()));
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_read_in_every_form() {
        let read = |asked| {
            let headers = [(DATE, "Tue, 03 Mar 2026 08:00:00 GMT"), (RETRY_AFTER, asked)];
            let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value))).into_iter().collect();
            let entity = Entity::new("", Bytes::new());
            PeerResponse { status: StatusCode::TOO_MANY_REQUESTS, headers, entity, defect: None }.retry_after()
        };
        for asked in [
            "90",
            "Tue, 03 Mar 2026 08:01:30 GMT",
            "Tuesday, 03-Mar-26 08:01:30 GMT",
            "Tue Mar  3 08:01:30 2026",
            "Tue, 3 Mar 2026 09:01:30 +0100",
        ] {
            assert_eq!(read(asked), Some(Duration::from_secs(90)), "{asked}");
        }
        assert_eq!([read("9999999999999999999999999"), read("soon")], [Some(Duration::MAX), None]);
    }
}
