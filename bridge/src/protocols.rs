//! The protocols that the bridge speaks. A new one is registered here.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::parlayx::Service;
use mmbridge_adapters::{Adapter, Json, Login, Mm7, Outline, ParlayX, Peer, Scheme, Smap, json, mm7, parlayx, smap};
use mmbridge_core::Topic;
use serde::Deserialize;

use crate::config::{Auth, Dialects, Remote};
use crate::engine::Link;
use crate::north::Entrance;
use crate::smap::{Sessions, WayBack};
use crate::south::{SoapLink, Transport};

#[derive(Debug, Clone, Copy)]
pub struct Protocol {
    /// Its name in the configuration, which is also its path on the server.
    pub name: &'static str,
    pub title: &'static str,
    /// Whether a carrier can be asked where a message stands.
    pub has_query: bool,
    /// The kinds of inbound message that a carrier can be asked for.
    pub topics: fn(&Dialects) -> Vec<Topic>,
    default_auth: Auth,
    /// The schemes that only this protocol has a place for.
    own_auth: &'static [Auth],
    make: fn(Dialects, Peer) -> Arc<dyn Adapter>,
    /// Makes the link by which a peer is called.
    pub link: fn(Protocol, &Wiring<'_>) -> Arc<dyn Link>,
    /// Makes what a peer calls, if it takes more than the adapter.
    entrance: Option<fn(Protocol, &Remote) -> Entrance>,
}

/// What a link is made from.
pub struct Wiring<'a> {
    pub remote: &'a Remote,
    pub transport: &'a Transport,
    pub sessions: &'a Arc<Sessions>,
    pub public_url: &'a str,
    /// How a carrier reaches the bridge.
    pub way_back: Option<WayBack>,
    pub keep_alive: Duration,
}

fn soap_link(protocol: Protocol, wiring: &Wiring<'_>) -> Arc<dyn Link> {
    Arc::new(SoapLink::new(protocol, wiring.remote, wiring.transport))
}

pub const PROTOCOLS: [Protocol; 3] = [
    Protocol {
        name: mm7::NAME,
        title: "MM7",
        has_query: false,
        topics: |_| Vec::new(),
        default_auth: Auth::Basic,
        own_auth: &[],
        link: soap_link,
        entrance: None,
        make: |dialects, peer| Arc::new(Mm7::new(dialects.mm7.unwrap_or_default(), peer)),
    },
    Protocol {
        name: smap::NAME,
        title: "SMAP",
        has_query: true,
        topics: |_| Vec::new(),
        default_auth: Auth::AccessControl,
        own_auth: &[Auth::AccessControl],
        link: crate::smap::link,
        entrance: Some(crate::smap::entrance),
        make: |dialects, peer| Arc::new(Smap::new(dialects.smap.unwrap_or_default(), peer)),
    },
    Protocol {
        name: parlayx::NAME,
        title: "Parlay X",
        has_query: true,
        topics: |dialects| match dialects.parlayx.as_ref().and_then(|settings| settings.service).unwrap_or_default() {
            Service::Mms => vec![Topic::Messages],
            Service::Sms => vec![Topic::Texts],
            _ => vec![Topic::Texts, Topic::Messages],
        },
        default_auth: Auth::Basic,
        own_auth: &[Auth::HuaweiMd5, Auth::HuaweiMd5Upper, Auth::HuaweiSha256, Auth::HuaweiPlain],
        link: soap_link,
        entrance: None,
        make: |dialects, peer| Arc::new(ParlayX::new(dialects.parlayx.unwrap_or_default(), peer)),
    },
];

/// Only applications speak it.
pub const JSON: Protocol = Protocol {
    name: json::NAME,
    title: "JSON",
    has_query: false,
    topics: |_| Vec::new(),
    default_auth: Auth::Basic,
    own_auth: &[],
    link: crate::api::webhook_link,
    entrance: None,
    make: |_, peer| Arc::new(Json::new(peer)),
};

impl Protocol {
    /// One of [`PROTOCOLS`], or [`JSON`].
    pub fn of_applications(name: &str) -> Result<Self, String> {
        if name == JSON.name {
            Ok(JSON)
        } else {
            Self::named(name).map_err(|error| format!("{error}, `{}`", JSON.name))
        }
    }

    pub fn names() -> [&'static str; PROTOCOLS.len()] {
        PROTOCOLS.map(|protocol| protocol.name)
    }

    pub fn named(name: &str) -> Result<Self, String> {
        let found = PROTOCOLS.into_iter().find(|protocol| protocol.name == name);
        found.ok_or_else(|| format!("unknown protocol `{name}`, expected one of `{}`", Self::names().join("`, `")))
    }

    /// The protocol that a message looks like. MM7's marks are the least distinct, so it is asked last.
    pub fn of(outline: &Outline) -> Option<Self> {
        PROTOCOLS.into_iter().rev().find(|protocol| protocol.adapter(&Remote::default()).recognises(outline))
    }

    pub fn offers(&self, auth: Auth) -> bool {
        let has_envelope = self.name != JSON.name || matches!(auth, Auth::Basic | Auth::Digest | Auth::Bearer);
        self.own_auth.contains(&auth) || has_envelope && PROTOCOLS.iter().all(|other| !other.own_auth.contains(&auth))
    }

    /// How a peer is shown our credentials, if it has any.
    pub fn auth(&self, remote: &Remote) -> Option<Auth> {
        remote.password.as_ref().map(|_| remote.auth.filter(|auth| self.offers(*auth)).unwrap_or(self.default_auth))
    }

    pub fn peer(&self, remote: &Remote) -> Peer {
        let scheme = self.auth(remote).and_then(|auth| match auth {
            Auth::Basic | Auth::Digest | Auth::Bearer => None,
            Auth::AccessControl => Some(Scheme::Native),
            Auth::WsseText => Some(Scheme::TokenText),
            Auth::WsseDigest => Some(Scheme::TokenDigest),
            Auth::HuaweiMd5 => Some(Scheme::HuaweiMd5),
            Auth::HuaweiMd5Upper => Some(Scheme::HuaweiMd5Upper),
            Auth::HuaweiSha256 => Some(Scheme::HuaweiSha256),
            Auth::HuaweiPlain => Some(Scheme::HuaweiPlain),
        });
        let mut peer = Peer::default();
        (peer.is_carrier, peer.numbering, peer.limits) = (remote.is_carrier, remote.numbering, remote.limits);
        (peer.number_format, peer.transfer_encoding) = (remote.number_format, remote.transfer_encoding);
        peer.login = scheme.map(|scheme| {
            Login::new(scheme, remote.username.clone().unwrap_or_default(), remote.password.clone().unwrap_or_default())
        });
        peer
    }

    pub fn entrance(&self, remote: &Remote) -> Entrance {
        self.entrance.map_or_else(|| Entrance::Soap(self.adapter(remote)), |make| make(*self, remote))
    }

    pub fn adapter(&self, remote: &Remote) -> Arc<dyn Adapter> {
        (self.make)(remote.dialects.clone(), self.peer(remote))
    }
}

impl<'de> Deserialize<'de> for Protocol {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::of_applications(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl schemars::JsonSchema for Protocol {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Protocol".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let names = [&Self::names()[..], &[JSON.name]].concat();
        schemars::json_schema!({ "type": "string", "enum": names })
    }
}
