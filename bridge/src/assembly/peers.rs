//! Accounts and carriers, with their links.

use std::sync::Arc;

use super::kept::Kept;
use crate::config::{self, Config, Key, Problems, Remote};
use crate::engine::{Account, AllowedUrls, Carrier, Claim, Link};
use crate::north::CarrierDoor;
use crate::protocols::{JSON, PROTOCOLS, Protocol, Wiring};
use crate::smap::{self, Sessions};
use crate::south::{SoapLink, Transport};
use crate::{store, tls};

/// The links that hold sessions, by all that they were made from, so that a reload ends no session for nothing.
pub type Links = Kept<store::Key, Arc<dyn Link>>;

fn link(links: &mut Links, protocol: Protocol, wiring: &Wiring<'_>) -> Arc<dyn Link> {
    let (remote, new) = (wiring.remote, (protocol.link)(protocol, wiring));
    if !new.holds_session() {
        return new;
    }
    let login = wiring.way_back.as_ref().and_then(|way| way.login.as_ref()).map(|(_, password)| password);
    let secrets = remote.password.iter().chain(remote.headers.values()).chain(login).map(|one| one.expose().into());
    let secrets = secrets.chain(remote.proxy.iter().map(|proxy| proxy.url().as_str().into()));
    let files = [&remote.tls.ca, &remote.tls.cert].into_iter().flatten().flat_map(std::fs::read);
    let Wiring { way_back, keep_alive, transport, .. } = wiring;
    let settings = format!("{remote:?} {way_back:?} {keep_alive:?} {}", transport.answer_size).into_bytes();
    let key = store::Key::new(protocol.name).with_digest([settings].into_iter().chain(secrets).chain(files));
    let link = links.get(&key).unwrap_or(new);
    links.keep(key, link)
}

pub struct Peers<'a> {
    pub config: &'a Config,
    pub transport: &'a Transport,
    pub sessions: &'a Arc<Sessions>,
    pub public_url: &'a str,
    pub links: &'a mut Links,
    pub problems: &'a mut Problems,
}

impl Peers<'_> {
    fn transport(&mut self, key: Key, remote: &Remote) -> Transport {
        let own = remote.tls.load().and_then(|tls| self.transport.for_peer(tls, remote.proxy.as_ref()));
        self.problems.check(key.at("tls"), own).unwrap_or_else(|| self.transport.clone())
    }

    /// The account, and how the URLs that it names are reached.
    pub fn account(&mut self, name: &str, config: &config::Account) -> (Account, (Remote, Transport)) {
        let (remote, numbering) = (config.remote(name, self.config), config.numbering());
        let transport = self.transport(Key::top("accounts").at(name).at("callback"), &remote);
        let keep_alive = config::Carrier::default().keep_alive.0;
        let wiring = Wiring {
            public_url: self.public_url,
            remote: &remote,
            transport: &transport,
            sessions: self.sessions,
            way_back: None,
            keep_alive,
        };
        let read_all = |texts: &Vec<String>| texts.iter().map(|text| numbering.read(text)).collect();
        let endpoint =
            |protocol: Protocol| (protocol.name, Arc::new(SoapLink::new(protocol, &remote, &transport)) as _);
        let webhook = (JSON.name, (JSON.link)(JSON, &wiring));
        let account = Account {
            name: name.into(),
            config: config.clone(),
            numbering,
            senders: config.senders.as_ref().map(|all| all.iter().map(|text| numbering.read_sender(text)).collect()),
            claims: config.numbers.iter().map(|text| Claim::parse(text, &numbering)).collect(),
            urls: AllowedUrls::of(config),
            lists: config
                .lists
                .iter()
                .map(|(name, all)| (Account::list_key(&numbering.read(name)), read_all(all)))
                .collect(),
            callback: config.callback.protocol.map(|protocol| link(self.links, protocol, &wiring)),
            endpoints: PROTOCOLS.into_iter().map(endpoint).chain([webhook]).collect(),
        };
        (account, (remote, transport))
    }

    pub fn carrier(&mut self, name: &str, config: &config::Carrier) -> Option<CarrierDoor> {
        let (key, protocol, remote) =
            (Key::top("carriers").at(name), config.protocol?, config.remote(name, self.config));
        let (transport, inbound) = (self.transport(key.clone(), &remote), &config.inbound);
        let return_url = format!("{}/carriers/{name}", self.public_url);
        let login = inbound.username.clone().zip(inbound.password.as_ref().and_then(|own| own.clear()).cloned());
        let way_back = Some(smap::WayBack { url: return_url.clone(), login });
        let keep_alive = config.keep_alive.0;
        let wiring = Wiring {
            public_url: self.public_url,
            remote: &remote,
            transport: &transport,
            sessions: self.sessions,
            way_back,
            keep_alive,
        };
        let identity = inbound.ca.as_ref().and_then(|ca| {
            let identity = tls::Identity::new(&self.config.folder.join(ca), inbound.cert_name.as_deref());
            self.problems.check(key.at("inbound").at("ca"), identity)
        });
        let carrier = Carrier {
            name: name.into(),
            config: config.clone(),
            numbering: config.numbering(),
            link: link(self.links, protocol, &wiring),
            return_url,
            media_url: format!("{}/m", self.public_url),
            topics: (protocol.topics)(&remote.dialects),
            prices: config.prices.iter().map(|(prefix, price)| (super::routes::prefix(prefix), price.0)).collect(),
        };
        Some(CarrierDoor {
            carrier: Arc::new(carrier),
            entrance: protocol.entrance(&remote),
            identity,
            remote,
            transport,
        })
    }
}
