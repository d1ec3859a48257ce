//! Connecting to an SMSC, over TCP or TLS.

use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::connection::Stream;
use crate::config::{ClientTls, Remote};
use crate::tls;

const USUAL_PORT: u16 = 2775;

#[async_trait]
pub trait Dialer: Send + Sync {
    /// The peer's host and port, for the log and the console.
    fn address(&self) -> String;

    async fn dial(&self) -> anyhow::Result<Box<dyn Stream>>;
}

pub struct TcpDialer {
    host: String,
    port: u16,
    /// `None` for plain TCP.
    tls: Option<ClientTls>,
}

impl TcpDialer {
    pub fn new(remote: &Remote) -> Self {
        let url = remote.connection.url.as_ref().map(|url| &url.0);
        Self {
            host: url.and_then(|url| url.host_str()).unwrap_or_default().into(),
            port: url.and_then(|url| url.port()).unwrap_or(USUAL_PORT),
            tls: url.filter(|url| url.scheme() == "smpps").map(|_| remote.connection.tls.clone()),
        }
    }
}

#[async_trait]
impl Dialer for TcpDialer {
    fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    async fn dial(&self) -> anyhow::Result<Box<dyn Stream>> {
        // A URL has an IPv6 address in brackets.
        let host = self.host.trim_matches(['[', ']']);
        let stream = TcpStream::connect((host, self.port)).await.context("cannot connect")?;
        stream.set_nodelay(true)?;
        let Some(files) = &self.tls else { return Ok(Box::new(stream)) };
        let config = match files.load()? {
            Some(config) => config,
            None => tls::client(None, None)?,
        };
        let handshake = TlsConnector::from(Arc::new(config)).connect(ServerName::try_from(host.to_owned())?, stream);
        Ok(Box::new(handshake.await.context("the TLS handshake failed")?))
    }
}
