//! The rules that span more than one key.

use std::collections::{HashMap, HashSet};

use axum::http::{HeaderName, HeaderValue};
use mmbridge_adapters::json::SigningKey;
use mmbridge_core::{AddressKind, Numbering};

use super::problem::{Key, Problems, remedy};
use super::{Account, Auth, Carrier, Config, Password, Receive, Remote, Reports, Retry};
use crate::engine::Claim;
use crate::protocols::{JSON, Protocol};

impl Config {
    pub(super) fn validate(&self, problems: &mut Problems) {
        problems.check(Key::top("store").at("url"), self.store.location(&self.folder));
        if self.store.keep_content.0 > self.store.keep_records.0 {
            problems.warn(
                Key::top("store").at("keep_content"),
                "it is longer than `keep_records`, so content goes when its record does",
            );
        }
        self.validate_limits(problems);
        let (server, admin) = (self.server.listen.0, self.admin.listen.0);
        if !admin.ip().is_loopback() && self.admin.password.as_ref().is_none_or(Password::is_empty) {
            problems.add(
                Key::top("admin").at("password"),
                "an admin listener that is not on loopback needs a password: set one",
            );
        }
        // A variable that is empty would otherwise look like a password, and lift the check of the console's host name.
        if self.admin.password.as_ref().is_some_and(Password::is_empty) {
            problems.add(Key::top("admin").at("password"), "it is empty: give one, or on loopback leave the key out");
        }
        if server == admin && server.port() != 0 {
            problems.add(Key::top("admin").at("listen"), "the server listens there: choose another port");
        }
        if server.ip().is_unspecified() && self.server.public_url.is_none() {
            problems.warn(
                Key::top("server").at("public_url"),
                "it is not set, so carriers and handsets are given a loopback address",
            );
        }
        for (name, account) in &self.accounts {
            validate_account(&named("accounts", name, problems), account, &account.remote(name, self), problems);
        }
        for (name, carrier) in &self.carriers {
            self.validate_carrier(&named("carriers", name, problems), carrier, &carrier.remote(name, self), problems);
        }
        self.validate_claims(problems);
        self.validate_paths(problems);
        self.validate_tokens(problems);
    }

    fn validate_limits(&self, problems: &mut Problems) {
        let (key, limits) = (Key::top("limits"), &self.limits);
        // Trees are walked by recursion.
        for (name, depth, most) in [("xml_depth", limits.xml_depth, 256), ("mime_depth", limits.mime_depth, 32)] {
            if depth.get() > most {
                problems.add(key.at(name), format!("give at most {most}"));
            }
        }
        if limits.receiving.0 < self.server.max_body.0 {
            problems.add(key.at("receiving"), "it is below `server.max_body`: raise it");
        }
    }

    fn validate_tokens(&self, problems: &mut Problems) {
        let mut seen = HashSet::new();
        for (name, account) in &self.accounts {
            if !account.tokens.iter().all(|token| token.expose().len() >= 16 && seen.insert(token.expose())) {
                problems.add(
                    Key::top("accounts").at(name).at("tokens"),
                    "give tokens of 16 characters or more, each used once",
                );
            }
        }
    }

    fn validate_carrier(&self, key: &Key, carrier: &Carrier, remote: &Remote, problems: &mut Problems) {
        if carrier.url.is_none() {
            problems.add(key.at("url"), "it is missing: give the URL at which the carrier takes messages");
        }
        validate_remote(key, carrier.protocol, remote, problems);
        validate_numbering(key, &remote.numbering, problems);
        let inbound = &carrier.inbound;
        if inbound.username.is_some() != inbound.password.as_ref().is_some_and(|password| !password.is_empty()) {
            problems.add(key.at("inbound").at("password"), "give both `username` and `password`, or only `sources`");
        }
        if inbound.ca.is_some() && self.server.tls.is_none() {
            problems.add(key.at("inbound").at("ca"), "a client certificate needs TLS: set `server.tls`");
        }
        if inbound.cert_name.is_some() && inbound.ca.is_none() {
            problems.add(key.at("inbound").at("ca"), "it is missing: `cert_name` needs it");
        }
        if carrier.burst.is_some() && carrier.rate.is_none() {
            problems.add(key.at("rate"), "it is missing: `burst` needs it");
        }
        if carrier.sms_size.is_some_and(|size| size < 16) {
            problems.add(key.at("sms_size"), "give the bytes in one SMS, usually 140");
        }
        if carrier.types.iter().any(|kind| !kind.contains('/')) {
            problems.add(key.at("types"), "give media types, as in \"image/jpeg\" or \"image/*\"");
        }
        let is_known = inbound.username.is_some() || inbound.ca.is_some() || !inbound.sources.is_empty();
        if !is_known && !crate::smap::binds(remote) && carrier.reports == Reports::Push {
            problems.warn(
                key.at("inbound"),
                "it is not set, so the carrier's reports are refused: set it, or set `reports` to \"poll\" or \"none\"",
            );
        }
        carrier.default_account.iter().for_each(|name| self.expect_account(key.at("default_account"), name, problems));
        let Some(protocol) = carrier.protocol else { return };
        if protocol.name == JSON.name {
            problems.add(
                key.at("protocol"),
                format!("only applications speak it: give one of {}", Protocol::names().join(", ")),
            );
        }
        if carrier.reports == Reports::Poll && !protocol.has_query {
            problems.add(key.at("reports"), format!("{} has no query: use \"push\" or \"none\"", protocol.title));
        }
        if carrier.receive != Receive::Push && (protocol.topics)(&remote.dialects).is_empty() {
            problems
                .add(key.at("receive"), format!("{} can only push inbound messages: remove this key", protocol.title));
        }
    }

    pub fn expect_account(&self, key: Key, name: &str, problems: &mut Problems) {
        if !self.accounts.contains_key(name) {
            problems.add(
                key,
                format!("there is no account `{name}`; {}", remedy(name, self.accounts.keys().map(String::as_str))),
            );
        }
    }

    pub fn expect_carrier(&self, key: Key, name: &str, problems: &mut Problems) {
        if !self.carriers.contains_key(name) {
            problems.add(
                key,
                format!("there is no carrier `{name}`; {}", remedy(name, self.carriers.keys().map(String::as_str))),
            );
        }
    }

    fn validate_claims(&self, problems: &mut Problems) {
        let mut owners = HashMap::new();
        for (name, account) in &self.accounts {
            for (index, text) in account.numbers.iter().enumerate() {
                let (key, claim) =
                    (Key::top("accounts").at(name).at("numbers").item(index), Claim::parse(text, &account.numbering()));
                if claim.number.kind() == AddressKind::Invalid {
                    problems.add(key, format!("`{text}` is no address: give one like \"80001\" or \"80001 NEWS\""));
                } else if let Some(other) = owners
                    .insert((claim.number.as_str().trim_start_matches('+').to_lowercase(), claim.word), name)
                    .filter(|other| *other != name)
                {
                    problems.add(
                        key,
                        format!(
                            "the account `{other}` has it too: share a number by first words, as in \"80001 NEWS\""
                        ),
                    );
                }
            }
        }
    }

    fn validate_paths(&self, problems: &mut Problems) {
        let mut protocols = HashMap::new();
        for (name, account) in &self.accounts {
            for (path, protocol) in &account.paths {
                let key = Key::top("accounts").at(name).at("paths").at(path);
                if protocol.name == JSON.name {
                    problems.add(key, "the JSON API is served only under /v1");
                } else if !path.starts_with('/') || path.contains(['?', '#', ' ']) {
                    problems.add(key, "give only the path, as in \"/vasp/mm7\"");
                } else if crate::north::RESERVED.contains(&path.split('/').nth(1).unwrap_or_default()) {
                    problems.add(key, "the bridge has its own use for this path: rewrite it in a proxy");
                } else if protocols
                    .insert(path.trim_end_matches('/'), protocol.name)
                    .is_some_and(|other| other != protocol.name)
                {
                    problems.add(key, "another account has this path with another protocol: a path speaks only one");
                }
            }
        }
    }
}

/// The key of an account or carrier, whose name goes into URLs, logs and the store.
fn named(table: &str, name: &str, problems: &mut Problems) -> Key {
    let key = Key::top(table).at(name);
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.@".contains(c);
    if !name.starts_with(|c: char| c.is_ascii_alphanumeric()) || !name.chars().all(is_allowed) {
        problems.add(key.clone(), "name it with letters, digits and `-_.@`, starting with a letter or digit");
    }
    key
}

fn validate_account(key: &Key, account: &Account, remote: &Remote, problems: &mut Problems) {
    if account.password.is_empty() {
        problems.add(key.at("password"), "it is missing or empty: give one, as in \"${SHOP_PASSWORD}\"");
    }
    let callback = &account.callback;
    if callback.protocol.is_some() && callback.url.is_none() {
        problems.add(
            key.at("callback").at("url"),
            "it is missing: give the URL at which the application takes reports and messages",
        );
    }
    validate_remote(&key.at("callback"), callback.protocol, remote, problems);
    if callback.smap.as_ref().is_some_and(|smap| smap.mode == mmbridge_adapters::smap::Mode::Peer) {
        problems.add(
            key.at("callback").at("smap").at("mode"),
            "an application opens a peer session itself: use another mode",
        );
    }
    let is_json = callback.protocol.is_some_and(|protocol| protocol.name == JSON.name);
    let are_sound = remote.secrets.iter().all(|secret| SigningKey::new(secret).is_some());
    let form = "give `whsec_` and 24 or more random bytes in base64, as from `openssl rand -base64 32`";
    if is_json && (remote.secrets.is_empty() || !are_sound) {
        problems.add(key.at("callback").at("secret"), form);
    } else if !are_sound {
        problems.warn(key.at("callback").at("secret"), format!("it cannot sign JSON webhooks: remove it, or {form}"));
    }
    if callback.retry.tries != Retry::default().tries {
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

fn validate_numbering(key: &Key, numbering: &Numbering, problems: &mut Problems) {
    validate_country(key, numbering.country, problems);
    if numbering.country == Some(1) && numbering.bare.is_none() {
        problems.warn(
            key.at("country"),
            "ten bare digits such as 2025550100 can be national or international: set `bare_numbers` to say which",
        );
    }
}

pub fn validate_country(key: &Key, country: Option<u16>, problems: &mut Problems) {
    if country.is_some_and(|country| !(1..1000).contains(&country)) {
        problems.add(key.at("country"), "give a calling code, such as 44");
    }
}

fn validate_remote(key: &Key, protocol: Option<Protocol>, remote: &Remote, problems: &mut Problems) {
    if protocol.is_none() && (remote.is_carrier || remote.url.is_some()) {
        let names: Vec<_> = Protocol::names().into_iter().chain((!remote.is_carrier).then_some(JSON.name)).collect();
        problems.add(key.at("protocol"), format!("it is missing: give one of {}", names.join(", ")));
    }
    if remote.password.is_none() && (remote.username.is_some() || remote.auth.is_some()) {
        problems.add(key.at("password"), "it is missing: `username` and `auth` need it");
    }
    if remote.username.is_none() && remote.password.is_some() && remote.auth != Some(Auth::Bearer) {
        problems.add(key.at("username"), "it is missing: give it, or for a token alone set `auth = \"bearer\"`");
    }
    if remote.auth == Some(Auth::Bearer)
        && remote.password.as_ref().is_some_and(|token| HeaderValue::from_str(token.expose()).is_err())
    {
        problems.add(key.at("password"), "a token cannot hold a line break or control character: remove it");
    }
    for (name, value) in &remote.headers {
        let is_ours =
            ["content-type", "content-length", "transfer-encoding"].contains(&name.to_ascii_lowercase().as_str());
        if is_ours || HeaderName::try_from(name).is_err() || HeaderValue::from_str(value.expose()).is_err() {
            problems
                .add(key.at("headers").at(name), "give an HTTP header on one line, and none that describes the body");
        }
    }
    if let Some(protocol) = protocol.filter(|protocol| remote.auth.is_some_and(|auth| !protocol.offers(auth))) {
        problems
            .add(key.at("auth"), format!("{} has no place for this scheme: use \"basic\" or another", protocol.title));
    }
    for (table, found) in remote.dialects.problems() {
        if let Some(protocol) = protocol.filter(|protocol| remote.is_carrier && protocol.name != table) {
            problems.add(
                key.at(table),
                format!("the carrier speaks {}: remove this table, or change `protocol`", protocol.title),
            );
        }
        found.into_iter().for_each(|(name, problem)| problems.add(key.at(table).at(name), problem));
    }
}
