//! The carrier and the application's callback. It reads each request whole, and notes its serial number.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::ensure;
use memchr::memmem;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::http::Connection;
use crate::requests::{MARK, MM7, MMAP, PARLAY, SMAP, envelope};
use crate::smpp;

/// How long nothing may arrive before what is missing counts as lost.
const SILENCE: Duration = Duration::from_secs(20);

/// When each serial number first came.
#[derive(Default)]
pub struct Arrivals {
    times: Vec<Option<Instant>>,
    pub count: usize,
    pub last: Option<Instant>,
}

impl Arrivals {
    pub fn note(&mut self, serial: usize) -> bool {
        self.times.resize(self.times.len().max(serial + 1), None);
        let is_new = self.times[serial].is_none();
        if is_new {
            self.last = Some(*self.times[serial].insert(Instant::now()));
            self.count += 1;
        }
        is_new
    }

    pub fn of(&self, serial: usize) -> Option<Instant> {
        self.times.get(serial).copied().flatten()
    }
}

/// Waits that are all of one length. They are timed by a thread, since tokio's timer would add over a millisecond.
#[derive(Clone)]
struct Delay(std::sync::mpsc::Sender<(Instant, oneshot::Sender<()>)>);

impl Delay {
    fn start(length: Duration) -> Self {
        let (sender, waits) = std::sync::mpsc::channel::<(Instant, oneshot::Sender<()>)>();
        std::thread::spawn(move || {
            for (start, over) in waits {
                std::thread::sleep(length.saturating_sub(start.elapsed()));
                _ = over.send(());
            }
        });
        Self(sender)
    }

    async fn wait(&self) -> anyhow::Result<()> {
        let (over, wait) = oneshot::channel();
        self.0.send((Instant::now(), over))?;
        Ok(wait.await?)
    }
}

pub struct Sink {
    pub port: u16,
    pub smpp_port: u16,
    pub messages: Arc<Mutex<Arrivals>>,
    pub callbacks: Arc<Mutex<Arrivals>>,
    _tasks: JoinSet<()>,
}

/// The answer on a path. A carrier's id for a message is its serial number, so ids grow as most carriers' do,
/// but for the path that scatters them.
fn answer(path: &[u8], id: &str) -> String {
    let scattered = path.starts_with(b"/mm7-scattered").then(|| format!("{:032x}", fastrand::u128(..)));
    let id = scattered.as_deref().unwrap_or(id);
    let (status, body) = match path {
        [b'/', b'm', ..] => (
            200,
            envelope(
                &format!("<TransactionID xmlns=\"{MM7}\">1</TransactionID>"),
                &format!(
                    "<SubmitRsp xmlns=\"{MM7}\"><MM7Version>6.8.0</MM7Version><Status><StatusCode>1000</StatusCode>\
                 <StatusText>Success</StatusText></Status><MessageID>{id}</MessageID></SubmitRsp>"
                ),
            ),
        ),
        [b'/', b's', ..] => (
            200,
            envelope(
                &format!(
                    "<MMAPHeader xmlns=\"{MMAP}\"><ApplicationContext bodyType=\"SuccessResponse\"/></MMAPHeader>"
                ),
                &format!("<SubmitResponse xmlns=\"{SMAP}\"><MessageRef>{id}</MessageRef></SubmitResponse>"),
            ),
        ),
        [b'/', b'p', ..] => (
            200,
            envelope(
                "",
                &format!("<sendMessageResponse xmlns=\"{PARLAY}\"><result>{id}</result></sendMessageResponse>"),
            ),
        ),
        [b'/', b'k', ..] => (202, "Sent.".into()),
        _ => (200, String::new()),
    };
    format!(
        "HTTP/1.1 {status} OK\r\nContent-Type: text/xml; charset=utf-8\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

impl Sink {
    /// Over HTTP it answers after `delay`, and tells `taken` of each message that it has answered.
    pub async fn start(delay: Duration, taken: Option<mpsc::UnboundedSender<usize>>) -> anyhow::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let port = listener.local_addr()?.port();
        let messages = Arc::<Mutex<Arrivals>>::default();
        let callbacks = Arc::<Mutex<Arrivals>>::default();
        let delay = (!delay.is_zero()).then(|| Delay::start(delay));
        let ledgers = [messages.clone(), callbacks.clone()];
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let ledgers = ledgers.clone();
                let delay = delay.clone();
                let taken = taken.clone();
                connections.spawn(async move { serve(Connection::new(stream)?, ledgers, delay, taken).await });
            }
        });
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let smpp_port = listener.local_addr()?.port();
        let ledger = messages.clone();
        tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(smpp::serve(stream, ledger.clone()));
            }
        });
        Ok(Self { port, smpp_port, messages, callbacks, _tasks: tasks })
    }

    /// The URL of a path on it. The path `smpp` stands for its SMPP port.
    pub fn url(&self, path: &str) -> String {
        if path == "smpp" {
            return format!("smpp://127.0.0.1:{}", self.smpp_port);
        }
        format!("http://127.0.0.1:{}/{path}", self.port)
    }
}

/// The mark and the digits by which a request is known, and the serial number that those are.
pub fn find_id(request: &[u8]) -> anyhow::Result<(&str, usize)> {
    static FINDER: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new(MARK));
    let id = std::str::from_utf8(
        FINDER.find(request).and_then(|at| request.get(at..at + MARK.len() + 10)).unwrap_or_default(),
    )?;
    Ok((id, id.trim_start_matches(MARK).parse()?))
}

async fn serve(
    mut connection: Connection,
    ledgers: [Arc<Mutex<Arrivals>>; 2],
    delay: Option<Delay>,
    taken: Option<mpsc::UnboundedSender<usize>>,
) -> anyhow::Result<()> {
    loop {
        let request = connection.read().await?;
        let path = request.splitn(2, |byte| *byte == b' ').nth(1).unwrap_or_default();
        let (id, serial) = find_id(request)?;
        let is_callback = path.starts_with(b"/callback");
        let answer = answer(path, id);
        let is_new = ledgers[usize::from(is_callback)].lock().note(serial);
        if let Some(delay) = &delay {
            delay.wait().await?;
        }
        connection.write(answer.as_bytes()).await?;
        if let Some(taken) = taken.as_ref().filter(|_| is_new && !is_callback) {
            taken.send(serial)?;
        }
    }
}

/// Waits until every acknowledged serial number has come, and gives the time of the last.
pub async fn drained(arrivals: &Mutex<Arrivals>, acknowledged: std::ops::Range<usize>) -> anyhow::Result<Instant> {
    let started = Instant::now();
    let mut rest = acknowledged;
    loop {
        {
            let arrivals = arrivals.lock();
            rest.start = rest.clone().find(|serial| arrivals.of(*serial).is_none()).unwrap_or(rest.end);
            let last = arrivals.last.unwrap_or(started);
            if rest.is_empty() {
                return Ok(last);
            }
            let missing = || rest.clone().filter(|serial| arrivals.of(*serial).is_none()).count();
            ensure!(last.max(started).elapsed() < SILENCE, "{} acknowledged messages did not arrive", missing());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
