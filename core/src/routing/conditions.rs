use std::sync::Arc;

use regex_lite::Regex;

use super::{NumberSet, Prefixes};
use crate::{Address, Message, Priority};

/// What is known of one recipient's copy when it is routed.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Subject<'a> {
    /// The account that sent it.
    pub account: &'a str,
    /// The protocol that it came in.
    pub protocol: &'a str,
    /// Its recipient.
    pub to: &'a Address,
    /// Its sender.
    pub sender: Option<&'a Address>,
    /// Its service code.
    pub service_code: Option<&'a str>,
    /// Its priority.
    pub priority: Priority,
    /// Whether it holds more than text.
    pub has_media: bool,
    /// The bytes of its content.
    pub size: usize,
}

impl<'a> Subject<'a> {
    /// The copy of `message` for `to`.
    pub fn new(account: &'a str, protocol: &'a str, message: &'a Message, to: &'a Address) -> Self {
        Self {
            account,
            protocol,
            to,
            sender: message.sender_address(),
            service_code: message.service_code.as_deref(),
            priority: message.priority.unwrap_or_default(),
            has_media: message.has_media(),
            size: message.size(),
        }
    }
}

/// A regular expression that must match a whole address.
#[derive(Debug, Clone)]
pub struct Pattern {
    regex: Regex,
    /// What every match starts with.
    pub(super) prefix: String,
}

/// Why a text is no [`Pattern`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PatternError(String);

impl Pattern {
    /// Reads a pattern. A `+` at its start stands for itself.
    pub fn new(text: &str) -> Result<Self, PatternError> {
        let text = text.strip_prefix('^').unwrap_or(text);
        let text = if text.starts_with('+') { format!("\\{text}") } else { text.into() };
        let regex = Regex::new(&text).and_then(|_| Regex::new(&format!("^(?:{text})$")));
        let (plus, rest) = text.strip_prefix("\\+").map_or(("", &*text), |rest| ("+", rest));
        let (digits, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        let mut prefix = if text.contains('|') { String::new() } else { [plus, digits].concat() };
        if after.starts_with(['?', '*', '{']) {
            prefix.pop();
        }
        Ok(Self { regex: regex.map_err(|error| PatternError(error.to_string()))?, prefix })
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.regex.as_str() == other.regex.as_str()
    }
}

/// The conditions of a route. All must hold; a list holds if any item does, or if it is empty.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Conditions {
    /// Prefixes of the recipient's normal spelling.
    pub to: Prefixes<()>,
    /// Patterns of the recipient's normal spelling.
    pub to_pattern: Option<Pattern>,
    /// Numbers and prefixes of the recipient.
    pub to_file: Option<Arc<NumberSet>>,
    /// Senders in lower case with no `+`; one that ends in `*` is a prefix.
    pub sender: Vec<String>,
    /// Names of accounts.
    pub account: Vec<String>,
    /// Names of protocols.
    pub protocol: Vec<String>,
    /// Service codes.
    pub service_code: Vec<String>,
    /// Priorities.
    pub priority: Vec<Priority>,
    /// Whether it holds more than text.
    pub media: Option<bool>,
    /// The fewest bytes of content.
    pub min_size: Option<usize>,
    /// The most bytes of content.
    pub max_size: Option<usize>,
}

/// A sender as [`Conditions::sender`] spells it.
pub(super) fn sender_key(sender: &Address) -> String {
    sender.as_str().trim_start_matches('+').to_lowercase()
}

fn any<T>(list: &[T], holds: impl FnMut(&T) -> bool) -> bool {
    list.is_empty() || list.iter().any(holds)
}

fn names_sender(entry: &str, sender: &str) -> bool {
    entry.strip_suffix('*').map_or(entry == sender, |prefix| sender.starts_with(prefix))
}

impl Conditions {
    /// The name of the first condition that does not hold.
    pub fn unmet(&self, subject: &Subject<'_>) -> Option<&'static str> {
        let to = subject.to;
        if !any(&self.account, |name| name == subject.account) {
            return Some("account");
        }
        if !self.to.is_empty() && self.to.of(to.as_str()).next().is_none() {
            return Some("to");
        }
        if !any(&self.protocol, |name| name == subject.protocol) {
            return Some("protocol");
        }
        if !any(&self.service_code, |code| Some(code.as_str()) == subject.service_code) {
            return Some("service_code");
        }
        if !any(&self.priority, |priority| *priority == subject.priority) {
            return Some("priority");
        }
        if self.media.is_some_and(|media| media != subject.has_media) {
            return Some("content");
        }
        if self.min_size.is_some_and(|min| subject.size < min) {
            return Some("min_size");
        }
        if self.max_size.is_some_and(|max| subject.size > max) {
            return Some("max_size");
        }
        if !any(&self.sender, |entry| subject.sender.is_some_and(|sender| names_sender(entry, &sender_key(sender)))) {
            return Some("sender");
        }
        if self.to_pattern.as_ref().is_some_and(|pattern| !pattern.regex.is_match(to.as_str())) {
            return Some("to_pattern");
        }
        if self.to_file.as_ref().is_some_and(|numbers| !numbers.covers(to)) {
            return Some("to_file");
        }
        None
    }

    /// Whether these surely hold wherever `other` does for a recipient that starts with `prefix`.
    pub(super) fn include(&self, other: &Self, prefix: &str) -> bool {
        fn all_in<T>(narrow: &[T], wide: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
            wide.is_empty()
                || (!narrow.is_empty() && narrow.iter().all(|item| wide.iter().any(|entry| covers(entry, item))))
        }
        (self.to.is_empty() || self.to.of(prefix).next().is_some())
            && (self.to_pattern.is_none() || self.to_pattern == other.to_pattern)
            && self
                .to_file
                .as_ref()
                .is_none_or(|set| other.to_file.as_ref().is_some_and(|other| Arc::ptr_eq(set, other)))
            && all_in(&other.sender, &self.sender, |entry, sender| names_sender(entry, sender))
            && all_in(&other.account, &self.account, PartialEq::eq)
            && all_in(&other.protocol, &self.protocol, PartialEq::eq)
            && all_in(&other.service_code, &self.service_code, PartialEq::eq)
            && all_in(&other.priority, &self.priority, PartialEq::eq)
            && (self.media.is_none() || self.media == other.media)
            && self.min_size <= other.min_size
            && self.max_size.is_none_or(|max| other.max_size.is_some_and(|other_max| other_max <= max))
    }
}
