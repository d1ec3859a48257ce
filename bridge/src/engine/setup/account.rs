//! An account as the engine works with it.

use std::collections::HashMap;
use std::sync::Arc;

use mmbridge_core::{Address, Numbering};

use super::allowed_urls::AllowedUrls;
use super::claims::{NumberClaim, same_number};
use crate::config;
use crate::engine::link::Link;

pub struct Account {
    pub name: String,
    pub config: config::Account,
    pub numbering: Numbering,
    pub senders: Option<Vec<Address>>,
    pub claims: Vec<NumberClaim>,
    pub urls: AllowedUrls,
    /// By [`Account::list_key`].
    pub lists: HashMap<String, Vec<Address>>,
    /// The link to its configured callback.
    pub callback: Option<Arc<dyn Link>>,
    /// By protocol, links for the URLs that its requests name.
    pub endpoints: HashMap<&'static str, Arc<dyn Link>>,
}

impl Account {
    /// A list's name, whatever kind of address a protocol takes it for.
    pub fn list_key(name: &Address) -> String {
        name.as_str().to_lowercase()
    }

    pub fn may_send_as(&self, sender: &Address) -> bool {
        self.senders.as_ref().is_none_or(|senders| senders.iter().any(|allowed| same_number(allowed, sender)))
    }

    pub fn claims_number(&self, number: &Address) -> bool {
        self.claims.iter().any(|claim| same_number(&claim.number, number))
    }
}
