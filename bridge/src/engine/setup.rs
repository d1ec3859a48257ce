//! The configuration in the form that the engine works with.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::routing::Prefixes;
use mmbridge_core::{Address, Message, Numbering, Topic};

use super::{AllowedUrls, Fetcher, Fitter, Link, Routing};
use crate::config;

pub struct Setup {
    pub accounts: BTreeMap<String, Arc<Account>>,
    pub carriers: BTreeMap<String, Arc<Carrier>>,
    pub routing: Routing,
    pub fetcher: Arc<dyn Fetcher>,
    /// The most bytes that are fetched for one message.
    pub max_fetched: usize,
    pub image_pixels: u64,
    pub keep_content: Duration,
    pub keep_records: Duration,
    /// How carriers and handsets reach the bridge, with no slash at the end.
    pub public_url: String,
}

pub struct Account {
    pub name: String,
    pub config: config::Account,
    pub numbering: Numbering,
    pub senders: Option<Vec<Address>>,
    pub claims: Vec<Claim>,
    pub urls: AllowedUrls,
    /// By [`Account::list_key`].
    pub lists: HashMap<String, Vec<Address>>,
    /// The link to its configured callback.
    pub callback: Option<Arc<dyn Link>>,
    /// By protocol, links for the URLs that its requests name.
    pub endpoints: HashMap<&'static str, Arc<dyn Link>>,
}

pub struct Carrier {
    pub name: String,
    pub config: config::Carrier,
    pub numbering: Numbering,
    pub link: Arc<dyn Link>,
    /// Where the carrier posts its reports and inbound messages.
    pub return_url: String,
    /// Where the bridge hosts media for it.
    pub media_url: String,
    /// The kinds of inbound message that it can be asked for.
    pub topics: Vec<Topic>,
    /// In millionths.
    pub prices: Prefixes<u64>,
}

impl Setup {
    pub fn links(&self) -> impl Iterator<Item = &Arc<dyn Link>> {
        let callbacks = self.accounts.values().filter_map(|account| account.callback.as_ref());
        self.carriers.values().map(|carrier| &carrier.link).chain(callbacks)
    }
}

impl Carrier {
    pub fn fitter(&self) -> Fitter<'_> {
        Fitter { config: &self.config, abilities: self.link.abilities(), media_url: &self.media_url }
    }

    pub fn price(&self, to: &Address) -> Option<u64> {
        self.prices.of(to.as_str()).next().copied()
    }

    /// One request must not be more than a second's worth of the rate.
    pub fn recipients_at_once(&self) -> usize {
        let in_a_second = self.config.rate.map_or(usize::MAX, |rate| rate.0.count_in(Duration::from_secs(1)));
        in_a_second.min(self.config.max_recipients.get().into())
    }
}

/// A claim on the inbound messages to a number, or on those of them with a certain first word.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    pub number: Address,
    pub word: Option<String>,
}

impl Claim {
    /// Reads `80001` or `80001 NEWS`. A number may have spaces in it, so a word is whatever is no part of a number.
    pub fn parse(text: &str, numbering: &Numbering) -> Self {
        let text = text.trim();
        // Two plain groups of digits are a short code and its keyword, as in `80001 1`.
        let is_two_groups = text.split_whitespace().count() == 2 && !text.contains(|c: char| c.is_ascii_punctuation());
        let is_one_number = numbering.read(text).is_number() && (text.starts_with('0') || !is_two_groups);
        match text.rsplit_once(char::is_whitespace) {
            Some((number, word)) if !is_one_number => {
                Self { number: numbering.read(number), word: Some(word.to_lowercase()) }
            }
            _ => Self { number: numbering.read(text), word: None },
        }
    }
}

/// What may be meant as the keyword of the text, and then of the subject, in lower case. The first word as it is
/// written comes first, since a keyword may have punctuation of its own.
pub fn first_words(message: &Message) -> Vec<String> {
    let is_punctuation = |c: char| !c.is_alphanumeric();
    let mut words = Vec::new();
    for text in [Some(&message.text()), message.subject.as_ref()].into_iter().flatten() {
        let written = text.split_whitespace().next().unwrap_or_default();
        // A comma ends a word even with no space after it, but these marks stand inside words.
        let runs = text.split(|c| is_punctuation(c) && !"-'’@_".contains(c));
        let first_run =
            runs.map(|run| run.trim_matches(is_punctuation)).find(|run| !run.is_empty()).unwrap_or_default();
        for word in [written, written.trim_end_matches(is_punctuation), written.trim_matches(is_punctuation), first_run]
        {
            let word = word.to_lowercase();
            if !word.is_empty() && !words.contains(&word) {
                words.push(word);
            }
        }
    }
    words
}

/// Whether two addresses are one, though a peer may have marked one number as another kind.
pub fn same_number(a: &Address, b: &Address) -> bool {
    a.as_str().trim_start_matches('+').eq_ignore_ascii_case(b.as_str().trim_start_matches('+'))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_a_number_and_perhaps_a_word() {
        let parse = |text| {
            let claim = Claim::parse(text, &Numbering::default());
            (claim.number.to_string(), claim.word)
        };
        assert_eq!(parse("80001 NEWS"), ("80001".into(), Some("news".into())));
        assert_eq!(parse("80001 1"), ("80001".into(), Some("1".into())));
        assert_eq!(parse("1 (202) 555-0100"), ("+12025550100".into(), None));
        assert_eq!(parse("+44 7700 900123"), ("+447700900123".into(), None));
        assert_eq!(parse("+44 7700 900123 stop"), ("+447700900123".into(), Some("stop".into())));
    }
}
