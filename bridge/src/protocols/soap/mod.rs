//! MM7 and Parlay X, in which each request is one POST of a SOAP envelope. Only their adapters differ.

mod driver;
mod handler;
mod link;

use std::sync::Arc;

use mmbridge_adapters::parlayx::{self, Service};
use mmbridge_adapters::{Mm7, ParlayX, mm7};
use mmbridge_core::Topic;

use self::driver::soap_driver;
use super::protocol::Protocol;
use crate::config::{Auth, Connection};

pub use self::handler::SOAP_USAGE;
pub use self::link::{Expected, SoapLink, is_event};

pub const MM7: Protocol = Protocol {
    name: mm7::NAME,
    title: "MM7",
    is_http: true,
    has_query: false,
    auth_schemes: &[Auth::Basic, Auth::Digest, Auth::Bearer, Auth::WsseText, Auth::WsseDigest],
    topics: |_| Vec::new(),
    opens_session: |_| false,
    check_callback: |_, _, _| {},
    make_adapter: |connection, peer| Arc::new(Mm7::new(connection.mm7.clone().unwrap_or_default(), peer)),
    make_driver: soap_driver,
};

pub const PARLAY_X: Protocol = Protocol {
    name: parlayx::NAME,
    title: "Parlay X",
    is_http: true,
    has_query: true,
    auth_schemes: &[
        Auth::Basic,
        Auth::Digest,
        Auth::Bearer,
        Auth::WsseText,
        Auth::WsseDigest,
        Auth::HuaweiMd5,
        Auth::HuaweiMd5Upper,
        Auth::HuaweiSha256,
        Auth::HuaweiPlain,
    ],
    topics: parlay_x_topics,
    opens_session: |_| false,
    check_callback: |_, _, _| {},
    make_adapter: |connection, peer| Arc::new(ParlayX::new(connection.parlayx.clone().unwrap_or_default(), peer)),
    make_driver: soap_driver,
};

fn parlay_x_topics(connection: &Connection) -> Vec<Topic> {
    match connection.parlayx.as_ref().and_then(|settings| settings.service).unwrap_or_default() {
        Service::Mms => vec![Topic::Messages],
        Service::Sms => vec![Topic::Texts],
        _ => vec![Topic::Texts, Topic::Messages],
    }
}
