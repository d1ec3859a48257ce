//! SMAP's sessions and batches, in both roles.
//!
//! A session has two halves. The one that a peer calls is a [`session::Session`], kept in [`sessions`] and served by
//! [`front`]; the one that we call is a [`link::SessionLink`].

mod batcher;
mod bind;
mod front;
mod link;
mod results;
mod session;
mod sessions;

use std::sync::Arc;

pub use front::serve;
use mmbridge_adapters::smap::{Features, Mode};
use mmbridge_adapters::{NumberFormat, Secret, Smap};
pub use sessions::Sessions;

use crate::config::Remote;
use crate::engine::Link;
use crate::north::Entrance;
use crate::protocols::{Protocol, Wiring};
use crate::south::SoapLink;

/// Where a carrier binds back, and with what credentials.
#[derive(Debug, Clone)]
pub struct WayBack {
    pub url: String,
    pub login: Option<(String, Secret)>,
}

fn mode(remote: &Remote) -> Mode {
    remote.dialects.smap.as_ref().map(|settings| settings.mode).unwrap_or_default()
}

/// Whether the bridge opens a session with this peer.
pub fn binds(remote: &Remote) -> bool {
    matches!(mode(remote), Mode::Client | Mode::Peer)
}

fn protocol() -> Protocol {
    Protocol::named(mmbridge_adapters::smap::NAME).expect("SMAP is registered")
}

fn adapter(remote: &Remote, format: Option<NumberFormat>) -> Smap {
    let mut peer = protocol().peer(remote);
    peer.number_format = format.unwrap_or(peer.number_format);
    Smap::new(remote.dialects.smap.clone().unwrap_or_default(), peer)
}

pub fn entrance(_: Protocol, remote: &Remote) -> Entrance {
    Entrance::Smap(Arc::new(adapter(remote, None)))
}

pub fn link(protocol: Protocol, wiring: &Wiring<'_>) -> Arc<dyn Link> {
    match mode(wiring.remote) {
        Mode::Client | Mode::Peer => Arc::new(link::SessionLink::new(wiring, link::Opening::Bind { parameters: None })),
        Mode::Batch => Arc::new(batcher::Batcher::new(wiring)),
        _ => Arc::new(SoapLink::new(protocol, wiring.remote, wiring.transport)),
    }
}

const DELIVER: &str = "DeliverRequest";
const TOWARDS_THE_NETWORK: [&str; 4] = ["SubmitRequest", "QueryRequest", "CancelRequest", "ReplaceRequest"];

/// What the bridge announces, to a carrier or to an application.
fn features(to_carrier: bool) -> Features {
    let (mut features, delivery) = (Features::default(), vec![DELIVER.into()]);
    (features.required, features.supported) = match to_carrier {
        true => (TOWARDS_THE_NETWORK.map(String::from).into(), delivery),
        false => (Vec::new(), [TOWARDS_THE_NETWORK.map(String::from).into(), delivery].concat()),
    };
    (features.extended_headers, features.extended_addresses, features.expanded_responses) = (true, true, Some(true));
    features
}
