//! The callers that the configuration knows, and what proves each.

use std::collections::HashMap;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::failed_logins::FailedLogins;
use crate::config::Password;
use crate::engine::{Account, Setup};
use crate::tls;

/// Tokens are looked up by digest, so the time that it takes tells nothing of them.
pub fn token_digest(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}

pub struct Directory {
    pub setup: Arc<Setup>,
    /// Accounts by the digest of each bearer token.
    tokens: HashMap<[u8; 32], Arc<Account>>,
    /// By carrier, the client certificate that it must have.
    pub certificates: HashMap<String, tls::Identity>,
    pub admin_password: Option<Password>,
    /// They outlast a reload, and count for all listeners together.
    pub failed_logins: Arc<FailedLogins>,
}

impl Directory {
    pub fn new(
        setup: Arc<Setup>,
        certificates: HashMap<String, tls::Identity>,
        admin_password: Option<Password>,
        failed_logins: Arc<FailedLogins>,
    ) -> Self {
        let mut tokens = HashMap::new();
        for account in setup.accounts.values() {
            for token in &account.config.tokens {
                tokens.insert(token_digest(token.expose()), account.clone());
            }
        }
        Self { setup, tokens, certificates, admin_password, failed_logins }
    }

    pub fn account_with_token(&self, digest: &[u8; 32]) -> Option<&Arc<Account>> {
        self.tokens.get(digest)
    }
}
