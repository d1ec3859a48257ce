//! Accepting HTTP connections, and letting them finish when the service stops.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// How long a connection may be idle, or take over a request's headers.
const IDLE: Duration = Duration::from_secs(75);
/// How long requests in progress get when the service stops.
const GRACE: Duration = Duration::from_secs(10);

/// The address that a request came from.
#[derive(Debug, Clone, Copy)]
pub struct Source(pub IpAddr);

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

    /// The URL at which this machine reaches it.
    pub fn url(&self) -> String {
        local_url(self.address)
    }

    pub fn serve(self, router: Router) -> Serving {
        let (stop, tasks) = (CancellationToken::new(), TaskTracker::new());
        let serving = Serving { stop: stop.clone(), tasks: tasks.clone() };
        serving.tasks.spawn(async move {
            while let Some(accepted) = stop.run_until_cancelled(self.socket.accept()).await {
                match accepted {
                    Ok((stream, from)) => {
                        _ = tasks.spawn(converse(
                            stream,
                            Source(from.ip().to_canonical()),
                            router.clone(),
                            stop.child_token(),
                        ))
                    }
                    Err(error) => {
                        tracing::error!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        });
        serving
    }
}

pub fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    format!("http://{address}")
}

async fn converse(stream: TcpStream, source: Source, router: Router, stop: CancellationToken) {
    _ = stream.set_nodelay(true);
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(source);
        router.call(request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE).title_case_headers(true).half_close(true);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

pub struct Serving {
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Serving {
    /// Takes no more requests, and waits for the answers to those in progress.
    pub async fn stop(self) {
        self.stop.cancel();
        self.tasks.close();
        _ = tokio::time::timeout(GRACE, self.tasks.wait()).await;
    }
}
