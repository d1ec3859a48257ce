//! From a checked configuration to what the engine and the server work with.

use std::sync::Arc;

use mmbridge_core::routing::{Route, Routes};

use crate::config::{self, Config, Remote};
use crate::engine::{Account, Carrier, Claim, Link, Setup};
use crate::north::Doors;
use crate::protocols::{PROTOCOLS, Protocol};
use crate::south::{SoapLink, Transport};

/// `local_url` stands in for a `public_url` that is not set.
pub fn assemble(config: &Config, local_url: &str, transport: &Transport) -> Doors {
    let public_url = config.server.public_url.as_ref().map_or(local_url, |url| url.0.as_str()).trim_end_matches('/');
    let carriers = || config.carriers.iter().filter_map(|(name, own)| Some((name.clone(), own, own.protocol?)));
    let setup = Setup {
        accounts: config
            .accounts
            .iter()
            .map(|(name, own)| (name.clone(), Arc::new(account(name, own, transport))))
            .collect(),
        carriers: carriers()
            .map(|(name, own, protocol)| (name.clone(), Arc::new(carrier(name, own, protocol, public_url, transport))))
            .collect(),
        routes: Routes::new(config.routes.iter().zip(1..).map(|(own, number)| route(own, number)).collect()),
        public_url: public_url.into(),
    };
    let paths = config.accounts.values().flat_map(|account| &account.paths);
    Doors {
        setup: Arc::new(setup),
        adapters: PROTOCOLS.iter().map(|protocol| (protocol.name, protocol.adapter(&Remote::default()))).collect(),
        paths: paths.map(|(path, protocol)| (path.trim_end_matches('/').into(), protocol.name)).collect(),
        carriers: carriers().map(|(name, own, protocol)| (name, protocol.adapter(&own.remote()))).collect(),
        max_body: config.server.max_body.0,
    }
}

fn account(name: &str, config: &config::Account, transport: &Transport) -> Account {
    let (remote, numbering) = (config.remote(), config.numbering());
    let link = |protocol| Arc::new(SoapLink::new(protocol, &remote, transport)) as Arc<dyn Link>;
    Account {
        name: name.into(),
        config: config.clone(),
        numbering,
        senders: config.senders.as_ref().map(|senders| senders.iter().map(|sender| numbering.read(sender)).collect()),
        claims: config.numbers.iter().map(|text| Claim::parse(text, &numbering)).collect(),
        callback: config.callback.protocol.map(link),
        endpoints: PROTOCOLS.into_iter().map(|protocol| (protocol.name, link(protocol))).collect(),
    }
}

fn carrier(
    name: String,
    config: &config::Carrier,
    protocol: Protocol,
    public_url: &str,
    transport: &Transport,
) -> Carrier {
    let remote = config.remote();
    Carrier {
        config: config.clone(),
        numbering: config.numbering(),
        link: Arc::new(SoapLink::new(protocol, &remote, transport)),
        return_url: format!("{public_url}/carriers/{name}"),
        topics: (protocol.topics)(&remote.dialects),
        name,
    }
}

fn route(config: &config::Route, number: usize) -> Route {
    let mut route = Route::default();
    route.name = config.name.clone().unwrap_or_else(|| format!("route {number}"));
    (route.when.to, route.when.accounts, route.via) =
        (config.when.to.clone(), config.when.account.clone(), config.via.clone());
    route
}
