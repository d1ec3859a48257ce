//! The answer to a request.

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::Response;
use mmbridge_adapters::Payload;

use super::basic::challenge;
use crate::engine::ReportHold;
use crate::http::body::Chunks;

pub struct HttpResponse {
    pub status: u16,
    pub headers: HeaderMap,
    pub payload: Payload,
}

impl From<mmbridge_adapters::Response> for HttpResponse {
    fn from(response: mmbridge_adapters::Response) -> Self {
        Self { status: response.status, headers: HeaderMap::new(), payload: response.payload }
    }
}

pub struct HandlerResponse {
    pub response: HttpResponse,
    /// To be dropped when the answer has left.
    pub holds: Vec<ReportHold>,
}

/// `keep` lives until the body has left.
pub fn respond(status: u16, payload: Payload, keep: impl Send + Unpin + 'static) -> Response {
    let mut response = Response::new(Body::new(Chunks::new(payload.chunks, keep)));
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response.headers_mut().extend(HeaderValue::try_from(payload.content_type).map(|value| (CONTENT_TYPE, value)));
    if status == 401 { challenge(response) } else { response }
}
