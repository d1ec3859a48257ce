//! Taking in a request's body, within the limits.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body_util::BodyExt;
use mmbridge_core::{Refusal, Status};
use tokio::time::timeout;

use crate::config::Limits;
use crate::http::body::{Unread, read_body};

/// How long the rest of a body that is refused is read and thrown away. Most clients look for an answer only when
/// they have sent everything, and would otherwise see only a reset.
const DISCARD_TIME: Duration = Duration::from_secs(5);
/// The start of each body is not counted, so that large ones can never shut out small ones.
const FREE: usize = 16 * 1024;

/// The bytes of all the requests in progress. They count as they arrive, so a slow sender reserves nothing.
#[derive(Default)]
pub struct Intake(Arc<AtomicUsize>);

/// One request's part of them.
pub struct Reservation(Arc<AtomicUsize>, usize);

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1.saturating_sub(FREE), Relaxed);
    }
}

impl Intake {
    /// A body, or as much of it as there is and why that is not all.
    pub async fn receive(&self, mut body: Body, max: usize, limits: &Limits) -> (Bytes, Option<Refusal>, Reservation) {
        let mut reservation = Reservation(self.0.clone(), 0);
        let has_room = |bytes: usize| {
            let counted = (reservation.1 + bytes).saturating_sub(FREE) - reservation.1.saturating_sub(FREE);
            reservation.1 += bytes;
            counted == 0 || reservation.0.fetch_add(counted, Relaxed) + counted <= limits.receiving.0
        };
        let (start, status, reason) = match timeout(limits.request_timeout.0, read_body(&mut body, max, has_room)).await
        {
            Ok(Ok(bytes)) => return (bytes, None, reservation),
            Ok(Err(Unread::TooLarge(start))) => {
                (start, Status::TooLarge, format!("the request is over the limit max_body = {max} bytes"))
            }
            Ok(Err(Unread::NoRoom(start))) => {
                let reason = format!("the bridge is at its limit receiving = {} bytes: try again", limits.receiving.0);
                (start, Status::Unavailable, reason)
            }
            Ok(Err(Unread::Broken(_))) => (Bytes::new(), Status::Malformed, "the HTTP body is cut off".into()),
            Err(_) => {
                let reason = format!(
                    "the HTTP body did not arrive within the limit request_timeout = {:?}",
                    limits.request_timeout.0
                );
                (Bytes::new(), Status::Malformed, reason)
            }
        };
        if !start.is_empty() {
            tokio::spawn(timeout(DISCARD_TIME, async move { while let Some(Ok(_)) = body.frame().await {} }));
        }
        (start, Some(Refusal::new(status, reason)), Reservation(self.0.clone(), 0))
    }
}
