//! What stands between the bridge and a mock: a closed port, a bad network, or TLS.

use std::io::Result;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, copy_bidirectional, sink};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::wait::RUNTIME;
use crate::{Authority, Identity, Mock};

/// What becomes of a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mischief {
    /// It is neither passed on nor answered.
    Hang,
    /// Its connection is reset before it is passed on.
    Reset,
    /// It is passed on, and its connection is reset in place of the answer.
    LoseAnswer,
    /// It is answered with bytes that are not HTTP.
    Noise,
    /// It is answered with HTTP 200 and XML that is cut off.
    BadXml,
    /// It is passed on, and its answer has this in the place of `content-type: `.
    SpellContentType(&'static str),
}

type Plan = Arc<dyn Fn() -> Option<Mischief> + Send + Sync>;

/// A loopback port that leads to a mock. Until it is opened it refuses connections.
pub struct Relay {
    address: SocketAddr,
    target: String,
    socket: Mutex<Option<TcpSocket>>,
    mishaps: Arc<AtomicUsize>,
    /// Dropping it closes the port and its connections.
    tasks: Mutex<JoinSet<()>>,
}

impl Relay {
    /// Takes a port, and leaves it closed.
    pub fn to(mock: &Mock) -> Self {
        Self::to_address(&mock.url("").replace("http://", ""))
    }

    /// The same, for a way to any loopback port.
    pub fn to_address(target: &str) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        Self {
            address,
            target: target.into(),
            socket: Mutex::new(Some(socket)),
            mishaps: Arc::default(),
            tasks: Mutex::default(),
        }
    }

    /// Its address and port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How many requests have met with mischief, and how many handshakes have failed.
    pub fn mishaps(&self) -> usize {
        self.mishaps.load(Relaxed)
    }

    /// Opens the port. `plan` is asked at the start of each request.
    pub fn open(&self, plan: impl Fn() -> Option<Mischief> + Send + Sync + 'static) {
        let mishaps = self.mishaps.clone();
        let plan: Plan = Arc::new(move || plan().inspect(|_| _ = mishaps.fetch_add(1, Relaxed)));
        self.listen(move |near, far| meddle(near, far, plan.clone()));
    }

    /// Makes the port drop every SYN, as a firewall does. Linux does so once the queue of connections is full.
    pub fn deafen(&self) {
        let _runtime = RUNTIME.enter();
        let listener = self.socket.lock().take().unwrap().listen(0).unwrap();
        let filler = std::net::TcpStream::connect(self.address).unwrap();
        self.tasks.lock().spawn(async move {
            let _open = (listener, filler);
            std::future::pending().await
        });
    }

    /// Opens the port under TLS, for clients that have a certificate from `clients`.
    pub fn open_tls(&self, own: &Identity, clients: &Authority) {
        let acceptor = TlsAcceptor::from(own.server(clients));
        let mishaps = self.mishaps.clone();
        self.listen(move |near, mut far| {
            let handshake = acceptor.accept(near);
            let mishaps = mishaps.clone();
            async move {
                let mut near = handshake.await.inspect_err(|_| _ = mishaps.fetch_add(1, Relaxed))?;
                copy_bidirectional(&mut near, &mut far).await.map(drop)
            }
        });
    }

    /// Opens the port to plain clients, for a target that has TLS with a certificate from `authority`.
    pub fn open_towards_tls(&self, authority: &Authority) {
        let connector = TlsConnector::from(authority.client());
        self.listen(move |mut near, far| {
            let handshake = connector.connect(ServerName::try_from("127.0.0.1").unwrap(), far);
            async move { copy_bidirectional(&mut near, &mut handshake.await?).await.map(drop) }
        });
    }

    fn listen<F>(&self, serve: impl Fn(TcpStream, TcpStream) -> F + Send + 'static)
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let _runtime = RUNTIME.enter();
        let listener = self.socket.lock().take().unwrap().listen(1024).unwrap();
        let target = self.target.clone();
        self.tasks.lock().spawn(async move {
            let mut connections = JoinSet::new();
            while let (Ok((near, _)), Ok(far)) = (listener.accept().await, TcpStream::connect(&target).await) {
                _ = (near.set_nodelay(true), far.set_nodelay(true));
                connections.spawn(serve(near, far));
                while connections.try_join_next().is_some() {}
            }
        });
    }
}

/// HTTP/1.1 takes turns, so the first bytes after an answer start a request.
async fn meddle(mut near: TcpStream, mut far: TcpStream, plan: Plan) -> Result<()> {
    let mut request = vec![0; 16384];
    let mut answer = vec![0; 16384];
    let mut is_between = true;
    let mut mischief = None;
    loop {
        tokio::select! {
            size = near.read(&mut request) => {
                let size @ 1.. = size? else { return Ok(()) };
                if std::mem::take(&mut is_between) {
                    mischief = plan();
                }
                let garbage: &[u8] = match mischief {
                    None | Some(Mischief::LoseAnswer | Mischief::SpellContentType(_)) => {
                        far.write_all(&request[..size]).await?;
                        continue;
                    }
                    Some(Mischief::Reset) => return near.set_zero_linger(),
                    Some(Mischief::Hang) => b"",
                    Some(Mischief::Noise) => b"\0\xff\x16 220 no mail here\r\n\r\n",
                    Some(Mischief::BadXml) => {
                        b"HTTP/1.1 200 OK\r\nContent-Type: text/xml\r\nConnection: close\r\nContent-Length: 9\r\n\r\n<Envelope"
                    }
                };
                near.write_all(garbage).await?;
                return copy(&mut near, &mut sink()).await.map(drop);
            }
            size = far.read(&mut answer) => {
                let size @ 1.. = size? else { return Ok(()) };
                is_between = true;
                match mischief {
                    None => near.write_all(&answer[..size]).await?,
                    Some(Mischief::SpellContentType(spelling)) => {
                        let text = String::from_utf8_lossy(&answer[..size]).replace("content-type: ", spelling);
                        near.write_all(text.as_bytes()).await?;
                    }
                    Some(_) => return near.set_zero_linger(),
                }
            }
        }
    }
}
