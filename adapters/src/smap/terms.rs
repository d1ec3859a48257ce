//! The session and the extensions that a request to a peer may use.

use super::Features;
use crate::Secret;

/// What a request is written under. The default is no session, where every extension may be used.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// The id that the other side gave the session. With none, the request carries credentials.
    pub session: Option<Secret>,
    /// Whether extended headers may be used.
    pub extended_headers: bool,
    /// Whether extended addresses may be used.
    pub extended_addresses: bool,
}

impl Default for Terms {
    fn default() -> Self {
        Self { session: None, extended_headers: true, extended_addresses: true }
    }
}

impl Terms {
    /// The terms of a session whose other side announced `features`.
    pub fn of_session(id: Secret, features: &Features) -> Self {
        Self {
            session: Some(id),
            extended_headers: features.extended_headers,
            extended_addresses: features.extended_addresses,
        }
    }
}
