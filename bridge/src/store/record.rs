//! Small values that outlast a restart and that all nodes share: subscriptions, sessions, nonces and the like.

use std::fmt;

use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::Result;

/// The name of a record or counter. Each segment ends in `/`, so a key is a prefix only of the keys below it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Key(pub(super) String);

impl Key {
    pub fn new(kind: &str) -> Self {
        Self(format!("{kind}/"))
    }

    /// Adds a segment that is a configured name, or one of ours.
    pub fn with(self, name: impl fmt::Display) -> Self {
        Self(format!("{}{name}/", self.0))
    }

    /// Adds a segment for values that may be long, secret, or anything at all.
    pub fn with_digest<T: AsRef<[u8]>>(self, values: impl IntoIterator<Item = T>) -> Self {
        let mut digest = Sha256::new();
        for value in values {
            digest.update((value.as_ref().len() as u64).to_be_bytes());
            digest.update(value);
        }
        self.with(hex::encode(&digest.finalize()[..20]))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The first text after all the keys below it.
    pub(super) fn end(&self) -> String {
        format!("{}0", self.0.trim_end_matches('/'))
    }
}

#[derive(Debug, Clone)]
pub struct Record {
    pub key: Key,
    pub until: jiff::Timestamp,
    pub(super) value: String,
}

impl Record {
    pub(super) fn new(key: String, value: String, until: i64) -> Self {
        Self { key: Key(key), until: crate::clock::from_millis(until), value }
    }

    pub fn value<T: DeserializeOwned>(&self) -> Result<T> {
        super::rows::decode(&self.value)
    }

    /// The values of the records that are not damaged.
    pub fn readable<T: DeserializeOwned>(records: &[Self]) -> impl Iterator<Item = (&Self, T)> {
        records.iter().filter_map(|record| {
            let value = record.value().inspect_err(|error| tracing::error!(key = record.key.0, %error, "is left out"));
            Some((record, value.ok()?))
        })
    }
}
