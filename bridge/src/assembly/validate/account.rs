//! The rules for one account, and for what no two accounts may share.

use std::collections::{HashMap, HashSet};

use mmbridge_core::AddressKind;

use super::connection::{validate_numbering, validate_remote};
use crate::config::{Account, Config, Key, Problems, Remote, Retry};
use crate::engine::NumberClaim;
use crate::http::server::RESERVED_SEGMENTS;
use crate::protocols::{API_SEGMENT, JSON, Protocol, all_protocols};

pub fn validate_account(key: &Key, account: &Account, remote: &Remote, problems: &mut Problems) {
    if account.password.is_empty() {
        problems.add(key.at("password"), "it is missing or empty: give one, as in \"${SHOP_PASSWORD}\"");
    }
    let callback = &account.callback;
    if callback.connection.protocol.is_some() && callback.connection.url.is_none() {
        problems.add(
            key.at("callback").at("url"),
            "it is missing: give the URL at which the application takes reports and messages",
        );
    }
    validate_remote(&key.at("callback"), remote, problems);
    for protocol in all_protocols() {
        (protocol.check_callback)(&key.at("callback"), callback, problems);
    }
    if callback.connection.retry.tries != Retry::default().tries {
        problems.warn(
            key.at("callback").at("retry").at("tries"),
            "a callback is tried until the account's `expiry`: remove it",
        );
    }
    for (name, members) in &account.lists {
        let is_bad = |member: &&String| {
            matches!(account.numbering().read(member).kind(), AddressKind::Invalid | AddressKind::Group)
        };
        if let Some(member) = members.iter().find(is_bad) {
            problems
                .add(key.at("lists").at(name), format!("`{member}` is no recipient: give one like \"+447700900123\""));
        }
    }
    validate_numbering(key, &remote.numbering, problems);
}

pub fn validate_claims(config: &Config, problems: &mut Problems) {
    let mut owners = HashMap::new();
    for (name, account) in &config.accounts {
        for (index, text) in account.numbers.iter().enumerate() {
            let key = Key::top("accounts").at(name).at("numbers").item(index);
            let claim = NumberClaim::parse(text, &account.numbering());
            if claim.number.kind() == AddressKind::Invalid {
                problems.add(key, format!("`{text}` is no address: give one like \"80001\" or \"80001 NEWS\""));
            } else if let Some(other) = owners
                .insert((claim.number.as_str().trim_start_matches('+').to_lowercase(), claim.word), name)
                .filter(|other| *other != name)
            {
                problems.add(
                    key,
                    format!("the account `{other}` has it too: share a number by first words, as in \"80001 NEWS\""),
                );
            }
        }
    }
}

pub fn validate_paths(config: &Config, problems: &mut Problems) {
    let mut protocols = HashMap::new();
    for (name, account) in &config.accounts {
        for (path, protocol) in &account.paths {
            let key = Key::top("accounts").at(name).at("paths").at(path);
            if protocol.as_str() == JSON.name {
                problems.add(key, "the JSON API is served only under /v1");
            } else if !Protocol::configured(*protocol).is_http {
                problems.add(key, "this protocol has no paths: its applications bind to its own listener");
            } else if !path.starts_with('/') || path.contains(['?', '#', ' ']) {
                problems.add(key, "give only the path, as in \"/vasp/mm7\"");
            } else if is_reserved(path) {
                problems.add(key, "the bridge has its own use for this path: rewrite it in a proxy");
            } else if protocols.insert(path.trim_end_matches('/'), protocol).is_some_and(|other| other != protocol) {
                problems.add(key, "another account has this path with another protocol: a path speaks only one");
            }
        }
    }
}

pub fn validate_tokens(config: &Config, problems: &mut Problems) {
    let mut seen = HashSet::new();
    for (name, account) in &config.accounts {
        if !account.tokens.iter().all(|token| token.expose().len() >= 16 && seen.insert(token.expose())) {
            problems.add(
                Key::top("accounts").at(name).at("tokens"),
                "give tokens of 16 characters or more, each used once",
            );
        }
    }
}

fn is_reserved(path: &str) -> bool {
    let segment = path.split('/').nth(1).unwrap_or_default();
    RESERVED_SEGMENTS.contains(&segment) || segment == API_SEGMENT
}
