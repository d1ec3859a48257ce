//! One request of the model on a connection, and how it ended.

use std::time::Duration;

use mmbridge_adapters::smpp::WrittenPdu;
use mmbridge_adapters::{Context, Smpp};
use mmbridge_core::{Refusal, Request};

use super::connection::{Connection, NoResponse};
use crate::clock;
use crate::engine::{Attempt, Likelihood};

pub fn write(smpp: &Smpp, request: &Request, dialect: Option<&str>) -> Result<WrittenPdu, Refusal> {
    let mut context = Context::new("", 1);
    context.now = Some(clock::now());
    context.dialect = dialect;
    smpp.write(request, &context)
}

/// A request that has no response may have arrived, unless none of it was written.
pub async fn send(smpp: &Smpp, connection: &Connection, written: WrittenPdu, patience: Duration) -> Attempt {
    let attempt = match connection.request(written.pdu, patience).await {
        Ok(response) => Attempt::answered(smpp.read_response(&response)),
        Err(NoResponse { cause, was_written: true }) => Attempt::unanswered(&cause, Likelihood::Possible),
        Err(NoResponse { cause, was_written: false }) => Attempt::unreachable(&cause),
    };
    Attempt { losses: written.losses, dialect: written.dialect, ..attempt }
}

/// Writes a request, and sends it.
pub async fn exchange(smpp: &Smpp, connection: &Connection, request: &Request, patience: Duration) -> Attempt {
    match write(smpp, request, None) {
        Ok(written) => send(smpp, connection, written, patience).await,
        Err(refusal) => Attempt::not_sent(refusal),
    }
}
