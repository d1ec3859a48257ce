//! The rules for what accounts and carriers have in common: how they are called, and how their numbers are read.

use axum::http::{HeaderName, HeaderValue};
use mmbridge_core::Numbering;

use crate::config::{Auth, ClientTls, Connection, Key, Problems, Remote};
use crate::protocols::{JSON, Protocol, all_protocols};

pub fn validate_remote(key: &Key, remote: &Remote, problems: &mut Problems) {
    let connection = &remote.connection;
    let protocol = connection.protocol.map(Protocol::configured);
    if protocol.is_none() && (remote.is_carrier || connection.url.is_some()) {
        // A carrier does not speak JSON, and a callback is always over HTTP.
        let suits = |protocol: &Protocol| if remote.is_carrier { protocol.name != JSON.name } else { protocol.is_http };
        let names: Vec<_> = all_protocols().filter(suits).map(|protocol| protocol.name).collect();
        problems.add(key.at("protocol"), format!("it is missing: give one of {}", names.join(", ")));
    }
    if connection.password.is_none() && (connection.username.is_some() || connection.auth.is_some()) {
        problems.add(key.at("password"), "it is missing: `username` and `auth` need it");
    }
    if connection.username.is_none() && connection.password.is_some() && connection.auth != Some(Auth::Bearer) {
        let remedy = match protocol {
            Some(protocol) if !protocol.is_http => "give the `system_id` of the bind",
            _ => "give it, or for a token alone set `auth = \"bearer\"`",
        };
        problems.add(key.at("username"), format!("it is missing: {remedy}"));
    }
    if connection.auth == Some(Auth::Bearer)
        && connection.password.as_ref().is_some_and(|token| HeaderValue::from_str(token.expose()).is_err())
    {
        problems.add(key.at("password"), "a token cannot hold a line break or control character: remove it");
    }
    for (name, value) in &connection.headers {
        let is_ours =
            ["content-type", "content-length", "transfer-encoding"].contains(&name.to_ascii_lowercase().as_str());
        if is_ours || HeaderName::try_from(name).is_err() || HeaderValue::from_str(value.expose()).is_err() {
            problems
                .add(key.at("headers").at(name), "give an HTTP header on one line, and none that describes the body");
        }
    }
    if let Some(protocol) = protocol {
        validate_transport(key, protocol, connection, problems);
    }
    if let Some(protocol) =
        protocol.filter(|protocol| protocol.is_http && connection.auth.is_some_and(|auth| !protocol.offers(auth)))
    {
        problems
            .add(key.at("auth"), format!("{} has no place for this scheme: use \"basic\" or another", protocol.title));
    }
    for (table, found) in connection.dialect_problems() {
        if let Some(protocol) = protocol.filter(|protocol| remote.is_carrier && protocol.name != table) {
            problems.add(
                key.at(table),
                format!("the carrier speaks {}: remove this table, or change `protocol`", protocol.title),
            );
        }
        for (name, problem) in found {
            problems.add(key.at(table).at(name), problem);
        }
    }
}

/// Checks that the URL and the keys beside it suit what the protocol travels over.
fn validate_transport(key: &Key, protocol: Protocol, connection: &Connection, problems: &mut Problems) {
    let [plain, secure] = protocol.schemes();
    let title = protocol.title;
    let scheme = connection.url.as_ref().map(|url| url.0.scheme());
    if scheme.is_some_and(|scheme| scheme != plain && scheme != secure) {
        problems.add(key.at("url"), format!("{title} needs a URL that starts with {plain}://, or {secure}:// for TLS"));
    }
    if protocol.is_http {
        return;
    }
    if scheme == Some(&plain) && connection.tls != ClientTls::default() {
        problems.add(key.at("tls"), format!("the URL has no TLS: start it with {secure}://, or remove this table"));
    }
    for (name, is_set) in [
        ("auth", connection.auth.is_some()),
        ("headers", !connection.headers.is_empty()),
        ("proxy", connection.proxy.is_some()),
    ] {
        if is_set {
            problems.add(key.at(name), format!("{title} does not travel over HTTP: remove this key"));
        }
    }
}

pub fn validate_numbering(key: &Key, numbering: &Numbering, problems: &mut Problems) {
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
