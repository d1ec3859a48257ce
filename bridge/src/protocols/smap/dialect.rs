//! How the bridge speaks SMAP to one peer: the mode, the adapter, and what it announces in a bind.

use mmbridge_adapters::smap::{Features, Mode, NAME};
use mmbridge_adapters::{NumberFormat, Smap};

use crate::config::{Connection, Remote};
use crate::protocols::protocol::Protocol;
use crate::store::Origin;

/// The open requests that the bridge wishes for, and grants a carrier.
pub const WINDOW: u32 = 256;

pub const DELIVER: &str = "DeliverRequest";

const TOWARDS_THE_NETWORK: [&str; 4] = ["SubmitRequest", "QueryRequest", "CancelRequest", "ReplaceRequest"];

pub fn mode(connection: &Connection) -> Mode {
    connection.smap.as_ref().map(|settings| settings.mode).unwrap_or_default()
}

/// `format` is a route's way of writing numbers, which takes the place of the peer's own.
pub fn smap_adapter(protocol: Protocol, remote: &Remote, format: Option<NumberFormat>) -> Smap {
    let mut peer = protocol.peer(remote);
    peer.number_format = format.unwrap_or(peer.number_format);
    Smap::new(remote.connection.smap.clone().unwrap_or_default(), peer)
}

pub fn features_for_carriers() -> Features {
    let mut features = extensions();
    features.required = TOWARDS_THE_NETWORK.map(String::from).into();
    features.supported = vec![DELIVER.into()];
    features
}

pub fn features_for_applications() -> Features {
    let mut features = extensions();
    features.supported = TOWARDS_THE_NETWORK.map(String::from).into();
    features.supported.push(DELIVER.into());
    features
}

fn extensions() -> Features {
    let mut features = Features::default();
    features.extended_headers = true;
    features.extended_addresses = true;
    features.expanded_responses = Some(true);
    features
}

pub fn origin() -> Origin {
    Origin { protocol: NAME.into(), dialect: None }
}
