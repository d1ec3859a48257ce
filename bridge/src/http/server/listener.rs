//! Accepting HTTP connections, and letting them finish when the service stops.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwap;
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::{Either, ready};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::unfold::Unfolding;
use super::urls::local_url;
use crate::auth::Source;
use crate::config::Limits;

/// How long requests in progress get when the service stops.
const GRACE: Duration = Duration::from_secs(10);
/// The least that hyper may buffer. It reads bodies in pieces of up to this size.
const BUFFER: usize = 256 * 1024;

/// What each new connection is served under.
#[derive(Default)]
pub struct ListenerSettings {
    pub tls: Option<Arc<ServerConfig>>,
    pub limits: Limits,
}

/// What answers a listener's requests.
pub trait Site: Clone + Send + Sync + 'static {
    fn answer(&self, request: Request) -> impl Future<Output = Response> + Send + use<Self>;
}

impl Site for Router {
    fn answer(&self, request: Request) -> impl Future<Output = Response> + Send + use<> {
        TowerToHyperService::new(self.clone()).call(request).map(|Ok(response)| response)
    }
}

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            let socket = socket.listen(4096)?;
            std::io::Result::Ok(Self { address: socket.local_addr()?, socket })
        };
        bind().with_context(|| format!("cannot listen on {address}"))
    }

    /// The next connection. If there is none to be had, as when the process has too many files open, it waits.
    pub async fn accept(&self) -> (TcpStream, SocketAddr) {
        loop {
            match self.socket.accept().await {
                Ok((stream, from)) => {
                    _ = stream.set_nodelay(true);
                    return (stream, from);
                }
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// The URL at which this machine reaches it without TLS.
    pub fn url(&self) -> String {
        local_url(self.address, None)
    }

    pub fn serve(self, site: impl Site, settings: ListenerSettings) -> Serving {
        let stop = CancellationToken::new();
        let tasks = TaskTracker::new();
        let settings = Arc::new(ArcSwap::from_pointee(settings));
        let serving = Serving { stop: stop.clone(), tasks: tasks.clone(), settings: settings.clone() };
        serving.tasks.spawn(async move {
            while let Some((stream, from)) = stop.run_until_cancelled(self.accept()).await {
                let settings = settings.load_full();
                // This task is one of them.
                if tasks.len() > settings.limits.connections.get() {
                    tokio::spawn(refuse_connection(stream, from, settings));
                } else {
                    tasks.spawn(open_connection(stream, from, site.clone(), settings, stop.child_token()));
                }
            }
        });
        serving
    }
}

/// Logs a request that is refused before any protocol has seen it.
pub fn log_refusal(source: IpAddr, cause: &str) {
    tracing::warn!(%source, cause, "an HTTP request is refused");
}

/// Under TLS the connection is only closed, since a handshake costs what the limit is there to save.
async fn refuse_connection(mut stream: TcpStream, from: SocketAddr, settings: Arc<ListenerSettings>) {
    let text = format!("The bridge is at its limit connections = {}.\n", settings.limits.connections);
    log_refusal(from.ip().to_canonical(), text.trim_end());
    let head = format!(
        "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Length: {}",
        text.len()
    );
    let refuse = async {
        stream.write_all(format!("{head}\r\n\r\n{text}").as_bytes()).await?;
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    if settings.tls.is_none() {
        _ = timeout(Duration::from_millis(250), refuse).await;
    }
}

async fn open_connection(
    stream: TcpStream,
    from: SocketAddr,
    site: impl Site,
    settings: Arc<ListenerSettings>,
    stop: CancellationToken,
) {
    let mut source = Source { address: from.ip().to_canonical(), certificates: None };
    let Some(tls) = settings.tls.clone() else {
        return serve_connection(stream, source, site, settings.limits, stop).await;
    };
    Box::pin(async move {
        match stop
            .run_until_cancelled(timeout(settings.limits.idle_timeout.0, TlsAcceptor::from(tls).accept(stream)))
            .await
        {
            Some(Ok(Ok(stream))) => {
                source.certificates = stream.get_ref().1.peer_certificates().map(Into::into);
                serve_connection(stream, source, site, settings.limits, stop).await;
            }
            // A load balancer's check connects and hangs up, which is no refusal.
            Some(Ok(Err(error))) if error.kind() == std::io::ErrorKind::InvalidData => {
                tracing::warn!(source = %source.address, %error, "a TLS handshake failed");
            }
            _ => {}
        }
    })
    .await;
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    source: Source,
    site: impl Site,
    limits: Limits,
    stop: CancellationToken,
) {
    let max = limits.header_size.0;
    let address = source.address;
    let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        if request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum::<usize>() > max {
            let text = format!("The headers are over the limit header_size = {max} bytes.\n");
            log_refusal(address, text.trim_end());
            return Either::Left(ready(Ok((StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, text).into_response())));
        }
        request.extensions_mut().insert(source.clone());
        Either::Right(site.answer(request.map(Body::new)).map(Ok::<_, Infallible>))
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(limits.idle_timeout.0).max_buf_size(BUFFER.max(max * 2));
    builder.title_case_headers(true).half_close(true);
    let mut stream = Unfolding::new(stream);
    let ending = {
        let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
        match stop.run_until_cancelled(connection.as_mut()).await {
            Some(ending) => ending,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    match ending {
        Err(error) if error.is_parse() => log_refusal(address, &error.to_string()),
        Err(error) if error.is_timeout() && stream.is_inside_head() => {
            let limit = limits.idle_timeout.0;
            log_refusal(address, &format!("the headers did not arrive within the limit idle_timeout = {limit:?}"));
        }
        _ => {}
    }
}

pub struct Serving {
    stop: CancellationToken,
    tasks: TaskTracker,
    settings: Arc<ArcSwap<ListenerSettings>>,
}

impl Serving {
    pub fn set_settings(&self, settings: ListenerSettings) {
        self.settings.store(Arc::new(settings));
    }

    /// Takes no more requests, and waits for the answers to those in progress.
    pub async fn stop(self) {
        self.stop.cancel();
        self.tasks.close();
        _ = timeout(GRACE, self.tasks.wait()).await;
    }
}
