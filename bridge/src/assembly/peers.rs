//! Accounts and carriers, with their links.

use std::collections::HashMap;
use std::sync::Arc;

use super::reload_cache::ReloadCache;
use crate::config::{self, Config, Connection, Key, Password, Problems, Remote};
use crate::engine::{Account, AllowedUrls, Carrier, Link, NumberClaim};
use crate::http::client::{Connector, Transport};
use crate::http::server::Handler;
use crate::protocols::{Drivers, LinkSettings, Protocol, ReturnAddress};
use crate::{store, tls};

/// The links that hold sessions, by all that they were made from, so that a reload ends no session for nothing.
pub type Links = ReloadCache<store::Key, Arc<dyn Link>>;

/// A new link, or the one that is already in use if it holds a session and nothing about it has changed.
fn link(links: &mut Links, drivers: &Drivers, protocol: Protocol, settings: &LinkSettings<'_>) -> Arc<dyn Link> {
    let new = drivers.of(protocol).link(settings);
    if !new.holds_session() {
        return new;
    }
    // The lane applies these two, so a change to them is no reason to bind again.
    let mut remote = settings.remote.clone();
    let Connection { concurrency, retry, .. } = Connection::default();
    remote.connection.concurrency = concurrency;
    remote.connection.retry = retry;
    let LinkSettings { keep_alive, transport, .. } = settings;
    let return_address = settings.return_address.as_ref().filter(|_| protocol.is_http);
    let answer_size = protocol.is_http.then_some(transport.answer_size);
    if !protocol.is_http {
        // These bound XML and MIME.
        remote.limits = Default::default();
    }
    let login = return_address.and_then(|address| address.login.as_ref()).map(|(_, password)| password);
    let secrets = remote
        .connection
        .password
        .iter()
        .chain(remote.connection.headers.values())
        .chain(login)
        .map(|one| one.expose().into());
    let secrets = secrets.chain(remote.connection.proxy.iter().map(|proxy| proxy.url().as_str().into()));
    let files = [&remote.connection.tls.ca, &remote.connection.tls.cert].into_iter().flatten().flat_map(std::fs::read);

    let settings = format!("{remote:?} {return_address:?} {keep_alive:?} {answer_size:?}").into_bytes();
    let key = store::Key::new(protocol.name).with_digest([settings].into_iter().chain(secrets).chain(files));
    let link = links.get(&key).unwrap_or(new);
    links.keep(key, link)
}

pub struct PeerBuilder<'a> {
    pub config: &'a Config,
    pub transport: &'a Transport,
    pub drivers: &'a Drivers,
    pub public_url: &'a str,
    pub links: &'a mut Links,
    pub problems: &'a mut Problems,
}

pub struct BuiltCarrier {
    pub carrier: Carrier,
    pub connector: Connector,
    /// What serves its POSTs, in its dialect.
    pub handler: Option<Arc<dyn Handler>>,
    /// The client certificate that it must have.
    pub certificate: Option<tls::Identity>,
}

impl PeerBuilder<'_> {
    /// The account, and how the URLs that it names are reached.
    pub fn account(&mut self, name: &str, config: &config::Account) -> (Account, Connector) {
        let remote = config.remote(name, self.config);
        let numbering = config.numbering();
        let transport = self.transport(Key::top("accounts").at(name).at("callback"), &remote);
        let settings = LinkSettings {
            public_url: self.public_url,
            remote: &remote,
            transport: &transport,
            return_address: None,
            keep_alive: config::Carrier::default().keep_alive.0,
        };
        let callback_protocol = config.callback.connection.protocol.map(Protocol::configured);
        let mut lists = HashMap::new();
        for (name, members) in &config.lists {
            lists.insert(
                Account::list_key(&numbering.read(name)),
                members.iter().map(|text| numbering.read(text)).collect(),
            );
        }
        let account = Account {
            name: name.into(),
            config: config.clone(),
            numbering,
            senders: config.senders.as_ref().map(|all| all.iter().map(|text| numbering.read_sender(text)).collect()),
            claims: config.numbers.iter().map(|text| NumberClaim::parse(text, &numbering)).collect(),
            urls: AllowedUrls::of(config),
            lists,
            callback: callback_protocol.map(|protocol| link(self.links, self.drivers, protocol, &settings)),
            endpoints: self
                .drivers
                .iter()
                .filter_map(|(name, driver)| Some((name, driver.endpoint_link(&settings)?)))
                .collect(),
        };
        (account, Connector { remote, transport })
    }

    /// `None` if it names no protocol, which is among the problems.
    pub fn carrier(&mut self, name: &str, config: &config::Carrier) -> Option<BuiltCarrier> {
        let key = Key::top("carriers").at(name);
        let protocol = Protocol::configured(config.connection.protocol?);
        let remote = config.remote(name, self.config);
        let transport = self.transport(key.clone(), &remote);
        let inbound = &config.inbound;
        let return_url = format!("{}/carriers/{name}", self.public_url);
        let login = inbound.username.clone().zip(inbound.password.as_ref().and_then(Password::clear).cloned());
        let settings = LinkSettings {
            public_url: self.public_url,
            remote: &remote,
            transport: &transport,
            return_address: Some(ReturnAddress { url: return_url.clone(), login }),
            keep_alive: config.keep_alive.0,
        };
        let certificate = inbound.ca.as_ref().and_then(|ca| {
            let identity = tls::Identity::new(&self.config.folder.join(ca), inbound.cert_name.as_deref());
            self.problems.check(key.at("inbound").at("ca"), identity)
        });
        let carrier = Carrier {
            name: name.into(),
            config: config.clone(),
            numbering: config.numbering(),
            link: link(self.links, self.drivers, protocol, &settings),
            return_url,
            media_url: format!("{}/m", self.public_url),
            topics: (protocol.topics)(&remote.connection),
            prices: config.prices.iter().map(|(prefix, price)| (super::routes::prefix(prefix), price.0)).collect(),
        };
        let handler = self.drivers.of(protocol).handler(&remote);
        Some(BuiltCarrier { carrier, connector: Connector { remote, transport }, handler, certificate })
    }

    fn transport(&mut self, key: Key, remote: &Remote) -> Transport {
        let transport =
            remote.connection.tls.load().and_then(|tls| self.transport.for_peer(tls, remote.connection.proxy.as_ref()));
        self.problems.check(key.at("tls"), transport).unwrap_or_else(|| self.transport.clone())
    }
}
