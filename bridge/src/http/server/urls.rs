//! The URLs at which a listener is reached.

use std::net::SocketAddr;

use crate::config::ServerTls;

/// How carriers and handsets reach the bridge, with no slash at the end. Unless that is set, it is the address that the
/// server is `bound` to, or else the one that it would listen on.
pub fn public_url(server: &crate::config::Server, bound: Option<SocketAddr>) -> String {
    match &server.public_url {
        Some(url) => url.0.as_str().trim_end_matches('/').into(),
        None => local_url(bound.unwrap_or(server.listen.0), server.tls.as_ref()),
    }
}

pub fn local_url(mut address: SocketAddr, tls: Option<&ServerTls>) -> String {
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    format!("{}://{address}", if tls.is_some() { "https" } else { "http" })
}
