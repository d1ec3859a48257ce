//! The JSON API and its webhooks. Only applications speak it.

mod handler;
mod listing;
mod messages;
mod openapi;
mod operations;
mod webhook;

use std::sync::Arc;

use mmbridge_adapters::json::{self, SigningKey};
use mmbridge_adapters::{Json, Limits};

use self::handler::JsonHandler;
use self::webhook::webhook_link;
use super::driver::{Driver, LinkSettings};
use super::protocol::Protocol;
use crate::config::{Auth, Callback, Key, Problems};
use crate::engine::Link;
use crate::http::server::Mount;

pub use self::webhook::inbound_url;

/// The first segment of all its paths.
pub const API_SEGMENT: &str = "v1";

pub const JSON: Protocol = Protocol {
    name: json::NAME,
    title: "JSON",
    is_http: true,
    has_query: false,
    auth_schemes: &[Auth::Basic, Auth::Digest, Auth::Bearer],
    topics: |_| Vec::new(),
    opens_session: |_| false,
    check_callback,
    make_adapter: |_, peer| Arc::new(Json::new(peer)),
    make_driver: |protocol| Arc::new(JsonDriver(protocol)),
};

struct JsonDriver(Protocol);

impl Driver for JsonDriver {
    fn link(&self, settings: &LinkSettings<'_>) -> Arc<dyn Link> {
        webhook_link(self.0, settings)
    }

    fn mount(&self, limits: Limits) -> Option<Mount> {
        Some(Mount { segment: API_SEGMENT, main_path: "/v1/messages", handler: Arc::new(JsonHandler { limits }) })
    }
}

fn check_callback(key: &Key, callback: &Callback, problems: &mut Problems) {
    let is_json = callback.connection.protocol.is_some_and(|protocol| protocol.as_str() == json::NAME);
    let are_usable = callback.secrets().iter().all(|secret| SigningKey::new(secret).is_some());
    let form = "give `whsec_` and 24 or more random bytes in base64, as from `openssl rand -base64 32`";
    if is_json && (callback.secrets().is_empty() || !are_usable) {
        problems.add(key.at("secret"), form);
    } else if !are_usable {
        problems.warn(key.at("secret"), format!("it cannot sign JSON webhooks: remove it, or {form}"));
    }
}
