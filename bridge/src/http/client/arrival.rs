//! Whether a request over HTTP arrived, when no answer in its protocol came. Every HTTP link asks here.

use std::convert::Infallible;
use std::error::Error;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use axum::http::StatusCode;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use mmbridge_core::{Refusal, Status};
use rustls::AlertDescription;

use crate::engine::{Arrival, Attempt, Likelihood, Obstacle};
use crate::http::body::Chunks;

/// The attempt that an HTTP status stands for, when the body is no answer. `detail` says why it is none.
pub fn by_status(http_status: StatusCode, detail: &str) -> Attempt {
    let turned_away = Arrival::DidNotArrive(Obstacle::TurnedAway);
    let (status, arrival) = match http_status.as_u16() {
        200..=299 => (Status::Unavailable, Arrival::MayHaveArrived(Likelihood::Likely)),
        401 | 407 => (Status::BadCredentials, turned_away),
        403 => (Status::BadCredentials, Arrival::DidNotArrive(Obstacle::Forbidden)),
        413 => (Status::TooLarge, turned_away),
        429 => (Status::Throttled, turned_away),
        // A wrong URL or a proxy's page is no verdict on the message.
        ..=399 | 404 | 405 | 408 | 501 | 503 | 505 | 511 => (Status::Unavailable, turned_away),
        400..=499 => (Status::Failed, turned_away),
        // The service, or a proxy in front of it, can fail after the message has been taken.
        500.. => (Status::Unavailable, Arrival::MayHaveArrived(Likelihood::Possible)),
    };
    let reason =
        if detail.is_empty() { format!("HTTP {http_status}") } else { format!("HTTP {http_status}: {detail}") };
    Attempt::new(Err(Refusal::new(status, reason).with_code(http_status.as_str())), arrival)
}

/// The attempt that a request with no HTTP answer stands for.
pub fn by_error(error: &reqwest::Error, departure: &Departure) -> Attempt {
    if is_refused_handshake(error) || error.is_connect() {
        Attempt::unreachable(&format!("cannot connect: {}", root_cause(error)))
    } else if departure.has_left() {
        Attempt::unanswered(&describe(error), Likelihood::Possible)
    } else if error.is_timeout() {
        Attempt::unreachable("cannot connect within the time-out")
    } else {
        Attempt::unreachable(&describe(error))
    }
}

/// What went wrong, in words. The URL is left out, since its query may hold a key.
pub fn describe(error: &reqwest::Error) -> String {
    if error.is_connect() {
        format!("cannot connect: {}", root_cause(error))
    } else if error.is_timeout() {
        "no answer came within the time-out".into()
    } else {
        format!("the connection broke: {}", root_cause(error))
    }
}

fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(error.source(), |cause| (*cause).source())
}

fn root_cause(error: &reqwest::Error) -> String {
    crate::tls::explain(causes(error).last().map(ToString::to_string).unwrap_or_default())
}

/// In TLS 1.3 a client writes its request before it hears that its certificate is refused.
fn is_refused_handshake(error: &reqwest::Error) -> bool {
    let inner = |cause| <dyn Error>::downcast_ref::<std::io::Error>(cause)?.get_ref()?.downcast_ref();
    causes(error).filter_map(inner).any(|tls_error| {
        matches!(
            tls_error,
            rustls::Error::AlertReceived(
                AlertDescription::AccessDenied
                    | AlertDescription::BadCertificate
                    | AlertDescription::CertificateExpired
                    | AlertDescription::CertificateRequired
                    | AlertDescription::CertificateRevoked
                    | AlertDescription::CertificateUnknown
                    | AlertDescription::DecryptError
                    | AlertDescription::HandshakeFailure
                    | AlertDescription::UnknownCA
                    | AlertDescription::UnsupportedCertificate
            )
        )
    })
}

/// Records whether a connection ever took a request's body. The client's errors do not say, since one time-out
/// covers both the wait for a connection and the wait for the answer.
#[derive(Clone, Default)]
pub struct Departure(Arc<OnceLock<bool>>);

impl Departure {
    pub fn body(&self, chunks: Vec<Bytes>) -> reqwest::Body {
        reqwest::Body::wrap(WatchedBody { chunks: Chunks::new(chunks, ()), departure: self.clone() })
    }

    /// Once this has said no, the body is withheld from any connection that comes late.
    fn has_left(&self) -> bool {
        *self.0.get_or_init(|| false)
    }
}

struct WatchedBody {
    chunks: Chunks<()>,
    departure: Departure,
}

impl Body for WatchedBody {
    type Data = Bytes;
    type Error = &'static str;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if !*self.departure.0.get_or_init(|| true) {
            return Poll::Ready(Some(Err("the request has been given up")));
        }
        Pin::new(&mut self.chunks).poll_frame(context).map_err(|never: Infallible| match never {})
    }

    fn is_end_stream(&self) -> bool {
        self.chunks.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.chunks.size_hint()
    }
}
