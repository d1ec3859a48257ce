//! The rules for one carrier.

use mmbridge_adapters::smpp::CommandStatus;

use super::connection::{validate_numbering, validate_remote};
use crate::config::{Carrier, Config, Key, Media, Problems, Receive, Remote, Reports};
use crate::protocols::{JSON, Protocol, SMPP};

pub fn validate_carrier(config: &Config, key: &Key, carrier: &Carrier, remote: &Remote, problems: &mut Problems) {
    if carrier.connection.url.is_none() {
        problems.add(key.at("url"), "it is missing: give the URL at which the carrier takes messages");
    }
    validate_remote(key, remote, problems);
    validate_numbering(key, &remote.numbering, problems);
    let inbound = &carrier.inbound;
    if inbound.username.is_some() != inbound.password.as_ref().is_some_and(|password| !password.is_empty()) {
        problems.add(key.at("inbound").at("password"), "give both `username` and `password`, or only `sources`");
    }
    if inbound.ca.is_some() && config.server.tls.is_none() {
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
    let protocol = carrier.connection.protocol.map(Protocol::configured);
    let has_session = protocol.is_some_and(|protocol| (protocol.opens_session)(&carrier.connection));
    if !is_known && !has_session && carrier.reports == Reports::Push {
        problems.warn(
            key.at("inbound"),
            "it is not set, so the carrier's reports are refused: set it, or set `reports` to \"poll\" or \"none\"",
        );
    }
    if let Some(name) = &carrier.default_account {
        config.expect_account(key.at("default_account"), name, problems);
    }
    let Some(protocol) = protocol else { return };
    if protocol.name == JSON.name {
        problems.add(
            key.at("protocol"),
            format!("only applications speak it: give one of {}", Protocol::names().join(", ")),
        );
    }
    if protocol.name == SMPP.name {
        validate_smpp(key, carrier, problems);
    }
    if !protocol.is_http && is_known {
        problems.warn(
            key.at("inbound"),
            format!("an {} carrier answers on the bridge's own binds: remove this table", protocol.title),
        );
    }
    if carrier.reports == Reports::Poll && !protocol.has_query {
        problems.add(key.at("reports"), format!("{} has no query: use \"push\" or \"none\"", protocol.title));
    }
    if carrier.receive != Receive::Push && (protocol.topics)(&remote.connection).is_empty() {
        problems.add(key.at("receive"), format!("{} can only push inbound messages: remove this key", protocol.title));
    }
}

fn validate_smpp(key: &Key, carrier: &Carrier, problems: &mut Problems) {
    if carrier.media == Media::Attach {
        problems.add(key.at("media"), "SMPP has no attachments: use \"refuse\", \"link\" or \"drop\"");
    }
    // Any other key may be a word or an error in a receipt.
    let looks_like_code = |code: &&String| ["ESME_", "0X"].iter().any(|start| code.to_uppercase().starts_with(start));
    for code in carrier.status.keys().filter(looks_like_code).filter(|code| CommandStatus::parse(code).is_none()) {
        problems
            .add(key.at("status").at(code), "it is no `command_status`: give one as in `0x58` or `ESME_RTHROTTLED`");
    }
}
