//! The rules that span more than one key.

mod account;
mod carrier;
mod connection;

use self::account::{validate_account, validate_claims, validate_paths, validate_tokens};
use self::carrier::validate_carrier;
use crate::config::{Config, Key, Password, Problems};

pub use self::connection::validate_country;

pub fn validate_config(config: &Config, problems: &mut Problems) {
    problems.check(Key::top("store").at("url"), config.store.location(&config.folder));
    if config.store.keep_content.0 > config.store.keep_records.0 {
        problems.warn(
            Key::top("store").at("keep_content"),
            "it is longer than `keep_records`, so content goes when its record does",
        );
    }
    validate_limits(config, problems);
    let server = config.server.listen.0;
    let admin = config.admin.listen.0;
    if !admin.ip().is_loopback() && config.admin.password.as_ref().is_none_or(Password::is_empty) {
        problems.add(
            Key::top("admin").at("password"),
            "an admin listener that is not on loopback needs a password: set one",
        );
    }
    // A variable that is empty would otherwise look like a password, and lift the check of the console's host name.
    if config.admin.password.as_ref().is_some_and(Password::is_empty) {
        problems.add(Key::top("admin").at("password"), "it is empty: give one, or on loopback leave the key out");
    }
    if server == admin && server.port() != 0 {
        problems.add(Key::top("admin").at("listen"), "the server listens there: choose another port");
    }
    match config.smpp.listen.map(|listen| listen.0) {
        Some(smpp) if smpp.port() != 0 && [server, admin].contains(&smpp) => {
            problems.add(Key::top("smpp").at("listen"), "another listener has that address: choose another port");
        }
        None if config.smpp.tls.is_some() => {
            problems.add(Key::top("smpp").at("listen"), "it is missing: `tls` needs it")
        }
        _ => {}
    }
    if server.ip().is_unspecified() && config.server.public_url.is_none() {
        problems.warn(
            Key::top("server").at("public_url"),
            "it is not set, so carriers and handsets are given a loopback address",
        );
    }
    for (name, account) in &config.accounts {
        validate_account(&named("accounts", name, problems), account, &account.remote(name, config), problems);
    }
    for (name, carrier) in &config.carriers {
        validate_carrier(config, &named("carriers", name, problems), carrier, &carrier.remote(name, config), problems);
    }
    validate_claims(config, problems);
    validate_paths(config, problems);
    validate_tokens(config, problems);
}

fn validate_limits(config: &Config, problems: &mut Problems) {
    let key = Key::top("limits");
    let limits = &config.limits;
    // Trees are walked by recursion.
    for (name, depth, max) in [("xml_depth", limits.xml_depth, 256), ("mime_depth", limits.mime_depth, 32)] {
        if depth.get() > max {
            problems.add(key.at(name), format!("give at most {max}"));
        }
    }
    if limits.receiving.0 < config.server.max_body.0 {
        problems.add(key.at("receiving"), "it is below `server.max_body`: raise it");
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
