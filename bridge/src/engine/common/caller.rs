//! Who is making a request of the engine.

use std::sync::Arc;

use mmbridge_core::{Refusal, Request, Status};

use crate::engine::setup::Account;
use crate::store::Origin;

/// The application behind a request.
#[derive(Clone)]
pub struct Caller {
    pub account: Arc<Account>,
    pub origin: Origin,
    /// The answer to a submit gives each recipient its own id or error.
    pub itemises: bool,
    /// Its name for the request.
    pub transaction: Option<String>,
    /// It has asked that the name be acted on only once, whatever its account's `resend_window`.
    pub idempotent: bool,
}

pub fn not_offered(request: &Request, caller: &str) -> Refusal {
    Refusal::new(Status::UnsupportedOperation, format!("the bridge takes no {} request from {caller}", request.name()))
}
