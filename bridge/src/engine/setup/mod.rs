//! The configuration in the form that the engine works with.

mod account;
mod allowed_urls;
mod carrier;
mod claims;
mod fetcher;
mod lanes;
mod routing;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::Address;

use super::link::Link;
use crate::config;

pub use self::account::Account;
pub use self::allowed_urls::AllowedUrls;
pub use self::carrier::Carrier;
pub use self::claims::{NumberClaim, first_words, same_number};
pub use self::fetcher::Fetcher;
pub use self::routing::{Route, Routing, check_recipient, subject_of};

pub struct Setup {
    pub accounts: BTreeMap<String, Arc<Account>>,
    pub carriers: BTreeMap<String, Arc<Carrier>>,
    pub routing: Routing,
    /// The protocols that have no callbacks. Reports on messages that came in one go only to its sessions, which take
    /// no other reports.
    pub session_only_protocols: Vec<&'static str>,
    pub fetcher: Arc<dyn Fetcher>,
    /// The most bytes that are fetched for one message.
    pub max_fetched: usize,
    pub image_pixels: u64,
    pub keep_content: Duration,
    pub keep_records: Duration,
    /// How carriers and handsets reach the bridge, with no slash at the end.
    pub public_url: String,
    /// The URL under which an application finds its inbound messages, with no slash at the end.
    pub inbound_url: String,
}

impl Setup {
    /// A route's carriers in the order in which to try them for one recipient.
    pub fn candidates<'s>(&'s self, route: &'s Route, to: &Address) -> impl Iterator<Item = &'s Arc<Carrier>> {
        let names = route.tiers.iter().flat_map(|tier| tier.order(to, |name| self.carriers.get(name)?.price(to)));
        names.filter_map(|name| self.carriers.get(name))
    }

    pub fn is_session_only(&self, protocol: &str) -> bool {
        self.session_only_protocols.contains(&protocol)
    }

    /// How long an account's inbound messages wait. One that has been removed has the usual time.
    pub fn expiry_of(&self, account: &str) -> Duration {
        match self.accounts.get(account) {
            Some(account) => account.config.expiry.0,
            None => config::Account::default().expiry.0,
        }
    }

    /// Whether an account may ask for the inbound messages to a number.
    pub fn may_receive(&self, account: &Account, number: &Address) -> bool {
        let is_default =
            || self.carriers.values().any(|carrier| carrier.config.default_account.as_ref() == Some(&account.name));
        account.claims_number(number) || (number.is_number() && is_default())
    }

    pub fn links(&self) -> impl Iterator<Item = &Arc<dyn Link>> {
        let callbacks = self.accounts.values().filter_map(|account| account.callback.as_ref());
        self.carriers.values().map(|carrier| &carrier.link).chain(callbacks)
    }
}
