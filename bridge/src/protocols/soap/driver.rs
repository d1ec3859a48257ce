//! The driver for a protocol in which each request is one POST.

use std::sync::Arc;

use super::handler::SoapHandler;
use super::link::SoapLink;
use crate::config::Remote;
use crate::engine::Link;
use crate::http::server::Handler;
use crate::protocols::driver::{Driver, LinkSettings};
use crate::protocols::protocol::Protocol;

pub fn soap_driver(protocol: Protocol) -> Arc<dyn Driver> {
    Arc::new(SoapDriver(protocol))
}

struct SoapDriver(Protocol);

impl Driver for SoapDriver {
    fn link(&self, settings: &LinkSettings<'_>) -> Arc<dyn Link> {
        Arc::new(SoapLink::new(self.0, settings.remote, settings.transport))
    }

    fn handler(&self, remote: &Remote) -> Option<Arc<dyn Handler>> {
        Some(Arc::new(SoapHandler(self.0.adapter(remote))))
    }
}
